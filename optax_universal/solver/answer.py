"""The point that a run returns, at its end or while it goes on."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton.trial import ROUNDING
from optax_universal.solver import machine, merit
from optax_universal.solver.phases import bookkeeping
from optax_universal.solver.specification import Setup, narrowed
from optax_universal.solver.state import Opening, Request, State, code
from optax_universal.solver.tolerances import Feasibility


class Answer(NamedTuple):
    """The fields of a `Result` that a state holds, with the multipliers as one vector.

    `request` asks for an evaluation there.
    """

    params: Tree
    value: jax.Array
    violation: jax.Array
    multipliers: Any
    steps: jax.Array
    status: jax.Array
    request: Request


def of(setup: Setup, state: State, like: Tree, *, latest: bool = False) -> Answer:
    """The iterate if it has passed a test, and otherwise the incumbent if there is one.

    An iterate that is lower and all but feasible is preferred too. A history with rows follows the
    `latest` iterate.
    """
    point, best = state.iterate, state.incumbent
    tested = state.status == Status.CONVERGED
    own = tested | (state.status == Status.UNBOUNDED) | ~jnp.isfinite(best.value)
    if setup.plan.rows:
        nearly = Feasibility.at(setup, state.scales, point, jnp.sqrt(setup.tols.row_tol))
        own |= (nearly.holds(setup, point.at.rows) & (point.value <= best.value)) | latest
        own &= ~((state.status == Status.NON_FINITE) & jnp.isfinite(best.value))
        misses = merit.excess(setup, point.at.rows)
        estimate = jnp.where(state.restoring, 0, merit.estimate(setup, state, point))
        multipliers = jnp.where(state.status == Status.INFEASIBLE, misses, estimate)
        found = point.x, point.value, multipliers, bookkeeping.violation(setup, point)
        x, value, multipliers, violation = _tree.select(own, found, tuple(best))
    else:
        # Within rounding the lowest value stands for all, so that a history never rises.
        rounding = ROUNDING * setup.plan.eps * (abs(point.at.loss) + abs(point.penalty))
        value = jnp.where(
            own & ~(abs(point.value - best.value) <= rounding), point.value, best.value
        )
        x, multipliers, violation = jnp.where(own, point.x, best.x), None, jnp.zeros_like(value)
    params = _tree.cast_like(_flat.unflatten(x, like), like)
    request = machine.request(
        setup, state._replace(trial=x, opening=code(Opening.WARM * setup.plan.by_products))
    )
    value, violation, multipliers = narrowed((value, violation, multipliers), setup.plan)
    return Answer(params, value, violation, multipliers, state.steps, state.status, request)
