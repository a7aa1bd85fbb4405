"""Fitting models to curves, and reading curves from the files that people have."""
