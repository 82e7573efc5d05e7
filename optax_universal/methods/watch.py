"""A runtime check of the invariant that `params` is the method's query point."""

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal._xla import _batching
from optax_universal.methods.base import Method
from optax_universal.methods.state import MethodState

# The checks start afresh after this many steps, so that they never get further apart than 512.
_PERIOD = 1024


def check_query(method: Method, state: MethodState, params: Tree) -> tuple[MethodState, jax.Array]:
    """Records whether `params` is where the last update sent it, up to rounding.

    A transformation that changes the updates does so throughout, so it is enough to check
    after 1, 2, 4, ... steps of each period. The step before each check only measures the
    size of `params`, on which the rounding of its update depends.

    Also gives whether this is the first update and `params` is not the projected start.
    """
    like = state.iterates[0]
    tolerance = 4 * _tree.coarsest_eps(params) + 1e-6
    floor = max(float(jnp.finfo(x.dtype).tiny) for x in jax.tree.leaves(params))

    def is_checked(count: jax.Array) -> jax.Array:
        offset = count % _PERIOD
        return (count > 0) & (offset & (offset - 1) == 0)

    def compare() -> tuple[jax.Array, ...]:
        expected = method.query(state.iterates, method.clock(state.count, like))
        here = _tree.cast_like(params, like)
        size, deviation = _reduce.peaks(
            jax.tree.map(jnp.abs, here),
            jax.tree.map(lambda a, b: jnp.abs(a - b), here, expected),
        )
        peak = jnp.maximum(state.peak, size)
        away = deviation > tolerance * peak + floor
        checked = is_checked(state.count) | ((state.count == 0) & (state.peak > 0))
        return peak, state.strayed | (away & checked), away & (state.count == 0) & ~checked

    due = is_checked(state.count) | is_checked(state.count + 1)
    peak, strayed, outside = _batching.rarely(due, compare, (state.peak, state.strayed, False))
    return state._replace(peak=peak, strayed=strayed), outside
