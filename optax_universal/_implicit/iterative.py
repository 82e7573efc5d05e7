"""A large system, solved by restarted GMRES.

A small residual says little of the error of an ill-conditioned system. So GMRES is first tried on
a right side whose solution is known, which shows the error, and the unknowns that stay open.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._implicit.gmres import gmres
from optax_universal._implicit.probing import Linear, norm, probe
from optax_universal._trees import _tree


class Calibration(NamedTuple):
    """How GMRES did on a known solution whose entries are about 1.

    Attributes:
      error: that of each entry, with zeros where it is small enough.
      amplification: the ratio of the variables' error to the residual.
    """

    error: jax.Array
    amplification: jax.Array


def _strict(rounding: jax.Array) -> jax.Array:
    """The relative error or residual below which a singular system's regular part is trusted."""
    return rounding ** (2 / 3)


def trial(
    matvec: Linear,
    b: jax.Array,
    bias: jax.Array,
    primal: jax.Array,
    rounding: jax.Array,
    tolerance: jax.Array,
) -> tuple[Calibration, jax.Array]:
    """Tries GMRES, and solves roughly for `b`."""
    known = probe(bias, 0)
    unit = _tree.nonzero(jnp.max(jnp.abs(b)))
    sides = jnp.stack([matvec(known) + bias * known[::-1], b / unit])
    goals = jnp.stack([rounding, rounding ** (1 / 3)])
    (z, rough), (miss, _) = jax.lax.map(lambda pair: gmres(matvec, *pair), (sides, goals))
    error = z - known
    is_right = jnp.all(~primal | (jnp.abs(error) <= tolerance))
    # Beside entries that are wrong, others may be nearly right by chance.
    is_small = jnp.abs(error) <= jnp.where(is_right, tolerance, _strict(rounding))
    rest = jnp.max(jnp.where(primal & is_small, jnp.abs(error), 0))
    amplification = rest / jnp.maximum(miss / b.size**0.5, rounding)
    return Calibration(jnp.where(is_small, 0, error), jnp.maximum(amplification, 1)), unit * rough


def solve(
    trial: Calibration,
    matvec: Linear,
    b: jax.Array,
    transposed: bool,
    primal: jax.Array,
    rounding: jax.Array,
    tolerance: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A solution, and which of its entries are reliable."""
    z, miss = gmres(matvec, b, rounding)
    is_open = trial.error != 0
    singular = jnp.any(is_open & primal)
    limit = jnp.where(singular, _strict(rounding), tolerance)
    converged = (miss <= limit * norm(b)) & (trial.amplification * miss <= tolerance * norm(z))
    if transposed:
        cancels = jnp.abs(b @ trial.error) <= tolerance * (jnp.abs(b) @ jnp.abs(trial.error))
        return z, jnp.broadcast_to(converged & cancels, z.shape)
    return z, converged & ~(is_open & (primal | singular))
