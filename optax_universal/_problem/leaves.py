"""Partitioning of the parameters into trainable leaves and frozen ones, which are data."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._tracing import _jaxprs
from optax_universal._tracing._keys import Static
from optax_universal._trees import _partial, _tree
from optax_universal._trees._tree import Tree

# Each guess at which integer leaves are data traces the function. This many cover six leaves.
_MOST_GUESSES = 64


def _has_dtype(x: Any, kind: Any) -> bool:
    return _jaxprs.is_array(x) and jax.dtypes.issubdtype(_dtype(x), kind)


def _dtype(x: Any) -> Any:
    return getattr(x, "dtype", type(x))


def _is_integer_vector(x: Any) -> bool:
    """Whether `x` is a list of Python integers, or of such lists, which is one array as a start."""
    if not (isinstance(x, list) and x):
        return False
    return all(type(item) is int or _is_integer_vector(item) for item in x)


def _is_float_vector(x: Any) -> bool:
    """Whether `x` is a list of Python numbers that are not all integers."""
    if not isinstance(x, list) or _is_integer_vector(x):
        return False
    items = jax.tree.leaves(x, is_leaf=lambda item: not isinstance(item, list))
    return bool(items) and all(type(item) in (int, float, complex) for item in items)


def _as_data(x: Any) -> Any:
    """`x` in a form that `_jaxprs.trace` leaves as it is: it may be a mask, a shape or a count."""
    return Static(x) if _jaxprs.is_array(x) else x


def with_frozen(point: Tree, frozen: Tree) -> Tree:
    """Merges the trainable leaves, in `point`, with the frozen ones."""
    if not jax.tree.leaves(frozen):
        return point
    frozen = jax.tree.map(lambda x: x.value if isinstance(x, Static) else x, frozen)
    return _partial.completed(point, frozen)


def frozen_beside(point: Tree, params: Tree) -> Tree:
    """The leaves of `params` where `point` has `None`, for `with_frozen`."""
    return jax.tree.map(
        lambda x, y: _as_data(y) if x is None else None, point, params, is_leaf=_partial.is_none
    )


def _guesses(integers: list[int]) -> Iterator[set[int]]:
    """Sets of `integers` that may be the data: all, none but a few, and all but a few."""
    everything = set(integers)
    yield everything
    for count in range(1, len(integers) // 2 + 1):
        for few in map(set, itertools.combinations(integers, count)):
            yield from (few, everything - few)


def split(params: Tree, fn: Callable[[Tree], Any] | None) -> tuple[Tree, Tree]:
    """The leaves to optimise, as floats, and the others, each with `None` in the other's places.

    Integers are optimised unless `fn` cannot take them as floats.
    """
    structure: Any
    leaves, structure = jax.tree.flatten(
        params, is_leaf=lambda x: _is_integer_vector(x) or _is_float_vector(x)
    )
    others = {
        i for i, x in enumerate(leaves) if not (isinstance(x, list) or _has_dtype(x, jnp.number))
    }
    integers = [
        i for i, x in enumerate(leaves) if _is_integer_vector(x) or _has_dtype(x, jnp.integer)
    ]

    def partition(data: set[int]) -> tuple[Tree, Tree]:
        data = data | others
        point = [None if i in data else _tree.as_floats(x) for i, x in enumerate(leaves)]
        frozen = [jax.tree.map(_as_data, x) if i in data else None for i, x in enumerate(leaves)]
        return structure.unflatten(point), structure.unflatten(frozen) if data else None

    def can_trace(data: set[int]) -> bool:
        assert fn is not None
        point, frozen = partition(data)
        try:
            jax.make_jaxpr(lambda x: _jaxprs.split(fn(with_frozen(x, frozen)))[0])(point)
        except Exception:  # noqa: BLE001
            # The user's own check of a dtype may raise any class. An error that has nothing to do
            # with the integers is raised again when the function is traced for the run.
            return False
        return True

    if fn is None or not integers or can_trace(set()):
        return partition(set())
    guesses = itertools.islice(_guesses(integers), _MOST_GUESSES)
    data = next(filter(can_trace, guesses), None)
    if data is None:
        # The fault is then not in the integers, and with floats in their place it could be hidden.
        has_floats = len(integers) + len(others) < len(leaves)
        return partition(set(integers) if has_floats else set())
    for i in sorted(data) if len(data) > 1 else ():
        if can_trace(data - {i}):
            data = data - {i}
    return partition(data)
