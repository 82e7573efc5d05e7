"""A square linear system given by matrix-vector products, whose solutions are accurate or NaN.

Its rows have norms of about 1. A singular system still determines some unknowns, and those keep
their values. A solution of the transposed system is given if the right-hand side involves no
others.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._implicit import direct, iterative, probing
from optax_universal._implicit.probing import LinearMap
from optax_universal._trees import _tree

# Up to this many unknowns the matrix is formed, and factorised in about a tenth of a second.
_DENSE_LIMIT = 512
# The relative error that a solution may have, unless products are so inexact that the square root
# of their error is more.
_TOLERANCE = 1e-2


class AnalysedSystem(NamedTuple):
    """What is known of the matrix before any right-hand side.

    Attributes:
      primal: which unknowns are primal variables. The others are multipliers, which need not be
        unique.
      rounding: the relative error of a product.
      bias: for each row, the error of its diagonal entry, which is the same in every product.
      method: the factors of a small matrix, or the calibration of GMRES on a large one.
    """

    primal: jax.Array
    rounding: jax.Array
    bias: jax.Array
    method: direct.Factors | iterative.Calibration

    def solve(self, matvec: LinearMap, b: jax.Array, transposed: bool) -> jax.Array:
        """The solution. `matvec` multiplies by the matrix or, if `transposed`, its transpose."""
        b_norm = direct.max_norm(b)
        b_scale = probing.power_of_two(_tree.nonzero(b_norm))
        b, accuracy = b / b_scale, (self.primal, self.rounding, _tolerance(self.rounding))
        if isinstance(self.method, direct.Factors):
            z, reliable = direct.solve(self.method, matvec, b, transposed, self.bias, *accuracy)
        else:
            z, reliable = iterative.solve(self.method, matvec, b, transposed, *accuracy)
        return jnp.where(reliable | (b_norm == 0), b_scale * z, jnp.nan)


def _tolerance(rounding: jax.Array) -> jax.Array:
    return jnp.maximum(_TOLERANCE, jnp.sqrt(rounding))


def analyse(
    matvec: LinearMap, primal: jax.Array, bias: jax.Array, b: jax.Array
) -> tuple[AnalysedSystem, jax.Array]:
    """The system, and an approximate least-squares solution for `b`.

    That comes from here, where it needs no copy of GMRES to be compiled for it.
    """
    rounding = probing.product_rounding_error(matvec, bias)
    if b.size <= _DENSE_LIMIT:
        factors = direct.factorise(matvec, bias, rounding)
        return AnalysedSystem(primal, rounding, bias, factors), factors.right @ (b @ factors.left)
    calibration, z = iterative.calibrate(matvec, b, bias, primal, rounding, _tolerance(rounding))
    return AnalysedSystem(primal, rounding, bias, calibration), z
