"""The schedule of SVRG: when a full gradient is due, and what each action costs.

An *epoch* is one full gradient and then a fixed number of corrected steps. The schedule depends on
the count of batch gradients alone, so runs resume exactly and stay in step under `vmap`.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

# Around another optimizer the corrected steps cost as much as the full gradient, which is within a
# factor 2 of the best split for any problem. On a small table a snapshot would come before the
# optimizer's average has settled, so there are at least this many.
MIN_STEPS = 32

# With a dense preconditioner an epoch of m rows divides the error by about m / d for d variables,
# so shorter epochs pay. They visit this fraction of the rows,
DENSE_FRACTION = 0.25
# but at least and at most this many for each variable, beyond which a full gradient gains more,
DENSE_ROWS_PER_VARIABLE = 10, 1000
# and neither bound on the rows is below this many steps, each of which gains only a fixed factor.
DENSE_STEPS = 6, 100


class Epochs(NamedTuple):
    """A schedule, in batch gradients.

    Attributes:
      plain: the steps with no correction before the first epoch.
      full: the cost of a full gradient.
      corrected: the corrected steps in an epoch, each of which costs two.
    """

    plain: int
    full: int
    corrected: int

    @staticmethod
    def around_optimizer(rows: int, batch_size: int) -> "Epochs":
        """One plain pass, and then epochs of half the rows."""
        full = -(-rows // batch_size)
        # Even numbers, so that no snapshot falls between the two queries of an iteration.
        return Epochs(full + full % 2, full, max(2 * -(-full // 4), MIN_STEPS))

    @staticmethod
    def preconditioned(rows: int, batch_size: int, variables: int) -> "Epochs":
        """No plain pass, since the first full gradient also starts the preconditioner."""
        full = -(-rows // batch_size)
        fewest, most = (
            max(per_variable * variables / batch_size, steps)
            for per_variable, steps in zip(DENSE_ROWS_PER_VARIABLE, DENSE_STEPS, strict=True)
        )
        return Epochs(0, full, round(min(max(DENSE_FRACTION * full, fewest), most)))

    def position(self, count: jax.Array) -> jax.Array:
        """The gradients used in the current epoch, after `count` in all."""
        return (count - self.plain) % (self.full + 2 * self.corrected)

    def snapshot_is_due(self, count: jax.Array) -> jax.Array:
        """Whether the next action is a full gradient."""
        return (count >= self.plain) & (self.position(count) == 0)

    def step_number(self, count: jax.Array) -> jax.Array:
        """The number of corrected steps that the current epoch has taken."""
        return jnp.where(count < self.plain, 0, (self.position(count) - self.full) // 2)

    def step_cost(self, count: jax.Array) -> jax.Array:
        """The gradients that a step takes now."""
        return jnp.where(count < self.plain, jnp.int32(1), jnp.int32(2))
