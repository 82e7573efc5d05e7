"""Derivatives of a constrained solution, from its Karush-Kuhn-Tucker conditions."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._compiler import _program
from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.constrained.rows import Rows
from optax_universal.drivers.derivatives import fixed_point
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
    curvature = fixed_point.steepness(saddle, (x, multipliers), _flat.length(x))
    size = _tree.nonzero(_reduce.norm(x))
    slopes = _tree.nonzero(saddle.rows.row_norms(x, jnp.ones_like(_flat.flatten(x))))
    slope = _reduce.norm(multipliers * slopes) / size
    return _tree.nonzero(jnp.maximum(curvature, slope)) / slopes


def _tangents(saddle: Saddle, point: Tree, value: jax.Array, changes: list[Any]) -> Any:
    x, multipliers = point
    scales = _balancing(*_program.stop_gradient((saddle, x, multipliers)))
    scaled = saddle._replace(scales=scales), (x, multipliers / scales)
    (move, change), rise = fixed_point.tangents(*scaled, value, changes)
    return _tree.scale(saddle.sound, ((move, scales * change), rise))


def attach_constrained(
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
    (x, multipliers), value = fixed_point.attach(saddle, (x, multipliers), value, None, _tangents)
    return x, multipliers, value
