"""A perturbation to escape a saddle point or a singular start, made once before a status is given.

A variable whose derivative has always been exactly zero, as at a start of zeros, may be at a saddle
point. At a singular start, such as that of a root at zero, there is no derivative.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton import units
from optax_universal.solver.phases import bookkeeping
from optax_universal.solver.phases.rule import Rule
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation, Initialisation, Phase, State, code

# A variable is perturbed by this part of its size.
PERTURBATION = 1e-3


def is_singular(state: State) -> jax.Array:
    """Whether x is the start, and has finite values whose derivatives are not."""
    at = state.point.at
    has_values = _reduce.all_finite((at.loss, at.constraints)) & (state.steps == 1)
    return has_values & ~_reduce.all_finite((at.gradient, at.jacobian, at.product))


def _flat_variables(setup: Setup, state: State) -> jax.Array:
    """The variables whose partial derivative and curvature have always been zero."""
    # The curvatures of a quadratic do not tell their signs.
    flat = (state.scales.curvatures == 0) | setup.plan.is_quadratic
    always_zero = (state.scales.partials == 0) & flat
    jacobian = state.point.at.jacobian
    if jacobian is None:
        return always_zero
    return always_zero & (abs(state.multipliers) @ abs(jacobian) == 0)


def is_needed(setup: Setup, state: State) -> jax.Array:
    """Whether there are such variables, and they have not been perturbed yet."""
    return ~state.recovery.probed & jnp.any(_flat_variables(setup, state))


def requested(setup: Setup, state: State) -> State:
    """The state that asks for the perturbed point."""
    x = state.point.x
    move = PERTURBATION * units.magnitudes(x) * _flat.probe(x)
    flat = _flat_variables(setup, state)
    # Roots and logarithms are defined on the positive side.
    move = jnp.where(is_singular(state), abs(move), jnp.where(flat, move, 0))
    # At a bound only one of the two directions leads anywhere.
    move = jnp.where(setup.project(x + move) == x, -move, move)
    state = state.entering(Phase.PERTURBATION, Initialisation.NONE, setup.project(x + move))
    return state.with_recovery(probed=jnp.asarray(True))


class Perturbation(Rule):
    """Evaluates the point that `requested` asks for."""

    def step(self, setup: Setup, state: State, memory: Any, at: Evaluation) -> tuple[State, Any]:
        """The state after that point. A variable whose derivative is still zero does not move."""
        point, singular = bookkeeping.evaluated(setup, state, at), is_singular(state)
        state = state._replace(steps=state.steps + 1)
        gradient = setup.strategy.objective_gradient(state, point)
        moved = _flat_variables(setup, state) & (abs(gradient) > 0) & (point.x != state.point.x)
        moved = jnp.where(
            singular, _reduce.all_finite((at.gradient, at.jacobian, at.product)), moved
        )
        x = setup.project(jnp.where(moved, point.x, state.point.x))
        restarted = state.entering(Phase.DESCENT, Initialisation.COLD, x)
        restarted = restarted.with_recovery(step=state.steps)
        unchanged = state._replace(phase=code(Phase.RECOVERY)).ended(Status.NON_FINITE, singular)
        return _tree.select(jnp.any(moved) & jnp.isfinite(point.value), restarted, unchanged), None
