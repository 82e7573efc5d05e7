"""What a descent does with a Jacobian of the rows: Powell's sequential quadratic programming.

A trial of length t below 1 lies on the segment to the solution of the subproblem. A longer one
solves it with the Hessian divided by t, and so keeps to the linearised rows.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.quasi_newton import search, units
from optax_universal.methods.quasi_newton.search import BRACKETED_BENDS, Search
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.solver import merit
from optax_universal.solver.constraints import restoration
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Opening, Phase, Point, State
from optax_universal.solver.subproblems import linearised
from optax_universal.solver.subproblems.linearised import Linearisation, Solved
from optax_universal.solver.tolerances import Feasibility

# Powell's damping: a pair shows at least this part of the curvature that the model had.
LEAST_CURVATURE = 0.2
# A row's weight in the merit function is at least this many times its multiplier, and loses the
# second part of what it was at each step. Weights that fall for ever can make a run cycle, so that
# part dwindles after the third number of steps, unless it is the fourth times the multiplier.
WEIGHT_MARGIN, WEIGHT_LOSS, WEIGHT_AGE, WEIGHT_EXCESS = 1.5, 0.5, 30.0, 5.0
# The multipliers run away if the KKT residual is this many times the largest slope of the loss.
RUNAWAY = 3.0
# A step may be extended if the model's curvature makes up this part of its slope.
TANGENTIAL = 0.9
# The linearised rows conflict if the subproblem's solution misses one by this part of its terms.
CONFLICT = 1e-3
# Far from feasibility, and with no feasible point seen, a line search
# that has come down to this length has failed.
SHORTEST = 1e-3
# A row may differ from its linearisation by its own size, and by this part of what the step can
# change it by. Its gradient has vanished if it is the second part of what it was.
LINEARITY, FLAT = 0.1, 1e-2


def may_extend(setup: Setup, state: State, trial: Point, seen: Trial) -> jax.Array:
    """Whether a longer step is worth a try.

    It is if the model chose this one and it stayed feasible. It is also if the Lagrangian has been
    linear so far and a longer one has failed, since only a step across that kink gives a pair.
    """
    last = state.search
    feasible = Feasibility.at(setup, state.scales, trial).holds(setup, trial.at.rows)
    free = feasible & (last.bend >= -TANGENTIAL * last.slope) & (last.long == 0)
    before_kink = (last.long > 0) & (
        abs(seen.outcome.bend) <= BRACKETED_BENDS * last.length * last.bend
    )
    # A smooth row that has come near its bound is why the longer step failed, and is no kink.
    old, new = state.point.at, trial.at
    room = jnp.minimum(abs(old.rows - setup.lower), abs(old.rows - setup.upper))
    curves = abs((new.jacobian - old.jacobian) @ seen.s) > BRACKETED_BENDS * room
    return free | (before_kink & ~jnp.any(curves))


def is_untrusted(setup: Setup, state: State, trial: Point) -> jax.Array:
    """Whether `trial` lies beyond where the linearisation of a row that matters says anything.

    The merit function alone may accept such a point. But a loss that falls faster than the
    violation grows would draw the run away, and no step can mend a row that has no gradient.
    """
    old, new, s = state.point.at, trial.at, trial.x - state.point.x
    before, after = merit.excess(setup, old.rows), merit.excess(setup, new.rows)
    violated = after != 0
    error = new.rows - old.rows - old.jacobian @ s
    bounds = jnp.minimum(abs(setup.lower), abs(setup.upper))
    far = abs(error) > old.terms + bounds + LINEARITY * old.norms * _reduce.norm(s)
    # A restoration may rightly end where a row is flat, but not by overshooting its bound.
    flat = (new.norms < FLAT * old.norms) & ~(state.restoring & (before * after > 0))
    far &= jnp.where(state.restoring, before * error < 0, violated | (state.multipliers != 0))
    return jnp.any((far | (flat & violated)) & setup.curved)


def misfit(state: State, trial: Point, here: Sample, seen: Trial) -> jax.Array:
    """`Trial.misfit` of the Lagrangian, whose gradients make the pairs."""
    old, new = state.point.at, trial.at
    rise = jnp.where(state.restoring, 0, new.loss - old.loss)
    rise += state.multipliers @ (new.rows - old.rows)
    return rise - (here.gradient @ seen.s + seen.outcome.bend / 2)


def damped_pair(state: State, seen: Trial, pair: Pair) -> Pair:
    """`pair`, or Powell's damped one if the Lagrangian has bent too little on an accepted step."""
    # The subproblem's conditions of optimality give the product of the model with the step.
    length, bend = state.search.length, seen.outcome.bend
    # On a concave arc, a step that had to be shortened shows the model to be too flat already.
    pull = -jnp.where(bend > 0, length, jnp.maximum(length, 1)) * state.residual
    expected = seen.s @ pull
    least = LEAST_CURVATURE * expected
    share = (expected - least) / _tree.nonzero(expected - bend)
    root = jnp.sqrt(jnp.where(least > 0, least, 1))
    damped = Pair(seen.s / root, (share * seen.y + (1 - share) * pull) / root, jnp.asarray(True))
    needed = seen.accepted & (state.opening == Opening.NONE) & (bend < least) & (least > 0)
    return _tree.select(needed & ~state.is_sampling & jnp.all(jnp.isfinite(damped.y)), damped, pair)


def corrected(setup: Setup, state: State, last: Search, trial: Point, seen: Trial) -> State:
    """The state with a second-order correction (Fletcher, 1982), if `trial` has called for one.

    A good step is rejected when the rows bend away from their linearisation: the Maratos effect.
    It is then tried again with the rows shifted by that error, as are the rest of its search.
    """
    old, new = state.point.at, trial.at
    error = jnp.where(setup.curved, new.rows - old.rows - old.jacobian @ seen.s, 0)
    misses = abs(merit.excess(setup, new.rows - error)) - abs(merit.excess(setup, old.rows))
    rise = trial.value - state.point.value + state.multipliers @ error + state.penalties @ misses
    goes_on = state.search.trials > 0
    due = goes_on & (last.length == 1) & (last.trials == 0) & ~state.restoring
    due &= (rise < search.SUFFICIENT * last.slope) & ~search.falls(last, seen.outcome)
    due &= seen.outcome.finite & ~is_untrusted(setup, state, trial)
    return state._replace(
        correction=jnp.where(due, error, jnp.where(goes_on, state.correction, 0)),
        search=_tree.select(due, last._replace(trials=last.trials + 1), state.search),
    )


def _missed(setup: Setup, state: State, move: jax.Array, reached: jax.Array) -> jax.Array:
    """The linearised rows that `move` clearly misses, given the values that it has `reached`."""
    at = state.point.at
    violations = abs(merit.excess(setup, at.rows))
    misses = abs(merit.excess(setup, reached))
    rounding = at.terms * setup.plan.eps**0.5 + abs(state.correction)
    return misses > CONFLICT * (abs(at.jacobian) @ abs(move) + violations) + rounding


def _weights(state: State, multipliers: jax.Array) -> jax.Array:
    """The weights of the l1 merit function. After a return to the incumbent they never fall."""
    at, returns = state.point.at, state.recovery.returns
    natural = _reduce.norm(at.gradient) / jnp.where(at.norms > 0, at.norms, jnp.inf)
    first = jnp.where(returns > 0, restoration.stiffening(state) * natural, 0)
    age = (state.steps - state.recovery.step).astype(natural.dtype)
    age = jnp.where(state.penalties > WEIGHT_EXCESS * abs(multipliers), 0, age)
    memory = 1 - WEIGHT_LOSS / (1 + age / WEIGHT_AGE) ** 2
    falls = (returns == 0) & (state.search.trials == 0)
    kept = jnp.where(falls, memory * state.penalties, state.penalties)
    kept = jnp.where(state.opening != Opening.NONE, first, kept)
    return jnp.maximum(WEIGHT_MARGIN * abs(multipliers), kept)


def _bounded(state: State, multipliers: jax.Array, residual: jax.Array) -> jax.Array:
    """`multipliers`, less what they owe to the model's curvature where that outweighs the slope.

    They would raise that curvature in turn, and the two would run away together.
    """
    # Each is weighted by the size of its variable, so that their units have no effect.
    scales = state.scales
    slope, pull = RUNAWAY * scales.slopes @ scales.reach, abs(residual) @ scales.reach
    runs_away = (slope > 0) & (pull > slope) & ~state.restoring & ~state.is_sampling
    return jnp.where(runs_away, slope / pull, 1) * multipliers


def _is_feasible(setup: Setup, state: State, rows: jax.Array) -> jax.Array:
    """Whether these values of the `rows` would pass at x."""
    tolerance = Feasibility.at(setup, state.scales, state.point).widened(setup, state.point)
    return tolerance.holds(setup, rows)


def _part(setup: Setup, state: State, length: jax.Array) -> jax.Array:
    """The part of the way to the subproblem's solution that a trial of this `length` goes."""
    # Beside a region where the loss is not finite, a short step may need another direction. But if
    # only the segment's end is in it, that is the domain's boundary, which an arc would keep to.
    feasible = _is_feasible(setup, state, state.point.at.rows)
    on_arc = state.search.walled & (state.search.long < 1) & (state.restoring | feasible)
    on_arc &= setup.plan.curvature is Curvature.BFGS
    return jnp.where(on_arc, 1, jnp.minimum(length, 1))


def subproblem(
    setup: Setup, state: State, hessian: Any, length: jax.Array, whole: Any, wanted: Any
) -> Solved:
    """The solution of the subproblem for a trial of this `length`, which may go the `whole` way.

    In a restoration the rows are elastic: it minimises the merit function of their linearisation.
    """
    at, restoring = state.point.at, state.restoring
    softness = jnp.where(restoring, 1 / state.penalties, 0)
    rounding = float(jnp.finfo(at.rows.dtype).eps) * at.terms
    part = _part(setup, state, length)
    shifted = at.rows + jnp.where(whole, 0, part * state.correction)
    bounds = setup.lower - shifted, setup.upper - shifted
    rows = Linearisation(at.jacobian, *bounds, rounding, state.multipliers, softness)
    length /= jnp.where(whole, 1, part)
    model, matrix = hessian.dense(setup, state, jnp.where(restoring, 0, at.gradient), length)
    ratio = units.magnitudes(state.point.x) / model.units
    ratio = jnp.where(state.recovery.relative & ~restoring, ratio / jnp.max(ratio), 1)
    model, matrix = linearised.evened(model, matrix, ratio)
    subgradient = jnp.where(state.opening == Opening.NONE, state.subgradient, 0)
    steps = jnp.where(wanted, linearised.most_steps(state, Phase.DESCENT), 0)
    return linearised.minimum(setup, model, matrix, rows, subgradient, steps)


def restoration_gain(setup: Setup, state: State, multipliers: jax.Array) -> jax.Array:
    """What the elastic rows add to the reduction that a subproblem with `multipliers` predicts."""
    rows, weights = state.point.at.rows, state.penalties
    misses = merit.excess(setup, rows)
    squares = (multipliers / weights) @ multipliers / 2 + (weights * misses) @ misses / 2
    return jnp.where(
        state.restoring, squares - multipliers @ merit.slack(setup, rows, multipliers), 0
    )


def stepped(setup: Setup, state: State, solved: Solved) -> State:
    """The state with the trial point, the multipliers and the weights that `solved` gives."""
    (proposal, multipliers, accurate), length = solved, state.search.length
    x, at, restoring = state.point.x, state.point.at, state.restoring
    part = jnp.where(state.is_sampling, 1, _part(setup, state, length))
    move, feasible = proposal.point - x, _is_feasible(setup, state, at.rows)
    reached = at.rows + at.jacobian @ move
    missed = _missed(setup, state, move, reached)
    # A row with no terms of its own holds the rounding of other variables, which is no conflict.
    failed = jnp.any(missed & (~accurate | (at.norms == 0))) & ~_is_feasible(setup, state, reached)
    failed |= (
        (length < SHORTEST) & restoration.is_far(setup, state) & jnp.isinf(state.incumbent.value)
    )
    # At a feasible point the rows cannot conflict: the model's units have made them look parallel.
    # Units that equilibrate a known Hessian are doubted only once a restoration has been needed.
    # A slight miss is only the inaccuracy of the subproblem.
    slight = Feasibility.at(setup, state.scales, state.point, jnp.sqrt(setup.tols.row_tol))
    misjudged = jnp.any(missed) & ~slight.holds(setup, reached)
    misjudged &= (setup.plan.curvature is Curvature.BFGS) | (state.recovery.restorations > 0)
    misjudged &= feasible & ~restoring & ~state.recovery.relative
    # Corrected rows may conflict, and the multipliers of such a subproblem are huge.
    is_corrected = jnp.any(state.correction != 0)
    weights = _weights(state, multipliers)
    held = is_corrected | (state.is_sampling & (state.opening == Opening.NONE))
    weights = jnp.where(restoring | held, state.penalties, weights)
    # The change of the linearised rows' merit, by the subproblem's conditions of optimality.
    change = multipliers @ merit.slack(setup, at.rows, multipliers)
    change = jnp.where(is_corrected, -multipliers @ at.jacobian @ move, change)
    change -= weights @ abs(merit.excess(setup, at.rows))
    change = jnp.where(restoring, -restoration_gain(setup, state, multipliers), change)
    # A sample is judged by the Lagrangian alone.
    change = jnp.where(state.is_sampling, 0, change)
    slope, bend = part * (proposal.slope + change), part * proposal.bend
    slope = jnp.where(is_corrected, jnp.minimum(slope, -bend), slope)
    gradient = jnp.where(restoring, 0, at.gradient) + multipliers @ at.jacobian
    return state._replace(
        trial=_tree.mix(x, proposal.point, part),
        multipliers=jnp.where(
            is_corrected, state.multipliers, _bounded(state, multipliers, proposal.residual)
        ),
        penalties=weights,
        subgradient=proposal.residual - gradient,
        search=state.search._replace(slope=slope, bend=bend),
        hands_over=(failed & ~feasible & ~restoring) | misjudged,
    ).noting(relative=state.recovery.relative | misjudged)
