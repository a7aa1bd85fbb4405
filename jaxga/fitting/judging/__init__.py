"""Whether a fit is any good, and writing that into a `Fit`."""
