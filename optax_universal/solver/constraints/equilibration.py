"""The sizes of rows and variables, which make a run independent of the user's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.solver.constraints.rows import Rows
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import State

# The passes that balance rows against columns, as in Ruiz's method.
PASSES = 3
# A variable hardly enters the rows if it is below this part of the norm of each.
FAINT = 1e-4
# The rounds of the power method, and a margin for what they miss.
POWER_ROUNDS, POWER_MARGIN = 30, 1.05


class Scales(NamedTuple):
    """A unit for each variable and a weight for each row. They scale J to `weights * J * units`."""

    units: jax.Array
    weights: jax.Array

    def lengths(self, x: jax.Array, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The scaled norms of a point and of multipliers."""
        return _reduce.norm(x / self.units), _reduce.norm(y / self.weights)


def _balanced(rows: Rows, point: Tree, scales: Scales, order: int = 2) -> Scales:
    """The scales with each row and each column divided by the root of its norm."""
    units, weights = scales
    down = units * rows.column_norms(point, weights, order)
    across = weights * rows.row_norms(point, units, order)
    return Scales(units / jnp.sqrt(_tree.nonzero(down)), weights / jnp.sqrt(_tree.nonzero(across)))


def equilibrated(rows: Rows, point: Tree, even: bool) -> Scales:
    """Scales that even out the Jacobian's norms. The units are all 1 if they must be `even`.

    The rows are normalised first, so that their own scale has no effect.
    """
    units = jnp.ones_like(_flat.flatten(point))
    scales = Scales(units, 1 / _tree.nonzero(rows.row_norms(point, units)))
    return (
        scales
        if even
        else jax.lax.fori_loop(0, PASSES, lambda _, s: _balanced(rows, point, s), scales)
    )


def normalised(rows: Rows, point: Tree, scales: Scales, even: bool) -> Scales:
    """Scales near these in which the Jacobian's spectral norm is at most 1.

    A pass with sums of absolute values ensures that (Pock and Chambolle, 2011), but is far too
    cautious for a dense matrix, and a function has no entries to sum. For those, and if the units
    must stay `even`, the power method finds the norm.
    """
    if rows.is_sparse and not even:
        return _balanced(rows, point, scales, order=1)
    units, weights = scales if even else _balanced(rows, point, scales)
    values, pull_back = jax.vjp(lambda x: rows(_flat.unflatten(x, point)), _flat.flatten(point))
    push_forward = jax.vjp(pull_back, values)[1]

    def power(_: Any, v: jax.Array) -> jax.Array:
        (image,) = push_forward((units * v / _tree.nonzero(_reduce.norm(v)),))
        return units * pull_back(weights * (weights * image))[0]

    probe = jax.random.uniform(jax.random.key(0), units.shape, units.dtype, -1, 1)
    norm = jnp.sqrt(_reduce.norm(jax.lax.fori_loop(0, POWER_ROUNDS, power, probe)))
    return Scales(units, weights / _tree.nonzero(POWER_MARGIN * norm))


def dense_weights(setup: Setup, state: State, curvatures: jax.Array) -> jax.Array:
    """For each variable, the root of a curvature that suits the rows and the slope at x.

    It stands in where the loss has none, as in a linear program: a step against it moves the
    equilibrated variables by about their own size. `curvatures` are the roots of the loss's own.
    """
    at = state.point.at
    entries = abs(at.jacobian) / _tree.nonzero(at.norms)[:, None]
    units, weights = jnp.ones_like(at.gradient), jnp.ones_like(at.rows)

    def balance(_: Any, scales: Scales) -> Scales:
        scaled = scales.weights[:, None] * entries * scales.units[None]
        peaks = jnp.max(scaled, axis=0), jnp.max(scaled, axis=1)
        return Scales(*(s / jnp.sqrt(_tree.nonzero(p)) for s, p in zip(scales, peaks, strict=True)))

    units, weights = jax.lax.fori_loop(0, PASSES, balance, Scales(units, weights))
    sides = jnp.minimum(abs(at.rows - setup.lower), abs(at.rows - setup.upper))
    sides = jnp.where(sides < jnp.inf, sides, 0) * weights / _tree.nonzero(at.norms)
    size = _tree.nonzero(_reduce.norm((state.point.x / units, sides)))
    slopes = jnp.maximum(state.scales.slopes, abs(at.gradient))
    # A variable that hardly enters the rows has a huge unit, but goes no further than its curvature
    # lets it. Otherwise its slope would hold all the others still.
    newton = slopes / _tree.nonzero(curvatures) / _tree.nonzero(curvatures)
    peaks = jnp.max(entries, axis=0)
    faint = (peaks > 0) & (peaks < FAINT) & (curvatures > 0)
    reach = jnp.where(faint, jnp.minimum(units, newton / size), units)
    slope = _reduce.norm(reach * slopes)
    return jnp.sqrt(_tree.nonzero(slope) / size) / units
