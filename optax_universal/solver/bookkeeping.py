"""What every phase notes of an evaluation: the point, the incumbent and the scales."""

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.quasi_newton.trial import ROUNDING
from optax_universal.solver import merit
from optax_universal.solver.setup import Setup
from optax_universal.solver.state import Evaluation, Incumbent, Opening, Point, State
from optax_universal.solver.termination import Feasibility


def evaluated(setup: Setup, state: State, at: Evaluation) -> Point:
    """The trial point with its evaluation, whose Hessian is left to the model."""
    x = state.trial if at.x is None else at.x
    at = at._replace(hessian=None, x=None)
    if setup.plan.dense:
        terms = abs(at.jacobian) @ abs(x) + abs(at.rows)
        at = at._replace(norms=_reduce.row_norms(at.jacobian), terms=terms)
    elif setup.plan.rows:
        old, new = state.point.at, (at.norms, at.terms + abs(at.rows))
        norms, terms = _tree.select(state.opening != Opening.NONE, new, (old.norms, old.terms))
        at = at._replace(norms=norms, terms=terms)
    return Point(x, setup.terms.value(x), at)


def violation(setup: Setup, point: Point) -> jax.Array:
    """The most by which a row misses its bounds."""
    return jnp.max(abs(merit.excess(setup, point.at.rows)))


def noted(setup: Setup, state: State, trial: Point, accepted: jax.Array) -> State:
    """The state after the evaluation of `trial`, which becomes x if it is `accepted`.

    Values within rounding of each other do not tell which point is better, and the phase does.
    """
    best, value = state.incumbent, trial.value
    reach = jnp.where(accepted, jnp.maximum(state.scales.reach, abs(trial.x)), state.scales.reach)
    scales = state.scales._replace(reach=reach)
    rounding = ROUNDING * setup.plan.eps * (abs(trial.at.loss) + abs(trial.penalty))
    finite = jnp.isfinite(value) & jnp.all(jnp.isfinite(trial.at.gradient))
    better = finite & (value < best.value + jnp.where(accepted, rounding, -rounding))
    new = Incumbent(trial.x, jnp.minimum(value, best.value), None, None)
    if setup.plan.rows:
        better &= Feasibility.at(setup, scales, trial).holds(setup, trial.at.rows)
        multipliers = jnp.where(state.restoring, 0, state.multipliers)
        new = new._replace(multipliers=multipliers, violation=violation(setup, trial))
    return state._replace(
        steps=state.steps + 1,
        point=_tree.select(accepted, trial, state.point),
        minus_infinity=state.minus_infinity | (value == -jnp.inf),
        incumbent=_tree.select(better, new, best),
        scales=scales,
    )
