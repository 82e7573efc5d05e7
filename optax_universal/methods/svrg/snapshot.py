"""The snapshot, and the control variate that it gives for a batch."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree

# Values within the machine epsilon to this power are not ranked. That allows for cancellation in
# the loss, and lets the gradient go on decreasing once the value no longer can.
ROUNDING_POWER = 0.75


class Snapshot(NamedTuple):
    """A point with its full gradient. The names are a saved format.

    Attributes:
      point: x̃.
      value: the loss or the payoff there, without the penalty. It is infinite before the first.
      gradient: the gradient or the operator there, on all rows.
    """

    point: Tree
    value: jax.Array
    gradient: Tree

    @staticmethod
    def none(like: Tree) -> "Snapshot":
        """The stand-in before the first full gradient."""
        zeros = _tree.zeros(_tree.working(like))
        return Snapshot(jax.tree.map(jnp.copy, like), _tree.scalar(jnp.inf, like), zeros)

    @staticmethod
    def at(point: Tree, value: jax.Array, gradient: Tree) -> "Snapshot":
        """A snapshot with its results in working precision."""
        gradient = _tree.cast_like(gradient, _tree.working(point))
        return Snapshot(point, _tree.scalar(value, point), gradient)

    @property
    def is_finite(self) -> jax.Array:
        """Whether it can serve."""
        return _reduce.all_finite((self.value, self.gradient))


class Correction(NamedTuple):
    """The control variate: the affine term `offset + <gradient, x - origin>` on a batch's loss."""

    origin: Tree
    offset: jax.Array
    gradient: Tree

    @staticmethod
    def zero(like: Tree) -> "Correction":
        """The term that changes nothing."""
        like = _tree.working(like)
        return Correction(like, _tree.scalar(0, like), _tree.zeros(like))

    @staticmethod
    def for_batch(snapshot: Snapshot, value: jax.Array, grads: Tree) -> "Correction":
        """The term for a batch that has this `value` and these `grads` at the snapshot."""
        batch = Snapshot.at(snapshot.point, value, grads)
        difference = _tree.sub(snapshot.gradient, batch.gradient)
        return Correction(_tree.working(snapshot.point), snapshot.value - batch.value, difference)

    def on_gradient(self, grads: Tree) -> Tree:
        """The corrected gradient."""
        total = _tree.add_scaled(_tree.cast_like(grads, self.gradient), 1.0, self.gradient)
        return _tree.cast_like(total, grads)

    def on_value(self, value: Any, point: Tree) -> jax.Array:
        """The value that goes with the corrected gradient, as a line search needs."""
        move = _tree.sub(_tree.cast_like(point, self.origin), self.origin)
        return value + jnp.asarray(self.offset + _reduce.dot(self.gradient, move), value.dtype)


def is_no_worse(value: jax.Array, reference: jax.Array) -> jax.Array:
    """Whether an objective `value` is at most `reference`, up to rounding. NaN is worse."""
    return value <= reference + jnp.finfo(value.dtype).eps ** ROUNDING_POWER * jnp.abs(reference)
