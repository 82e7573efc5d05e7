"""When a descent has gone on long enough for the test of optimality to decide."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal.methods.quasi_newton import search
from optax_universal.methods.quasi_newton.model import Proposal
from optax_universal.solver import merit, termination
from optax_universal.solver.constraints import augmented_lagrangian
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Opening, State
from optax_universal.solver.termination import Levels

# A BFGS model may not yet know a flat direction. So the run ends only after this many steps have
# predicted a negligible reduction, the last of them the least: predictions that grow show the model
# learning one. A slow descent may gain little in any few steps, so add this part of it.
PATIENCE, PATIENT_SHARE = 4, 0.1
# If the test still fails after this many more, the run is reviewed.
EXTRA_PATIENCE = 10


def tested(
    setup: Setup, state: State, proposal: Proposal, fall: jax.Array, rows_pass: Any
) -> State:
    """The state with the result of the test, and its count of idle steps."""
    here, reduction = merit.sample(setup, state, state.point), -proposal.slope
    levels, move = Levels.at(setup, state.scales, here), abs(proposal.point - here.x)
    negligible = enough = setup.tols.tol * levels.size
    if setup.plan.by_products:
        inexact = augmented_lagrangian.negligible(setup, state)
        enough = jnp.where(rows_pass | state.restoring, negligible, inexact)
    still = jnp.all(move <= termination.resolution(setup) * abs(here.x))
    hidden = (reduction <= enough + levels.noise) & (fall <= enough)
    earlier = jnp.where(state.opening == Opening.NONE, state.idle, 0)
    least = jnp.where(earlier > 0, state.least, jnp.inf)
    allowed = jnp.maximum(negligible + levels.noise, jnp.where(still, reduction, 0))
    return state._replace(
        idle=jnp.where((reduction <= enough) | still | hidden, earlier + 1, 0),
        least=jnp.where(state.search.trials == 0, jnp.minimum(least, reduction), least),
        stationary=termination.is_stationary(setup, state, here, reduction, allowed),
    )


def progress(
    setup: Setup, state: State, proposal: Proposal, held_back: Any
) -> tuple[jax.Array, jax.Array]:
    """Whether the descent has settled, and whether it is stuck, in which case it has too.

    A step that a growing trust region has `held_back` says nothing of what is left to gain.
    """
    x, last, taken = state.point.x, state.search, state.steps - state.recovery.step
    moves = jnp.any(abs(state.trial - x) > setup.plan.eps * abs(x))
    sound = jnp.all(jnp.isfinite(state.trial)) & (last.slope < 0) & (last.slope > -jnp.inf)
    patience: Any = 1
    falling = ~(held_back & (state.rejected == 0))
    if setup.plan.curvature is Curvature.BFGS:
        patience = PATIENCE + taken // round(1 / PATIENT_SHARE)
        falling = (-proposal.slope <= state.least) & (last.short == 0)
    stuck = ~(moves & sound) | (state.rejected >= 2 * search.TRIALS)
    stuck |= state.idle >= patience + EXTRA_PATIENCE
    return stuck | ((state.idle >= patience) & falling), stuck
