"""Training small networks: `auto_train` against tuned baselines."""
