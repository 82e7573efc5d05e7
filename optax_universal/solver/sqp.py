"""What a descent does with a Jacobian of the rows: Powell's sequential quadratic programming.

A trial of length t below 1 lies on the segment to the solution of the subproblem. A longer one
solves it with the Hessian divided by t, and so keeps to the linearised rows.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.quasi_newton.model import Proposal
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.solver import merit, subproblem
from optax_universal.solver.setup import Curvature, Setup
from optax_universal.solver.state import Opening, Point, State
from optax_universal.solver.subproblem import Linearisation
from optax_universal.solver.termination import Feasibility

# Powell's damping: a pair shows at least this part of the curvature that the model had.
LEAST_CURVATURE = 0.2
# A row's weight in the merit function is at least this many times its multiplier, and keeps the
# second part of what it was.
WEIGHT_MARGIN, WEIGHT_MEMORY = 1.5, 0.5
# After each return to the incumbent the weights start this many times higher.
RETURN_FACTOR = 10.0
# A step may be extended if the model's curvature makes up this part of its slope.
TANGENTIAL = 0.9
# The linearised rows conflict if the subproblem's solution misses one by this part of its terms.
CONFLICT = 1e-3
# A step shorter than this does next to nothing for feasibility, and counts as a rejected one.
SHORTEST = 1e-2
# A row that has no size at x may be missed by this part of what the step changes it by.
STRAY = 0.1


def may_extend(setup: Setup, state: State, trial: Point) -> jax.Array:
    """Whether a longer step is worth a try: the model chose this one, and it stayed feasible."""
    last = state.search
    feasible = Feasibility.at(setup, state.scales, trial).holds(setup, trial.at.rows)
    free = feasible & (last.bend >= -TANGENTIAL * last.slope) & (last.long == 0)
    return free | (state.restoring & (last.length >= 1))


def strays(setup: Setup, state: State, trial: Point) -> jax.Array:
    """Whether a row's violation has grown by more than the row's own size at x.

    A loss that falls faster than the violation grows would draw the merit function away for ever.
    """
    old, s = state.point.at, trial.x - state.point.x
    growth = abs(merit.excess(setup, trial.at.rows)) - abs(merit.excess(setup, old.rows))
    bounds = abs(jnp.clip(trial.at.rows, setup.lower, setup.upper))
    allowed = old.terms + bounds + STRAY * old.norms * _reduce.norm(s)
    return jnp.any(setup.curved & (growth > allowed)) & ~state.restoring


def misfit(state: State, trial: Point, here: Sample, seen: Trial) -> jax.Array:
    """`Trial.misfit` of the Lagrangian, whose gradients make the pairs."""
    old, new = state.point.at, trial.at
    rise = new.loss - old.loss + state.multipliers @ (new.rows - old.rows)
    own = rise - (here.gradient @ seen.s + seen.outcome.bend / 2)
    return jnp.where(state.restoring, seen.misfit, own)


def damped_pair(state: State, seen: Trial, pair: Pair) -> Pair:
    """`pair`, or Powell's damped one if the Lagrangian has bent too little on an accepted step."""
    # The subproblem's conditions of optimality give the product of the model with the step.
    pull = -state.search.length * state.residual
    expected, bend = seen.s @ pull, seen.outcome.bend
    least = LEAST_CURVATURE * expected
    share = (expected - least) / _tree.nonzero(expected - bend)
    root = jnp.sqrt(jnp.where(least > 0, least, 1))
    damped = Pair(seen.s / root, (share * seen.y + (1 - share) * pull) / root, jnp.asarray(True))
    needed = seen.accepted & (state.opening == Opening.NONE) & (bend < least) & (least > 0)
    return _tree.select(needed & jnp.all(jnp.isfinite(damped.y)), damped, pair)


def needs_restoration(setup: Setup, state: State, proposal: Proposal) -> jax.Array:
    """Whether x is not feasible, and the linearised rows offer no way to where it would be."""
    point, move = state.point, proposal.point - state.point.x
    at, tolerance = point.at, Feasibility.at(setup, state.scales, point).widened(setup, point)
    terms = abs(at.jacobian) @ abs(move) + abs(merit.excess(setup, at.rows))
    allowed = (
        tolerance.allowed + CONFLICT * terms + setup.plan.eps**0.5 * at.norms * abs(move).max()
    )
    conflict = jnp.any(abs(merit.excess(setup, at.rows + at.jacobian @ move)) > allowed)
    return conflict & ~tolerance.holds(setup, at.rows)


def _weights(state: State, multipliers: jax.Array) -> jax.Array:
    """The weights of the l1 merit function. After a return to the incumbent they never fall."""
    at, returns = state.point.at, state.recovery.returns
    natural = _reduce.norm(at.gradient) / jnp.where(at.norms > 0, at.norms, jnp.inf)
    first = jnp.where(returns > 0, RETURN_FACTOR ** returns.astype(natural.dtype) * natural, 0)
    falls = (returns == 0) & (state.search.trials == 0)
    kept = jnp.where(falls, WEIGHT_MEMORY * state.penalties, state.penalties)
    kept = jnp.where(state.opening == Opening.COLD, first, kept)
    return jnp.maximum(WEIGHT_MARGIN * abs(multipliers), kept)


def proposed(setup: Setup, state: State, hessian: Any) -> tuple[State, Proposal]:
    """The state with its next trial point and multipliers, and the subproblem's solution.

    In a restoration the subproblem has no rows: the merit function holds them.
    """
    at, restoring, length = state.point.at, state.restoring, state.search.length
    here = merit.sample(setup, state, state.point)
    gradient = jnp.where(restoring, here.gradient, at.gradient)
    lower = jnp.where(restoring, -jnp.inf, setup.lower - at.rows)
    upper = jnp.where(restoring, jnp.inf, setup.upper - at.rows)
    rows = Linearisation(at.jacobian, lower, upper, setup.plan.eps * at.terms, state.multipliers)
    model, matrix = hessian.dense(setup, state, gradient, jnp.maximum(length, 1))
    subgradient = jnp.where(state.opening == Opening.NONE, state.subgradient, 0)
    singular = setup.plan.curvature is Curvature.EXACT
    proposal, multipliers = subproblem.minimum(model, matrix, rows, subgradient, singular)

    weights = jnp.where(restoring, state.penalties, _weights(state, multipliers))
    # The change of the rows, by the subproblem's conditions of optimality.
    change = multipliers @ merit.slack(setup, at.rows, multipliers)
    change -= jnp.where(restoring, 0, weights @ abs(merit.excess(setup, at.rows)))
    part = jnp.minimum(length, 1)
    return state._replace(
        trial=_tree.mix(here.x, proposal.point, part),
        multipliers=multipliers,
        penalties=weights,
        subgradient=proposal.residual - gradient - multipliers @ at.jacobian,
        search=state.search._replace(
            slope=part * (proposal.slope + change), bend=part * proposal.bend
        ),
    ), proposal
