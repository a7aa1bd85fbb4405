"""A real package, or the `tests` that modcma installs would take its place."""
