"""Feasibility restoration: a descent on the violation alone, as in filterSQP and IPOPT.

It ends when it has cut the violation. If it converges instead, the problem is locally infeasible.
"""

import math

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal.solver import violations
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Goal, Initialisation, Phase, State, code
from optax_universal.solver.tolerances import Feasibility

# The k-th restoration must cut the norm of the violation to the k-th power of this, so that the
# descents between them cannot undo it for ever.
REDUCTION = 0.1
# Above this part of its terms, a violation is not put down to rounding or to kinks.
FAR = 1e-2


def with_goal(state: State, goal: Goal, x: jax.Array) -> State:
    """The state that begins a descent on another function."""
    state = state.entering(Phase.DESCENT, Initialisation.COLD, x)._replace(
        goal=code(goal),
        scales=state.scales._replace(
            first=jnp.nan * state.scales.first, partials=jnp.zeros_like(x)
        ),
        multipliers=jnp.zeros_like(state.multipliers),
    )
    value = jnp.full_like(state.recovery.value, jnp.inf)
    return state.with_recovery(
        x=x, step=state.steps, value=value, attempts=code(0), probed=jnp.asarray(False)
    )


def _violation_norm(setup: Setup, state: State) -> jax.Array:
    excess = violations.excess(setup, state.point.at.constraints)
    return _reduce.norm(jnp.sqrt(state.penalties) * excess)


def entered(setup: Setup, state: State, goal: Goal) -> State:
    """The state that minimises the violation from x: normalised, or in the user's units."""
    point, count = state.point, state.recovery.restorations + 1
    weights = jnp.ones_like(point.at.constraints)
    if goal is Goal.RESTORATION:
        weights /= _tree.nonzero(point.at.norms)
    weights /= _tree.nonzero(_reduce.norm(weights * violations.excess(setup, point.at.constraints)))
    if setup.terms.penalty is not None:
        # The penalty stays in the prox, and the violation is made to outweigh it.
        weights *= jnp.sqrt(_tree.nonzero(abs(point.at.loss) + abs(point.penalty)) / setup.plan.eps)
    penalties = jnp.maximum(weights**2, jnp.finfo(weights.dtype).tiny)
    state = with_goal(state, goal, point.x)._replace(penalties=penalties)
    part = REDUCTION ** count.astype(weights.dtype) if goal is Goal.RESTORATION else 0
    return state.with_recovery(target=part * _violation_norm(setup, state), restorations=count)


def from_start(setup: Setup, state: State) -> State:
    """The state that seeks a feasible point from the start, and forgets any that it has had."""
    value = jnp.full_like(state.incumbent.value, jnp.inf)
    state = entered(setup, state, Goal.RESTORATION)
    return state._replace(
        trial=setup.project(_flat.flatten(setup.terms.like)),
        penalties=1 / _tree.nonzero(state.point.at.norms) ** 2,
        incumbent=state.incumbent._replace(value=value),
    ).with_recovery(target=jnp.zeros_like(value))


def is_spent(setup: Setup, state: State) -> jax.Array:
    """Whether restorations have been asked for all the digits that there are."""
    digits = math.log(setup.plan.working_eps, REDUCTION)
    return state.recovery.restorations >= math.ceil(digits)


def stiffening(state: State) -> jax.Array:
    """The factor on the first penalties. Each return to the incumbent asks for less violation."""
    return REDUCTION ** -state.recovery.returns.astype(state.trial.dtype)


def has_succeeded(setup: Setup, state: State) -> jax.Array:
    """Whether x is as feasible as it can be."""
    point = state.iterate
    return Feasibility.at(setup, state.scales, point).holds(setup, point.at.constraints)


def is_done(setup: Setup, state: State) -> jax.Array:
    """Whether a restoration has done its part. The search for the least violation goes on."""
    enough = has_succeeded(setup, state) & (state.goal == Goal.RESTORATION)
    return (_violation_norm(setup, state) <= state.recovery.target) | enough


def is_far(setup: Setup, state: State) -> jax.Array:
    """Whether the violation at x is more than a descent's own inaccuracy, even at kinks."""
    at = state.point.at
    return jnp.any(abs(violations.excess(setup, at.constraints)) > FAR * at.terms)
