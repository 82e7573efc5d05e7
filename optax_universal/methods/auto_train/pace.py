"""The part of a full step to take: AdaGrad's step size, in the units of the loss.

A step that is too long for the noise or the curvature raises the loss by about what its own batch
says it gains. The pace keeps that in proportion to what the run has really gained. So it is low
for a tiny batch, for a model that was good at the start, and late in a long run.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree

# The pace is this many times the fall over the root of the summed squares of the stakes. More
# suits tiny batches and close fits, and less suits data that are few enough to overfit.
BOLDNESS = 2.0
# It is at least this over the root of the step's number, so that a run has a first fall to go by.
FIRST_PACE = 0.15


class Pace(NamedTuple):
    """What the pace is learnt from. No value of the loss is needed.

    Attributes:
      fall: that of the loss, as the gradients show it along the moves of the answer.
      record: the greatest `fall`. Gradients are taken nearer the leader than the answer, where
        noise makes them point back, so `fall` drifts down even while the loss does too.
      stakes: the root of the summed squares of what each batch promised for a full step.
    """

    fall: jax.Array
    record: jax.Array
    stakes: jax.Array

    def after(self, gain: jax.Array, stake: jax.Array) -> "Pace":
        """With a step that shows this `gain` of the answer, and has this `stake`."""
        fall = jnp.maximum(self.fall + gain, 0)
        return Pace(fall, jnp.maximum(self.record, fall), jnp.hypot(self.stakes, stake))

    def at(self, t: jax.Array) -> jax.Array:
        """The pace of step number `t`."""
        return jnp.clip(BOLDNESS * self.record / _tree.nonzero(self.stakes), FIRST_PACE / t**0.5, 1)
