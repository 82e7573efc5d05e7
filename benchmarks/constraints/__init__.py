"""`solve` with constraints, against SLSQP and solvers of linear and quadratic programs."""
