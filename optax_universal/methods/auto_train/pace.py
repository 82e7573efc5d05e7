"""The variables of `auto_train` in format version 1, under the names that pickles hold.

Nothing computes with them: `ou.migrate` converts them.
"""

from typing import NamedTuple

import jax

from optax_universal._trees._tree import Tree


class Pace(NamedTuple):
    """The loss's decrease (`fall`), its maximum, and the norm of the predicted reductions."""

    fall: jax.Array
    record: jax.Array
    stakes: jax.Array


class AutoTrainIterates(NamedTuple):
    """What `Iterates` was in version 1. `eval_params` can still read its answer."""

    average: Tree
    leader: Tree
    momentum: Tree
    levels: jax.Array
    full_steps: jax.Array
    pace: Pace
    noise: jax.Array

    def answer(self) -> Tree:
        return self.average
