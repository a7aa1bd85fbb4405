"""What a trace says about a user's function."""
