"""Some rows of a sparse matrix, multiplied at a cost that follows their own lengths."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._sparse._layout import Layout, along_rows, rows_or_zero
from optax_universal._trees._node import Node

# Rows are read in pieces of this many entries, so that few have to be located.
_WIDTH = 16
# One pass has room for this multiple of the entries in an average selection, so most need one.
_ROOM = 1.25


class Selection(Node):
    """The `rows` of a matrix, which may repeat."""

    static_fields = ("shape",)

    def __init__(self, whole: Layout, rows: jax.Array) -> None:
        self.whole, self.rows, self.shape = whole, rows, (len(rows), whole.shape[1])

    def _entries(self, rows: jax.Array, offsets: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The values and the columns at `offsets` within each of `rows`, padded past its end."""
        whole = self.whole
        places = whole.starts[rows][:, None] + offsets
        used = places < whole.starts[rows + 1][:, None]
        entries = whole.order[jnp.where(used, places, 0)]
        values = jnp.where(used, whole.data[entries], jnp.zeros((), whole.data.dtype))
        return values, jnp.where(used, whole.indices[entries, 1], whole.shape[1])

    def as_entries(self) -> tuple[jax.Array, jax.Array]:
        """The `data` and the `indices`, with each row padded to the length of the longest."""
        width = self.whole.longest_row
        values, columns = self._entries(self.rows, jnp.arange(width, dtype=jnp.int32)[None, :])
        owners = jnp.arange(len(self.rows), dtype=columns.dtype).repeat(width)
        return values.ravel(), jnp.stack([owners, columns.ravel()], axis=1)

    def times(self, x: jax.Array, transposed: bool) -> jax.Array:
        """The product of these rows or their transpose with `x`."""
        whole, rows = self.whole, self.rows
        counts = -((whole.starts[rows] - whole.starts[rows + 1]) // _WIDTH)
        ends = jnp.cumsum(counts, dtype=jnp.int32)
        room = int(len(rows) * (1 + _ROOM * len(whole.data) / whole.shape[0] / _WIDTH))

        def add_pass(number: Any, total: jax.Array) -> jax.Array:
            pieces = number * room + jnp.arange(room, dtype=jnp.int32)
            # Spare pieces lie past the end of the last row.
            owners = jnp.minimum(jnp.searchsorted(ends, pieces, side="right"), len(rows) - 1)
            firsts = _WIDTH * (pieces - (ends - counts)[owners])
            offsets = firsts[:, None] + jnp.arange(_WIDTH, dtype=jnp.int32)[None, :]
            values, columns = self._entries(rows[owners], offsets)
            if transposed:
                return total.at[columns].add(along_rows(values, x[owners][:, None]), mode="drop")
            return total.at[owners].add(along_rows(values, rows_or_zero(x, columns)).sum(1))

        nothing = jnp.zeros((self.shape[transposed], *x.shape[1:]), x.dtype)
        return jax.lax.fori_loop(0, -(-ends[-1] // room), add_pass, nothing)

    def plainly_times(self, x: jax.Array, transposed: bool) -> jax.Array:
        """The same, through the whole matrix."""
        if not transposed:
            return self.whole.plainly_times(x, False)[self.rows]
        spread = jax.ops.segment_sum(x, self.rows, self.whole.shape[0])
        return self.whole.plainly_times(spread, True)
