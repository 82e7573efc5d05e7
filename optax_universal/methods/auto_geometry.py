"""How `auto` measures lengths and takes a step, on each kind of domain.

A geometry may keep one parameter-sized buffer, its *frame*. Moves and gradients are
measured after they have been put in the frame's units.
"""

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.penalties import Penalty

# Units stay within this factor of 1, so that the ratios of their squares are safe in float32.
UNIT_RANGE = 1e6


def divide(x: Tree, divisor: Tree) -> Tree:
    """`x / divisor`, for a real scalar or a tree of per-coordinate divisors."""
    return jax.tree.map(lambda v, s: v / jnp.asarray(s, v.dtype), x, _tree.per_leaf(divisor, x))


class Euclidean:
    """One step size for all coordinates, for a prox that has no weighted form."""

    def __init__(self, domain: Domain, penalty: Penalty | None) -> None:
        self.domain, self.penalty = domain, penalty

    def first_frame(self, start: Tree) -> Tree:
        """The frame at the start."""
        return None

    def units(self, frame: Tree) -> Tree:
        """The length of one unit of each coordinate."""
        return 1.0

    def measure(
        self, moves: tuple[Tree, ...], grads: tuple[Tree, ...], *terms: Tree
    ) -> tuple[jax.Array, ...]:
        """The lengths of `moves` and of `grads`, then the sum of each of `terms`, in one pass.

        The caller scales them so that their squares are in range.
        """
        squares = [_tree.products(x, x) for x in moves + grads]
        sums = _reduce.totals(*squares, *terms)
        return *map(_tree.sqrt, sums[: len(squares)]), *sums[len(squares) :]

    def _steps(self, frame: Tree, step: jax.Array) -> Tree:
        longest = float(jnp.finfo(step.dtype).max) / 4
        return jax.tree.map(
            lambda unit: jnp.minimum(step * unit * unit, longest), self.units(frame)
        )

    def descend(self, frame: Tree, z: Tree, grads: Tree, step: jax.Array) -> tuple[Tree, Tree]:
        """The prox step from `z`, and the frame there."""
        steps = self._steps(frame, step)
        free = _tree.sub(z, _tree.scale(steps, grads))
        return _composite.prox(self.domain, self.penalty, free, steps, frame), frame

    def cancelled(self, frame: Tree, z: Tree, grads: Tree, step: jax.Array, end: Tree) -> Tree:
        """The part of `grads` that the prox cancelled in a step from `z` to `end`."""
        steps = self._steps(frame, step)
        free = _tree.sub(z, _tree.scale(steps, grads))
        return divide(_tree.sub(end, free), jax.tree.map(_tree.nonzero, steps))

    def follow(self, frame: Tree, z: Tree, jumped: jax.Array) -> Tree:
        """The frame for the leader `z`, which may have `jumped` there without a step."""
        return frame


class Diagonal(Euclidean):
    """Euclidean in learnt units, which the frame holds."""

    def first_frame(self, start: Tree) -> Tree:
        return jax.tree.map(lambda x: x.real + 1, _tree.zeros(start))

    def units(self, frame: Tree) -> Tree:
        return frame

    def learn(self, frame: Tree, loose: Tree, stiff: Tree) -> Tree:
        """The frame, given the evidence that each coordinate's unit is too short or too long."""

        def leaf(unit: jax.Array, up: jax.Array, down: jax.Array) -> jax.Array:
            # A step is a squared unit, and the shares are squares.
            unit *= jnp.sqrt(jnp.sqrt((1 + up) / (1 + down)))
            return jnp.clip(unit, 1 / UNIT_RANGE, UNIT_RANGE)

        return _tree.each(leaf, frame, loose, stiff)


class Mirror(Euclidean):
    """The domain's own geometry. The frame holds the leader in mirror coordinates."""

    def first_frame(self, start: Tree) -> Tree:
        return _tree.cast_like(self.domain.to_mirror(start), start)

    def measure(
        self, moves: tuple[Tree, ...], grads: tuple[Tree, ...], *terms: Tree
    ) -> tuple[jax.Array, ...]:
        lengths = *map(self.domain.norm, moves), *map(self.domain.dual_norm, grads)
        return *lengths, *map(_reduce.total, terms)

    def descend(self, frame: Tree, z: Tree, grads: Tree, step: jax.Array) -> tuple[Tree, Tree]:
        frame = _composite.mirror_step(self.domain, self.penalty, frame, grads, step)
        return _tree.cast_like(self.domain.from_mirror(frame), z), frame

    def cancelled(self, frame: Tree, z: Tree, grads: Tree, step: jax.Array, end: Tree) -> Tree:
        return _tree.zeros(z)

    def follow(self, frame: Tree, z: Tree, jumped: jax.Array) -> Tree:
        return _tree.select_rarely(jumped, lambda: self.first_frame(z), frame)


def geometry_of(domain: Domain, penalty: Penalty | None) -> Euclidean:
    """The richest geometry in which the pair has an exact step."""
    if not domain.euclidean:
        return Mirror(domain, penalty)
    if _composite.has_prox(domain, penalty, per_coordinate=True):
        return Diagonal(domain, penalty)
    return Euclidean(domain, penalty)
