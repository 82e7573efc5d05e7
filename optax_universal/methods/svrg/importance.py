"""Importance sampling of rows (Xiao and Zhang, 2014), by the size of their gradients.

Under uniform sampling the row of greatest leverage, such as an outlier or the only one of its
level, limits the step size for all. Drawn more often with a smaller weight, it does not. The
weights keep the estimate unbiased, so poor scores cost speed and never accuracy.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees import _tree

# This share of the draws is uniform, for rows whose gradient happens to be small.
UNIFORM_SHARE = 0.2


def raised(scores: jax.Array, norms: jax.Array) -> jax.Array:
    """The running maximum of each row's relative gradient norm.

    A fit passes through a row of great leverage, whose gradient is then small however much it
    curves the loss. So a score is never lowered.
    """
    relative = norms / jnp.mean(norms)
    return jnp.where(jnp.isfinite(relative), jnp.maximum(scores, relative), scores)


class Sampler(NamedTuple):
    """The rows' probabilities times their number, and the cumulative distribution."""

    densities: jax.Array
    cumulative: jax.Array

    @staticmethod
    def from_scores(scores: jax.Array) -> "Sampler":
        """The mixture of a uniform draw and one in proportion to `scores`."""
        mean = jnp.mean(scores)
        densities = jnp.where(mean > 0, UNIFORM_SHARE + (1 - UNIFORM_SHARE) * scores / mean, 1)
        return Sampler(densities, jnp.cumsum(densities) / len(scores))

    def draw(self, key: jax.Array, number: jax.Array, size: int) -> tuple[jax.Array, jax.Array]:
        """The rows and the weights of batch `number` in a randomly shifted Weyl sequence.

        An epoch then draws each row about as often as its probability says, and every batch spans
        the table.
        """
        draws = number.astype(jnp.uint32) * np.uint32(size) + jnp.arange(size, dtype=jnp.uint32)
        phases = jax.random.bits(key, dtype=jnp.uint32) + draws * _tree.GOLDEN_RATIO_32
        rows = jnp.searchsorted(self.cumulative, phases.astype(self.cumulative.dtype) / 2.0**32)
        rows = jnp.minimum(rows, len(self.densities) - 1).astype(jnp.int32)
        return rows, 1 / self.densities[rows]
