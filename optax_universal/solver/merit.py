"""The function that a line search reduces.

Without rows it is the objective. With their Jacobian it is the l1 penalty function of Han and
Powell. Without the Jacobian it is the augmented Lagrangian of Hestenes, Powell and Rockafellar.
In a restoration it is a weighted sum of the squared violations.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.quasi_newton.trial import Sample
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Goal, Point, State


def excess(bounds: Any, values: jax.Array) -> jax.Array:
    """How far each of the `values` is above its upper bound, or minus how far below."""
    return values - jnp.clip(values, bounds.lower, bounds.upper)


def slack(bounds: Any, values: jax.Array, multipliers: jax.Array) -> jax.Array:
    """Each of the `values` minus the bound at which its multiplier says it is, or zero."""
    bound = jnp.where(multipliers > 0, bounds.upper, bounds.lower)
    return jnp.where(multipliers == 0, 0, values - bound)


def shifted(
    bounds: Any, values: jax.Array, multipliers: jax.Array, penalties: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The residuals of the augmented Lagrangian, and its first-order estimate of the multipliers.

    The estimate is exactly zero for a row that is inactive.
    """
    inactive = -multipliers / penalties
    residuals = jnp.clip(inactive, values - bounds.upper, values - bounds.lower)
    return residuals, penalties * (residuals - inactive)


def estimate(setup: Setup, state: State, point: Point) -> jax.Array:
    """The multipliers in the gradient of `sample`."""
    if setup.plan.dense:
        return state.multipliers
    return shifted(setup, point.at.rows, state.multipliers, state.penalties)[1]


def sample(setup: Setup, state: State, point: Point) -> Sample:
    """The merit function at `point`, with the gradient of the Lagrangian's smooth part."""
    at = point.at
    size = abs(at.loss) + abs(point.penalty)
    if not setup.plan.rows:
        return Sample(point.x, point.value, at.gradient, size)
    multipliers = weights = estimate(setup, state, point)
    if setup.plan.dense:
        misses, product = abs(excess(setup, at.rows)), multipliers @ at.jacobian
        added = state.penalties @ jnp.where(state.restoring, misses**2 / 2, misses)
        weights = jnp.where(state.restoring, state.penalties * misses, multipliers)
    else:
        residuals, product = (
            shifted(setup, at.rows, state.multipliers, state.penalties)[0],
            at.product,
        )
        added = (state.multipliers + state.penalties * residuals / 2) @ residuals
    # A restoration keeps to where the loss is finite, and the search for a verdict need not.
    own = at.loss, at.gradient, abs(at.loss)
    weighted = _tree.scale(1 - state.restoring.astype(size.dtype), own)
    loss, gradient, size = jax.tree.map(
        lambda v: jnp.where(state.goal == Goal.LEAST_VIOLATION, 0, v), weighted
    )
    size += abs(point.penalty) + abs(added) + abs(weights) @ at.terms
    return Sample(point.x, loss + point.penalty + added, gradient + product, size)


def objective(setup: Setup, state: State) -> jax.Array:
    """What is minimised, at the iterate: the user's objective, or in a restoration the merit."""
    return jnp.where(
        state.restoring, sample(setup, state, state.iterate).value, state.iterate.value
    )


def with_subgradient(setup: Setup, state: State, point: Point) -> tuple[Sample, Any]:
    """`sample` with a subgradient of the merit function itself, and the multipliers in that."""
    found = sample(setup, state, point)
    if not setup.plan.rows:
        return found, None
    multipliers = estimate(setup, state, point)
    if setup.plan.by_products:
        return found, multipliers
    misses = excess(setup, point.at.rows)
    exact = state.penalties * jnp.where(state.restoring, misses, jnp.sign(misses))
    return found._replace(
        gradient=found.gradient + (exact - multipliers) @ point.at.jacobian
    ), exact
