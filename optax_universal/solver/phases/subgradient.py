"""The phase for kinks in a large problem: steps of `auto`, tested by the mean of their tangents.

A limited memory soon stops paying at kinks. The mean of the tangents near x is a plane below a
convex function, and shows that x is optimal once it is nearly level and nearly touches there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal.methods import transformation
from optax_universal.methods.auto import Auto
from optax_universal.methods.quasi_newton.trial import Sample
from optax_universal.solver import certificates
from optax_universal.solver.certificates import Minorant
from optax_universal.solver.phases import bookkeeping
from optax_universal.solver.phases.rule import Rule
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation, Initialisation, Phase, State, code
from optax_universal.solver.tolerances import Levels

# A descent hands over once its pairs have this mean unevenness, and it has taken this many steps
# or this part of the run. At first curvature pays even at kinks, which from afar look smooth.
ROUGH, HANDOVER, HANDOVER_SHARE = 0.04, 400, 0.25
# A smooth loss is uneven too along a step that is more than this part of x.
SHORT = 1e-3
# The phase ends once this many steps, and the later half of it, have brought no reduction. It first
# moves away from x.
PATIENCE = 1000
# The k-th tangent has the weight this over k plus this, which forgets the early ones.
FORGETTING = 4.0


class AggregateCut(NamedTuple):
    """The state of `auto`, and the mean of its tangents.

    Attributes:
      slope: the mean gradient.
      error: how far the plane is below the function at x.
      sizes: the largest size of each partial derivative.
      centre: the mean of x. The way from there to x is the drift.
      drift: the mean slope of the objective along the drift, and the mean size of that slope.
      mark: the value after the last reduction that counted.
      marked: its step.
    """

    method: Any
    slope: jax.Array
    error: jax.Array
    sizes: jax.Array
    centre: jax.Array
    drift: jax.Array
    mark: jax.Array
    marked: jax.Array


def takes_over(state: State, roughness: jax.Array) -> jax.Array:
    """Whether a descent whose pairs have had this `roughness` should hand over."""
    begun = state.recovery.step
    allowed = jnp.where(begun > HANDOVER, begun // round(1 / HANDOVER_SHARE), HANDOVER)
    short = jnp.max(abs(state.trial - state.point.x)) <= SHORT * jnp.max(abs(state.point.x))
    return (roughness > ROUGH) & short & (state.steps - begun >= allowed)


def _method(setup: Setup) -> Auto:
    return Auto(setup.terms.domain, setup.terms.penalty)


def _empty(setup: Setup, state: State) -> AggregateCut:
    x = state.trial
    start = transformation.start_state(_method(setup), _flat.unflatten(x, setup.terms.like))
    # With a short radius it would crawl among the kinks that stopped the descent.
    radius = jnp.maximum(start.iterates.radius, _reduce.norm(x))
    start = start._replace(iterates=start.iterates._replace(radius=radius))
    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    return AggregateCut(
        start, zeros, zero, zeros, x, jnp.zeros(2, x.dtype), zero + jnp.inf, state.steps
    )


def _minorant(setup: Setup, state: State, plane: AggregateCut, here: Sample) -> Minorant:
    """The plane as evidence, with the gradient mapping of a step as large as the value."""
    sizes = jnp.maximum(plane.sizes, state.scales.partials)
    sizes = jnp.where(sizes > 0, sizes, _tree.nonzero(jnp.max(sizes)))
    sizes = sizes if setup.terms.allows_scaling else jnp.full_like(sizes, jnp.max(sizes))
    negligible = certificates.negligible_at_kinks(setup, state, plane.sizes)
    scaling = jnp.sqrt(negligible / setup.tols.kink_tol / sizes.size) / sizes
    end = setup.terms.prox(here.x - scaling * (scaling * plane.slope), scaling)
    return Minorant(plane.slope, plane.error, sizes, end, (here.x - end) / scaling / scaling)


class SubgradientSteps(Rule):
    """Steps of `auto`, until the mean of their cuts is a certificate."""

    def algorithm(self, setup: Setup) -> str:
        return "auto"

    def blank(self, setup: Setup, state: State, evaluate: Callable[[], Evaluation]) -> AggregateCut:
        return _empty(setup, state)

    def step(
        self, setup: Setup, state: State, plane: AggregateCut, at: Evaluation
    ) -> tuple[State, AggregateCut]:
        """The state and the plane after the evaluation `at` of the trial point."""
        plane = _tree.select_rarely(state.is_initial, lambda: _empty(setup, state), plane)
        point, like = bookkeeping.evaluated(setup, state, at), setup.terms.like
        here, there = setup.strategy.merit(state, state.point), setup.strategy.merit(state, point)
        finite = _reduce.all_finite((there.value, there.gradient))
        lower, s = finite & (there.value < here.value), there.x - here.x
        increase = there.value - here.value - (point.penalty - state.point.penalty)

        taken = state.steps - state.recovery.step
        weight = FORGETTING / (taken.astype(s.dtype) + FORGETTING)
        slope, error = _tree.mix(
            plane[1:3], (there.gradient, there.gradient @ s - increase), weight
        )
        error += jnp.where(lower, increase - slope @ s, 0)
        sizes = jnp.maximum((1 - weight) * plane.sizes, abs(there.gradient))
        plane = _tree.select(finite, plane._replace(slope=slope, error=error, sizes=sizes), plane)
        state, here = (
            bookkeeping.recorded(setup, state, point, lower),
            _tree.select(lower, there, here),
        )

        model, centre = (
            _minorant(setup, state, plane, here),
            _tree.mix(plane.centre, here.x, weight),
        )
        along = (there.gradient + model.residual - model.gradient) @ (here.x - centre)
        drift = _tree.mix(plane.drift, jnp.stack([along, abs(along)]), weight)
        plane = plane._replace(centre=centre, drift=jnp.where(finite, drift, plane.drift))

        shown = _flat.unflatten(jnp.where(finite, there.gradient, jnp.nan), like)
        query, method = transformation.advance(_method(setup), shown, plane.method)
        decreased = (
            plane.mark - here.value
            > setup.tols.kink_tol * Levels.at(setup, state.scales, here.x, here.value).size
        )
        mark, marked = _tree.select(
            decreased, (here.value, state.steps), (plane.mark, plane.marked)
        )
        plane, quiet = plane._replace(method=method, mark=mark, marked=marked), state.steps - marked
        stationary = certificates.is_stationary_on_average(
            setup, state, model, plane.sizes, *plane.drift
        )
        stationary &= quiet >= jnp.maximum(taken // 2, HANDOVER)
        over = (
            stationary
            | (quiet >= jnp.maximum(3 * taken // 4, PATIENCE))
            | ~_reduce.all_finite(query)
        )
        return state._replace(
            trial=_flat.flatten(query),
            stationary=stationary,
            phase=jnp.where(over, code(Phase.RECOVERY), code(Phase.NONSMOOTH)),
            initialisation=code(Initialisation.NONE),
        ), plane
