"""The constraints of a problem, from what the user gives to one function with bounds."""
