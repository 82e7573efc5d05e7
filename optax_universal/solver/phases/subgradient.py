"""The nonsmooth phase for a large problem: a subgradient method, certified by its aggregate cut.

A limited memory soon stops paying at kinks, so `auto` takes the steps. The mean of the tangents
near x is a plane below a convex function, and shows that x is optimal once it is nearly level and
nearly touches there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal.methods import transformation
from optax_universal.methods.auto import Auto
from optax_universal.methods.auto_geometry import SCALING_RANGE, Diagonal
from optax_universal.methods.quasi_newton.trial import Sample
from optax_universal.methods.state import MethodState
from optax_universal.solver import certificates
from optax_universal.solver.certificates import Minorant
from optax_universal.solver.phases import bookkeeping
from optax_universal.solver.phases.rule import Rule
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation, Initialisation, Phase, State, code
from optax_universal.solver.tolerances import Levels

# A descent hands over once its pairs have this mean roughness, and it has taken this many steps
# or this part of the run. At first curvature pays even at kinks, which from afar look smooth.
ROUGH, HANDOVER, HANDOVER_SHARE = 0.04, 400, 0.25
# A smooth loss is rough too along a step that is more than this part of x.
SHORT = 1e-3
# The first radius, as a part of x's preconditioned norm. With a short one `auto` would crawl among
# the kinks that stopped the descent, and with a long one it would not be back in time.
RADIUS = 0.3
# The phase ends once this many steps, and the later half of it, have brought no reduction. It first
# moves away from x, and until it is back x cannot drift, so a certificate must wait as long.
PATIENCE = 1000
# The k-th tangent has the weight this over k plus this, which forgets the early ones.
FORGETTING = 4.0


class AggregateCut(NamedTuple):
    """The state of `auto`, and the mean of its tangents.

    Attributes:
      method: the state of `auto`.
      gradient: the mean gradient.
      error: how far the plane is below the function at x.
      sizes: the largest size of each partial derivative.
      centre: the mean of x. The way from there to x is the drift.
      drift: the mean directional derivative of the objective along the drift, and its mean size.
      mark: the value after the last reduction that counted, as the first does however small.
      marked: its step.
    """

    method: Any
    gradient: jax.Array
    error: jax.Array
    sizes: jax.Array
    centre: jax.Array
    drift: jax.Array
    mark: jax.Array
    marked: jax.Array


def takes_over(state: State, roughness: jax.Array) -> jax.Array:
    """Whether a descent whose pairs have had this `roughness` should hand over."""
    first_step = state.recovery.step
    allowed = jnp.where(first_step > HANDOVER, first_step // round(1 / HANDOVER_SHARE), HANDOVER)
    short = jnp.max(abs(state.trial - state.point.x)) <= SHORT * jnp.max(abs(state.point.x))
    return (roughness > ROUGH) & short & (state.steps - first_step >= allowed)


def _method(setup: Setup) -> Auto:
    return Auto(setup.terms.domain, setup.terms.penalty).for_deterministic_oracle()


def _usable(setup: Setup, sizes: jax.Array) -> jax.Array:
    """The `sizes` of the partial derivatives: positive, and equal if the prox needs that."""
    sizes = jnp.where(sizes > 0, sizes, _tree.nonzero(jnp.max(sizes)))
    return sizes if setup.terms.allows_scaling else jnp.full_like(sizes, jnp.max(sizes))


def _warm_start(setup: Setup, state: State) -> MethodState:
    """`auto` at x, with a preconditioner that equilibrates the partial derivatives seen so far.

    It would else take most of the phase to learn the variables' units.
    """
    method, x, like = _method(setup), state.trial, setup.terms.like
    start = transformation.start_state(method, _flat.unflatten(x, like))
    it = start.iterates
    if isinstance(method.geometry(), Diagonal) and x.size == _tree.size(like):
        sizes = _usable(setup, state.scales.partials)
        scaling = jnp.minimum(jnp.max(sizes) / sizes, SCALING_RANGE)
        it, x = it._replace(frame=_flat.unflatten(scaling, like)), x / scaling
    radius = jnp.maximum(it.radius, RADIUS * _reduce.norm(x))
    return start._replace(iterates=it._replace(radius=radius))


def _empty(setup: Setup, state: State) -> AggregateCut:
    x, start = state.trial, _warm_start(setup, state)
    zero, zeros = jnp.zeros((), x.dtype), jnp.zeros_like(x)
    return AggregateCut(
        start, zeros, zero, zeros, x, jnp.zeros(2, x.dtype), zero + jnp.inf, state.steps
    )


def _minorant(setup: Setup, state: State, plane: AggregateCut, here: Sample) -> Minorant:
    """The plane as evidence, with the gradient mapping of a step as large as the value."""
    sizes = _usable(setup, jnp.maximum(plane.sizes, state.scales.partials))
    negligible = certificates.negligible_at_kinks(setup, state, plane.sizes)
    scaling = jnp.sqrt(negligible / setup.tols.kink_tol / sizes.size) / sizes
    end = setup.terms.prox(here.x - scaling * (scaling * plane.gradient), scaling)
    return Minorant(plane.gradient, plane.error, sizes, end, (here.x - end) / scaling / scaling)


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
        cut = there.gradient, there.gradient @ s - increase
        gradient, error = _tree.mix(plane[1:3], cut, weight)
        error += jnp.where(lower, increase - gradient @ s, 0)
        sizes = jnp.maximum((1 - weight) * plane.sizes, abs(there.gradient))
        updated = plane._replace(gradient=gradient, error=error, sizes=sizes)
        plane = _tree.select(finite, updated, plane)
        state = bookkeeping.recorded(setup, state, point, lower)
        here = _tree.select(lower, there, here)

        model = _minorant(setup, state, plane, here)
        centre = _tree.mix(plane.centre, here.x, weight)
        along = (there.gradient + model.residual - model.gradient) @ (here.x - centre)
        drift = _tree.mix(plane.drift, jnp.stack([along, abs(along)]), weight)
        plane = plane._replace(centre=centre, drift=jnp.where(finite, drift, plane.drift))

        grads = _flat.unflatten(jnp.where(finite, there.gradient, jnp.nan), like)
        query, method = transformation.advance(_method(setup), grads, plane.method)
        decrease = plane.mark - here.value
        levels = Levels.at(setup, state.scales, here.x, here.value)
        decreased = lower & (decrease > setup.tols.kink_tol * levels.size)
        mark, marked = _tree.select(
            decreased, (here.value, state.steps), (plane.mark, plane.marked)
        )
        plane, quiet = plane._replace(method=method, mark=mark, marked=marked), state.steps - marked
        stationary = certificates.is_stationary_on_average(
            setup, state, model, plane.sizes, *plane.drift
        )
        is_back = mark < jnp.inf
        stationary &= quiet >= jnp.maximum(taken // 2, jnp.where(is_back, HANDOVER, PATIENCE))
        over = stationary | (quiet >= jnp.maximum(3 * taken // 4, PATIENCE))
        over |= ~_reduce.all_finite(query)
        return state._replace(
            trial=_flat.flatten(query),
            stationary=stationary,
            phase=jnp.where(over, code(Phase.RECOVERY), code(Phase.NONSMOOTH)),
            initialisation=code(Initialisation.NONE),
        ), plane
