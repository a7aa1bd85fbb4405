"""One reader for every instrument: bytes, then cells, then tables, then the meaning of columns."""
