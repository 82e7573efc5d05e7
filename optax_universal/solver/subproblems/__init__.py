"""The subproblems with rows. Those without are solved as in `quasi_newton`."""
