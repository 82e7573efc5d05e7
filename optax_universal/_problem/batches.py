"""Row gathers for mini-batches, from dense, sharded and sparse arrays."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental import sparse

from optax_universal._sparse._matrix import QuickCompressed, QuickMatrix
from optax_universal._trees import _checks
from optax_universal._trees._node import Node


def is_sparse(x: Any) -> bool:
    """Whether `x` is one of JAX's sparse arrays, which are pytrees of several buffers."""
    return isinstance(x, sparse.JAXSparse)


class RowIndex(Node):
    """CSR row pointers for a BCOO array that is not a `QuickMatrix`.

    JAX's own indexing compares every stored entry with every wanted row. With this, a
    batch costs its size times the length of the longest row.
    """

    static_fields = ("width",)

    def __init__(self, matrix: sparse.BCOO) -> None:
        row_ids = np.asarray(matrix.indices)[:, 0]
        self.order = np.argsort(row_ids, kind="stable")
        self.starts = np.searchsorted(row_ids[self.order], np.arange(matrix.shape[0] + 1))
        # A power of two, so that similar data shares the compiled executable.
        self.width = 1 << max(int(np.diff(self.starts).max()) - 1, 0).bit_length()

    def take(self, matrix: sparse.BCOO, rows: jax.Array) -> sparse.BCOO:
        """The `rows` of `matrix`, each padded with zeros to the same number of entries."""
        starts = jnp.asarray(self.starts)
        positions = starts[rows][:, None] + jnp.arange(self.width)[None, :]
        used = (positions < starts[rows + 1][:, None]).ravel()
        entries = jnp.asarray(self.order)[jnp.where(used, positions.ravel(), 0)]
        row_ids = jnp.arange(len(rows), dtype=matrix.indices.dtype).repeat(self.width)
        indices = matrix.indices[entries].at[:, 0].set(row_ids)
        data = jnp.where(used, matrix.data[entries], jnp.zeros((), matrix.dtype))
        return sparse.BCOO((data, indices), shape=(len(rows), *matrix.shape[1:]))


def row_index(x: Any) -> RowIndex | None:
    """An index for `x`, if it needs one and its sparsity pattern is concrete."""
    plain = type(x) is sparse.BCOO and x.n_batch == x.n_dense == 0 and x.ndim and x.nse
    return RowIndex(x) if plain and _checks.is_concrete(x.indices) else None


def take(x: Any, rows: jax.Array, index: RowIndex | None = None) -> Any:
    """`x[rows]`, of the same kind as `x`. A scalar passes through."""
    if isinstance(x, QuickMatrix | QuickCompressed):
        return (x if isinstance(x, QuickMatrix) else x.quick).rows(rows)
    if index is not None:
        return index.take(x, rows)
    if isinstance(x, sparse.BCOO) and x.n_batch and len(x.data) == len(x.indices) == x.shape[0]:
        parts = take(x.data, rows), take(x.indices, rows)
        return sparse.BCOO(parts, shape=(len(rows), *x.shape[1:]))
    if isinstance(x, sparse.BCOO):
        return x[rows]
    if is_sparse(x):
        raise TypeError(f"`args` holds a {type(x).__name__}: convert it to BCOO for mini-batches.")
    if not np.ndim(x):
        return x
    sharding = jax.typeof(x).sharding
    if sharding.spec[0] is None:
        return jnp.asarray(x)[rows]
    spec = jax.sharding.PartitionSpec(None, *sharding.spec[1:])
    return x.at[rows].get(out_sharding=jax.sharding.NamedSharding(sharding.mesh, spec))
