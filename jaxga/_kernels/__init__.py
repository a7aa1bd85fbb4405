"""Sorting, random numbers and array primitives, written so that XLA makes fast code of them."""
