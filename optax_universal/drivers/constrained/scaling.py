"""The sizes of rows and variables, which make a run independent of the user's units."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.constrained.rows import Rows

# The passes that balance rows against columns, as in Ruiz's method.
PASSES = 3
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


def measured(
    rows: Rows, point: Tree, values: jax.Array, old_slopes: jax.Array, span: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The `slopes`, `terms` and `length` of `Springs` at `point`, where the rows have `values`.

    A secant is taken over the norm of the point, or over `span` if that is more.
    """
    x = _flat.flatten(point)
    units = jnp.stack([jnp.ones_like(x), x / _tree.unit_for(_reduce.max_abs(x))])
    slopes, terms = jax.lax.map(lambda u: rows.row_norms(point, u), units)
    slopes, terms = (jnp.nan_to_num(v, posinf=0) for v in (slopes, terms * _reduce.max_abs(x)))
    # A curved row may be flat here and steep at its bound, so its secant counts too.
    size = jnp.maximum(_reduce.norm(x), span)
    secants = jnp.minimum(abs(values - rows.lower), abs(values - rows.upper))
    secants /= _tree.nonzero(size)
    slopes = jnp.maximum(slopes, jnp.where(rows.curved & jnp.isfinite(secants), secants, 0))
    slopes = jnp.where(slopes > 0, slopes, old_slopes)
    length = jnp.maximum(_reduce.norm(x), _reduce.norm(rows.excess(values) / slopes))
    return slopes, terms + jnp.abs(values), length
