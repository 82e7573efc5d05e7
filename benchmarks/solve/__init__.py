"""`ou.solve` against SciPy and other solvers."""
