"""Saving a study, and making sure that a saved one belongs to the problem at hand."""
