"""One module for each source whose results are reproduced."""
