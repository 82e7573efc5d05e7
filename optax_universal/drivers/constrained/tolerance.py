"""When the rows count as met."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.drivers.constrained.rows import Rows

# A row cannot be asked for more than ε to this power times its terms: 3e-13, or 3e-6 in float32.
RESOLVED = 0.8
# If a fresh round has not reduced it, a miss may be this many times that, or what a move of this
# many rounding errors of the point would mend. To show an empty set it must be as much more again.
LENIENT = 8.0
# Above ε to this power times its terms, a miss is not put down to rounding.
CLEAR = 0.5


class Tolerance(NamedTuple):
    """What each row may miss its bound by.

    Attributes:
      allowed: the miss in the user's units: `tol`, or less for a row that is small throughout.
      rounding: the miss that is too small to see.
    """

    allowed: jax.Array
    rounding: jax.Array

    @staticmethod
    def of(tol: jax.Array, ranges: jax.Array, terms: jax.Array, eps: float) -> "Tolerance":
        """For rows that have moved over these `ranges`, and now add up these `terms`."""
        rounding = eps**RESOLVED * terms
        return Tolerance(jnp.maximum(tol * jnp.minimum(ranges, 1), rounding), rounding)

    def widened(
        self, sizes: jax.Array, terms: jax.Array, eps: float
    ) -> tuple["Tolerance", "Tolerance"]:
        """The lenient and the loose tolerance. `sizes` are the slopes times the point's norm."""
        coarse = LENIENT * eps * sizes
        capped = jnp.minimum(coarse, eps**CLEAR * jnp.maximum(terms, 1))
        rounding = jnp.maximum(LENIENT * self.rounding, capped)
        lenient = jnp.maximum(self.allowed, rounding)
        loose = jnp.maximum(LENIENT * jnp.maximum(lenient, coarse), eps**CLEAR * terms)
        return Tolerance(lenient, rounding), Tolerance(loose, rounding)

    def is_feasible(self, rows: Rows, values: jax.Array) -> jax.Array:
        """Whether all `values` are within their bounds."""
        return jnp.all(jnp.abs(rows.excess(values)) <= self.allowed)

    def is_met(
        self, rows: Rows, values: jax.Array, multipliers: jax.Array, worth: jax.Array
    ) -> jax.Array:
        """Whether they are, and those with `multipliers` are at their bounds.

        At the multipliers' prices the misses must also be worth no more than `worth`.
        """
        misses = jnp.abs(rows.slack(values, multipliers))
        cost = jnp.abs(multipliers) @ jnp.maximum(misses - self.rounding, 0)
        binding = jnp.all(misses <= self.allowed) & (cost <= _tree.scalar(worth, values))
        return self.is_feasible(rows, values) & binding
