"""The safeguards of SQP's line search: Powell's damping, second-order corrections, and a limit on
how far the linearised constraints are trusted."""

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.quasi_newton import search
from optax_universal.methods.quasi_newton.search import BRACKETED_WOLFE, Search
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.solver import violations
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Point, State
from optax_universal.solver.tolerances import Feasibility

# Powell's damping: a pair shows at least this part of the curvature that the model had.
LEAST_CURVATURE = 0.2
# A step may be extended if the model's curvature makes up this part of its directional derivative.
TANGENTIAL = 0.9
# A constraint may differ from its linearisation by its own size, and by this part of what the step
# can change it by. Its gradient has vanished if it is the second part of what it was.
LINEARITY, FLAT = 0.1, 1e-2


def may_extend(setup: Setup, state: State, trial: Point, tried: Trial) -> jax.Array:
    """Whether a longer step is worth a try.

    It is if the model chose this one and it stayed feasible. It is also if the Lagrangian has been
    linear so far and a longer one has failed, since only a step across that kink gives a pair.
    """
    last, old, new = state.search, state.point.at, trial.at
    feasible = Feasibility.at(setup, state.scales, trial).holds(setup, new.constraints)
    free = feasible & (last.curvature >= -TANGENTIAL * last.slope) & (last.long == 0)
    linear = abs(tried.outcome.curvature) <= BRACKETED_WOLFE * last.length * last.curvature
    # A smooth constraint that has come near its bound is why the longer step failed, and no kink.
    room = jnp.minimum(abs(old.constraints - setup.lower), abs(old.constraints - setup.upper))
    curves = abs((new.jacobian - old.jacobian) @ tried.s) > BRACKETED_WOLFE * room
    return free | ((last.long > 0) & linear & ~jnp.any(curves))


def is_untrusted(setup: Setup, state: State, trial: Point) -> jax.Array:
    """Whether `trial` lies beyond where the linearisation of a relevant constraint says anything.

    The merit function alone may accept such a point. But a loss that decreases faster than the
    violation grows would draw the run away, and no step can restore a constraint with no gradient.
    """
    old, new, s = state.point.at, trial.at, trial.x - state.point.x
    before, after = (violations.excess(setup, at.constraints) for at in (old, new))
    violated = after != 0
    error = new.constraints - old.constraints - old.jacobian @ s
    bounds = jnp.minimum(abs(setup.lower), abs(setup.upper))
    far = abs(error) > old.terms + bounds + LINEARITY * old.norms * _reduce.norm(s)
    # A restoration may rightly end where a constraint is flat, but not by overshooting its bound.
    flat = (new.norms < FLAT * old.norms) & ~(state.restoring & (before * after > 0))
    far &= jnp.where(state.restoring, before * error < 0, violated | (state.multipliers != 0))
    return jnp.any((far | (flat & violated)) & setup.curved)


def safeguarded(setup: Setup, state: State, trial: Point, here: Sample, there: Sample) -> Sample:
    """`there`, or if `trial` is untrusted a sample that has increased by the predicted decrease."""
    value = jnp.maximum(there.value, here.value - state.search.slope)
    untrusted = ~state.is_initial & ~state.is_sampling & is_untrusted(setup, state, trial)
    return _tree.select(untrusted, there._replace(value=value, size=0 * there.size), there)


def misfit(state: State, trial: Point, here: Sample, tried: Trial) -> jax.Array:
    """`Trial.misfit` of the Lagrangian, whose gradients make the pairs."""
    old, new = state.point.at, trial.at
    increase = jnp.where(state.restoring, 0, new.loss - old.loss)
    increase += state.multipliers @ (new.constraints - old.constraints)
    return increase - (here.gradient @ tried.s + tried.outcome.curvature / 2)


def damped_pair(state: State, tried: Trial, pair: Pair) -> Pair:
    """`pair`, or Powell's damped one if an accepted step has shown too little curvature."""
    # The subproblem's KKT conditions give the product of the model with the step.
    length, curvature = state.search.length, tried.outcome.curvature
    # On a concave arc, a step that had to be shortened shows the model to be too flat already.
    pull = -jnp.where(curvature > 0, length, jnp.maximum(length, 1)) * state.residual
    expected = tried.s @ pull
    least = LEAST_CURVATURE * expected
    share = (expected - least) / _tree.nonzero(expected - curvature)
    root = jnp.sqrt(jnp.where(least > 0, least, 1))
    damped = Pair(tried.s / root, (share * tried.y + (1 - share) * pull) / root, jnp.asarray(True))
    needed = tried.accepted & ~state.is_initial & (curvature < least) & (least > 0)
    return _tree.select(needed & ~state.is_sampling & jnp.all(jnp.isfinite(damped.y)), damped, pair)


def corrected(setup: Setup, state: State, last: Search, trial: Point, tried: Trial) -> State:
    """The state with a second-order correction (Fletcher, 1982), if `trial` has called for one.

    A good step is rejected when the constraints curve away from their linearisation: the Maratos
    effect. It is then tried again with them shifted by that error, as is the rest of its search.
    """
    old, new = state.point.at, trial.at
    error = jnp.where(setup.curved, new.constraints - old.constraints - old.jacobian @ tried.s, 0)
    change = abs(violations.excess(setup, new.constraints - error))
    change -= abs(violations.excess(setup, old.constraints))
    increase = trial.value - state.point.value + state.multipliers @ error
    increase += state.penalties @ change
    goes_on = state.search.trials > 0
    rejected = ~search.has_sufficient_decrease(last, tried.outcome)
    due = goes_on & (last.length == 1) & (last.trials == 0) & ~state.restoring
    due &= (increase < search.ARMIJO * last.slope) & rejected
    due &= tried.outcome.finite & ~is_untrusted(setup, state, trial)
    return state._replace(
        correction=jnp.where(due, error, jnp.where(goes_on, state.correction, 0)),
        search=_tree.select(due, last._replace(trials=last.trials + 1), state.search),
    )
