"""The duality gap: a proven bound on the error of an answer to a convex problem."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._problem import gaps
from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._trees import _flat, _reduce, _tree
from optax_universal.domains import Box
from optax_universal.solver import violations
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation


def exists(setup: Setup) -> bool:
    """Whether a bound can be finite."""
    domain, penalty, _ = setup.terms
    open_box = isinstance(domain, Box) and penalty is None and setup.plan.constraints > 0
    return domain.has_linear_minimizer or open_box


def _dual_feasible_step(box: Any, like: Any, gradient: jax.Array, turn: jax.Array) -> jax.Array:
    """The least t, if any, for which `gradient + t * turn` descends along no open side of `box`."""
    lower, upper = map(_flat.flatten, box._bounds(like))
    decreases = jnp.where(gradient > 0, jnp.isinf(lower), jnp.isinf(upper)) & (gradient * turn < 0)
    needed = jnp.max(jnp.where(decreases, -gradient / _tree.nonzero(turn), 0))
    # Twice as much, so that no rounding leaves a partial derivative with the wrong sign.
    return 2 * needed + jnp.finfo(needed.dtype).eps * jnp.where(needed > 0, 4, 0)


def transposed(constraints: ConstraintFunction | None, point: Any, at: Evaluation) -> Any:
    """The product with the transposed Jacobian at `point`. `at` has it, or else `constraints`."""
    if constraints is None:
        return lambda y: y @ at.jacobian
    pull_back = constraints.linearised(point)[1]
    return lambda y: _flat.flatten(pull_back(y))


def bound_at(
    setup: Setup,
    constraints: ConstraintFunction | None,
    point: Any,
    multipliers: Any,
    at: Evaluation,
) -> jax.Array:
    """The objective at `point`, which has the evaluation `at`, minus a lower bound.

    For any multipliers the bound is the least that the Lagrangian's tangent takes on the domain.
    """
    (domain, penalty, _), like = setup.terms, _tree.working(point)

    def descent(gradient: jax.Array) -> jax.Array:
        return gaps.descent(domain, penalty, like, _flat.unflatten(gradient, like))

    def clipped(total: jax.Array) -> jax.Array:
        return jnp.where(jnp.isnan(total), jnp.inf, jnp.maximum(total, 0))

    if not setup.plan.constraints:
        return clipped(descent(at.gradient))
    product = transposed(constraints, point, at)

    def bound(y: jax.Array) -> jax.Array:
        rounding = setup.plan.eps * (abs(y) @ abs(at.constraints))
        tangent = descent(at.gradient + product(y))
        total = tangent - y @ violations.slack(setup, at.constraints, y) + rounding
        # A nonlinear constraint with two bounds is not convex.
        convex = ~jnp.any(setup.curved & (y != 0) & jnp.isfinite(setup.upper - setup.lower))
        return jnp.where(convex, clipped(total), jnp.inf)

    if domain.has_linear_minimizer:
        return bound(multipliers)

    def repaired_bound(direction: jax.Array) -> jax.Array:
        gradient = at.gradient + product(multipliers)
        t = _dual_feasible_step(domain, like, gradient, product(direction))
        return bound(multipliers + t * direction)

    # On an open side the tangent must not decrease, and at the optimum it is level there. Higher
    # multipliers on all upper bounds tilt it in a packing problem, and lower ones in covering.
    norms = _tree.nonzero(_reduce.row_norms(at.jacobian) if constraints is None else at.norms)
    higher = jnp.where(jnp.isinf(setup.upper), 0, jnp.max(abs(multipliers) * norms) / norms)
    return jnp.min(jax.lax.map(repaired_bound, jnp.stack([higher, -multipliers])))
