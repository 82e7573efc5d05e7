"""The problem statement that drivers and the solver both take, and what both report."""
