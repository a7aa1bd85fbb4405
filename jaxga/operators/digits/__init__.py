"""Genes as strings of digits, and the operators on them."""
