"""Validation of the user's constraints, ours or SciPy's, and conversion to `ConstraintFunction`."""

import contextlib
import sys
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from optax_universal._problem import data
from optax_universal._problem.constraint_function import (
    Block,
    ConstraintFunction,
    FunctionBlock,
    MatrixBlock,
)
from optax_universal._problem.leaves import with_frozen
from optax_universal._sparse import _matrix
from optax_universal._tracing import _jaxprs, _rules
from optax_universal._trees import _bounds, _checks, _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.constraints import Linear, Nonlinear


def is_scipy(x: Any, name: str) -> bool:
    """Whether `x` is a `scipy.optimize.<name>`. It cannot be unless the user has imported that."""
    return isinstance(x, getattr(sys.modules.get("scipy.optimize"), name, ()))


def by_index(constraints: Any, multipliers: Any) -> dict[int, Any]:
    """`constraints` by index, after checking that `multipliers` match. One may stand alone."""
    if not isinstance(constraints, list | tuple):
        constraints = [] if constraints is None else [constraints]
    if multipliers is not None and not (
        isinstance(multipliers, list | tuple) and len(multipliers) == len(constraints)
    ):
        raise ValueError(
            f"`multipliers` must be a tuple with an entry for each of the {len(constraints)} "
            "`constraints`, such as `Result.multipliers`."
        )
    return dict(enumerate(constraints))


@contextlib.contextmanager
def naming_argument(name: str) -> Iterator[None]:
    """Adds the argument's `name` to a `TypeError` or `ValueError` that is raised inside."""
    try:
        yield
    except (TypeError, ValueError) as error:
        if type(error) in (TypeError, ValueError):
            raise type(error)(f"In `{name}`: {error}") from error
        error.add_note(f"This is in `{name}`, whose function must be written with jax.numpy.")
        raise


def _flat_params(point: Tree, *_: Any) -> jax.Array:
    """The entries that are optimised, which are all the floats."""
    arrays = filter(_jaxprs.is_array, jax.tree.leaves(point))
    return _flat.flatten([x for x in arrays if _rules.is_float(x)])


def _keeps_feasible(given: Any) -> bool:
    """Whether `keep_feasible` is set on an inequality. SciPy ignores it on an equality."""
    if not np.any(wanted := getattr(given, "keep_feasible", False)):
        return False
    if not _checks.is_concrete((given.lb, given.ub)):
        return True
    lower, upper = np.asarray(given.lb), np.asarray(given.ub)
    return bool(np.any(wanted & (lower != upper)))


def _scipy_values(fun: Callable[[Tree], Any], point: Tree, *_: Any) -> jax.Array:
    return jnp.atleast_1d(jnp.asarray(fun(point)))


def from_scipy(given: Any) -> Linear | Nonlinear:
    """The constraint `given`, which may be SciPy's, as a `Linear` or `Nonlinear`."""
    if isinstance(given, Linear | Nonlinear):
        return given
    if _keeps_feasible(given):
        raise ValueError(
            "`keep_feasible` is set, but constraints hold only at the end. Leave it out, or "
            "give the set as the `domain`, which holds at every step."
        )
    if is_scipy(given, "Bounds"):
        return Nonlinear(_flat_params, given.lb, given.ub)
    if is_scipy(given, "LinearConstraint"):
        return Linear(given.A, given.lb, given.ub)
    if is_scipy(given, "NonlinearConstraint"):
        bounds = (b if np.ndim(b) == 0 else jnp.asarray(b) for b in (given.lb, given.ub))
        return Nonlinear(Partial(_scipy_values, Partial(given.fun)), *bounds)
    raise TypeError(
        f"expected a constraint, got {given!r}. Use ou.constraints.Linear or Nonlinear, or "
        "SciPy's LinearConstraint, NonlinearConstraint or Bounds. SciPy's {'type': 'ineq', 'fun': "
        "g} is Nonlinear(g, lower=0), whose `g` gets the `args` of the loss, and a set from "
        "ou.domains goes in `domain`."
    )


def results(constraints: dict[int, Any], params: Tree, args: Any) -> list[Tree]:
    """What the user's functions among the `constraints` return."""
    ours = [c.fn(params, *args) for c in constraints.values() if isinstance(c, Nonlinear)]
    return ours + [
        c.fun(params) for c in constraints.values() if is_scipy(c, "NonlinearConstraint")
    ]


def _values(fn: Callable[..., Any], args: tuple[Any, ...], frozen: Tree, point: Tree) -> Tree:
    return _bounds.checked_constraint_values("fn", fn(with_frozen(point, frozen), *args))


def as_block(constraint: Linear | Nonlinear, params: Tree, args: Any, frozen: Tree) -> Block:
    """The function of `constraint`, on points like `params`."""
    if isinstance(constraint, Nonlinear):
        with _jaxprs.highest_precision():
            return FunctionBlock(
                _jaxprs.trace(Partial(_values, constraint.fn, args, frozen), params)
            )
    if any(map(jnp.iscomplexobj, jax.tree.leaves(params))):
        raise TypeError("`params` is complex. Use Nonlinear, with a function that returns reals.")
    if (shape := constraint.matrix.shape)[-1] != _tree.size(params):
        raise ValueError(
            f"`matrix` has shape {shape}, and `params` has {_tree.size(params)} entries. Give a "
            "column for each, or use Nonlinear to constrain a part of them."
        )
    return MatrixBlock(
        _matrix.with_float_entries(data.on_device([constraint.matrix])[0]), _tree.real_dtype(params)
    )


def checked_bounds(lower: Tree, upper: Tree, shapes: Tree, dtype: Any) -> tuple[Any, Any]:
    """The bounds for values of these `shapes`, as two vectors."""
    return _bounds.checked(data.from_arrays(lower), data.from_arrays(upper), shapes, dtype)


def as_function(
    constraints: dict[int, Any], params: Tree, args: Any, frozen: Tree
) -> ConstraintFunction:
    """The `constraints` on points like `params`."""
    blocks, bounds, dtype = [], [], _tree.real_dtype(params)
    for index, given in constraints.items():
        with naming_argument(f"constraints[{index}]"):
            constraint = from_scipy(given)
            blocks.append(as_block(constraint, params, args, frozen))
            shapes = blocks[-1].shapes()
            bounds.append(checked_bounds(constraint.lower, constraint.upper, shapes, dtype))
    lower, upper = (concatenated(side) for side in zip(*bounds, strict=True))
    return ConstraintFunction(blocks, lower, upper)


def concatenated(parts: Sequence[Any]) -> Any:
    """`parts` as one vector. It is a NumPy array if they are concrete."""
    return (np if _checks.is_concrete(parts) else jnp).concatenate(parts)


def initial_multipliers(
    multipliers: Any, indices: Iterable[int], function: ConstraintFunction, params: Tree
) -> Any:
    """The initial multipliers: the user's at these `indices` as one vector, or zeros."""
    dtype = _tree.real_dtype(params)
    if multipliers is None:
        return np.zeros(sum(function.counts), dtype)
    parts = []
    for index, shapes in zip(indices, function.shapes, strict=True):
        name, part = f"multipliers[{index}]", multipliers[index]
        vector = _bounds.spread(name, data.from_arrays(part), shapes, dtype)
        parts.append(_checks.array(name, vector, _checks.FINITE))
    return concatenated(parts)
