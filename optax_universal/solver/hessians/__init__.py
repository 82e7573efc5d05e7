"""The Hessian approximations: BFGS, Gauss-Newton and the exact Hessian."""
