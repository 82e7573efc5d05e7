"""What the multipliers show about an answer: a bound on its error."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Box
from optax_universal.drivers import certificate
from optax_universal.drivers.constrained.rows import Rows
from optax_universal.drivers.problem import Problem


def _repaired(box: Any, x: Tree, slope: Tree, turn: Tree) -> jax.Array:
    """The least t for which `slope + t * turn` falls along no open side of `box`, if any does."""
    lower, upper = map(_flat.flatten, box._bounds(_tree.working(x)))
    slope, turn = _flat.flatten(slope), _flat.flatten(turn)
    falls = jnp.where(slope > 0, jnp.isinf(lower), jnp.isinf(upper)) & (slope * turn < 0)
    needed = jnp.max(jnp.where(falls, -slope / _tree.nonzero(turn), 0))
    # Twice as much, so that no rounding leaves a slope on the wrong side.
    return 2 * needed + jnp.finfo(needed.dtype).eps * jnp.where(needed > 0, 4, 0)


def gap(problem: Problem, rows: Rows, x: Tree, multipliers: jax.Array, grads: Tree) -> jax.Array:
    """The objective at `x`, where the loss has `grads`, minus a lower bound on a convex problem.

    For any multipliers the bound is the least that the Lagrangian's tangent takes on the domain.
    """
    is_open_box = isinstance(problem.domain, Box) and not certificate.has_gap(problem)
    if not (certificate.has_gap(problem) or (is_open_box and problem.penalty is None)):
        return _tree.scalar(jnp.inf, x)
    values, pull_back = rows.linearised(x)
    x = _tree.working(x)

    def slope_of(y: jax.Array) -> Tree:
        return jax.tree.map(jnp.add, *(_tree.cast_like(g, x) for g in (grads, pull_back(y))))

    def bound(y: jax.Array) -> jax.Array:
        rounding = _tree.coarsest_eps(grads) * (jnp.abs(y) @ jnp.abs(values))
        total = certificate.descent(problem, x, slope_of(y)) - y @ rows.slack(values, y) + rounding
        # A curved row with two bounds is not convex.
        convex = ~jnp.any(rows.curved & (y != 0) & jnp.isfinite(rows.upper - rows.lower))
        return jnp.where(convex & ~jnp.isnan(total), jnp.maximum(total, 0), jnp.inf)

    if not is_open_box:
        return bound(multipliers)

    def repaired_bound(direction: jax.Array) -> jax.Array:
        turn = pull_back(direction)
        t = _repaired(problem.domain, x, slope_of(multipliers), turn)
        return bound(multipliers + t * direction)

    # On an open side the tangent must not fall, and at the optimum it is level there. Higher prices
    # on all upper bounds tilt it in a packing problem, and lower prices in a covering problem.
    slopes = _tree.nonzero(rows.row_norms(x, jnp.ones_like(_flat.flatten(x))))
    higher = rows.allowed(jnp.max(jnp.abs(multipliers) * slopes) / slopes)
    return jnp.min(jax.lax.map(repaired_bound, jnp.stack([higher, -multipliers])))
