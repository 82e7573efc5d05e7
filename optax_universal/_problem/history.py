"""The convergence history: a tree of columns, each with a row for every recorded iterate."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees._tree import Tree

Record = Callable[[Tree], Any] | None


def row(steps: jax.Array, value: jax.Array, point: Tree, record: Record) -> dict[str, Any]:
    """The row of the history for `point`."""
    return {"step": steps, "value": value} | (record(point) if record else {})


def blank(first: dict[str, Any], length: int) -> dict[str, Any]:
    """Preallocated columns. Copies of the `first` row have the sharding that rows need."""
    return jax.tree.map(lambda x: jax.lax.broadcast(x, (length,)), first)


def written_if(
    due: jax.Array, columns: dict[str, Any], index: jax.Array, new: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """The `columns`, with the row `new()` at `index` if that is `due`, which is not batched."""

    def write(columns: Tree) -> Tree:
        put = functools.partial(jax.lax.dynamic_update_index_in_dim, index=index, axis=0)
        return jax.tree.map(put, columns, new())

    return jax.lax.cond(due, write, lambda columns: columns, columns)


def padded(columns: dict[str, Any], written: jax.Array, last: dict[str, Any]) -> dict[str, Any]:
    """The `columns`, with the `last` row repeated after the first `written` rows."""

    def pad(column: jax.Array, entry: jax.Array) -> jax.Array:
        kept = jnp.arange(len(column), dtype=jnp.int32) < written
        return jnp.where(jnp.expand_dims(kept, range(1, column.ndim)), column, entry[None])

    return jax.tree.map(pad, columns, last)
