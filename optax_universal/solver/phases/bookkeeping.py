"""What every phase notes of an evaluation: the point, the incumbent and the scales."""

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.quasi_newton.trial import ROUNDING, Pair, Sample, Trial, unevenness
from optax_universal.solver import certificates, merit
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation, Incumbent, Opening, Point, Scales, State
from optax_universal.solver.tolerances import RESOLUTION, Feasibility, Levels

# The part of an estimate of the root of a curvature that is kept at the next pair.
FADE = 0.7


def evaluated(setup: Setup, state: State, at: Evaluation) -> Point:
    """The trial point with its evaluation, whose Hessian is left to the model."""
    x = state.trial if at.x is None else at.x
    at = at._replace(hessian=None, x=None, broken=None)
    if setup.plan.dense:
        # Terms that overflow excuse no violation.
        terms = jnp.nan_to_num(abs(at.jacobian) @ abs(x) + abs(at.rows), posinf=0)
        at = at._replace(norms=_reduce.row_norms(at.jacobian), terms=terms)
    elif setup.plan.rows:
        old, new = state.point.at, (at.norms, at.terms + jnp.nan_to_num(abs(at.rows), posinf=0))
        norms, terms = _tree.select(state.opening != Opening.NONE, new, (old.norms, old.terms))
        at = at._replace(norms=norms, terms=terms)
    return Point(x, setup.terms.value(x), at)


def violation(setup: Setup, point: Point) -> jax.Array:
    """The most by which a row misses its bounds."""
    return jnp.max(abs(merit.excess(setup, point.at.rows)))


def noted(setup: Setup, state: State, trial: Point, accepted: jax.Array) -> State:
    """The state after the evaluation of `trial`, which becomes x if it is `accepted`.

    Values within rounding of each other do not tell which point is better, and the phase does.
    """
    best, value = state.incumbent, trial.value
    reach = jnp.where(accepted, jnp.maximum(state.scales.reach, abs(trial.x)), state.scales.reach)
    reached = state.scales._replace(reach=reach)
    rounding = ROUNDING * setup.plan.eps * (abs(trial.at.loss) + abs(trial.penalty))
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(trial.at.gradient))
    better = finite & (value < best.value + jnp.where(accepted, rounding, -rounding))
    new = Incumbent(trial.x, jnp.minimum(value, best.value), None, None)
    feasible, clearly = jnp.asarray(True), jnp.asarray(False)
    if setup.plan.rows:
        feasible = Feasibility.at(setup, reached, trial).holds(setup, trial.at.rows)
        error = RESOLUTION * setup.plan.eps * trial.at.terms
        misses = (abs(merit.excess(setup, trial.at.rows + e)) for e in (error, -error))
        clearly = feasible & jnp.all(jnp.maximum(*misses) <= jnp.sqrt(setup.tols.row_tol))
        multipliers = jnp.where(state.restoring, 0, state.multipliers)
        new = new._replace(multipliers=multipliers, violation=violation(setup, trial))
    bottomless = feasible & certificates.is_minus_infinity(setup, state, trial)
    return state._replace(
        steps=state.steps + 1,
        point=_tree.select(accepted, trial, state.point),
        minus_infinity=state.minus_infinity | bottomless,
        is_feasible=state.is_feasible | clearly,
        incumbent=_tree.select(better & feasible, new, best),
        scales=reached,
    )


def has_fallen(setup: Setup, state: State, value: jax.Array) -> jax.Array:
    """Whether the merit function at x is clearly below an earlier `value`."""
    here = merit.sample(setup, state, state.point)
    least = setup.tols.kink_tol * Levels.at(setup, state.scales, here.x, here.value).size
    return ~(value - here.value <= least + RESOLUTION * setup.plan.eps * here.size)


def scales(
    state: State, at: Evaluation, here: Sample, there: Sample, seen: Trial, pair: Pair
) -> Scales:
    """The scales after the trial `there`, which leaves the descent `here`.

    For a convex quadratic `y[i]**2 / (s @ y)` is at most the i-th second derivative. A step along
    which the loss was no parabola, as when it comes off an exponential, voids the estimates.
    """
    old, outcome, cold = state.scales, seen.outcome, state.opening == Opening.COLD
    # A violation has no constant term, so all of it counts as if it had been a fall.
    first = jnp.where(state.restoring, 2 * there.value, there.value)
    first = jnp.where(cold & jnp.isnan(old.first), first, old.first)
    # A trial that overshoots by far says little about the slopes near x.
    height = abs(here.value) + abs(first - here.value)
    overshoots = (outcome.rise > height) & (state.opening == Opening.NONE)
    share = jnp.where(overshoots, height / outcome.rise, 1)
    # The multipliers of a subproblem can be far too large, and must not pass for a slope.
    own = at.jacobian is not None and ~state.restoring
    gradient = jnp.where(own, at.gradient, there.gradient)
    slopes = jnp.where(outcome.finite, share * abs(gradient), 0)
    even = seen.near | (unevenness(seen) < 1 / 2)
    curvatures = jnp.where(even, jnp.maximum(FADE * old.curvatures, abs(pair.y)), 0)
    return old._replace(
        first=first,
        slopes=jnp.maximum(old.slopes, slopes),
        curvatures=jnp.where(cold, 0, jnp.where(pair.usable, curvatures, old.curvatures)),
    )
