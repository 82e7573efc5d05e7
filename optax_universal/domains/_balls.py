"""Projection onto the l2 and l1 norm balls."""

import functools
import math
from typing import Any

import chex
import jax
import jax.numpy as jnp

from optax_universal._trees import _checks, _prefix, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal._xla import _memory
from optax_universal.domains import _threshold
from optax_universal.domains._base import Domain, normalised_weights, on_floats

# A safeguard only: Newton's method on the secular equation converges monotonically.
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
        factor = self._factor(_reduce.norm(offset))
        shrunk = _tree.scale(factor, offset)
        if self.center is None:
            return shrunk
        return _tree.select(factor == 1, x, self._shift(shrunk, 1.0))

    def _descend(self, z: Tree, g: Tree, step: jax.Array) -> Tree:
        plain = type(self).project is L2Ball.project and self.center is None
        if not (plain and _memory.is_large(z)):
            return super()._descend(z, g, step)
        # Scaling each term saves storing their sum until its norm is known.
        factor = self._factor(_reduce.norm(_tree.add_scaled(z, -step, g)))
        return _tree.add_scaled(_tree.scale(factor, z), -factor * step, g)

    def _factor(self, length: jax.Array) -> jax.Array:
        radius = _tree.scalar(self.radius, length)
        inside = length <= radius
        return jnp.where(inside, 1, radius) / jnp.where(inside, 1, length)

    @on_floats
    def project_weighted(self, x: Tree, weights: Tree) -> Tree:
        return self._project_scaled(x, jax.tree.map(jax.lax.rsqrt, normalised_weights(weights, x)))

    def _project_preconditioned(self, x: Tree, scales: Tree) -> Tree:
        if type(self) is not L2Ball:
            return super()._project_preconditioned(x, scales)
        return self._project_scaled(x, scales)

    def _project_scaled(self, x: Tree, scales: Tree) -> Tree:
        offset, radius = self._shift(x, -1.0), _tree.scalar(self.radius, x)
        offset, _ = _shrink(offset, scales, _multiplier(offset, scales, _tree.nonzero(radius)))
        return self._shift(_tree.scale(jnp.where(radius == 0, 0, 1), offset), 1.0)

    @on_floats
    def linear_minimizer(self, g: Tree) -> Tree:
        direction = _tree.scale(1 / _tree.nonzero(_reduce.norm(g)), g)
        return self._shift(_tree.scale(-self.radius, direction), 1.0)


def _shrink(x: Tree, scales: Tree, multiplier: jax.Array) -> tuple[Tree, Tree]:
    """`x * shrinkage`, and the shrinkage: `1 / (1 + multiplier * scales**2)`."""
    shrinkage = jax.tree.map(lambda u: 1 / (1 + multiplier * u * u), scales)
    return _tree.scale(shrinkage, x), shrinkage


def _secular_terms(
    multiplier: jax.Array, x: Tree, scales: Tree, radius: jax.Array
) -> tuple[jax.Array, ...]:
    """The squared norm of the shrunk `x`, in radii, and half its rate of decrease."""
    y, shrinkage = _shrink(x, scales, multiplier)
    y = _tree.scale(1 / radius, y)
    squares = _tree.products(y, y)
    rates = jax.tree.map(lambda r, u: r * u * u, shrinkage, scales)
    return _reduce.totals(squares, _tree.scale(rates, squares))


@jax.custom_jvp
@jax.jit
def _multiplier(x: Tree, scales: Tree, radius: jax.Array) -> jax.Array:
    """The least Lagrange multiplier that brings the norm of the shrunk `x` down to `radius`.

    It solves the secular equation, as for a trust region. The reciprocal of the norm is concave
    in the multiplier, so Newton's method on it increases monotonically to the root.
    """
    info = jnp.finfo(radius.dtype)
    # Sums overflow only while the norm exceeds `jump` radii, so that factor cannot overshoot.
    jump, tolerance = 2.0 ** (info.maxexp // 5), float(info.eps) ** 0.5

    def newton_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        multiplier, _, count = carry
        squared, decrease_rate = _secular_terms(multiplier, x, scales, radius)
        excess = jnp.sqrt(squared) - 1
        newton = multiplier + jnp.where(excess <= 0, 0, excess * (squared / decrease_rate))
        overflows = jnp.isinf(jnp.maximum(squared, decrease_rate))
        higher = jnp.where(overflows, jump * (multiplier + float(info.tiny) ** 0.5), newton)
        return higher, higher > multiplier * (1 + tolerance), count + 1

    start = jnp.zeros_like(radius), True, 0
    return jax.lax.while_loop(lambda c: c[1] & (c[2] < _MAX_NEWTON_STEPS), newton_step, start)[0]


@_multiplier.defjvp
def _multiplier_jvp(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
    multiplier = _multiplier(*primals)
    terms = functools.partial(_secular_terms, multiplier)
    (_, decrease_rate), (growth, _) = jax.jvp(terms, primals, tangents)
    inside = multiplier == 0
    return multiplier, growth * jnp.where(inside, 0, 0.5 / jnp.where(inside, 1, decrease_rate))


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
        length, radius = _reduce.total(sizes), _tree.scalar(self.radius, x)
        inside = length <= radius
        sizes = _threshold.project_simplex(sizes, jnp.where(inside, length, radius), weights, None)
        signed = jax.tree.map(lambda v, s: jnp.where(v < 0, 0 - s, s), x, sizes)
        return _tree.select(inside, x, signed)

    @on_floats
    def project(self, x: Tree) -> Tree:
        return self._project(x, None)

    @on_floats
    def project_weighted(self, x: Tree, weights: Tree) -> Tree:
        return self._project(x, normalised_weights(weights, x))

    @on_floats
    def linear_minimizer(self, g: Tree) -> Tree:
        face = _threshold.optimal_face_centre(
            jax.tree.map(jnp.abs, g), _tree.scalar(self.radius, g), None
        )
        return jax.tree.map(lambda v, share: -jnp.sign(v) * share, g, face)
