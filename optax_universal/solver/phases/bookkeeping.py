"""The bookkeeping of every phase after an evaluation: the iterate, the incumbent and the scales."""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.quasi_newton.trial import (
    ROUNDING,
    Pair,
    Sample,
    Trial,
    relative_misfit,
)
from optax_universal.solver import certificates
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation, Initialisation, Point, Scales, State
from optax_universal.solver.tolerances import RESOLUTION, Levels

# The part of an estimate of the root of a curvature that is kept at the next pair.
FORGETTING = 0.7


def evaluated(setup: Setup, state: State, at: Evaluation) -> Point:
    """The trial point with its evaluation, whose Hessian is left to the model."""
    x = state.trial if at.x is None else at.x
    at = at._replace(hessian=None, x=None, broken=None)
    return Point(x, setup.terms.value(x), setup.strategy.with_sizes(state, x, at))


def recorded(setup: Setup, state: State, trial: Point, accepted: jax.Array) -> State:
    """The state after the evaluation of `trial`, which becomes x if it is `accepted`.

    Values within rounding of each other do not tell which point is better, and the phase does.
    """
    best, value = state.incumbent, trial.value
    reach = jnp.where(accepted, jnp.maximum(state.scales.reach, abs(trial.x)), state.scales.reach)
    reached = state.scales._replace(reach=reach)
    rounding = ROUNDING * setup.plan.eps * (abs(trial.at.loss) + abs(trial.penalty))
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(trial.at.gradient))
    better = finite & (value < best.value + jnp.where(accepted, rounding, -rounding))
    new, feasible, clearly = setup.strategy.candidate(state._replace(scales=reached), trial)
    new = new._replace(value=jnp.minimum(value, best.value))
    unbounded = feasible & certificates.is_minus_infinity(setup, state, trial)
    return state._replace(
        steps=state.steps + 1,
        point=_tree.select(accepted, trial, state.point),
        minus_infinity=state.minus_infinity | unbounded,
        is_feasible=state.is_feasible | clearly,
        incumbent=_tree.select(better & feasible, new, best),
        scales=reached,
    )


def has_decreased(setup: Setup, state: State, value: jax.Array) -> jax.Array:
    """Whether the merit function at x is clearly below an earlier `value`."""
    here = setup.strategy.merit(state, state.point)
    least = setup.tols.kink_tol * Levels.at(setup, state.scales, here.x, here.value).size
    return ~(value - here.value <= least + RESOLUTION * setup.plan.eps * here.size)


def updated_scales(
    state: State, at: Evaluation, here: Sample, there: Sample, tried: Trial, pair: Pair
) -> Scales:
    """The scales after the trial `there`, which leaves the descent `here`.

    For a convex quadratic `y[i]**2 / (s @ y)` is at most the i-th second derivative. A step along
    which the loss was no parabola, as when it comes off an exponential, voids the estimates.
    """
    old, outcome, cold = state.scales, tried.outcome, state.initialisation == Initialisation.COLD
    # A violation has no constant term, so all of it counts as if it had been a decrease.
    first = jnp.where(state.restoring, 2 * there.value, there.value)
    first = jnp.where(cold & jnp.isnan(old.first), first, old.first)
    # A trial that overshoots by far says little about the gradient near x.
    height = abs(here.value) + abs(first - here.value)
    overshoots = (outcome.increase > height) & ~state.is_initial
    share = jnp.where(overshoots, height / outcome.increase, 1)
    # The multipliers of a subproblem can be far too large, and must not pass for a gradient.
    of_loss = at.jacobian is not None and ~state.restoring
    gradient = jnp.where(of_loss, at.gradient, there.gradient)
    partials = jnp.where(outcome.finite, share * abs(gradient), 0)
    is_parabola = tried.near | (relative_misfit(tried) < 1 / 2)
    curvatures = jnp.where(is_parabola, jnp.maximum(FORGETTING * old.curvatures, abs(pair.y)), 0)
    return old._replace(
        first=first,
        partials=jnp.maximum(old.partials, partials),
        curvatures=jnp.where(cold, 0, jnp.where(pair.usable, curvatures, old.curvatures)),
    )
