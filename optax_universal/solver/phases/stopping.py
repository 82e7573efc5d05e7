"""When a descent is idle, and when it is stuck. Only a certificate ends it."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal.methods.quasi_newton import search
from optax_universal.solver import merit
from optax_universal.solver.constraints import augmented_lagrangian, sqp
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import State
from optax_universal.solver.subproblems.linearised import Solved
from optax_universal.solver.tolerances import RESOLUTION, Feasibility, Levels

# After this many idle steps in a row, more will not help: the constraints get their wider
# tolerance, or new multipliers. After three times as many the descent is stuck.
PATIENCE = 4


def is_idle(
    setup: Setup, state: State, solved: Solved, fall: jax.Array, rows_pass: Any
) -> jax.Array:
    """Whether a subproblem promises a negligible reduction, after a step that gained `fall`."""
    proposal = solved.proposal
    here, reduction = merit.sample(setup, state, state.point), -proposal.slope
    levels, move = Levels.at(setup, state.scales, here.x, here.value), abs(proposal.point - here.x)
    enough = setup.tols.tol * levels.size
    if setup.plan.by_products:
        inexact = augmented_lagrangian.negligible(setup, state)
        enough = jnp.where(rows_pass | state.restoring, enough, inexact)
    if setup.plan.dense:
        move *= jnp.minimum(state.search.length, 1)
        reduction += sqp.restoration_gain(setup, state, solved.multipliers)
        # The rounding of x alone moves the rows by this much.
        errors = setup.plan.eps * state.point.at.terms
        enough += jnp.where(state.restoring, (state.penalties * errors) @ errors, 0)
    still = jnp.all(move <= RESOLUTION * setup.plan.eps * abs(here.x))
    hidden = (reduction <= enough + levels.rounding) & (fall <= enough)
    return (reduction <= enough) | still | hidden


def feasibility(setup: Setup, state: State) -> Feasibility:
    """The tolerance on the constraints at x, which widens once the descent can get no closer."""
    strict = Feasibility.at(setup, state.scales, state.iterate)
    wide = strict.widened(setup, state.iterate)
    return jax.tree.map(lambda a, b: jnp.where(state.idle >= PATIENCE, a, b), wide, strict)


def is_stuck(state: State) -> jax.Array:
    """Whether the descent can do no more."""
    broken = ~(jnp.all(jnp.isfinite(state.trial)) & jnp.isfinite(state.search.slope))
    return broken | (state.rejected >= 2 * search.TRIALS) | (state.idle >= 3 * PATIENCE)
