"""A dense Hessian estimate from each row's gradient difference: partitioned SR1.

A corrected step gives, for one move s, the difference y of each row's gradient. The symmetric
rank-one (SR1) matrix that maps s to y is yyᵀ / (yᵀs), and partitioned quasi-Newton methods keep one
such matrix for each term of a sum (Griewank and Toint, 1982). For a generalised linear model it is
the row's Hessian, whatever s is. For other convex losses it is a lower bound, exact along s. What
it misses most is a ridge, which all rows share, so λI is added for that.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from optax_universal._trees import _tree

# The estimate is a moving average over at least this many rows for each variable. Fewer make it
# noisy, and more make it lag where the curvature changes.
WINDOW = 30.0
# The window grows to this fraction of the rows drawn so far, which keeps rare levels within it, but
# not beyond this fraction of the table.
WINDOW_FRACTION = 0.1
# Each yᵀs is raised by this fraction of their mean. It is near zero by chance, and at a kink.
SECANT_FLOOR = 0.01
# λ is this fraction of the least curvature of any recent row, which without a ridge is only an
# upper bound. It falls at once, and rises by at most the second factor in a step.
RIDGE_FRACTION, RIDGE_GROWTH = 0.5, 2.0
# The diagonal is raised by the machine epsilon to this power, against exactly collinear columns.
REGULARISATION_POWER = 0.7


class Curvature(NamedTuple):
    """The estimate H = `matrix` + λI. The names are a saved format.

    Attributes:
      matrix: the moving average of the rank-one terms.
      ridge: λ.
      factor: Q, with QQᵀ = H⁻¹.
    """

    matrix: jax.Array
    ridge: jax.Array
    factor: jax.Array

    def correlation(self) -> tuple[jax.Array, jax.Array]:
        """H with a unit diagonal, and the Jacobi scaling that gives it that."""
        diagonal = jnp.diag(self.matrix) + self.ridge
        # A variable whose gradient has never changed is taken to be as flat as the flattest.
        least = jnp.min(jnp.where(diagonal > 0, diagonal, jnp.inf))
        scaling = jax.lax.rsqrt(jnp.where(diagonal > 0, diagonal, jnp.nan_to_num(least, posinf=1)))
        one = 1 + jnp.finfo(scaling.dtype).eps ** REGULARISATION_POWER
        scaled = scaling[:, None] * self.matrix * scaling[None, :]
        return jnp.where(jnp.eye(len(scaling), dtype=bool), one, scaled), scaling

    def refactored(self, matrix: jax.Array, ridge: jax.Array) -> "Curvature":
        """The estimate with these parts, unless it has no Cholesky factor."""
        correlation, scaling = self._replace(matrix=matrix, ridge=ridge).correlation()
        lower = jnp.linalg.cholesky(correlation)
        factor = jax.scipy.linalg.solve_triangular(lower, jnp.diag(scaling), lower=True).T
        return _tree.select(jnp.isfinite(factor).all(), Curvature(matrix, ridge, factor), self)

    def updated(
        self, move: jax.Array, differences: jax.Array, weights: jax.Array, seen: jax.Array
    ) -> "Curvature":
        """The estimate after one more batch.

        Args:
          move: s.
          differences: each row's y. Their mean has a positive product with s.
          weights: each row's importance weight.
          seen: the number of rows drawn so far, or that of the table if it is smaller.
        """
        # Where the loss is not convex, the size of the curvature is what limits a step.
        secants = jnp.abs(differences @ move)
        least = RIDGE_FRACTION * jnp.min(secants) / (move @ move)
        ridge = jnp.where(self.ridge > 0, jnp.minimum(least, RIDGE_GROWTH * self.ridge), least)
        divisors = len(weights) * (secants + SECANT_FLOOR * jnp.mean(weights * secants))
        terms = differences * jnp.sqrt(weights / divisors)[:, None]
        window = jnp.maximum(WINDOW * len(move), WINDOW_FRACTION * seen)
        rate = len(weights) / (len(weights) + window)
        return self.refactored((1 - rate) * self.matrix + rate * terms.T @ terms, ridge)
