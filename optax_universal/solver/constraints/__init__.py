"""The constraints: from what the user gives to one function with bounds, and the methods for it."""
