"""The side of the solver that calls the user's functions."""
