"""Box constraints, onto which the Euclidean projection is clipping."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees import _checks, _prefix, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains._base import Domain, on_floats


def _node_count(tree: Tree) -> int:
    structure: Any = jax.tree.structure(tree)
    return structure.num_nodes


def _paired_bounds(lower: Tree, upper: Tree) -> list[tuple[Any, Any]]:
    """Matching parts of the bounds, of which either may be the finer tree."""
    if _node_count(lower) < _node_count(upper):
        return [(low, high) for high, low in _paired_bounds(upper, lower)]
    leaves, structure = jax.tree.flatten(lower)
    if isinstance(lower, list | tuple) and isinstance(upper, np.ndarray | jax.Array):
        return [(lower, upper)] if all(map(_tree.is_scalar, leaves)) else []
    parts = _prefix.split("upper", upper, structure)
    return [(x, y) for x, part in zip(leaves, parts, strict=True) for y in jax.tree.leaves(part)]


class Bounds(Domain):
    """A set that lies within bounds on each coordinate."""

    static_fields = ("_bounded",)

    def __init__(self, lower: Tree, upper: Tree) -> None:
        self.lower = _checks.tree("lower", lower, _checks.LOWER_BOUND)
        self.upper = _checks.tree("upper", upper, _checks.UPPER_BOUND)
        known = filter(_checks.is_concrete, jax.tree.leaves((self.lower, self.upper)))
        self._bounded = all(np.isfinite(x).all() for x in known)
        for low, high in filter(_checks.is_concrete, _paired_bounds(self.lower, self.upper)):
            try:
                crossed = np.any(np.asarray(low) > np.asarray(high))
            except ValueError:
                raise ValueError(
                    f"`lower` and `upper` have shapes {np.shape(low)} and {np.shape(high)}: "
                    "give them shapes that broadcast together."
                ) from None
            if crossed:
                raise ValueError(f"`lower` must not exceed `upper`, got {low} and {high}.")

    @property
    def bounded(self) -> bool:
        return self._bounded

    def _bounds(self, like: Tree) -> tuple[Tree, Tree]:
        lower = _prefix.spread("lower", self.lower, like)
        upper = _prefix.spread("upper", self.upper, like)
        # Traced bounds may cross unnoticed; NaN makes the run say so.
        return jax.tree.map(lambda a, b: jnp.where(a <= b, a, jnp.nan), lower, upper), upper

    def check(self, params: Tree) -> None:
        super().check(params)
        self._bounds(params)

    def widths(self, params: Tree) -> Tree:
        lower, upper = self._bounds(_tree.working(params))
        return _tree.sub(upper, lower)

    def diameter(self, params: Tree) -> jax.Array:
        if _tree.is_scalar(self.lower) and _tree.is_scalar(self.upper):
            width = _tree.scalar(self.upper, params) - _tree.scalar(self.lower, params)
            return width * _tree.size(params) ** 0.5
        return _reduce.norm(self.widths(params))


def clip(x: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """`jnp.clip`, but with derivative 1 rather than 1/2 for a point on a bound."""
    return jnp.where(jnp.isnan(x) | ((x >= low) & (x <= high)), x, jnp.clip(x, low, high))


def minimising_vertex(g: jax.Array, low: jax.Array, high: jax.Array) -> jax.Array:
    """A minimiser of `g * x` between the bounds, finite where `g` is zero."""
    # Made from `g`, so that each choice has its sharding.
    clipped = jnp.clip(g, low, high)
    return jnp.where(
        g > 0, jnp.minimum(clipped, low), jnp.where(g < 0, jnp.maximum(clipped, high), clipped)
    )


class Box(Bounds):
    """The points with `lower <= x <= upper` in every coordinate.

    Args:
      lower: a number, an array, or a tree of them that fits the parameters. May be `-inf`.
      upper: likewise. May be `inf`.

    Examples:
      >>> print(ou.domains.Box(0.0, 1.0).project(jnp.array([-1.0, 0.5, 2.0])))
      [0.  0.5 1. ]
    """

    @on_floats
    def project(self, x: Tree) -> Tree:
        return jax.tree.map(clip, x, *self._bounds(x))

    def project_weighted(self, x: Tree, weights: Tree) -> Tree:
        return self.project(x)

    @on_floats
    def linear_minimizer(self, g: Tree) -> Tree:
        return jax.tree.map(minimising_vertex, g, *self._bounds(g))


class NonNegative(Box):
    """The non-negative orthant: the points with no negative coordinate."""

    def __init__(self) -> None:
        super().__init__(0.0, np.inf)

    def __repr__(self) -> str:
        return "NonNegative()"
