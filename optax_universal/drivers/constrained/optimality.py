"""What the multipliers show about an answer: its derivatives, and a bound on its error."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._compiler import _program
from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Box
from optax_universal.drivers import certificate, implicit
from optax_universal.drivers.constrained.rows import Rows
from optax_universal.drivers.problem import Problem


class Saddle(Problem):
    """The conditions of optimality as a fixed point, for a pair of a point and scaled multipliers.

    Attributes:
      scales: what turns the second half of a pair into multipliers.
      sound: 1, or NaN if the problem has no solution to differentiate.
    """

    def __init__(self, problem: Problem, rows: Rows, scales: jax.Array, sound: jax.Array) -> None:
        self.problem, self.rows, self.scales, self.sound = problem, rows, scales, sound

    def oracle(self, point: Tree, key: jax.Array | None) -> tuple[jax.Array, Tree]:
        x, y = point
        loss, grads = self.problem.oracle(x, None)
        values, pull_back = self.rows.linearised(x)
        grads = jax.tree.map(jnp.add, grads, pull_back(self.scales * y))
        return loss, (grads, -self.scales * values)

    def prox_gradient_step(self, point: Tree, grads: Tree, step: Any) -> Tree:
        (x, y), steps = point, step * self.scales
        below, above = (y - step * grads[1] - steps * bound for bound in self.rows.finite_bounds())
        at_upper = (above >= 0) & jnp.isfinite(self.rows.upper)
        at_lower = (below <= 0) & jnp.isfinite(self.rows.lower)
        y = jnp.select([at_upper, at_lower], [above, below], 0)
        return self.problem.prox_gradient_step(x, grads[0], step), y

    def objective(self, point: Tree) -> jax.Array:
        x, y = point[0], jax.lax.stop_gradient(self.scales * point[1])
        return self.problem.objective(x) + y @ self.rows.slack(self.rows(x), y)


def _balancing(saddle: Saddle, x: Tree, multipliers: jax.Array) -> jax.Array:
    """The scales at which each row weighs as much in the equation as the Lagrangian's curvature."""
    curvature = implicit.steepness(saddle, (x, multipliers), _flat.length(x))
    size = _tree.nonzero(_reduce.norm(x))
    slopes = _tree.nonzero(saddle.rows.row_norms(x, jnp.ones_like(_flat.flatten(x))))
    slope = _reduce.norm(multipliers * slopes) / size
    return _tree.nonzero(jnp.maximum(curvature, slope)) / slopes


def _tangents(saddle: Saddle, point: Tree, value: jax.Array, changes: list[Any]) -> Any:
    x, multipliers = point
    scales = _balancing(*_program.stop_gradient((saddle, x, multipliers)))
    scaled = saddle._replace(scales=scales), (x, multipliers / scales)
    (move, change), rise = implicit.tangents(*scaled, value, changes)
    return _tree.scale(saddle.sound, ((move, scales * change), rise))


def attach(
    problem: Problem,
    rows: Rows,
    x: Tree,
    multipliers: jax.Array,
    value: jax.Array,
    exists: jax.Array,
) -> tuple[Tree, jax.Array, jax.Array]:
    """The point, the multipliers and the value, with the derivatives of the exact ones if any."""
    sound = jnp.where(exists, 1, jnp.nan).astype(value.dtype)
    saddle = Saddle(problem, rows, jnp.ones_like(multipliers), sound)
    (x, multipliers), value = implicit.attach(saddle, (x, multipliers), value, None, _tangents)
    return x, multipliers, value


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
