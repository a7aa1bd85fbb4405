"""What every layer builds on: components, checks, populations and tracing."""
