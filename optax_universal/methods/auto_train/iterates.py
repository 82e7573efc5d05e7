"""The iterates of schedule-free averaging in `auto_train`, and its moment estimates."""

from typing import NamedTuple

import jax

from optax_universal._trees._tree import Tree


class Iterates(NamedTuple):
    """The variables of `auto_train`. Their layout is a saved format: see docs/checkpoints.md.

    Attributes:
      average: the averaged iterate, which is the answer.
      leader: the base iterate, which takes the steps.
      momentum: an exponential moving average of the gradients.
      column_rms: the root of the gradient's second moment in each column of each leaf, as one
        vector.
      leaf_rms: for each leaf, the same for its gradient over `column_rms`.
      decrease: the decrease of the loss at the answer since the start, estimated from gradients.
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
