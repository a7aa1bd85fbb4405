"""Local solvers, each written once: least squares, quasi-Newton steps, the simplex."""
