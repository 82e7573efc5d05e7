"""The iterates of restarted extragradient, and the ergodic average that is its answer."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree

# Under noise a young epoch's mean is worse than the last one's. So that one, which is the
# epoch's start, counts in the answer for this fraction of its length.
PREVIOUS_EPOCH_WEIGHT = 0.5


class Epoch(NamedTuple):
    """The statistics of an epoch: the iterations since the last restart.

    Attributes:
      length: the number of accepted iterations.
      mean_step: their mean step size.
      reach: the greatest displacement from the epoch's start.
      root: the root of their sum of squared operator differences, `|g - M|**2`.
      rough: not used. It is part of the saved layout.
    """

    length: jax.Array
    mean_step: jax.Array
    reach: jax.Array
    root: jax.Array
    rough: jax.Array


class AutoMirrorProxIterates(NamedTuple):
    """The variables of `auto_mirror_prox`.

    Attributes:
      anchor: y, the iterate from which both steps of an iteration start.
      point: x, the extrapolated point, which is the second query.
      hint: M, the operator at y; between iterations, the operator at `point`.
      average: the epoch's mean of the x, weighted by step size.
      start: the point where the epoch began.
      weights: the factor on the step size of each block.
      step_size: eta.
      radius: the distance estimate.
      root: the AdaGrad-norm accumulator of `|g - M|`, which restarts reduce along with `radius`.
      last_residual: the residual at the last restart. While the run backtracks from non-finite
        operators there is none, and this is minus their number.
      last_length: the length of the last epoch.
      epoch: the current epoch's measurements.
    """

    anchor: Tree
    point: Tree
    hint: Tree
    average: Tree
    start: Tree
    weights: jax.Array
    step_size: jax.Array
    radius: jax.Array
    root: jax.Array
    last_residual: jax.Array
    last_length: jax.Array
    epoch: Epoch

    def answer(self) -> Tree:
        length, last_length, *_ = jax.tree.leaves((self.epoch.length, self.last_length))
        weight = length / _tree.nonzero(length + PREVIOUS_EPOCH_WEIGHT * last_length)

        def blend(a: jax.Array, b: jax.Array) -> jax.Array:
            return _tree.mix(a, b, jnp.expand_dims(weight, range(weight.ndim, a.ndim)))

        return jax.tree.map(blend, self.start, self.average)
