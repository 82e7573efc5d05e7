"""A matrix-free Krylov solver for large systems: GMRES, checked on a manufactured solution.

A small residual says little of the error of an ill-conditioned system. So GMRES is first run on a
right-hand side whose solution is known, which shows the forward error, and the unknowns that the
system leaves undetermined.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._implicit.gmres import gmres
from optax_universal._implicit.probing import LinearMap, norm, probe
from optax_universal._trees import _tree


class Calibration(NamedTuple):
    """The forward error of GMRES on a known solution whose entries are about 1.

    Attributes:
      error: that of each entry, with zeros where it is small enough.
      amplification: the ratio of the variables' error to the residual: an empirical condition
        number.
    """

    error: jax.Array
    amplification: jax.Array


def _singular_tolerance(rounding: jax.Array) -> jax.Array:
    """The relative error or residual below which a singular system's regular part is trusted."""
    return rounding ** (2 / 3)


def calibrate(
    matvec: LinearMap,
    b: jax.Array,
    bias: jax.Array,
    primal: jax.Array,
    rounding: jax.Array,
    tolerance: jax.Array,
) -> tuple[Calibration, jax.Array]:
    """Calibrates GMRES on a known solution, and solves for `b` to a loose tolerance."""
    known = probe(bias, 0)
    b_scale = _tree.nonzero(jnp.max(jnp.abs(b)))
    rhs = jnp.stack([matvec(known) + bias * known[::-1], b / b_scale])
    rtols = jnp.stack([rounding, rounding ** (1 / 3)])
    (z, approximate), (r_norm, _) = jax.lax.map(lambda pair: gmres(matvec, *pair), (rhs, rtols))
    error = z - known
    is_accurate = jnp.all(~primal | (jnp.abs(error) <= tolerance))
    # Beside entries that are wrong, others may be nearly right by chance.
    is_small = jnp.abs(error) <= jnp.where(is_accurate, tolerance, _singular_tolerance(rounding))
    largest_small_error = jnp.max(jnp.where(primal & is_small, jnp.abs(error), 0))
    amplification = largest_small_error / jnp.maximum(r_norm / b.size**0.5, rounding)
    calibration = Calibration(jnp.where(is_small, 0, error), jnp.maximum(amplification, 1))
    return calibration, b_scale * approximate


def solve(
    calibration: Calibration,
    matvec: LinearMap,
    b: jax.Array,
    transposed: bool,
    primal: jax.Array,
    rounding: jax.Array,
    tolerance: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A solution, and which of its entries are reliable."""
    z, r_norm = gmres(matvec, b, rounding)
    undetermined = calibration.error != 0
    singular = jnp.any(undetermined & primal)
    limit = jnp.where(singular, _singular_tolerance(rounding), tolerance)
    converged = (r_norm <= limit * norm(b)) & (
        calibration.amplification * r_norm <= tolerance * norm(z)
    )
    if transposed:
        error = calibration.error
        cancels = jnp.abs(b @ error) <= tolerance * (jnp.abs(b) @ jnp.abs(error))
        return z, jnp.broadcast_to(converged & cancels, z.shape)
    return z, converged & ~(undetermined & (primal | singular))
