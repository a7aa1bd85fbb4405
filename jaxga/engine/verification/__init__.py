"""Checks that a compiled objective computes what its user meant."""
