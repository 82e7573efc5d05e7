"""The variables of `auto_train`."""

from typing import NamedTuple

import jax

from optax_universal._trees._tree import Tree


class Iterates(NamedTuple):
    """The variables of `auto_train`. Their layout is a saved format: see docs/checkpoints.md.

    Attributes:
      average: the answer.
      leader: the point that takes the steps.
      momentum: a mean of the recent gradients.
      column_rms: the recent size of the gradient in each column of each leaf, as one vector.
      leaf_rms: for each leaf, the recent size of its gradient over `column_rms`.
      decrease: that of the loss at the answer since the start, as the gradients show it.
      predicted: the root of the summed squares of the reductions that each batch predicted for a
        step as large as the weights.
      interpolation: how far the next query is on the way from the answer to the leader.
    """

    average: Tree
    leader: Tree
    momentum: Tree
    column_rms: jax.Array
    leaf_rms: jax.Array
    decrease: jax.Array
    predicted: jax.Array
    interpolation: jax.Array

    def answer(self) -> Tree:
        return self.average
