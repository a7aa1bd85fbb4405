"""One file for each algorithm; the public ones are exported by `jaxga`."""
