"""The host side: validation, tiles, threads, stopping and results. The only place that compiles."""
