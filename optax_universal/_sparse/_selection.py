"""Products with a row submatrix of a sparse matrix, at a cost proportional to its nonzeros."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._sparse._layout import Layout, rows_or_zero, scale_rows
from optax_universal._trees._node import Node

# Rows are read in pieces of this many entries, so that few have to be located.
_WIDTH = 16
# One pass has capacity for this multiple of the entries in an average selection, so most need one.
_HEADROOM = 1.25


class Selection(Node):
    """The `rows` of a matrix, which may repeat."""

    static_fields = ("shape",)

    def __init__(self, whole: Layout, rows: jax.Array) -> None:
        self.whole, self.rows, self.shape = whole, rows, (len(rows), whole.shape[1])

    def _entries(self, rows: jax.Array, offsets: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The values and the columns at `offsets` within each of `rows`, padded past its end."""
        whole = self.whole
        positions = whole.starts[rows][:, None] + offsets
        used = positions < whole.starts[rows + 1][:, None]
        entries = whole.order[jnp.where(used, positions, 0)]
        values = jnp.where(used, whole.data[entries], jnp.zeros((), whole.data.dtype))
        return values, jnp.where(used, whole.indices[entries, 1], whole.shape[1])

    def as_entries(self) -> tuple[jax.Array, jax.Array]:
        """The `data` and the `indices`, with each row padded to the length of the longest."""
        width = self.whole.longest_row
        values, columns = self._entries(self.rows, jnp.arange(width, dtype=jnp.int32)[None, :])
        row_ids = jnp.arange(len(self.rows), dtype=columns.dtype).repeat(width)
        return values.ravel(), jnp.stack([row_ids, columns.ravel()], axis=1)

    def times(self, x: jax.Array, transposed: bool) -> jax.Array:
        """The product of these rows or their transpose with `x`."""
        whole, rows = self.whole, self.rows
        counts = -((whole.starts[rows] - whole.starts[rows + 1]) // _WIDTH)
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        capacity = int(len(rows) * (1 + _HEADROOM * len(whole.data) / whole.shape[0] / _WIDTH))

        def add_pass(number: Any, total: jax.Array) -> jax.Array:
            pieces = number * capacity + jnp.arange(capacity, dtype=jnp.int32)
            # Spare pieces lie past the end of the last row.
            row_ids = jnp.minimum(jnp.searchsorted(ends, pieces, side="right"), len(rows) - 1)
            firsts = _WIDTH * (pieces - (ends - counts)[row_ids])
            offsets = firsts[:, None] + jnp.arange(_WIDTH, dtype=jnp.int32)[None, :]
            values, columns = self._entries(rows[row_ids], offsets)
            if transposed:
                return total.at[columns].add(scale_rows(values, x[row_ids][:, None]), mode="drop")
            return total.at[row_ids].add(scale_rows(values, rows_or_zero(x, columns)).sum(1))

        zeros = jnp.zeros((self.shape[transposed], *x.shape[1:]), x.dtype)
        return jax.lax.fori_loop(0, -(-ends[-1] // capacity), add_pass, zeros)

    def reference_times(self, x: jax.Array, transposed: bool) -> jax.Array:
        """The same product through the whole matrix, and so differentiable in its `data`."""
        if not transposed:
            return self.whole.reference_times(x, False)[self.rows]
        scattered = jax.ops.segment_sum(x, self.rows, self.whole.shape[0])
        return self.whole.reference_times(scattered, True)
