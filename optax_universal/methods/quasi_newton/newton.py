"""A semismooth Newton method for a small model, which ill-conditioning does not slow.

The equation is that the prox-gradient residual is zero. The steps are searched on the
forward-backward envelope (Patrinos and Bemporad, 2013), which for a quadratic is convex and smooth.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal.methods.quasi_newton.model import Model, Proposal

# The model is solved once what is left to gain is this part of what has been gained.
ACCURACY = 1e-4
# A step changes at least one bound or zero, and the next evaluation goes on where these end.
STEPS = 20
# A step is searched until the envelope's slope is this part of its first.
SEARCH_TOLERANCE = 0.1


def _bisection_search(slope: Callable[[jax.Array], jax.Array], first: jax.Array) -> jax.Array:
    """The length, up to 1, at which an increasing `slope` has come from `first` to about zero."""

    def halve(carry: Any) -> Any:
        low, high, length, _, count = carry
        here = slope(length)
        low, high = jnp.where(here > 0, low, length), jnp.where(here > 0, length, high)
        found = (jnp.abs(here) <= -SEARCH_TOLERANCE * first) | (low == 1)
        return low, high, jnp.where(found, length, (low + high) / 2), found, count + 1

    one, digits = jnp.ones_like(first), jnp.finfo(first.dtype).nmant
    start = 0 * one, one, one, ~(first < 0), 0
    return jax.lax.while_loop(lambda c: ~c[3] & (c[4] < digits), halve, start)[2]


def minimum(model: Model, B: jax.Array, H: jax.Array, negligible: Any = 0.0) -> Proposal:
    """The minimum of a `balanced` model with the Hessian `B`, whose inverse is `H`.

    It also ends once what is left to gain is `negligible`.
    """

    def residual(move: jax.Array) -> tuple[jax.Array, jax.Array]:
        grads = model.grads + B @ move
        end, added = model.sharp_prox(move - grads)
        return grads - added, end

    def step(carry: Any) -> Any:
        move, mapping, _, _, count = carry
        added = jax.jacfwd(lambda v: model.prox(v)[1])(move - model.grads - B @ move)
        jacobian = B + added @ B - added
        newton = -jnp.linalg.solve(jacobian, mapping)
        direction = jnp.where((newton - B @ newton) @ mapping < 0, newton, -mapping)
        weights = direction - B @ direction
        first = weights @ mapping
        move += direction * _bisection_search(
            lambda t: weights @ residual(move + t * direction)[0], first
        )
        mapping, end = residual(move)
        left = jnp.minimum(-first, mapping @ H @ mapping)
        unsolved = left > jnp.maximum(ACCURACY * (move @ B @ move), negligible)
        return move, mapping, end, unsolved, count + 1

    start = 0 * model.x, *residual(0 * model.x), jnp.asarray(True), 0
    move, mapping, end, _, _ = jax.lax.while_loop(lambda c: c[3] & (c[4] < STEPS), step, start)
    # The prox shows a subgradient at `end`, which with the gradient makes `mapping - B @ move`.
    taken, total = move - mapping, mapping - B @ move
    return Proposal(end, model.slope(end, total @ taken), taken @ B @ taken, total / model.scaling)
