"""The models of the Hessian."""
