"""`solve` with constraints, against SLSQP, PDLP and their JAX versions."""
