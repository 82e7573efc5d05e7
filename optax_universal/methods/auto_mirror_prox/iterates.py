"""The variables of `auto_mirror_prox`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree

# Under noise a young epoch's mean is worse than the last one's. So that one, which is the
# epoch's start, counts in the answer for this part of its length.
INHERITANCE = 0.5


class Epoch(NamedTuple):
    """What has been measured since the last restart.

    Attributes:
      length: the number of accepted iterations.
      mean_step: their mean step size.
      reach: the greatest distance from the epoch's start.
      root: the root of their sum of `|g - M|**2`.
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
      anchor: y.
      point: x, the second query.
      hint: M, the operator at y; between iterations, the operator at `point`.
      average: the epoch's mean of the x, weighted by step size.
      start: the point where the epoch began.
      weights: the factor on the step size of each block.
      step_size: eta.
      radius: the scale of distances.
      root: the root of a sum of `|g - M|**2`, which restarts reduce along with `radius`.
      last_residual: the residual at the last restart. While the run steps back from operators
        that are not finite it has none, and this is minus their number.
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
        share = length / _tree.nonzero(length + INHERITANCE * last_length)

        def blend(a: jax.Array, b: jax.Array) -> jax.Array:
            return _tree.mix(a, b, jnp.expand_dims(share, range(share.ndim, a.ndim)))

        return jax.tree.map(blend, self.start, self.average)
