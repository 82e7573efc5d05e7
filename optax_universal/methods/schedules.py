"""Learning-rate schedules, for the methods that take a learning rate."""

from typing import Any

import jax
import optax

from optax_universal._trees import _checks, _tree
from optax_universal._trees._node import function_node
from optax_universal._trees._tree import Tree


def checked(learning_rate: optax.ScalarOrSchedule) -> Any:
    """A constant or a schedule, as a pytree."""
    if callable(learning_rate):
        return function_node("learning_rate", learning_rate)
    return _checks.number("learning_rate", learning_rate, _checks.NON_NEGATIVE)


def rate_at(learning_rate: Any, count: jax.Array, like: Tree) -> jax.Array:
    """The learning rate after `count` gradients."""
    return _tree.scalar(learning_rate(count) if callable(learning_rate) else learning_rate, like)
