"""A square system known by its products, whose solutions are right or NaN.

Its rows have norms of about 1. A singular system still determines some unknowns, and those keep
their values. A solution of the transposed system is given if the right side involves no others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._implicit import direct, iterative, probing
from optax_universal._implicit.probing import Linear
from optax_universal._trees import _tree

# Up to this many unknowns the matrix is formed, and factorised in about a tenth of a second.
_DENSE_LIMIT = 512
# The relative error that a solution may have, unless products are so coarse that the root of
# their error is more.
_TOLERANCE = 1e-2


class System(NamedTuple):
    """What is known of the matrix before any right side.

    Attributes:
      primal: which unknowns are variables. The others are multipliers, of which any that fit do.
      rounding: the relative error of a product.
      bias: for each row, the error of its diagonal entry, which is the same in every product.
      method: the factors of a small matrix, or how GMRES did on a large one.
    """

    primal: jax.Array
    rounding: jax.Array
    bias: jax.Array
    method: direct.Factors | iterative.Calibration

    def solve(self, matvec: Linear, b: jax.Array, transposed: bool) -> jax.Array:
        """The solution, where `matvec` multiplies by the matrix or, if so, by its transpose."""
        peak = direct.largest(b)
        unit = probing.power_of_two(_tree.nonzero(peak))
        b, accuracy = b / unit, (self.primal, self.rounding, _tolerance(self.rounding))
        if isinstance(self.method, direct.Factors):
            z, reliable = direct.solve(self.method, matvec, b, transposed, self.bias, *accuracy)
        else:
            z, reliable = iterative.solve(self.method, matvec, b, transposed, *accuracy)
        return jnp.where(reliable | (peak == 0), unit * z, jnp.nan)


def _tolerance(rounding: jax.Array) -> jax.Array:
    return jnp.maximum(_TOLERANCE, jnp.sqrt(rounding))


def analyse(
    matvec: Linear, primal: jax.Array, bias: jax.Array, b: jax.Array
) -> tuple[System, jax.Array]:
    """The system, and a rough solution for `b` in the sense of least squares.

    That comes from here, where it needs no copy of GMRES to be compiled for it.
    """
    rounding = probing.rounding_of(matvec, bias)
    if b.size <= _DENSE_LIMIT:
        factors = direct.factorise(matvec, bias, rounding)
        return System(primal, rounding, bias, factors), factors.right @ (b @ factors.left)
    trial, z = iterative.trial(matvec, b, bias, primal, rounding, _tolerance(rounding))
    return System(primal, rounding, bias, trial), z
