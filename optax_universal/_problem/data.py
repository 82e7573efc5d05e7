"""Conversion of the user's data to device arrays and sparse matrices that `jit` accepts."""

from typing import Any

import jax
import numpy as np

from optax_universal._problem.batches import is_sparse
from optax_universal._sparse import _matrix
from optax_universal._tracing import _jaxprs
from optax_universal._trees import _checks
from optax_universal._trees._tree import Tree


def from_arrays(tree: Tree) -> Tree:
    """`tree` with data frames and the like as NumPy arrays."""

    def convert(x: Any) -> Any:
        foreign = hasattr(x, "__array__") and not (_jaxprs.is_array(x) or isinstance(x, type))
        return np.asarray(x) if foreign else x

    return jax.tree.map(convert, tree)


def _check_integers(args: tuple[Any, ...]) -> None:
    for path, x in jax.tree.leaves_with_path(args, is_leaf=is_sparse):
        entries = x.tocoo().data if _matrix.is_scipy(x) else x
        _checks.integers_fit(f"args{jax.tree_util.keystr(path)}", entries)


def converted(args: Any) -> tuple[Any, ...]:
    """`args` as a tuple, with its sparse matrices converted for fast products."""
    _check_integers(args := _checks.data(args))
    return jax.tree.map(_matrix.converted, args, is_leaf=is_sparse)


def on_device(args: Any) -> tuple[Any, ...]:
    """`args` with its arrays on the device, once, however many traced functions hold them."""
    _check_integers(args := from_arrays(converted(args)))
    return jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, args)
