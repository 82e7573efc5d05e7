"""SciPy's `Bounds` as a domain, so that they hold at every step as they do in SciPy."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._compiler import _jit, _program
from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Box
from optax_universal.drivers.constrained import given
from optax_universal.drivers.constrained.rows import Rows
from optax_universal.drivers.problem import Problem
from optax_universal.drivers.result import Result
from optax_universal.drivers.solution import Status


def place_in(constraints: dict[int, Any]) -> int | None:
    """The place of the first `Bounds`, if there is one."""
    return next((place for place, c in constraints.items() if given.is_scipy(c, "Bounds")), None)


def as_box(bounds: Any, params: Tree, name: str) -> Box:
    """The argument `name`, whose `bounds` are for the parameters as one vector, as a domain."""
    leaves, structure = jax.tree.flatten(params)
    vector = jax.ShapeDtypeStruct((_tree.size(params),), float)
    with given.blaming(name):
        sides = given.checked_bounds(bounds.lb, bounds.ub, vector, _tree.real_dtype(params))
    cuts = np.cumsum([x.size for x in leaves[:-1]], dtype=int)
    shaped = (map(np.reshape, np.split(side, cuts), map(np.shape, leaves)) for side in sides)
    return Box(*(jax.tree.unflatten(structure, side) for side in shaped))


@_jit.jit
def _multipliers(box: Box, problem: Problem, rows: Rows | None, result: Result) -> jax.Array:
    """The part of the Lagrangian's slope that the bounds hold back."""
    point = result.params
    with _program.highest_precision():
        push = -_flat.flatten(problem.oracle(point, None)[1])
        if rows is not None:
            push -= _flat.flatten(rows.linearised(point)[1](_flat.flatten(result.multipliers)))
    x, lower, upper = map(_flat.flatten, (point, *box._bounds(point)))
    held = jnp.where(push > 0, x >= upper, x <= lower) & (result.status != Status.INFEASIBLE)
    return jnp.where(held, push, 0)


def priced(box: Box, place: int, problem: Problem, rows: Rows | None, result: Result) -> Result:
    """`result` with the multipliers of the `box`, which was the constraint at `place`."""
    ours, others = _multipliers(box, problem, rows, result), result.multipliers
    return result._replace(multipliers=(*others[:place], ours, *others[place:]))
