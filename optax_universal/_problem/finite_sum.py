"""A mini-batch function as a finite sum: on chosen rows, or on all of them, a chunk at a time."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._problem.function import Loss, TracedObjective
from optax_universal._problem.minibatch import Minibatch
from optax_universal._tracing import _jaxprs, _jit
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree

# A chunk is this many batches, which bounds the memory of a full pass and amortises its loop.
CHUNK_BATCHES = 4
# A mean over rows agrees with that of its halves to rounding, which in float32 is below this
# fraction. A sum, or a ratio of sums, differs by more.
_MEAN_TOLERANCE = 1e-4

NOT_A_MEAN = (
    "Variance reduction needs a `fun` that is a mean over the rows, plus terms that read no data, "
    "and on a chunk of rows this one differs from the mean of its halves. Use `mean` in place of "
    "`sum`, and divide weights by their mean over the whole table, not by their sum in the batch."
)


def checked_minibatch(fun: Any) -> Minibatch:
    """`fun`, which must know its rows."""
    if not isinstance(fun, Minibatch):
        raise TypeError(
            "Variance reduction evaluates one batch at two points, and all rows at one, so `fun` "
            f"must come straight from ou.minibatch(loss, batch_size), got {fun!r}. Put further "
            "terms inside `loss`, and the table in `args`."
        )
    return fun


class _OnRows(Node):
    """A mini-batch function that takes row indices in the place of its key."""

    static_fields = ("data_arguments",)

    def __init__(self, fun: Minibatch, data_arguments: int) -> None:
        self.fun, self.data_arguments = fun, data_arguments

    def __call__(self, *args: Any) -> Any:
        at = len(args) - self.data_arguments - 1
        return self.fun.on_rows(args[:at], args[at], args[at + 1 :])


class FiniteSum(Node):
    """A `TracedObjective` of a point and row indices, where `None` stands for all rows.

    Attributes:
      rows: the number of rows in the table.
      batch_size: the number in a batch.
      chunk: the number that a full pass holds at a time.
    """

    static_fields = ("rows", "batch_size", "chunk")

    def __init__(self, function: Loss, params: Tree, single_rows: bool = False) -> None:
        """Traces `function` for each number of rows that it gets: also one, if `single_rows`."""
        fun = checked_minibatch(function.fun)
        self.rows, self.batch_size = fun.rows(function.args), fun.batch_size
        self.chunk = min(CHUNK_BATCHES * self.batch_size, self.rows + self.rows % 2)
        sizes = {self.chunk, self.chunk // 2, self.rows % self.chunk, int(single_rows)} - {0}
        on_rows = function._replace(fun=_OnRows(fun, len(function.args)))
        with _jaxprs.highest_precision():
            self._by_size = {
                size: TracedObjective(on_rows, params, jnp.zeros(size, jnp.int32)) for size in sizes
            }

    def __call__(self, point: Tree, rows: jax.Array | None) -> Any:
        if rows is None:
            return self._mean(lambda rows: self(point, rows))
        return self._by_size[len(rows)](point, rows)

    def value_and_grad(self, point: Tree, rows: jax.Array | None) -> tuple[jax.Array, Tree]:
        """The value and JAX's gradient."""
        if rows is None:
            return self._mean(lambda rows: self.value_and_grad(point, rows))
        return self._by_size[len(rows)].value_and_grad(point, rows)

    def _mean(self, on_rows: Callable[[jax.Array], Tree]) -> Tree:
        chunks, remainder = divmod(self.rows, self.chunk)

        def share(first: Any, size: int) -> Tree:
            result = on_rows(first + jnp.arange(size, dtype=jnp.int32))
            return _tree.scale(size / self.rows, _tree.working(result))

        def add_chunk(total: _reduce.CompensatedSum, first: jax.Array) -> Any:
            return total.plus(share(first, self.chunk)), None

        if remainder:
            last = share(self.rows - remainder, remainder)
        else:
            last = jax.tree.map(jnp.zeros_like, jax.eval_shape(lambda: share(0, self.chunk)))
        firsts = self.chunk * jnp.arange(chunks, dtype=jnp.int32)
        return jax.lax.scan(add_chunk, _reduce.CompensatedSum.of(last), firsts)[0].total

    def is_mean(self, point: Tree) -> jax.Array:
        """Whether the function at `point`, on rows from all over the table, is a mean over them."""
        rows = jnp.asarray(np.linspace(0, self.rows - 1, self.chunk).astype(np.int32))
        tolerance = max(_MEAN_TOLERANCE, 8 * _tree.coarsest_eps(point))

        def differs(factor: jax.Array) -> jax.Array:
            x = _tree.scale(factor, point)
            halves = _tree.working(jax.lax.map(lambda half: self(x, half), rows.reshape(2, -1)))
            mean = jax.tree.map(lambda pair: pair.mean(0), halves)
            error = _reduce.norm(_tree.sub(mean, _tree.working(self(x, rows))))
            return error > tolerance * _reduce.norm(halves)

        # At an exact fit all the results are rounding errors, so a point nearby must differ too.
        return ~jnp.all(jax.lax.map(differs, _tree.scalar([1, 0.99], point)))

    def check_mean(self, point: Tree) -> None:
        """Raises unless `is_mean`."""
        if not _jit.jit(FiniteSum.is_mean)(self, point):
            raise ValueError(NOT_A_MEAN)
