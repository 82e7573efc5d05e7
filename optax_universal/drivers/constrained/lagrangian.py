"""The augmented Lagrangian: the loss, plus a price and a spring on each row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.constrained.rows import Rows
from optax_universal.drivers.constrained.tolerance import RESOLVED
from optax_universal.drivers.problem import Problem
from optax_universal.drivers.solving.run import Notes

# A fall of the Lagrangian is not worth having below this part of what the next multipliers will
# raise it by (Rockafellar, 1976).
INEXACT = 0.01
# A point has run away if it is this many lengths, and this part of itself, from the rows' bounds.
FAR_LENGTHS, FAR_PART = 10.0, 0.01


class Springs(NamedTuple):
    """What a round holds fixed.

    Attributes:
      multipliers: the price of each row, in the user's units.
      stiffness: the curvature of a spring, whose stretch is a row's miss over its slope.
      slopes: about the norm of each row's gradient, which turns a miss into a distance.
      terms: about the size of the terms that each row adds up, which sets its rounding.
      length: about the size of the point, or its distance from the feasible set.
      weight: the factor on the loss: 1, or 0 while only feasibility is sought.
      walled: whether a point is still refused if the loss or its gradient is not finite there.
      inexact: `INEXACT`, or 0 in a round that must be solved to `tol`.
    """

    multipliers: jax.Array
    stiffness: jax.Array
    slopes: jax.Array
    terms: jax.Array
    length: jax.Array
    weight: jax.Array
    walled: jax.Array
    inexact: jax.Array

    def pull(self, rows: Rows, values: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The stretch of each spring, and its force: the next multiplier, zero if it is slack."""
        resting = -self.multipliers * self.slopes / self.stiffness
        shortest, longest = ((values - bound) / self.slopes for bound in (rows.upper, rows.lower))
        stretch = jnp.clip(resting, shortest, longest)
        return stretch, self.stiffness * (stretch - resting) / self.slopes

    def distance(self, rows: Rows, values: jax.Array) -> jax.Array:
        """About how far a point with these `values` is from the feasible set."""
        return _reduce.norm(rows.excess(values) / self.slopes)

    def has_run_away(self, rows: Rows, values: jax.Array, point: Tree) -> jax.Array:
        """Whether the loss has pulled the point so far out that the springs must be too weak."""
        limit = FAR_LENGTHS * self.length + FAR_PART * _reduce.norm(point)
        return (self.distance(rows, values) > limit) & (self.weight > 0)


def evaluate(
    problem: Problem, rows: Rows, springs: Springs, point: Tree
) -> tuple[jax.Array, Tree, Notes]:
    """The Lagrangian without the penalty, its gradient, and what a leg should note of it."""
    loss, grads = problem.oracle(point, None)
    loss, grads = _tree.scalar(loss, point), _tree.working(grads)
    loss, grads = jax.tree.map(lambda x: jnp.where(springs.walled, x, 0), (loss, grads))
    values, pull_back = rows.linearised(point)
    stretch, forces = springs.pull(rows, values)
    energy = springs.stiffness * (stretch @ stretch) / 2
    value = springs.weight * loss + (springs.multipliers * springs.slopes) @ stretch + energy
    total = _tree.add_scaled(_tree.cast_like(pull_back(forces), grads), springs.weight, grads)

    finest = springs.stiffness * (_tree.coarsest_eps(point) ** RESOLVED * springs.length) ** 2
    negligible = jnp.where(energy > 0, springs.inexact * (energy + finest), 0)
    negligible = jnp.where(springs.has_run_away(rows, values, point), jnp.inf, negligible)
    cancelled = springs.weight * jnp.abs(loss) + jnp.abs(forces) @ springs.terms
    return value, total, Notes(negligible, cancelled, _reduce.norm(_flat.flatten(grads)))
