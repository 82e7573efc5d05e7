"""The norm and the proximal step of `auto`: Euclidean, diagonally preconditioned, or mirror.

A geometry may keep one parameter-sized buffer as its state, which is saved as `frame`. With the
scaling u, the preconditioner is u², a move v has the norm |v / u|, and a gradient g has |u g|.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.penalties import Penalty

# The scaling stays within this factor of 1, so that the ratios of its squares are safe in float32.
SCALING_RANGE = 1e6


# A tree that is computed where it is used.
Lazy = Callable[[], Tree]


class Descent(NamedTuple):
    """A prox step's `end`, the geometry's `state` there, and the gradient's `cancelled` part."""

    end: Tree
    state: Tree
    cancelled: Lazy


def _divide(x: Tree, divisor: Tree) -> Tree:
    """`x / divisor`, for a real scalar or a tree of per-coordinate divisors."""
    return jax.tree.map(lambda v, s: v / jnp.asarray(s, v.dtype), x, _tree.per_leaf(divisor, x))


class Euclidean:
    """One step size for all coordinates, for a prox that has no weighted form."""

    def __init__(self, domain: Domain, penalty: Penalty | None) -> None:
        self.domain, self.penalty = domain, penalty

    def init_state(self, start: Tree) -> Tree:
        """The state at the start."""
        return None

    def scaling(self, state: Tree) -> Tree:
        """u, the root of the diagonal preconditioner."""
        return 1.0

    def dual(self, state: Tree, grads: Tree) -> Tree:
        """A gradient in the preconditioned coordinates."""
        return _tree.scale(self.scaling(state), grads)

    def primal(self, state: Tree, move: Tree) -> Tree:
        """A move in the preconditioned coordinates."""
        return _divide(move, self.scaling(state))

    def products(self, state: Tree, move: Tree, other: Tree) -> Tree:
        """The terms of the inner product of two moves."""
        scaling = self.scaling(state)
        return _divide(_tree.products(move, other), _tree.products(scaling, scaling))

    def measure(
        self, moves: tuple[Tree, ...], grads: tuple[Tree, ...], *terms: Tree
    ) -> tuple[jax.Array, ...]:
        """The norms of `moves` and of `grads`, then the sum of each of `terms`, in one pass.

        The caller scales them so that their squares are in range.
        """
        squares = [_tree.products(x, x) for x in moves + grads]
        sums = _reduce.totals(*squares, *terms)
        return *map(_tree.sqrt, sums[: len(squares)]), *sums[len(squares) :]

    def _forward(self, state: Tree, z: Tree, grads: Tree, step: jax.Array) -> tuple[Tree, Tree]:
        """The end of the gradient step from `z`, and its step size in each coordinate."""
        longest = float(jnp.finfo(step.dtype).max) / 4
        steps = jax.tree.map(lambda u: jnp.minimum(step * u * u, longest), self.scaling(state))
        return _tree.sub(z, _tree.scale(steps, grads)), steps

    def descend(self, state: Tree, start: Lazy, gradient: Lazy, step: jax.Array) -> Descent:
        """The prox step from `start()` along `gradient()`."""
        forward, steps = self._forward(state, start(), gradient(), step)
        end = _composite.prox(self.domain, self.penalty, forward, steps, state)

        def cancelled() -> Tree:
            forward, steps = self._forward(state, start(), gradient(), step)
            return _divide(_tree.sub(end, forward), jax.tree.map(_tree.nonzero, steps))

        return Descent(end, state, cancelled)

    def reset_if(self, state: Tree, z: Tree, reset: jax.Array) -> Tree:
        """The state for the leader `z`, which may have been `reset` to there without a step."""
        return state


class Diagonal(Euclidean):
    """A diagonal preconditioner. The state is its root, the scaling."""

    def init_state(self, start: Tree) -> Tree:
        return jax.tree.map(lambda x: x.real + 1, _tree.zeros(start))

    def scaling(self, state: Tree) -> Tree:
        return state

    def update_scaling(self, state: Tree, increase: Tree, decrease: Tree) -> Tree:
        """The scaling after a multiplicative update, from the evidence in each direction."""

        def leaf(u: jax.Array, up: jax.Array, down: jax.Array) -> jax.Array:
            # The preconditioner is u², and the shares are squares.
            u *= jnp.sqrt(jnp.sqrt((1 + up) / (1 + down)))
            return jnp.clip(u, 1 / SCALING_RANGE, SCALING_RANGE)

        return _tree.each(leaf, state, increase, decrease)


class Mirror(Euclidean):
    """The domain's own mirror descent. The state is the leader in mirror coordinates."""

    def init_state(self, start: Tree) -> Tree:
        return _tree.cast_like(self.domain.to_mirror(start), start)

    def measure(
        self, moves: tuple[Tree, ...], grads: tuple[Tree, ...], *terms: Tree
    ) -> tuple[jax.Array, ...]:
        lengths = *map(self.domain.norm, moves), *map(self.domain.dual_norm, grads)
        return *lengths, *map(_reduce.total, terms)

    def descend(self, state: Tree, start: Lazy, gradient: Lazy, step: jax.Array) -> Descent:
        state = _composite.mirror_step(self.domain, self.penalty, state, gradient(), step)
        end = _tree.cast_like(self.domain.from_mirror(state), start())
        return Descent(end, state, lambda: _tree.zeros(end))

    def reset_if(self, state: Tree, z: Tree, reset: jax.Array) -> Tree:
        return _tree.select_rarely(reset, lambda: self.init_state(z), state)


def geometry_of(domain: Domain, penalty: Penalty | None) -> Euclidean:
    """The richest geometry in which the pair has an exact prox."""
    if not domain.euclidean:
        return Mirror(domain, penalty)
    if _composite.has_prox(domain, penalty, per_coordinate=True):
        return Diagonal(domain, penalty)
    return Euclidean(domain, penalty)
