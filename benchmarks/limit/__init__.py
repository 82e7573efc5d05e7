"""`auto` under noise: against the statistical limit, and against tuned stochastic methods."""
