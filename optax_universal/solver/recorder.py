"""The history of a run, in which each batch element counts its own steps."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._problem import history
from optax_universal._trees import _checks
from optax_universal._trees._node import Node
from optax_universal.solver.answer import Answer

Columns = dict[str, Any]

# The rows of a history whose `record_every` is not given.
_ROWS = 1000


class Recorder(Node):
    """Writes a row after `every` so many steps, up to `rows` of them."""

    static_fields = ("rows", "every")

    def __init__(
        self, record: Callable[[Any], Any] | None, max_steps: int, record_every: int | None
    ) -> None:
        most = _checks.count("max_steps", max_steps, 1)
        every = -(-most // _ROWS) if record_every is None else record_every
        self.every = _checks.count("record_every", every, 1)
        self.rows, self.record = -(-most // self.every), record

    def _row(self, answer: Answer) -> Columns:
        row = history.row(answer.steps, answer.value, answer.params, self.record)
        return row if answer.multipliers is None else {"violation": answer.violation} | row

    def blank(self, answer: Answer) -> Columns:
        """The columns for a run with answers like this one."""
        return history.blank(self._row(answer), self.rows)

    def written(self, columns: Columns, answer: Answer, due: Any = True) -> Columns:
        """The columns with a row for `answer`, if that is `due`."""
        index = answer.steps // self.every - 1

        def put(column: jax.Array, entry: jax.Array) -> jax.Array:
            kept = jax.lax.dynamic_index_in_dim(column, index, keepdims=False)
            return jax.lax.dynamic_update_index_in_dim(
                column, jnp.where(due, entry, kept), index, 0
            )

        return jax.tree.map(put, columns, self._row(answer))

    def finished(self, columns: Columns, answer: Answer) -> Columns:
        """The history of a run that has ended with `answer`, which the rows from then on repeat."""
        return history.padded(columns, (answer.steps - 1) // self.every, self._row(answer))
