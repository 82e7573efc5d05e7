"""Mini-batch sampling, uniform with replacement: a finite sum as a stochastic oracle."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._problem.batches import RowIndex, is_sparse, row_index, take
from optax_universal._sparse import _matrix
from optax_universal._trees import _checks
from optax_universal._trees._node import Node, function_node
from optax_universal._trees._tree import Tree


class Minibatch(Node):
    """A loss on random rows, which drivers can also evaluate on all of them."""

    static_fields = ("batch_size",)

    def __init__(self, loss: Callable[..., Any], batch_size: int) -> None:
        self.loss = function_node("loss", loss)
        self.batch_size = _checks.count("batch_size", batch_size, 1)
        self._indices: list[RowIndex | None] = []

    def rows(self, data: Tree) -> int:
        """The common length of the arrays in `data`."""
        shapes = [np.shape(x) for x in jax.tree.leaves(data, is_leaf=is_sparse)]
        lengths = {shape[0] for shape in shapes if shape}
        if len(lengths) != 1 or 0 in lengths:
            raise ValueError(
                "The arrays in `args` must have one nonzero length along their first axis to be "
                f"cut into mini-batches, got shapes {shapes}. Bind others to the loss with "
                "jax.tree_util.Partial."
            )
        return lengths.pop()

    def __call__(self, *args: Any) -> Any:
        """`loss(*point, *batch)`, for the arguments `(*point, key, *data)`."""
        at = next((i for i, x in enumerate(args) if i and is_key(x)), None)
        if at is None:
            raise TypeError("A mini-batch loss needs a `key`: call it as fun(params, key, *data).")
        data = jax.tree.map(_from_scipy, args[at + 1 :], is_leaf=is_sparse)
        rows = jax.random.randint(args[at], (self.batch_size,), 0, self.rows(data), jnp.int32)
        return self.on_rows(args[:at], rows, data)

    def on_rows(self, point: tuple[Any, ...], rows: jax.Array, data: tuple[Any, ...]) -> Any:
        """`loss(*point, *batch)`, for the batch of these `rows`."""
        leaves, structure = jax.tree.flatten(data, is_leaf=is_sparse)
        pairs = zip(leaves, self._indices or [None] * len(leaves), strict=True)
        return self.loss(
            *point, *jax.tree.unflatten(structure, [take(x, rows, i) for x, i in pairs])
        )

    def for_data(self, data: Tree) -> Self:
        """This function, with row pointers for the sparse matrices in `data`, and only those."""
        self.rows(data)
        return self._replace(
            _indices=list(map(row_index, jax.tree.leaves(data, is_leaf=is_sparse)))
        )


def _from_scipy(x: Any) -> Any:
    return _matrix.converted(x) if _matrix.is_scipy(x) else x


def is_key(x: Any) -> bool:
    """Whether `x` is one random key, typed or raw."""
    if not isinstance(x, jax.Array | np.ndarray):
        return False
    if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key):
        return x.ndim == 0
    return x.dtype == np.uint32 and x.shape in ((2,), (4,))
