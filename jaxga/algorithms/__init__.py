"""One file for each algorithm, and the steps that they share."""
