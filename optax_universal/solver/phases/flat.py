"""A perturbation that leaves a saddle point, made once before a verdict.

A variable whose derivative has always been exactly zero, as at a start of zeros, may be at one.
"""

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _tree
from optax_universal.methods.quasi_newton import units
from optax_universal.solver import merit
from optax_universal.solver.phases import bookkeeping
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Evaluation, Opening, Phase, State, code

# A variable is perturbed by this part of its size.
PERTURBATION = 1e-3


def _unseen(setup: Setup, state: State) -> jax.Array:
    """The variables of which neither a slope nor a curvature has been seen."""
    # The curvatures of a quadratic do not tell their signs.
    flat = (state.scales.curvatures == 0) | (setup.plan.curvature is Curvature.EXACT)
    unseen = (state.scales.slopes == 0) & flat
    jacobian = state.point.at.jacobian
    return unseen if jacobian is None else unseen & (abs(state.multipliers) @ abs(jacobian) == 0)


def is_needed(setup: Setup, state: State) -> jax.Array:
    return ~state.recovery.probed & jnp.any(_unseen(setup, state))


def requested(setup: Setup, state: State) -> State:
    """The state that asks for the perturbed point."""
    x = state.point.x
    move = jnp.where(_unseen(setup, state), PERTURBATION * units.magnitudes(x) * _flat.probe(x), 0)
    # At a bound only one of the two directions leads anywhere.
    move = jnp.where(setup.project(x + move) == x, -move, move)
    state = state.opened(Phase.FLAT, Opening.NONE, setup.project(x + move))
    return state.noting(probed=jnp.asarray(True))


def step(setup: Setup, state: State, at: Evaluation) -> State:
    """The state after that point. A variable whose derivative is still zero does not move."""
    point = bookkeeping.evaluated(setup, state, at)
    state = state._replace(steps=state.steps + 1)
    gradient = merit.sample(setup, state, point).gradient
    if setup.plan.dense:
        violations = merit.excess(setup, point.at.rows)
        gradient = jnp.where(state.restoring, violations @ point.at.jacobian, gradient)
    moved = _unseen(setup, state) & (abs(gradient) > 0) & (point.x != state.point.x)
    x = setup.project(jnp.where(moved, point.x, state.point.x))
    restarted = state.opened(Phase.DESCENT, Opening.COLD, x).noting(step=state.steps)
    unchanged = state._replace(phase=code(Phase.REVIEW))
    return _tree.select(jnp.any(moved) & jnp.isfinite(point.value), restarted, unchanged)
