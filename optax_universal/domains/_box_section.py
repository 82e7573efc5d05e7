"""The intersection of a box and a hyperplane.

Projecting onto it is a continuous quadratic knapsack problem, which is solved by bisection on the
multiplier of the equality.
"""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees import _checks, _prefix, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains._base import normalised_weights, on_floats
from optax_universal.domains._boxes import Bounds, clip, minimising_vertex


class BoxSection(Bounds):
    """The points of a box with `<normal, x> = offset`.

    The SVM dual is `BoxSection(0, C, labels, 0)`, and a portfolio with no holding above
    `cap` is `BoxSection(0, cap)`. Its `diameter` is that of the box.

    Args:
      lower: as for `Box`.
      upper: as for `Box`.
      normal: a number, an array, or a tree of them that fits the parameters.
      offset: a number that the box can reach.

    Examples:
      >>> print(ou.domains.BoxSection(0.0, 0.5).project(jnp.array([2.0, 1.0, 1.0])))
      [0.5  0.25 0.25]
    """

    def __init__(
        self, lower: Tree, upper: Tree, normal: Tree = 1.0, offset: chex.Numeric = 1.0
    ) -> None:
        super().__init__(lower, upper)
        self.normal = _checks.tree("normal", normal, _checks.FINITE)
        self.offset = _checks.number("offset", offset, _checks.FINITE)

    @property
    def _has_equality(self) -> bool:
        return True

    def _attainable_range(self, like: Tree) -> tuple[jax.Array, jax.Array, jax.Array]:
        """The range of `<normal, x>` over the box, and whether `offset` is in it."""
        normal = _prefix.spread("normal", self.normal, like)
        bounds = self._bounds(like)
        ends = [
            jax.tree.map(minimising_vertex, _tree.scale(sign, normal), *bounds)
            for sign in (1.0, -1.0)
        ]
        low, high = (_reduce.dot(normal, end) for end in ends)
        offset = _tree.scalar(self.offset, like)
        tolerance = 16 * jnp.finfo(offset.dtype).eps * jnp.abs(offset)
        return low, high, (low <= offset + tolerance) & (offset - tolerance <= high)

    def check(self, params: Tree) -> None:
        super().check(params)
        _prefix.spread("normal", self.normal, params)

    def _check_not_empty(self, params: Tree) -> None:
        if _checks.is_concrete(self) and _tree.size(params):
            like = jax.tree.map(lambda x: np.zeros(np.shape(x), _tree.real_dtype(params)), params)
            with jax.ensure_compile_time_eval():
                low, high, feasible = map(np.asarray, self._attainable_range(like))
            if not feasible:
                raise ValueError(
                    f"`offset` is {self.offset}, but <normal, x> ranges from {low} to {high} in "
                    "the box, so the set is empty. Widen the bounds or change `offset`."
                )

    def _hyperplane_crossing(self, path: Callable[[jax.Array], Tree], like: Tree) -> Tree:
        """Where `path`, along which `<normal, x>` decreases, crosses the hyperplane."""
        normal = jax.lax.stop_gradient(_prefix.spread("normal", self.normal, like))
        offset = jax.lax.stop_gradient(_tree.scalar(self.offset, like))

        def residual(point: Tree) -> jax.Array:
            return _reduce.dot(normal, point) - offset

        before, after = map(path, _bracket(lambda t: residual(path(t)) > 0, offset.dtype))
        fraction = residual(before) / _tree.nonzero(residual(before) - residual(after))
        point = _tree.mix(before, after, jnp.clip(fraction, 0, 1))
        return jax.tree.map(lambda v: jnp.where(self._attainable_range(like)[2], v, jnp.nan), point)

    def _project(self, x: Tree, weights: Tree) -> Tree:
        normal = _prefix.spread("normal", self.normal, x)
        lower, upper = self._bounds(x)
        direction = jax.tree.map(jnp.divide, normal, weights)

        def path(t: jax.Array) -> Tree:
            moved = _tree.add_scaled(x, -t, direction)
            return jax.lax.stop_gradient(jax.tree.map(jnp.clip, moved, lower, upper))

        y = jax.lax.stop_gradient(self._hyperplane_crossing(path, x))

        # The bisection has no derivative. Recomputing its result on the active set that it found
        # supplies one, and removes the rounding error of the equality.
        tree_map = jax.tree.map
        free = tree_map(
            lambda v, a, b, d: jnp.where((v > a) & (v < b), d, 0), y, lower, upper, direction
        )
        dual_curvature = _tree.nonzero(_reduce.dot(normal, free))
        free_normal = tree_map(lambda f, n: jnp.where(f == 0, 0, n), free, normal)
        multiplier = jax.lax.stop_gradient(
            _reduce.dot(free_normal, _tree.sub(x, y)) / dual_curvature
        )

        def on_face(v: jax.Array, moved: jax.Array, a: jax.Array, b: jax.Array) -> jax.Array:
            inner = v + (moved - jax.lax.stop_gradient(moved))
            return jnp.where(v <= a, a, jnp.where(v >= b, b, inner))

        y = tree_map(on_face, y, _tree.add_scaled(x, -multiplier, direction), lower, upper)
        residual = _reduce.dot(normal, y) - _tree.scalar(self.offset, x)
        return tree_map(clip, _tree.add_scaled(y, -residual / dual_curvature, free), lower, upper)

    @on_floats
    def project(self, x: Tree) -> Tree:
        return _jitted_projection(self, x, _tree.per_leaf(1.0, x))

    @on_floats
    def project_weighted(self, x: Tree, weights: Tree) -> Tree:
        return _jitted_projection(self, x, normalised_weights(weights, x))

    @on_floats
    def linear_minimizer(self, g: Tree) -> Tree:
        normal = _prefix.spread("normal", self.normal, g)
        g = _tree.scale(1 / _tree.unit_for(_reduce.max_abs(g)), g)
        # The reduced cost `g + t * normal` changes sign at `breakpoints`. The path jumps there, so
        # they are computed once: a copy that the compiler rounded differently would miss the jump.
        breakpoints = jax.tree.map(lambda v, n: -v / _tree.nonzero(n), g, normal)
        breakpoints = jax.lax.optimization_barrier(breakpoints)

        def path(t: jax.Array) -> Tree:
            def bound(at: jax.Array, n: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
                costly = jnp.where(n > 0, t > at, jnp.where(n < 0, t < at, at < 0))
                return jnp.where(costly, low, high)

            return jax.tree.map(bound, breakpoints, normal, *self._bounds(g))

        return self._hyperplane_crossing(path, g)


_jitted_projection = jax.jit(BoxSection._project)


def _bracket(
    predicate: Callable[[jax.Array], jax.Array], dtype: Any
) -> tuple[jax.Array, jax.Array]:
    """Bisection: adjacent floats between which `predicate` turns from true to false.

    Floats of one sign are ordered like their bits, so bisecting the bits takes a fixed
    number of steps and needs no initial guess.
    """
    info = jnp.finfo(dtype)
    integer = np.dtype(f"int{info.bits}")
    limit = np.array(float(info.max) ** 0.9, dtype).view(integer)

    def to_float(bits: jax.Array) -> jax.Array:
        return jnp.sign(bits).astype(dtype) * jax.lax.bitcast_convert_type(jnp.abs(bits), dtype)

    def bisect(_: int, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        low, high = ends
        middle = (low >> 1) + (high >> 1) + (low & high & 1)
        right = predicate(to_float(middle))
        return jnp.where(right, middle, low), jnp.where(right, high, middle)

    low, high = jax.lax.fori_loop(0, info.bits, bisect, (jnp.asarray(-limit), jnp.asarray(limit)))
    return to_float(low), to_float(high)
