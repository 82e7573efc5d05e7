"""Tells a jump in an operator from a steep slope and from rounding."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._implicit.probing import Linear, norm, power_of_two
from optax_universal._trees import _tree

# A smooth change shrinks with each halving of a segment, and a jump does not.
_HALVINGS = 24
# A change is a jump if it is this many times what the slope and rounding explain.
_MARGIN = 16.0


def jumps_along(
    operator: Linear, path: jax.Array, at_first: jax.Array, value: jax.Array, rounding: jax.Array
) -> jax.Array:
    """Whether bisection finds a jump of `operator` between two points that follow each other.

    Args:
      operator: the function, scaled so that its slope near the first point is about 1 at most.
      path: a row for each point.
      at_first: the operator at the first. On a kink, a second evaluation may take the other side.
      value: the loss there, whose size hints at that of the terms in the operator.
      rounding: the relative error of those terms.
    """
    # The size of the residuals of a sum of squares, whose gradient cancels.
    residuals = jnp.sqrt(jnp.abs(value))
    # Any other unit could round the first point to the far side of a kink.
    unit = power_of_two(_tree.nonzero(jnp.fmax(jnp.max(jnp.abs(path)), residuals)))

    def with_operator(point: jax.Array) -> jax.Array:
        return jnp.stack([point, operator(unit * point) / unit])

    def halve(_: Any, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        low, high, slope = carry
        middle = with_operator(low[0] + (high[0] - low[0]) / 2)
        (width, below), (_, above), (size, _) = norm(
            jnp.stack([middle - low, high - middle, middle])
        )
        upper_half = (above > below) & (above < jnp.inf)
        # The half that is dropped has no jump, so it shows the slope nearby.
        is_wide = width > _MARGIN * rounding * size
        slope = jnp.where(is_wide, jnp.fmin(below, above) / width, slope)
        return jnp.where(upper_half, middle, low), jnp.where(upper_half, high, middle), slope

    def jumps(ends: tuple[jax.Array, jax.Array]) -> jax.Array:
        low, high, slope = jax.lax.fori_loop(0, _HALVINGS, halve, (*ends, 0 * rounding))
        (width, change), (size, height) = norm(jnp.stack([high - low, low]))
        slope = jnp.maximum(slope, 1)
        terms = slope * size + height + jnp.sqrt(slope) * residuals / unit
        return change > _MARGIN * (slope * width + rounding * terms)

    first = jnp.stack([path[0], at_first])[None] / unit
    found = jnp.concatenate([first, jax.lax.map(with_operator, path[1:] / unit)])
    return jnp.any(jax.lax.map(jumps, (found[:-1], found[1:])))
