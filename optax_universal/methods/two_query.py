"""The Mirror-Prox template (Kavis et al., 2019, Algorithm 1) and its adaptive step size.

An iteration steps twice from the same anchor:

    x_t = prox(y_{t-1}, M_t)    first step: x_t joins the average
    y_t = prox(y_{t-1}, g_t)    second step: y_t is the next anchor

Methods differ in where they take the gradients M_t and g_t, and in their step sizes.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import chex
import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _checks, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.base import Clock, Method, SizedMethod
from optax_universal.penalties import Penalty


class TwoQueryIterates(NamedTuple):
    """The variables of the template.

    Attributes:
      anchor: y, in the domain's mirror coordinates.
      average: the weighted average of the x, or `None` if the last point is the answer.
      memory: what the second step needs from the first.
      accumulated: what the step size or the averaging weight has summed so far.
    """

    anchor: Tree
    average: Tree
    memory: Tree
    accumulated: Tree

    def answer(self) -> Tree:
        return self.average


class TwoQuery(Method):
    """The template. By default it queries y and then x, as Mirror-Prox does."""

    period = 2
    write_only = ("memory",)

    def init(self, start: Tree) -> TwoQueryIterates:
        anchor = self.domain.to_mirror(start) if _tree.size(start) else start
        return TwoQueryIterates(anchor, start, start, _tree.scalar(0, start))

    def step(self, grads: Tree, iterates: TwoQueryIterates, clock: Clock) -> TwoQueryIterates:
        step = self.step_size(iterates, clock)
        moved = self.move(iterates.anchor, grads, step)

        def first() -> TwoQueryIterates:
            x, mean = self.point(moved), iterates.average
            if mean is not None:
                mean = _tree.average(mean, x, self.weight(iterates, clock), clock.count >> 1)
            return iterates._replace(average=mean, memory=self.remember(grads, x))

        def second() -> TwoQueryIterates:
            accumulated = self.accumulate(grads, step, moved, iterates, clock)
            return iterates._replace(anchor=moved, accumulated=accumulated)

        return clock.by_phase(first, second)

    def query(self, iterates: TwoQueryIterates, clock: Clock) -> Tree:
        return _tree.select(clock.last, iterates.memory, self.point(iterates.anchor))

    @abc.abstractmethod
    def step_size(self, iterates: TwoQueryIterates, clock: Clock) -> Tree:
        """What multiplies the gradient in both steps of the iteration."""

    @abc.abstractmethod
    def weight(self, iterates: TwoQueryIterates, clock: Clock) -> jax.Array:
        """The share of x_t in the average."""

    def move(self, anchor: Tree, grads: Tree, step: Tree) -> Tree:
        """A step from the anchor."""
        return _composite.mirror_step(self.domain, self.penalty, anchor, grads, step)

    def point(self, anchor: Tree) -> Tree:
        """The feasible point that an anchor stands for."""
        return self.domain.from_mirror(anchor)

    def remember(self, hint: Tree, x: Tree) -> Tree:
        """The `memory` after the first step."""
        return x

    def accumulate(
        self, grads: Tree, step: Tree, anchor: Tree, iterates: TwoQueryIterates, clock: Clock
    ) -> Tree:
        """The `accumulated` after a second step from `iterates` to a new `anchor`."""
        return iterates.accumulated


class AtAverages(TwoQuery):
    """The accelerated queries: the average as it would be with y, then as it is with x."""

    def query(self, iterates: TwoQueryIterates, clock: Clock) -> Tree:
        if clock.last is True:
            return iterates.average
        weight = jnp.where(clock.last, 0, self.weight(iterates, clock))
        return _tree.mix(iterates.average, self.point(iterates.anchor), weight)


class Adaptive(TwoQuery, SizedMethod):
    """The template with the lagging AdaGrad step size `D / sqrt(g0**2 + sum of squares)`.

    `accumulated` is the root of the sum, which cannot overflow as the sum would. Without
    a `g0` it starts as the size of the first nonzero gradient.
    """

    static_fields = ("per_coordinate",)
    takes_penalty = True
    takes_any_geometry = True
    # The D of one coordinate, as a fraction of the coordinate's range.
    width_factor: ClassVar[float]

    def __init__(
        self,
        domain: Domain | None,
        penalty: Penalty | None,
        diameter: chex.Numeric | None,
        g0: chex.Numeric | None,
        per_coordinate: bool,
    ) -> None:
        super().__init__(domain, diameter, penalty)
        self.g0 = _checks.number("g0", 0.0 if g0 is None else g0, _checks.NON_NEGATIVE)
        self.per_coordinate = bool(per_coordinate)

    def validate(self) -> None:
        super().validate()
        _composite.check(self.domain, self.penalty, per_coordinate=self.per_coordinate)

    @abc.abstractmethod
    def bregman_size(self, params: Tree) -> jax.Array:
        """The D of this method's paper."""

    def domain_size(self, params: Tree) -> Tree:
        if self.per_coordinate:
            return _tree.scale(self.width_factor, self.domain.widths(params))
        return self.bregman_size(params)

    def init(self, start: Tree) -> TwoQueryIterates:
        iterates = super().init(start)
        if self.per_coordinate:
            return iterates._replace(accumulated=jax.tree.map(jnp.abs, _tree.zeros(start)))
        return iterates

    def distance(self, x: Tree, y: Tree, *, dual: bool = False) -> Tree:
        """The norm or dual norm of `x - y`, or the size of each of its coordinates."""
        if self.per_coordinate:
            return jax.tree.map(jnp.abs, _tree.sub(x, y))
        return self.domain._distance(x, y, dual=dual)

    def _floored_root(self, root: Tree, grads: Tree) -> Tree:
        """`root`, raised to the size of `grads` where the step size would divide by zero.

        The step size lags, and the papers rely on the domain to catch a step that is too long.
        An unbounded one does not, so there the root is never below the size of a gradient.
        """

        def is_empty(root: jax.Array) -> jax.Array:
            return (root == 0) & (self.g0 == 0)

        def floored(root: jax.Array, size: jax.Array, initial: jax.Array) -> jax.Array:
            root = jnp.where(is_empty(root), initial, root)
            return jnp.where(self.unbounded & (size > self.g0), jnp.maximum(root, size), root)

        if self.per_coordinate:
            sizes = jax.tree.map(jnp.abs, grads)
            # Nothing would catch a coordinate whose first entry happens to be tiny.
            largest = _tree.per_leaf(_reduce.largest(sizes), sizes)
            return jax.tree.map(floored, root, sizes, _tree.select(self.unbounded, largest, sizes))

        def floored_at_norm() -> jax.Array:
            size = _tree.scalar(self.domain.dual_norm(grads), grads)
            return floored(root, size, size)

        return _tree.select_rarely(is_empty(root) | self.unbounded, floored_at_norm, root)

    def prepared(self, grads: Tree, iterates: TwoQueryIterates) -> TwoQueryIterates:
        return iterates._replace(accumulated=self._floored_root(iterates.accumulated, grads))

    def eta(self, iterates: TwoQueryIterates) -> Tree:
        """`D / sqrt(g0**2 + sum)`; D while that root is zero, so that a penalty still acts."""

        def divide(root: jax.Array, size: Any) -> jax.Array:
            return size / _tree.nonzero(_tree.hypot(jnp.asarray(self.g0, root.dtype), root))

        roots = iterates.accumulated
        return jax.tree.map(divide, roots, _tree.per_leaf(self.diameter, roots))
