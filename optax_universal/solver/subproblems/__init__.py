"""The subproblems with constraints. Those without are solved as in `quasi_newton`."""
