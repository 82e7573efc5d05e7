"""SciPy's `Bounds` as a domain, so that they hold at every step as they do in SciPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._problem import constraint_parsing
from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Box


def place_in(constraints: dict[int, Any]) -> int | None:
    """The place of the first `Bounds`, if there is one."""
    return next(
        (place for place, c in constraints.items() if constraint_parsing.is_scipy(c, "Bounds")),
        None,
    )


def as_box(bounds: Any, params: Tree, name: str) -> Box:
    """The argument `name`, whose `bounds` are for the parameters as one vector, as a domain."""
    leaves, structure = jax.tree.flatten(params)
    vector = jax.ShapeDtypeStruct((_tree.size(params),), float)
    with constraint_parsing.naming_argument(name):
        sides = constraint_parsing.checked_bounds(
            bounds.lb, bounds.ub, vector, _tree.real_dtype(params)
        )
    cuts = np.cumsum([x.size for x in leaves[:-1]], dtype=int)
    shaped = (map(np.reshape, np.split(side, cuts), map(np.shape, leaves)) for side in sides)
    return Box(*(jax.tree.unflatten(structure, side) for side in shaped))


def multipliers(box: Any, point: Tree, gradient: jax.Array) -> jax.Array:
    """The part of the Lagrangian's `gradient` at `point` that the bounds of `box` hold back."""
    x, lower, upper = map(_flat.flatten, (point, *box._bounds(point)))
    return jnp.where(jnp.where(gradient < 0, x >= upper, x <= lower), -gradient, 0)
