"""The stagnation tests of a descent: when it is idle, and when it is stuck.

Neither gives a status. Only a certificate does.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal.methods.quasi_newton import search
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import State
from optax_universal.solver.subproblems.linearised import Solved
from optax_universal.solver.tolerances import RESOLUTION, Levels

# After this many idle steps in a row, more will not help: the constraints get their wider
# tolerance, or new multipliers. After three times as many the descent is stuck.
PATIENCE = 4


def is_idle(
    setup: Setup, state: State, solved: Solved, decrease: jax.Array, constraints_pass: Any
) -> jax.Array:
    """Whether a subproblem predicts a negligible reduction, after a step with this `decrease`."""
    here = setup.strategy.merit(state, state.point)
    levels = Levels.at(setup, state.scales, here.x, here.value)
    reduction, move = setup.strategy.predicted(state, solved)
    enough = setup.strategy.negligible(state, setup.tols.tol * levels.size, constraints_pass)
    still = jnp.all(move <= RESOLUTION * setup.plan.eps * abs(here.x))
    hidden = (reduction <= enough + levels.rounding) & (decrease <= enough)
    return (reduction <= enough) | still | hidden


def is_stuck(state: State) -> jax.Array:
    """Whether the descent can do no more."""
    broken = ~(jnp.all(jnp.isfinite(state.trial)) & jnp.isfinite(state.search.slope))
    return broken | (state.rejected >= 2 * search.TRIALS) | (state.idle >= 3 * PATIENCE)
