"""The search for a ray: a sequence of feasible points on which the objective is unbounded.

It follows a run that has gone far out, by extending the chord of its path.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _tree
from optax_universal.solver import certificates
from optax_universal.solver.phases import bookkeeping
from optax_universal.solver.phases.rule import Rule
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation, Initialisation, Phase, Ray, State

# A search is made again when x has grown by this factor. Its chord then lies in the valley.
RETRY_GROWTH = 4.0


def blank(setup: Setup, x: jax.Array) -> Ray:
    """The fields at the start `x`. The distances of a sequence grow by the factor ε^(-1/2)."""
    zero = jnp.zeros((), x.dtype)
    growth = 2 ** round(-jnp.finfo(setup.plan.dtype).machep / 2)
    return Ray(x, zero + jnp.inf, zero, zero + growth, jnp.asarray(False), jnp.zeros_like(x))


def _is_beyond(state: State, x: jax.Array, factor: jax.Array | float) -> jax.Array:
    far = jnp.max(abs(state.iterate.x)) > factor * (1 + jnp.max(abs(x)))
    return far & (state.iterate.value < 0) & ~jnp.asarray(state.restoring)


def is_due(setup: Setup, state: State) -> jax.Array:
    """Whether a descent is far from the start, and has gone on since the last search."""
    far = _is_beyond(state, _flat.flatten(setup.terms.like), state.ray.growth)
    return far & _is_beyond(state, state.ray.anchor, RETRY_GROWTH)


def requested(setup: Setup, state: State) -> State:
    """The state that asks for the first point. Variables that have not doubled stay put."""
    point, ray = state.point, state.ray
    chord = point.x - ray.anchor
    chord = jnp.where(abs(chord) > abs(ray.anchor), chord, 0)
    decrease = jnp.where(jnp.isinf(ray.value), state.scales.first, ray.value) - point.value
    state = state.entering(
        Phase.RAY, Initialisation.NONE, setup.project(point.x + ray.growth * chord)
    )
    ray = ray._replace(curvatures=jnp.maximum(ray.curvatures, state.scales.curvatures))
    return state._replace(ray=ray._replace(anchor=point.x, value=point.value, decrease=decrease))


class RaySearch(Rule):
    """Follows the sequence whose first point `requested` asks for."""

    def step(self, setup: Setup, state: State, memory: Any, at: Evaluation) -> tuple[State, Any]:
        """The state after a point of the sequence."""
        point, ray, x = bookkeeping.evaluated(setup, state, at), state.ray, state.point.x
        state = state._replace(steps=state.steps + 1)
        continues, at_end = certificates.continues_ray(setup, state, point)
        further = state._replace(
            trial=setup.project(x + ray.growth * (point.x - x)),
            ray=ray._replace(value=point.value, decrease=ray.value - point.value),
        )
        state = state._replace(ray=ray._replace(value=state.point.value))
        resumed = state.entering(Phase.DESCENT, Initialisation.WARM, x)
        further = _tree.select(at_end, setup.strategy.with_ray(state), further)
        return _tree.select(continues, further, resumed), None
