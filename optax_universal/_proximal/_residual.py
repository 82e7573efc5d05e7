"""The gradient mapping, measured so that rounding cannot hide it."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._tracing import _jaxprs
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Unconstrained
from optax_universal.penalties import Penalty

# Each step is this many times the last. A wall that is about as many rounding units away can
# be taken for one that has been reached.
_RUNG = 32.0
# A move is resolved once it is this many times the rounding error of the point.
_RESOLVED = 16.0


def _mapping(domain: Domain, penalty: Penalty | None, x: Tree, grads: Tree, step: Any) -> jax.Array:
    end = _composite.prox(domain, penalty, _tree.add_scaled(x, -step, grads), step)
    return _reduce.norm(_tree.sub(x, end)) / step


def _telling_step(domain: Domain, penalty: Penalty | None, x: Tree, grads: Tree) -> jax.Array:
    """The step, from 1 up, that shows the largest mapping."""
    one = _tree.scalar(1, x)
    info = jnp.finfo(one.dtype)
    size = _reduce.norm(x)
    rounding = _RESOLVED * info.eps * size
    # A move stays where its square is in range, unless the point itself is beyond that.
    longest = jnp.maximum(float(info.max) ** 0.5, size / _RUNG) / _reduce.norm(grads)
    longest = jnp.fmin(longest, float(info.max) / _RUNG)

    def climb(carry: Any) -> Any:
        step, best_step, best = carry
        seen = _mapping(domain, penalty, x, grads, _RUNG * step)
        return _RUNG * step, jnp.where(seen > best, _RUNG * step, best_step), jnp.fmax(seen, best)

    def hidden(carry: tuple[jax.Array, ...]) -> jax.Array:
        step, _, best = carry
        return (step < 1) | ((step * best < rounding) & (step < longest))

    return jax.lax.while_loop(hidden, climb, (one / _RUNG, one, 0 * one))[1]


def residual(domain: Domain, penalty: Penalty | None, x: Tree, grads: Tree) -> jax.Array:
    """`|x - prox(x - grads)|`.

    Computed as written, it is zero once `grads` is below the rounding of `x`. The mapping with a
    longer step, `|x - prox(x - step * grads)| / step`, is never larger in exact arithmetic, so
    whatever a longer step shows is there at step 1 too.
    """
    if penalty is None and isinstance(domain, Unconstrained):
        return _reduce.norm(grads)
    step = _telling_step(*_jaxprs.stop_gradient((domain, penalty, x, grads)))
    return _mapping(domain, penalty, x, grads, step)
