"""The oracle: the side of the solver that calls the user's functions."""
