"""Tells a jump in an operator from a steep slope and from rounding."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.drivers.derivatives.linear_system import Linear

# A smooth change shrinks with each halving of a segment, and a jump does not.
_HALVINGS = 24
# A change is a jump if it is this many times what the slope and rounding explain.
_MARGIN = 16.0


def jumps_between(
    operator: Linear,
    a: jax.Array,
    b: jax.Array,
    value: jax.Array,
    slope: jax.Array,
    rounding: jax.Array,
    jacobian: Callable[[Linear, jax.Array], Linear],
) -> jax.Array:
    """Whether bisection finds a jump of `operator` on the way from `a` to `b`.

    Args:
      operator: the function.
      a: the start of the segment.
      b: its end.
      value: the loss at `a`, whose size hints at that of the terms in the operator.
      slope: the operator's Lipschitz constant near `a`.
      rounding: the relative error of those terms.
      jacobian: linearises a function at a point.
    """

    def halve(_: Any, ends: Any) -> Any:
        (low, at_low), (high, at_high) = ends
        point = low + (high - low) / 2
        middle = point, operator(point)
        below, above = _reduce.norm(middle[1] - at_low), _reduce.norm(at_high - middle[1])
        upper_half = (above > below) & (above < jnp.inf)
        return _tree.select(upper_half, (middle, ends[1]), (ends[0], middle))

    ends = (a, operator(a)), (b, operator(b))
    (low, at_low), (high, at_high) = jax.lax.fori_loop(0, _HALVINGS, halve, ends)
    width = _reduce.norm(high - low)
    growth = jacobian(operator, low)((high - low) / _tree.nonzero(width))
    slope = jnp.maximum(slope, _reduce.norm(growth))
    # The last term is the size of the residuals of a sum of squares, whose gradient cancels.
    terms = (
        slope * _reduce.norm(low) + _reduce.norm(at_low) + jnp.sqrt(slope) * jnp.sqrt(abs(value))
    )
    return _reduce.norm(at_high - at_low) > _MARGIN * (slope * width + rounding * terms)
