"""The natural residual, or norm of the gradient mapping, measured so rounding cannot hide it."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._tracing import _jaxprs
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Unconstrained
from optax_universal.penalties import Penalty

# Each trial step size is this many times the last. A constraint that is about as many units in the
# last place away can be taken for an active one.
_STEP_GROWTH = 32.0
# A displacement is resolved once it is this many times the rounding error of the point.
_RESOLVED = 16.0


def _gradient_mapping_norm(
    domain: Domain, penalty: Penalty | None, x: Tree, grads: Tree, step: Any
) -> jax.Array:
    prox_point = _composite.prox(domain, penalty, _tree.add_scaled(x, -step, grads), step)
    return _reduce.norm(_tree.sub(x, prox_point)) / step


def _resolving_step(domain: Domain, penalty: Penalty | None, x: Tree, grads: Tree) -> jax.Array:
    """The step size, from 1 up, at which the computed gradient mapping is largest."""
    one = _tree.scalar(1, x)
    info = jnp.finfo(one.dtype)
    size = _reduce.norm(x)
    rounding = _RESOLVED * info.eps * size
    # A displacement stays where its square is in range, unless the point itself is beyond that.
    max_step = jnp.maximum(float(info.max) ** 0.5, size / _STEP_GROWTH) / _reduce.norm(grads)
    max_step = jnp.fmin(max_step, float(info.max) / _STEP_GROWTH)

    def grow_step(carry: Any) -> Any:
        step, best_step, best = carry
        measured = _gradient_mapping_norm(domain, penalty, x, grads, _STEP_GROWTH * step)
        return (
            _STEP_GROWTH * step,
            jnp.where(measured > best, _STEP_GROWTH * step, best_step),
            jnp.fmax(measured, best),
        )

    def is_unresolved(carry: tuple[jax.Array, ...]) -> jax.Array:
        step, _, best = carry
        return (step < 1) | ((step * best < rounding) & (step < max_step))

    return jax.lax.while_loop(is_unresolved, grow_step, (one / _STEP_GROWTH, one, 0 * one))[1]


def residual(domain: Domain, penalty: Penalty | None, x: Tree, grads: Tree) -> jax.Array:
    """The natural residual `|x - prox(x - grads)|`.

    Computed as written, it is zero once `grads` is below the rounding of `x`. The gradient mapping
    with a longer step, `|x - prox(x - step * grads)| / step`, is never larger in exact arithmetic,
    so whatever a longer step shows is there at step 1 too.
    """
    if penalty is None and isinstance(domain, Unconstrained):
        return _reduce.norm(grads)
    step = _resolving_step(*_jaxprs.stop_gradient((domain, penalty, x, grads)))
    return _gradient_mapping_norm(domain, penalty, x, grads, step)
