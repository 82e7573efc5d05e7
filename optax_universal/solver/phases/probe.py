"""One more evaluation before a verdict, for two things that a test at x cannot see.

Rounding can stop a run far out on a ray with no floor. And a variable whose derivative has always
been exactly zero, as at a start of zeros, may be at a saddle.
"""

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _tree
from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton import units
from optax_universal.solver import merit
from optax_universal.solver.constraints import restoration
from optax_universal.solver.phases import bookkeeping
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Evaluation, Opening, Phase, State, code
from optax_universal.solver.termination import Levels

# A point is far out if the start is less than ε to this power times its size.
FAR = 0.5
# Along a ray with no floor, twice the distance makes a reduction at least this much greater.
FALLS_ON = 1.25
# That cannot be seen once the rounding of the point is worth this part of the value.
SWAMPED = 0.01
# A variable is perturbed by this part of its size.
PERTURBATION = 1e-3


def _is_far(setup: Setup, state: State) -> jax.Array:
    start, point = _flat.flatten(setup.terms.like), state.point
    far = setup.plan.eps**FAR * jnp.max(abs(point.x)) > 1 + jnp.max(abs(start))
    return far & (point.value < 0) & ~jnp.asarray(state.restoring)


def _unseen(setup: Setup, state: State) -> jax.Array:
    """The variables of which neither a slope nor a curvature has been seen."""
    # The curvatures of a quadratic do not tell their signs.
    flat = (state.scales.curvatures == 0) | (setup.plan.curvature is Curvature.EXACT)
    unseen = (state.scales.slopes == 0) & flat
    jacobian = state.point.at.jacobian
    return unseen if jacobian is None else unseen & (abs(state.multipliers) @ abs(jacobian) == 0)


def is_needed(setup: Setup, state: State) -> jax.Array:
    return ~state.recovery.probed & (_is_far(setup, state) | jnp.any(_unseen(setup, state)))


def requested(setup: Setup, state: State) -> State:
    """The state that asks for the probe."""
    x, start = state.point.x, _flat.flatten(setup.terms.like)
    move = jnp.where(_unseen(setup, state), PERTURBATION * units.magnitudes(x) * _flat.probe(x), 0)
    # At a bound only one of the two directions leads anywhere.
    move = jnp.where(setup.project(x + move) == x, -move, move)
    move = jnp.where(_is_far(setup, state), x - start, move)
    state = state.opened(Phase.PROBE, Opening.NONE, setup.project(x + move))
    return state.noting(probed=jnp.asarray(True))


def step(setup: Setup, state: State, at: Evaluation) -> State:
    """The state after the probe. A variable whose derivative is still zero does not move."""
    point, far = bookkeeping.evaluated(setup, state, at), _is_far(setup, state)
    state = state._replace(steps=state.steps + 1)
    falls_on = far & (point.value < FALLS_ON * state.point.value)
    here = merit.sample(setup, state, state.point)
    falls_on |= far & (Levels.at(setup, state.scales, here).noise > -SWAMPED * state.point.value)
    if setup.plan.rows:
        falls_on &= ~restoration.is_clear(setup, state._replace(point=point))
    gradient = merit.sample(setup, state, point).gradient
    moved = _unseen(setup, state) & (abs(gradient) > 0) & (point.x != state.point.x)
    x = setup.project(jnp.where(moved, point.x, state.point.x))
    restarted = state.opened(Phase.DESCENT, Opening.COLD, x).noting(step=state.steps)
    unchanged = state._replace(phase=code(Phase.REVIEW)).ended(Status.UNBOUNDED, falls_on)
    return _tree.select(~far & jnp.any(moved) & jnp.isfinite(point.value), restarted, unchanged)
