"""`jax.jit` for arguments that mix arrays with functions and other Python values."""

import dis
import functools
import types
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import numpy as np

from optax_universal._compiler import Tree

Result = TypeVar("Result")


class Static:
    """A part of a compilation's key: compared by value if hashable, else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            self._key = (type(value), hash(value), value)
        except TypeError:
            self._key = (type(value), id(value), None)

    def __hash__(self) -> int:
        return self._key[1]

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Static):
            return False
        return self.value is other.value or (self._key == other._key) is True


def is_array(x: Any) -> bool:
    """Whether `x` is data that a compiled program takes as an input."""
    numeric = jax.Array | np.ndarray | np.number | int | float | complex
    return isinstance(x, numeric) and not isinstance(x, bool)


def _holds_tracer(value: Any) -> bool:
    if isinstance(value, Static):
        return _holds_tracer(value.value)
    if isinstance(value, tuple):
        return any(map(_holds_tracer, value))
    return isinstance(value, jax.core.Tracer)


def jit(fn: Callable[..., Result]) -> Callable[..., Result]:
    """Compiles `fn`, tracing the leaves that are arrays or numbers and no others.

    A program keeps the user's functions alive, and with them their data. So only the
    latest are remembered, and none whose functions hold a tracer.
    """

    def build(others: tuple[Static | None, ...], structure: Any) -> Callable[..., Result]:
        def flat(arrays: list[Any]) -> Result:
            leaves = (a if o is None else o.value for a, o in zip(arrays, others, strict=True))
            return fn(*structure.unflatten(leaves))

        flat.__name__ = fn.__name__
        return jax.jit(flat)

    remembered = functools.lru_cache(maxsize=128)(build)

    @functools.wraps(fn)
    def call(*args: Any) -> Result:
        leaves, structure = jax.tree.flatten(args)
        others = tuple(None if is_array(x) else Static(x) for x in leaves)
        arrays = [x if o is None else None for x, o in zip(leaves, others, strict=True)]
        return (build if _holds_tracer(others) else remembered)(others, structure)(arrays)

    return call


@functools.lru_cache(maxsize=1024)
def _outer_names(code: types.CodeType) -> tuple[frozenset[str], frozenset[str]]:
    """The global names that `code` reads, and the outer names that it assigns."""
    operations = [(op.opname, op.argval) for op in dis.get_instructions(code)]
    read = {name for op, name in operations if op == "LOAD_GLOBAL"}
    assigned = {name for op, name in operations if op in ("STORE_GLOBAL", "STORE_DEREF")}
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            more_read, more_assigned = _outer_names(inner)
            read, assigned = read | more_read, assigned | more_assigned
    return frozenset(read), frozenset(assigned)


def _captured_values(fn: types.FunctionType) -> Iterator[Any]:
    read, assigned = _outer_names(fn.__code__)
    yield from (fn.__globals__.get(name) for name in sorted(read - assigned))
    for name, cell in zip(fn.__code__.co_freevars, fn.__closure__ or (), strict=True):
        if name not in assigned and cell != types.CellType():
            yield cell.cell_contents


def captured(tree: Tree) -> Static:
    """The global and enclosed variables that the functions in `tree` read now.

    Tracing freezes them into the program. With this in the compilation's key, a loss
    that reads a variable is traced again after the variable is rebound, as happens in
    every notebook. Calls are followed within the function's own module.
    """
    found: list[Static] = []
    seen: set[int] = set()

    def visit(node: Any, module: str | None) -> None:
        if isinstance(node, functools.partial):
            visit(node.func, module)
            visit_tree((node.args, node.keywords))
        elif isinstance(node, types.MethodType):
            visit(node.__func__, module)
        elif isinstance(node, types.FunctionType) and module in (None, node.__module__):
            values = [] if id(node) in seen else list(_captured_values(node))
            seen.add(id(node))
            for value in values:
                found.append(Static(value))
                visit(value, node.__module__)

    def visit_tree(nodes: Tree) -> None:
        for leaf in jax.tree.leaves(nodes, is_leaf=lambda x: isinstance(x, functools.partial)):
            visit(leaf, None)

    visit_tree(tree)
    return Static(tuple(found))
