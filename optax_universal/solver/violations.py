"""The violations and slacks of constraints `lower <= values <= upper`."""

from typing import Any

import jax
import jax.numpy as jnp


def excess(bounds: Any, values: jax.Array) -> jax.Array:
    """The signed violation: how far each value is above its upper bound, or minus how far below."""
    return values - jnp.clip(values, bounds.lower, bounds.upper)


def slack(bounds: Any, values: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Each of the `values` minus the bound at which its multiplier says it is, or zero."""
    bound = jnp.where(multipliers > 0, bounds.upper, bounds.lower)
    return jnp.where(multipliers == 0, 0, values - bound)


def shifted(
    bounds: Any, values: jax.Array, multipliers: jax.Array, penalties: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The residuals of the augmented Lagrangian, and its first-order estimate of the multipliers.

    The estimate is exactly zero for a constraint that is inactive.
    """
    inactive = -multipliers / penalties
    residuals = jnp.clip(inactive, values - bounds.upper, values - bounds.lower)
    return residuals, penalties * (residuals - inactive)
