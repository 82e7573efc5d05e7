"""Norm balls."""

import math
from typing import Any

import chex
import jax
import jax.numpy as jnp

from optax_universal import _checks, _prefix, _tree
from optax_universal._tree import Tree
from optax_universal.domains import _threshold
from optax_universal.domains._base import Domain, on_floats, relative

_MAX_NEWTON_STEPS = 60


class Ball(Domain):
    """A ball of a norm that is at least the Euclidean one, and equal to it somewhere."""

    static_fields = ("_bounded",)

    def __init__(self, radius: chex.Numeric) -> None:
        self.radius = _checks.number("radius", radius, _checks.RADIUS)
        self._bounded = not (isinstance(self.radius, float) and math.isinf(self.radius))

    @property
    def bounded(self) -> bool:
        return self._bounded

    def diameter(self, params: Tree) -> jax.Array:
        return 2 * _tree.scalar(self.radius, params)


class L2Ball(Ball):
    """The points within Euclidean distance `radius` of `center`, real or complex.

    Args:
      radius: zero or more.
      center: a number, or a tree that fits the parameters. `None` is the origin.

    Examples:
      >>> print(ou.domains.L2Ball(5.0).project(jnp.array([6.0, 8.0])))
      [3. 4.]
    """

    def __init__(self, radius: chex.Numeric, center: Tree | None = None) -> None:
        super().__init__(radius)
        if center is not None:
            center = _checks.tree("center", center, _checks.FINITE, allow_complex=True)
        self.center = center

    def check(self, params: Tree) -> None:
        if self.center is not None:
            _prefix.spread("center", self.center, params)

    def _shift(self, x: Tree, sign: float) -> Tree:
        if self.center is None:
            return x
        return _tree.add_scaled(x, sign, _prefix.spread("center", self.center, x))

    @on_floats
    def project(self, x: Tree) -> Tree:
        offset = self._shift(x, -1.0)
        factor = self._factor(_tree.norm(offset))
        shrunk = _tree.scale(factor, offset)
        if self.center is None:
            return shrunk
        return _tree.select(factor == 1, x, self._shift(shrunk, 1.0))

    def _factor(self, length: jax.Array) -> jax.Array:
        radius = _tree.scalar(self.radius, length)
        inside = length <= radius
        return jnp.where(inside, 1, radius) / jnp.where(inside, 1, length)

    @property
    def euclidean(self) -> bool:
        return type(self).mirror_step is L2Ball.mirror_step

    def mirror_step(self, z: Tree, g: Tree, step: jax.Array) -> Tree:
        moved = _tree.add_scaled(z, -step, g)
        if self.center is not None or type(self) is not L2Ball:
            return self.project(moved)
        return _tree.scale(self._factor(_tree.norm_of_sum(z, -step, g)), moved)

    @on_floats
    def project_weighted(self, x: Tree, weights: Tree) -> Tree:
        radius = _tree.nonzero(_tree.scalar(self.radius, x))
        offset = _pull_inside(self._shift(x, -1.0), relative(weights, x), radius)
        return self._shift(
            _tree.scale(jnp.where(_tree.scalar(self.radius, x) == 0, 0, 1), offset), 1.0
        )

    @on_floats
    def linear_minimizer(self, g: Tree) -> Tree:
        direction = _tree.scale(1 / _tree.nonzero(_tree.norm(g)), g)
        return self._shift(_tree.scale(-self.radius, direction), 1.0)


@jax.jit
def _pull_inside(x: Tree, weights: Tree, radius: jax.Array) -> Tree:
    """`x * w / (w + pull)` for the least pull that brings its norm down to `radius`.

    The reciprocal of that norm is concave in the pull, so Newton's method on it rises
    to the root. Only the last step is differentiated. The largest weight must be 1.
    """

    def newton(pull: jax.Array, unit: Tree, scales: Tree, excess: jax.Array) -> jax.Array:
        # The factor 1 + pull keeps the squares in range however hard the pull.
        reliefs = jax.tree.map(lambda w: (1 + pull) / (w + pull), scales)
        y = _tree.scale(reliefs, _tree.scale(scales, unit))
        squares = _tree.products(y, y)
        squared, slope = _tree.totals(squares, _tree.scale(reliefs, squares))
        pull += (excess * _tree.sqrt(squared) - (1 + pull)) * squared / _tree.nonzero(slope)
        return jnp.where(pull < 0, 0, pull)

    length = _tree.norm(x)
    problem = _tree.scale(1 / _tree.nonzero(length), x), weights, length / radius
    fixed, close = jax.lax.stop_gradient(problem), 1 + jnp.finfo(radius.dtype).eps ** (1 / 3)

    def rise(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        pull, _, count = carry
        return newton(pull, *fixed), pull, count + 1

    def rising(carry: tuple[Any, ...]) -> jax.Array:
        pull, last, count = carry
        return (pull > last * close) & (count < _MAX_NEWTON_STEPS)

    zero = jnp.zeros_like(radius)
    pull = newton(jax.lax.while_loop(rising, rise, (zero, zero - 1, 0))[0], *problem)
    return _tree.scale(jax.tree.map(lambda w: w / (w + pull), weights), x)


class L1Ball(Ball):
    """The points whose absolute values sum to at most `radius`.

    Args:
      radius: zero or more.

    Examples:
      >>> print(ou.domains.L1Ball(2.0).project(jnp.array([3.0, -2.0, 0.5])))
      [ 1.5 -0.5  0. ]
    """

    def _project(self, x: Tree, weights: Tree | None) -> Tree:
        sizes = jax.tree.map(jnp.abs, x)
        length, radius = _tree.total(sizes), _tree.scalar(self.radius, x)
        inside = length <= radius
        sizes = _threshold.onto_simplex(sizes, jnp.where(inside, length, radius), weights, None)
        signed = jax.tree.map(lambda v, s: jnp.where(v < 0, 0 - s, s), x, sizes)
        return _tree.select(inside, x, signed)

    @on_floats
    def project(self, x: Tree) -> Tree:
        return self._project(x, None)

    @on_floats
    def project_weighted(self, x: Tree, weights: Tree) -> Tree:
        return self._project(x, relative(weights, x))

    @on_floats
    def linear_minimizer(self, g: Tree) -> Tree:
        face = _threshold.best_face(jax.tree.map(jnp.abs, g), _tree.scalar(self.radius, g), None)
        return jax.tree.map(lambda v, share: -jnp.sign(v) * share, g, face)
