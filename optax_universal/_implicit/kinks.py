"""Detection of kinks by bisection: tells a jump discontinuity from steepness and from rounding."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._implicit.probing import norm, power_of_two
from optax_universal._trees import _tree

# A smooth change shrinks with each halving of a segment, and a jump does not.
_BISECTIONS = 24
# A change is a jump if it is this many times what a Lipschitz estimate and rounding explain.
_MARGIN = 16.0


def jumps_along(
    operator: Callable[[jax.Array], jax.Array],
    path: jax.Array,
    at_first: jax.Array,
    value: jax.Array,
    rounding: jax.Array,
) -> jax.Array:
    """Whether bisection finds a jump of `operator` between two consecutive points.

    Args:
      operator: the function, scaled so that its Lipschitz constant near the first point is about 1
        at most.
      path: a row for each point.
      at_first: the operator at the first. On a kink, a second evaluation may take the other side.
      value: the loss there, whose size hints at that of the terms in the operator.
      rounding: the relative error of those terms.
    """
    # The size of the residuals of a sum of squares, whose gradient cancels.
    residuals = jnp.sqrt(jnp.abs(value))
    # A scale that is not a power of two could round the first point to the far side of a kink.
    scale = power_of_two(_tree.nonzero(jnp.fmax(jnp.max(jnp.abs(path)), residuals)))

    def with_operator(point: jax.Array) -> jax.Array:
        return jnp.stack([point, operator(scale * point) / scale])

    def bisect(_: Any, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        low, high, lipschitz = carry
        middle = with_operator(low[0] + (high[0] - low[0]) / 2)
        (width, below), (_, above), (size, _) = norm(
            jnp.stack([middle - low, high - middle, middle])
        )
        upper_half = (above > below) & (above < jnp.inf)
        # The half that is dropped has no jump, so it gives a local Lipschitz estimate.
        is_wide = width > _MARGIN * rounding * size
        lipschitz = jnp.where(is_wide, jnp.fmin(below, above) / width, lipschitz)
        return jnp.where(upper_half, middle, low), jnp.where(upper_half, high, middle), lipschitz

    def has_jump(ends: tuple[jax.Array, jax.Array]) -> jax.Array:
        low, high, lipschitz = jax.lax.fori_loop(0, _BISECTIONS, bisect, (*ends, 0 * rounding))
        (width, change), (size, operator_norm) = norm(jnp.stack([high - low, low]))
        lipschitz = jnp.maximum(lipschitz, 1)
        terms = lipschitz * size + operator_norm + jnp.sqrt(lipschitz) * residuals / scale
        return change > _MARGIN * (lipschitz * width + rounding * terms)

    first = jnp.stack([path[0], at_first])[None] / scale
    evaluated = jnp.concatenate([first, jax.lax.map(with_operator, path[1:] / scale)])
    return jnp.any(jax.lax.map(has_jump, (evaluated[:-1], evaluated[1:])))
