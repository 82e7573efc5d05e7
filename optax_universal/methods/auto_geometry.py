"""How `auto` measures lengths and takes a step, on each kind of domain.

A geometry may keep one parameter-sized buffer, its *frame*. Moves and gradients are
measured after they have been put in the frame's units.
"""

import jax
import jax.numpy as jnp

from optax_universal import _composite, _tree
from optax_universal._tree import Tree
from optax_universal.domains import Domain
from optax_universal.penalties import Penalty

# The share of a unit's update that compares a coordinate's gradient change with its own
# move. The rest compares it with the other coordinates' gradient changes.
SECANT_SHARE = 0.4
# Units stay within this factor of 1.
UNIT_RANGE = 3e3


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

    def norm(self, move: Tree) -> jax.Array:
        """The length of a move."""
        return _tree.norm(move)

    def dual_norm(self, grads: Tree) -> jax.Array:
        """The length of a gradient."""
        return _tree.norm(grads)

    def cosine(self, a: Tree, b: Tree) -> jax.Array:
        """The cosine between two moves of length 1."""
        return _tree.dot(a, b)

    def learn(self, frame: Tree, grads: Tree, change: Tree, move: Tree, rate: jax.Array) -> Tree:
        """The frame after a `change` of gradient was seen along `move`, both of length 1."""
        return frame

    def descend(
        self, frame: Tree, z: Tree, grads: Tree, step: jax.Array
    ) -> tuple[Tree, Tree | None, Tree]:
        """The prox step from `z`, the part of `grads` that the prox cancelled, and the frame."""
        units = self.units(frame)
        steps = jax.tree.map(lambda unit: step * unit * unit, units)
        free = _tree.sub(z, _tree.scale(steps, grads))
        z = _composite.prox(self.domain, self.penalty, free, steps)
        return z, divide(_tree.sub(z, free), jax.tree.map(_tree.nonzero, steps)), frame

    def settle(self, before: Tree, after: Tree, z: Tree, held: jax.Array, moved: jax.Array) -> Tree:
        """The frame for the leader `z`, which may have been `held` or `moved` by a restart."""
        return after


class Diagonal(Euclidean):
    """Euclidean in learnt units, which the frame holds."""

    def first_frame(self, start: Tree) -> Tree:
        return jax.tree.map(lambda x: x.real + 1, _tree.zeros(start))

    def units(self, frame: Tree) -> Tree:
        return frame

    def learn(self, frame: Tree, grads: Tree, change: Tree, move: Tree, rate: jax.Array) -> Tree:
        used = jax.tree.map(lambda g, unit: (g != 0).astype(unit.dtype), grads, frame)
        gain = rate * _tree.total(used)

        def leaf(unit: jax.Array, u: jax.Array, e: jax.Array, on: jax.Array) -> jax.Array:
            stiff, loose = (gain * jnp.real(jnp.conj(v) * v) for v in (u, e))
            loose = SECANT_SHARE * loose + (1 - SECANT_SHARE) * rate * on
            unit *= jnp.sqrt(jnp.sqrt((1 + loose) / (1 + stiff)))
            return jnp.clip(unit, 1 / UNIT_RANGE, UNIT_RANGE)

        return jax.tree.map(leaf, frame, change, move, used)


class Mirror(Euclidean):
    """The domain's own geometry. The frame holds the leader in mirror coordinates."""

    def first_frame(self, start: Tree) -> Tree:
        return _tree.cast_like(self.domain.to_mirror(start), start)

    def norm(self, move: Tree) -> jax.Array:
        return self.domain.norm(move)

    def dual_norm(self, grads: Tree) -> jax.Array:
        return self.domain.dual_norm(grads)

    def cosine(self, a: Tree, b: Tree) -> jax.Array:
        return _tree.dot(a, b) / _tree.nonzero(_tree.norm(a) * _tree.norm(b))

    def descend(
        self, frame: Tree, z: Tree, grads: Tree, step: jax.Array
    ) -> tuple[Tree, Tree | None, Tree]:
        frame = _composite.mirror_step(self.domain, self.penalty, frame, grads, step)
        # A step of zero stays at `z`, which the frame does not know after a retreat.
        stepped = _tree.cast_like(self.domain.from_mirror(frame), z)
        return _tree.select(step == 0, z, stepped), None, frame

    def settle(self, before: Tree, after: Tree, z: Tree, held: jax.Array, moved: jax.Array) -> Tree:
        kept = _tree.select(held, before, after)
        return jax.lax.cond(moved, lambda: self.first_frame(z), lambda: kept)


def geometry_of(domain: Domain, penalty: Penalty | None) -> Euclidean:
    """The richest geometry in which the pair has an exact step."""
    if not domain.euclidean:
        return Mirror(domain, penalty)
    if _composite.has_prox(domain, penalty, per_coordinate=True):
        return Diagonal(domain, penalty)
    return Euclidean(domain, penalty)
