"""The history and the progress bar of `solve`, whose lanes each count their own steps."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._compiler import _lanes
from optax_universal._trees._tree import Tree
from optax_universal.drivers import history
from optax_universal.drivers.progress import Bar

# The steps between two calls to the host for the bar.
_BAR_EVERY = 10


class Log(NamedTuple):
    """The rows so far, and the number of steps that any lane has taken."""

    rows: dict[str, Any]
    ticks: jax.Array


class Recorder:
    """Writes a row after `every` so many steps, up to `rows` of them."""

    def __init__(self, record: history.Record, rows: int, every: int, progress: bool) -> None:
        self.rows, self.every, self.record = rows, every, record
        self.bar = Bar(None, "step") if progress else None

    def empty(self, steps: jax.Array, value: jax.Array, point: Tree) -> Log:
        """A log for runs like this one."""
        row = history.row(steps, value, point, self.record) if self.rows else {}
        return Log(history.blank(row, self.rows), jnp.int32(0))

    def noted(
        self,
        log: Log,
        live: jax.Array,
        steps: jax.Array,
        value: jax.Array,
        point: Callable[[], Tree],
    ) -> Log:
        """The log after a step that the `live` lanes took."""
        rows, ticks = log.rows, log.ticks + 1
        if (bar := self.bar) is not None:
            jax.lax.cond(ticks % _BAR_EVERY == 0, lambda: bar.advance(_BAR_EVERY), lambda: None)
        if not self.rows:
            return Log(rows, ticks)
        due, index = live & (steps % self.every == 0), steps // self.every - 1

        def put(column: jax.Array, entry: jax.Array) -> jax.Array:
            kept = jax.lax.dynamic_index_in_dim(column, index, keepdims=False)
            return jax.lax.dynamic_update_index_in_dim(
                column, jnp.where(due, entry, kept), index, 0
            )

        def write(rows: Tree) -> Tree:
            return jax.tree.map(put, rows, history.row(steps, value, point(), self.record))

        return Log(jax.lax.cond(_lanes.in_any_lane(due), write, lambda rows: rows, rows), ticks)

    def history(self, log: Log, steps: jax.Array, value: jax.Array, point: Tree) -> dict[str, Any]:
        """The rows of a run that has ended as given, and which those after its end repeat."""
        if self.bar is not None:
            self.bar.advance(log.ticks % _BAR_EVERY, finished=True)
        if not self.rows:
            return {}
        last = history.row(steps, value, point, self.record)
        return history.padded(log.rows, steps // self.every, last)
