"""A sparse storage format: ELLPACK with long rows split, for a matrix and for its transpose."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees._node import Node
from optax_universal._xla import _memory

# The ELLPACK widths to choose from. A greater one costs more padding, and fewer scatters.
_WIDTHS = 1, 2, 4, 8, 16
# Adding a piece's sum to its row takes about as long as this many of its entries.
_PIECE_COST = 4
# A count of pieces keeps this many leading bits, so that similar data shares an executable.
_SIGNIFICANT_BITS = 5


def _bucketed_count(count: int) -> int:
    granularity = 1 << max(count.bit_length() - _SIGNIFICANT_BITS, 0)
    return -(-count // granularity) * granularity


def scale_rows(factors: jax.Array | np.ndarray, x: jax.Array) -> jax.Array:
    """`x` times `factors`, which have its leading axes."""
    return jnp.expand_dims(factors.astype(x.dtype), range(factors.ndim, x.ndim)) * x


def _padded(x: jax.Array) -> jax.Array:
    return jnp.concatenate([x, jnp.zeros((1, *x.shape[1:]), x.dtype)])


def _gather_rows(x: jax.Array, indices: jax.Array) -> jax.Array:
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_or_zero(x: jax.Array, indices: jax.Array) -> jax.Array:
    """`x[indices]`, where the index `len(x)` stands for padding."""
    return _gather_rows(_padded(x), indices)


def _piece_products(values: jax.Array, columns: jax.Array, x: jax.Array) -> jax.Array:
    """The product of each piece with `x`. Adding term by term needs no buffer for the terms."""
    terms = (
        scale_rows(values[:, j], _gather_rows(x, columns[:, j])) for j in range(values.shape[1])
    )
    return functools.reduce(jnp.add, terms)


class Pieces(Node):
    """ELLPACK storage with split rows: each row is cut into zero-padded *pieces* of one width.

    A product is then a gather, a dense sum and a short sorted scatter. Memory is linear in the
    entries however long a row is.

    Attributes:
      values: the entries, with a row for each piece.
      columns: their column indices.
      owners: the row index of each piece, which is its segment in the sum.
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, ...]
    ) -> None:
        """Takes the entries sorted by row."""
        lengths = np.bincount(rows, minlength=shape[0])
        width = min(_WIDTHS, key=lambda w: np.sum(-(-lengths // w)) * (w + _PIECE_COST))
        counts = -(-lengths // width)
        total = _bucketed_count(int(counts.sum()))
        shifts = width * (np.cumsum(counts) - counts) - (np.cumsum(lengths) - lengths)
        positions = np.arange(len(rows)) + shifts[rows]

        def padded(entries: np.ndarray, filler: int) -> np.ndarray:
            result = np.full(total * width, filler, entries.dtype)
            result[positions] = entries
            return result.reshape(total, width)

        self.values = padded(values, 0)
        self.columns = padded(columns.astype(np.int32), shape[1])
        owners = np.arange(shape[0] + 1, dtype=np.int32)
        self.owners = owners.repeat(np.append(counts, total - counts.sum()))

    def times(self, x: jax.Array, rows: int) -> jax.Array:
        """The product with `x`, which has as many `rows` as the matrix."""
        # Or whatever made `x` would be computed again for each entry that reads it.
        sums = _memory.apart(_piece_products, self.values, self.columns, _padded(x))
        return jax.ops.segment_sum(sums, self.owners, rows, indices_are_sorted=True)


class Layout(Node):
    """A matrix in coordinate (COO) format, and as `Pieces` of itself and of its transpose.

    Attributes:
      data: the values, in any order. Derivatives with respect to the matrix go to these.
      indices: the row and the column of each. As in BCOO, those out of range are padding.
      order: the positions in `data` of the entries, in row-major order.
      starts: the CSR row pointers: where each row starts in `order`.
      longest_row: a power of two that no row's length exceeds.
    """

    static_fields = ("shape", "longest_row")

    def __init__(self, data: np.ndarray, indices: np.ndarray, shape: tuple[int, ...]) -> None:
        rows, columns = indices.T
        used = np.flatnonzero((rows < shape[0]) & (columns < shape[1]))
        by_row, by_column = (
            used[np.argsort(keys[used], kind="stable")] for keys in (rows, columns)
        )
        self.data, self.indices, self.shape = data, indices, shape
        self.by_rows = Pieces(rows[by_row], columns[by_row], data[by_row], shape)
        self.by_columns = Pieces(columns[by_column], rows[by_column], data[by_column], shape[::-1])
        self.order = np.pad(by_row, (0, len(data) - len(by_row))).astype(np.int32)
        self.starts = np.searchsorted(rows[by_row], np.arange(shape[0] + 1)).astype(np.int32)
        self.longest_row = 1 << (int(np.diff(self.starts).max(initial=1)) - 1).bit_length()

    def astype(self, dtype: Any) -> Self:
        """The same matrix with entries of another dtype."""
        pieces = {"by_rows": self.by_rows, "by_columns": self.by_columns}
        cast = {name: x._replace(values=x.values.astype(dtype)) for name, x in pieces.items()}
        return self._replace(data=self.data.astype(dtype), **cast)

    def times(self, x: jax.Array, transposed: bool) -> jax.Array:
        """The product of the matrix or its transpose with `x`."""
        return (self.by_columns if transposed else self.by_rows).times(x, self.shape[transposed])

    def reference_times(self, x: jax.Array, transposed: bool) -> jax.Array:
        """The same product from the COO entries, and so differentiable in `data`."""
        rows, columns = self.indices.T[::-1] if transposed else self.indices.T
        terms = scale_rows(self.data, rows_or_zero(x, jnp.minimum(columns, len(x))))
        return jax.ops.segment_sum(terms, rows, self.shape[transposed])
