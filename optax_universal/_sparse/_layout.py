"""The entries of a sparse matrix, arranged for products with it and with its transpose."""

import functools
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees._node import Node
from optax_universal._xla import _memory

# The lengths of piece to choose from. A longer one costs more padding, and fewer scatters.
_WIDTHS = 1, 2, 4, 8, 16
# Adding a piece's sum to its row takes about as long as this many of its entries.
_PIECE_COST = 4
# A count of pieces keeps this many leading bits, so that similar data shares a compiled program.
_SIGNIFICANT_BITS = 5


def _rounded_up(count: int) -> int:
    grain = 1 << max(count.bit_length() - _SIGNIFICANT_BITS, 0)
    return -(-count // grain) * grain


def along_rows(factors: jax.Array | np.ndarray, x: jax.Array) -> jax.Array:
    """`x` times `factors`, which have its leading axes."""
    return jnp.expand_dims(factors.astype(x.dtype), range(factors.ndim, x.ndim)) * x


def _padded(x: jax.Array) -> jax.Array:
    return jnp.concatenate([x, jnp.zeros((1, *x.shape[1:]), x.dtype)])


def _rows(x: jax.Array, indices: jax.Array) -> jax.Array:
    return x.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def rows_or_zero(x: jax.Array, indices: jax.Array) -> jax.Array:
    """`x[indices]`, where the index `len(x)` stands for padding."""
    return _rows(_padded(x), indices)


def _sums(values: jax.Array, columns: jax.Array, x: jax.Array) -> jax.Array:
    """The product of each piece with `x`. Adding term by term needs no buffer for the terms."""
    terms = (along_rows(values[:, j], _rows(x, columns[:, j])) for j in range(values.shape[1]))
    return functools.reduce(jnp.add, terms)


class Pieces(Node):
    """A matrix as its rows cut into padded pieces of one length.

    A product is then a gather, a dense sum and a short sorted scatter. Memory is linear in the
    entries however long a row is.
    """

    def __init__(
        self, rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, ...]
    ) -> None:
        """Takes the entries sorted by row."""
        lengths = np.bincount(rows, minlength=shape[0])
        width = min(_WIDTHS, key=lambda w: np.sum(-(-lengths // w)) * (w + _PIECE_COST))
        counts = -(-lengths // width)
        total = _rounded_up(int(counts.sum()))
        shifts = width * (np.cumsum(counts) - counts) - (np.cumsum(lengths) - lengths)
        places = np.arange(len(rows)) + shifts[rows]

        def padded(entries: np.ndarray, filler: int) -> np.ndarray:
            result = np.full(total * width, filler, entries.dtype)
            result[places] = entries
            return result.reshape(total, width)

        self.values = padded(values, 0)
        self.columns = padded(columns.astype(np.int32), shape[1])
        owners = np.arange(shape[0] + 1, dtype=np.int32)
        self.owners = owners.repeat(np.append(counts, total - counts.sum()))

    def times(self, x: jax.Array, rows: int) -> jax.Array:
        """The product with `x`, which has as many `rows` as the matrix."""
        # Or whatever made `x` would be computed again for each entry that reads it.
        sums = _memory.apart(_sums, self.values, self.columns, _padded(x))
        return jax.ops.segment_sum(sums, self.owners, rows, indices_are_sorted=True)


class Layout(Node):
    """A matrix as a list of entries, and as `Pieces` of itself and of its transpose.

    Attributes:
      data: the values, in any order. Derivatives with respect to the matrix go to these.
      indices: the row and the column of each. As in BCOO, those out of range are padding.
      order: the places in `data` of the entries, row after row.
      starts: where each row starts in `order`.
      longest_row: a power of two that no row's length exceeds.
    """

    static_fields = ("shape", "longest_row")

    def __init__(self, data: np.ndarray, indices: np.ndarray, shape: tuple[int, ...]) -> None:
        rows, columns = indices.T
        used = np.flatnonzero((rows < shape[0]) & (columns < shape[1]))
        down, across = (used[np.argsort(keys[used], kind="stable")] for keys in (rows, columns))
        self.data, self.indices, self.shape = data, indices, shape
        self.by_rows = Pieces(rows[down], columns[down], data[down], shape)
        self.by_columns = Pieces(columns[across], rows[across], data[across], shape[::-1])
        self.order = np.pad(down, (0, len(data) - len(down))).astype(np.int32)
        self.starts = np.searchsorted(rows[down], np.arange(shape[0] + 1)).astype(np.int32)
        self.longest_row = 1 << (int(np.diff(self.starts).max(initial=1)) - 1).bit_length()

    def astype(self, dtype: Any) -> Self:
        """The same matrix with entries of another dtype."""
        pieces = {"by_rows": self.by_rows, "by_columns": self.by_columns}
        cast = {name: x._replace(values=x.values.astype(dtype)) for name, x in pieces.items()}
        return self._replace(data=self.data.astype(dtype), **cast)

    def times(self, x: jax.Array, transposed: bool) -> jax.Array:
        """The product of the matrix or its transpose with `x`."""
        return (self.by_columns if transposed else self.by_rows).times(x, self.shape[transposed])

    def plainly_times(self, x: jax.Array, transposed: bool) -> jax.Array:
        """The same, from `data`."""
        rows, columns = self.indices.T[::-1] if transposed else self.indices.T
        terms = along_rows(self.data, rows_or_zero(x, jnp.minimum(columns, len(x))))
        return jax.ops.segment_sum(terms, rows, self.shape[transposed])
