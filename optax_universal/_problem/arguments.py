"""Validation and conversion of the arguments that the drivers and the solver share."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._problem import data, leaves
from optax_universal._problem.leaves import with_frozen
from optax_universal._problem.minibatch import Minibatch, is_key
from optax_universal._tracing import _jaxprs
from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree


def split_params(params: Tree, fn: Callable[[Tree], Any] | None = None) -> tuple[Tree, Tree]:
    """The leaves of `params` that are optimised, as floats, and the others for `with_frozen`.

    Booleans are not optimised, nor integers that `fn(params)` cannot take as floats.
    """
    point, frozen = leaves.split(data.from_arrays(params), fn)
    if not _tree.size(point):
        raise ValueError(
            f"`params` holds no numbers to optimise, got {params!r}. Pass an array of floats or a "
            "tree of them: booleans are data, as are integers that cannot be taken as floats."
        )
    return point, frozen


def checked_data(fun: Any, args: Any, key: Any) -> tuple[Any, ...]:
    """`args` on the device, after checking that `fun` and `key` are compatible."""
    if not callable(fun):
        raise TypeError(f"The first argument must be a function, got {fun!r}.")
    if not (key is None or is_key(key)):
        raise TypeError(
            f"`key` must be one key, such as jax.random.key(0), got {key!r}. "
            "Use `jax.vmap` or `ou.sweep` for several."
        )
    if key is None and isinstance(fun, Minibatch):
        raise ValueError("A mini-batch loss needs a `key`: pass key=jax.random.key(0).")
    return data.on_device(args)


def _record(
    record: Callable[[Tree], Any], frozen: Tree, reserved: frozenset[str], point: Tree
) -> dict[str, Any]:
    """The user's entries in a row of the history."""
    entries = record(with_frozen(point, frozen))
    entries = entries if isinstance(entries, dict) else {"record": entries}
    if clash := entries.keys() & reserved:
        raise ValueError(f"`record` returns {sorted(clash)}, which the history has: rename it.")
    return jax.tree.map(jnp.asarray, entries)


def traced_record(
    record: Any, frozen: Tree, params: Tree, has_constraints: bool = False
) -> Callable[[Tree], Any] | None:
    """`record`, traced to a jaxpr for points like `params`."""
    if record is None:
        return None
    if not callable(record):
        raise TypeError(f"`record` must be a function of the answer, got {record!r}.")
    reserved = frozenset(("step", "value", *(["violation"] if has_constraints else [])))
    entries = jax.tree_util.Partial(_record, record, frozen, reserved)
    return _jaxprs.trace(entries, params, differentiated=False)
