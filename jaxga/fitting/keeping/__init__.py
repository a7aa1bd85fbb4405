"""What is kept of a fit and handed on: its file, its table, its pictures and its report."""
