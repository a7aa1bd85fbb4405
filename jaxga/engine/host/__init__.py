"""What Python drives one call at a time: host objectives, ask and tell, SciPy's searches."""
