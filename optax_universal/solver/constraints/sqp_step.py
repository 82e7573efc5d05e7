"""SQP's step: the quadratic subproblem, the multipliers, and the weights of the merit function.

A trial of length t below 1 lies on the segment to the solution of the subproblem. A longer one
solves it with the Hessian divided by t, and so keeps to the linearised constraints.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.quasi_newton import units
from optax_universal.solver import violations
from optax_universal.solver.constraints import restoration
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Phase, State
from optax_universal.solver.subproblems import linearised
from optax_universal.solver.subproblems.linearised import Linearisation, Solved
from optax_universal.solver.tolerances import Feasibility

# A constraint's weight in the merit function is at least this many times its multiplier, and loses
# the second part of what it was at each step. Weights that decay for ever can make a run cycle, so
# that part dwindles after the third number of steps, unless it is the fourth times the multiplier.
WEIGHT_MARGIN, WEIGHT_DECAY, WEIGHT_AGE, WEIGHT_EXCESS = 1.5, 0.5, 30.0, 5.0
# The multipliers run away if the KKT residual is this many times the largest gradient of the loss.
RUNAWAY = 3.0
# The linearised constraints conflict if the subproblem violates one by this part of its terms.
CONFLICT = 1e-3
# Far from feasibility, and with no feasible point seen, a line search that has come down to this
# length has failed.
SHORTEST = 1e-3


def _violated(setup: Setup, state: State, move: jax.Array, reached: jax.Array) -> jax.Array:
    """The linearised constraints that `move` clearly violates, at the values it has `reached`."""
    at = state.point.at
    before, after = (abs(violations.excess(setup, v)) for v in (at.constraints, reached))
    rounding = at.terms * setup.plan.eps**0.5 + abs(state.correction)
    return after > CONFLICT * (abs(at.jacobian) @ abs(move) + before) + rounding


def _merit_weights(state: State, multipliers: jax.Array) -> jax.Array:
    """The weights of the l1 merit function. After a return to the incumbent they never decay."""
    at, returns = state.point.at, state.recovery.returns
    natural = _reduce.norm(at.gradient) / jnp.where(at.norms > 0, at.norms, jnp.inf)
    first = jnp.where(returns > 0, restoration.stiffening(state) * natural, 0)
    age = (state.steps - state.recovery.step).astype(natural.dtype)
    age = jnp.where(state.penalties > WEIGHT_EXCESS * abs(multipliers), 0, age)
    memory = 1 - WEIGHT_DECAY / (1 + age / WEIGHT_AGE) ** 2
    decreases = (returns == 0) & (state.search.trials == 0)
    kept = jnp.where(decreases, memory * state.penalties, state.penalties)
    kept = jnp.where(state.is_initial, first, kept)
    return jnp.maximum(WEIGHT_MARGIN * abs(multipliers), kept)


def _bounded_multipliers(state: State, multipliers: jax.Array, residual: jax.Array) -> jax.Array:
    """`multipliers`, less what they owe to the model's curvature where that outweighs the gradient.

    They would raise that curvature in turn, and the two would run away together.
    """
    # Each is weighted by the size of its variable, so that their units have no effect.
    scales = state.scales
    limit, pull = RUNAWAY * scales.partials @ scales.reach, abs(residual) @ scales.reach
    runs_away = (limit > 0) & (pull > limit) & ~state.restoring & ~state.is_sampling
    return jnp.where(runs_away, limit / pull, 1) * multipliers


def _is_feasible(setup: Setup, state: State, constraints: jax.Array) -> jax.Array:
    """Whether these values of the `constraints` would pass at x."""
    tolerance = Feasibility.at(setup, state.scales, state.point).widened(setup, state.point)
    return tolerance.holds(setup, constraints)


def _step_fraction(setup: Setup, state: State, length: jax.Array) -> jax.Array:
    """The part of the way to the subproblem's solution that a trial of this `length` goes."""
    # Beside a region where the loss is not finite, a short step may need another direction. But if
    # only the segment's end is in it, that is the domain's boundary, which an arc would keep to.
    feasible = _is_feasible(setup, state, state.point.at.constraints)
    on_arc = state.search.long_is_non_finite & (state.search.long < 1)
    on_arc &= state.restoring | feasible
    on_arc &= setup.plan.hessian.source is Curvature.BFGS
    return jnp.where(on_arc, 1, jnp.minimum(length, 1))


def subproblem(
    setup: Setup, state: State, hessian: Any, length: jax.Array, whole: Any, wanted: Any
) -> Solved:
    """The solution of the subproblem for a trial of this `length`, which may go the `whole` way.

    In a restoration the constraints are elastic: it minimises their linearisation's merit function.
    """
    at, restoring = state.point.at, state.restoring
    softness = jnp.where(restoring, 1 / state.penalties, 0)
    rounding = float(jnp.finfo(at.constraints.dtype).eps) * at.terms
    part = _step_fraction(setup, state, length)
    shifted = at.constraints + jnp.where(whole, 0, part * state.correction)
    bounds = setup.lower - shifted, setup.upper - shifted
    constraints = Linearisation(at.jacobian, *bounds, rounding, state.multipliers, softness)
    length /= jnp.where(whole, 1, part)
    model, matrix = hessian.dense(setup, state, jnp.where(restoring, 0, at.gradient), length)
    ratio = units.magnitudes(state.point.x) / model.scaling
    ratio = jnp.where(state.recovery.relative & ~restoring, ratio / jnp.max(ratio), 1)
    model, matrix = linearised.rescaled(model, matrix, ratio)
    subgradient = jnp.where(~state.is_initial, state.subgradient, 0)
    steps = jnp.where(wanted, linearised.most_steps(state, Phase.DESCENT), 0)
    return linearised.minimum(setup, model, matrix, constraints, subgradient, steps)


def restoration_gain(setup: Setup, state: State, multipliers: jax.Array) -> jax.Array:
    """What elastic constraints add to the decrease predicted by a subproblem with `multipliers`."""
    constraints, weights = state.point.at.constraints, state.penalties
    excess = violations.excess(setup, constraints)
    squares = (multipliers / weights) @ multipliers / 2 + (weights * excess) @ excess / 2
    gain = squares - multipliers @ violations.slack(setup, constraints, multipliers)
    return jnp.where(state.restoring, gain, 0)


def stepped(setup: Setup, state: State, solved: Solved) -> State:
    """The state with the trial point, the multipliers and the weights that `solved` gives."""
    (proposal, multipliers, accurate), length = solved, state.search.length
    x, at, restoring = state.point.x, state.point.at, state.restoring
    part = jnp.where(state.is_sampling, 1, _step_fraction(setup, state, length))
    move, feasible = proposal.point - x, _is_feasible(setup, state, at.constraints)
    reached = at.constraints + at.jacobian @ move
    violated = _violated(setup, state, move, reached)
    # A constraint with no terms of its own holds other variables' rounding, which is no conflict.
    failed = jnp.any(violated & (~accurate | (at.norms == 0)))
    failed &= ~_is_feasible(setup, state, reached)
    too_short = (length < SHORTEST) & restoration.is_far(setup, state)
    failed |= too_short & jnp.isinf(state.incumbent.value)
    # At a feasible point constraints cannot conflict: the preconditioner makes them look parallel.
    # One that equilibrates a known Hessian is replaced only once a restoration has been needed.
    # A slight violation is only the inaccuracy of the subproblem.
    slight = Feasibility.at(setup, state.scales, state.point, jnp.sqrt(setup.tols.feasibility_tol))
    badly_scaled = jnp.any(violated) & ~slight.holds(setup, reached)
    is_bfgs = setup.plan.hessian.source is Curvature.BFGS
    badly_scaled &= is_bfgs | (state.recovery.restorations > 0)
    badly_scaled &= feasible & ~restoring & ~state.recovery.relative
    # Corrected constraints may conflict, and the multipliers of such a subproblem are huge.
    is_corrected = jnp.any(state.correction != 0)
    weights = _merit_weights(state, multipliers)
    held = is_corrected | (state.is_sampling & ~state.is_initial)
    weights = jnp.where(restoring | held, state.penalties, weights)
    # The change of the linearised constraints' merit term, by the subproblem's KKT conditions.
    change = multipliers @ violations.slack(setup, at.constraints, multipliers)
    change = jnp.where(is_corrected, -multipliers @ at.jacobian @ move, change)
    change -= weights @ abs(violations.excess(setup, at.constraints))
    change = jnp.where(restoring, -restoration_gain(setup, state, multipliers), change)
    # A sample is judged by the Lagrangian alone.
    change = jnp.where(state.is_sampling, 0, change)
    slope, curvature = part * (proposal.slope + change), part * proposal.curvature
    slope = jnp.where(is_corrected, jnp.minimum(slope, -curvature), slope)
    gradient = jnp.where(restoring, 0, at.gradient) + multipliers @ at.jacobian
    bounded = _bounded_multipliers(state, multipliers, proposal.residual)
    return state._replace(
        trial=_tree.mix(x, proposal.point, part),
        multipliers=jnp.where(is_corrected, state.multipliers, bounded),
        penalties=weights,
        subgradient=proposal.residual - gradient,
        search=state.search.predicting(slope, curvature),
        hands_over=(failed & ~feasible & ~restoring) | badly_scaled,
    ).with_recovery(relative=state.recovery.relative | badly_scaled)
