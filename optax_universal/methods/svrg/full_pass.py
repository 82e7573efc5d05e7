"""A full gradient from each row's own, which also scores the rows and starts the Hessian."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.svrg import importance
from optax_universal.methods.svrg.preconditioned import PreconditionedIterates
from optax_universal.methods.svrg.snapshot import Snapshot

# The values and the gradients, as a matrix, of the given rows at a point.
RowOracle = Callable[[Tree, jax.Array], tuple[jax.Array, jax.Array]]


def full_pass(
    it: PreconditionedIterates, oracle: RowOracle, chunk: int, first: jax.Array
) -> tuple[Snapshot, PreconditionedIterates]:
    """A snapshot of the answer, and the variables with new scores.

    A score is the norm of a row's gradient in the metric H⁻¹. The `first` pass has no H, and uses
    the diagonal of the gradients' second moment so far. That moment over the loss is then the first
    H: the empirical Fisher matrix, which for least squares is about half the Hessian.
    """
    rows, zeros = len(it.scores), jnp.zeros_like(it.leader)
    chunks = -(-rows // chunk)
    chunk = -(-rows // chunks)

    def add_chunk(carry: Any, start: jax.Array) -> Any:
        total, moment, unit = carry
        indices = start + jnp.arange(chunk, dtype=jnp.int32)
        values, gradients = oracle(it.average, jnp.minimum(indices, rows - 1))
        values = jnp.where(indices < rows, values, 0)
        gradients = jnp.where(indices[:, None] < rows, gradients, 0)

        def diagonally_scored() -> Any:
            # Squares are taken of multiples of the first gradients, so that they stay in range.
            new_unit = jnp.where(unit > 0, unit, jnp.max(jnp.abs(gradients)))
            scaled = gradients / _tree.nonzero(new_unit)
            new = moment + scaled.T @ scaled / rows
            variances = jnp.diag(new) * (rows / (start + chunk).astype(new.dtype))
            standardised = scaled / jnp.sqrt(_tree.nonzero(variances))[None, :]
            return _reduce.row_norms(standardised), new, new_unit

        norms = _reduce.row_norms(gradients @ it.curvature.factor)
        norms, moment, unit = _tree.select_rarely(first, diagonally_scored, (norms, moment, unit))
        return (total.plus((values.sum() / rows, gradients.sum(0) / rows)), moment, unit), norms

    start = _reduce.CompensatedSum.of((zeros[0], zeros)), jnp.outer(zeros, zeros), zeros[0]
    starts = chunk * jnp.arange(chunks, dtype=jnp.int32)
    (total, moment, unit), norms = jax.lax.scan(add_chunk, start, starts)
    value, gradient = total.total
    fisher = moment * (unit / _tree.nonzero(jnp.abs(value)) * unit)
    return Snapshot.at(it.average, value, _flat.scatter(gradient, it.average)), it._replace(
        curvature=_tree.select(first, it.curvature.refactored(fisher, zeros[0]), it.curvature),
        scores=importance.raised(it.scores, norms.ravel()[:rows]),
    )
