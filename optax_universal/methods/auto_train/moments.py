"""Second-moment estimates for each column and each leaf, with adaptive gradient clipping."""

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.auto_train.layers import Layer

# A column's estimate is a mean with weights t to this power: about the last eighth of a run. A
# longer memory stalls columns whose first gradients were huge, and a shorter one overfits.
COLUMN_POWER = 7.0
# A leaf's estimate forgets sooner, so that its step makes up for columns that still remember.
LEAF_POWER = 50.0
# A gradient is clipped to 1 + CLIP √t times the recent size, or one burst would fill the
# estimates and stall the run. A fixed multiple would forever discount rare examples.
CLIP = 0.5


def averaging_weight(power: float, t: jax.Array) -> jax.Array:
    """The weight of term `t` in a polynomial average, whose weights grow like t to this `power`."""
    return (power + 1) / (t + power)


def clip_and_update(
    column_rms: jax.Array,
    leaf_rms: jax.Array,
    layers: list[Layer],
    grads: list[jax.Array],
    t: jax.Array,
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """The factor that clips `grads`, and both estimates with the clipped gradient."""
    columns = jnp.concatenate([jnp.abs(m).mean(0) for m in map(Layer.matrix, layers, grads)])
    size, recent = _reduce.totals(columns, column_rms)
    limit = (1 + CLIP * jnp.sqrt(t)) * recent
    factor = jnp.where((size > limit) & (limit > 0), limit / _tree.nonzero(size), 1)
    columns, weight = factor * columns, averaging_weight(COLUMN_POWER, t)
    column_rms = _tree.moving_rms(column_rms, columns, weight)

    counts = np.array([layer.columns for layer in layers])
    owners = np.repeat(np.arange(len(layers), dtype=np.int32), counts)
    squares = (columns / _tree.nonzero(column_rms)) ** 2
    sums = jax.ops.segment_sum(squares, owners, len(layers), indices_are_sorted=True)
    means = sums / np.maximum(counts, 1).astype(sums.dtype)
    leaf_rms = _tree.sqrt(_tree.mix(leaf_rms**2, means, averaging_weight(LEAF_POWER, t)))
    return factor, column_rms, leaf_rms
