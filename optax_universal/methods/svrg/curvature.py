"""A dense Hessian estimate from each row's gradient difference: partitioned SR1.

A corrected step gives, for one move s, the difference y of each row's gradient. The symmetric
rank-one update of λI that maps s to y is λI + rrᵀ / (rᵀs), with r = y - λs (Griewank and Toint,
1982, update each term of a sum by itself). For a generalised linear model with the ridge λ that is
the row's Hessian, whatever s is. For other losses it is a lower bound, and exact along s.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from optax_universal._trees import _tree

# The estimate is a moving average over this many rows for each variable. Fewer make it noisy, and
# more make it lag where the curvature changes.
WINDOW = 30.0
# Each rᵀs is raised by this fraction of their mean. It is near zero by chance, and at a kink.
SECANT_FLOOR = 0.01
# λ is the least curvature of any recent row, so it falls at once and rises by this factor a step.
RIDGE_GROWTH = 2.0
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

    def updated(self, move: jax.Array, differences: jax.Array, weights: jax.Array) -> "Curvature":
        """The estimate after a batch's gradient `differences`, whose mean curvature is positive."""
        secants = differences @ move
        least = jnp.maximum(jnp.min(secants), 0) / (move @ move)
        ridge = jnp.where(self.ridge > 0, jnp.minimum(least, RIDGE_GROWTH * self.ridge), least)
        remainders = differences - ridge * move[None, :]
        floor = SECANT_FLOOR * jnp.mean(weights * secants)
        divisors = len(weights) * (jnp.maximum(remainders @ move, 0) + floor)
        terms = remainders * jnp.sqrt(weights / divisors)[:, None]
        rate = len(weights) / (len(weights) + WINDOW * len(move))
        return self.refactored((1 - rate) * self.matrix + rate * terms.T @ terms, ridge)
