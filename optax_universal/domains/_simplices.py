"""The probability simplex, with Euclidean projection or entropic mirror descent."""

import math
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees import _checks, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import _threshold
from optax_universal.domains._base import Domain, normalised_weights, on_floats

# An entropic step multiplies, so a zero would stay zero. It starts from this fraction of the
# uniform probability instead.
_ZERO_REPLACEMENT = 1e-6


def log_floor(dtype: Any) -> float:
    """The least log-probability kept: effectively zero, but still able to grow again."""
    return math.log(jnp.finfo(dtype).tiny) + 1


class SimplexSet(Domain):
    """Non-negative entries that sum to `total`, whatever the geometry."""

    static_fields = ("axis",)

    def __init__(self, total: chex.Numeric = 1.0, axis: int | None = None) -> None:
        if not (axis is None or isinstance(axis, int | np.integer)):
            raise TypeError(f"`axis` must be an integer or None, got {axis!r}.")
        self.total = _checks.number("total", total, _checks.POSITIVE)
        self.axis = axis

    def check(self, params: Tree) -> None:
        super().check(params)
        for x in jax.tree.leaves(params):
            if self.axis is not None and x.size and not -x.ndim <= self.axis < x.ndim:
                raise ValueError(
                    f"`axis` is {self.axis}, but a parameter has shape {x.shape}. Choose an axis "
                    "that every leaf has, or give leaves their own domains with Product."
                )

    def _each_group(self, fn: Callable[..., Tree], x: Tree, *rest: Tree) -> Tree:
        """Calls `fn` on the whole tree, or with `axis` on each leaf."""
        if self.axis is None:
            return fn(x, *rest)
        return jax.tree.map(lambda v, *more: fn(v, *more) if v.size else v, x, *rest)

    def _length(self, group: Tree) -> int:
        return _tree.size(group) if self.axis is None else group.shape[self.axis]

    def _size(self, params: Tree, squared: Callable[[int], float]) -> jax.Array:
        """Combines the squared sizes of unit simplices, given as a function of dimension."""
        groups = [params] if self.axis is None else jax.tree.leaves(params)
        shapes = [(_tree.size(g), self._length(g)) for g in groups if _tree.size(g)]
        unit = math.sqrt(sum(size / length * squared(length) for size, length in shapes))
        return unit * _tree.scalar(self.total, params)

    def _project(self, x: Tree, weights: Tree | None = None) -> Tree:
        return _threshold.project_simplex(x, _tree.scalar(self.total, x), weights, self.axis)

    @on_floats
    def project(self, x: Tree) -> Tree:
        return self._each_group(self._project, x)

    @on_floats
    def project_weighted(self, x: Tree, weights: Tree) -> Tree:
        return self._each_group(self._project, x, normalised_weights(weights, x))

    @on_floats
    def linear_minimizer(self, g: Tree) -> Tree:
        total = _tree.scalar(self.total, g)
        scores = _tree.scale(-1.0, g)
        return self._each_group(
            lambda s: _threshold.optimal_face_centre(s, total, self.axis), scores
        )

    @property
    def _has_equality(self) -> bool:
        return True

    def _reproject(self, x: Tree) -> Tree:
        # Unlike a projection, rescaling keeps the zeros and the tiny entries.
        def rescaled(group: Tree) -> Tree:
            factor = _tree.scalar(self.total, group) / _threshold.group_sum(group, self.axis)
            return jax.tree.map(lambda v: v * factor, group)

        return self._each_group(rescaled, jax.tree.map(lambda v: jnp.maximum(v, 0), x))

    def diameter(self, params: Tree) -> jax.Array:
        return self._size(params, lambda d: 2.0 * (d > 1))

    def widths(self, params: Tree) -> Tree:
        return _tree.per_leaf(_tree.scalar(self.total, params), params)


class Simplex(SimplexSet):
    """Non-negative entries that sum to `total`, in the Euclidean geometry.

    Args:
      total: a positive number.
      axis: if given, every slice of every leaf along this axis is a simplex of its own.

    Examples:
      >>> print(ou.domains.Simplex().project(jnp.array([1.0, 0.5, -1.0])))
      [0.75 0.25 0.  ]
    """

    def bregman_radius(self, params: Tree) -> jax.Array:
        return self._size(params, lambda d: (1 - 1 / d) / 2)


class EntropicSimplex(SimplexSet):
    """The same set as `Simplex`, with exponentiated gradient (multiplicative weights) steps.

    The mirror map is the negative entropy `total * sum(x log x)`, which is 1-strongly convex in the
    l1 norm, so a step is `x * exp(-step * g / total)`, rescaled: a Bregman projection in the
    Kullback-Leibler divergence. Iterates are kept as logarithms. The Bregman diameter is infinite;
    `total * sqrt(log d)` stands in for it, which is a heuristic outside UniXGrad's theorems. An
    exact zero in the initial point is raised to a millionth of the uniform value, from where it can
    grow.

    Args:
      total: a positive number.
      axis: if given, every slice of every leaf along this axis is a simplex of its own.

    Examples:
      >>> x, g = jnp.array([0.5, 0.5]), jnp.log(jnp.array([1.0, 3.0]))
      >>> print(ou.domains.EntropicSimplex().prox(x, g, 1.0).round(4))
      [0.75 0.25]
    """

    def _normalise(self, z: Tree) -> Tree:
        """The log-softmax of `z`, bounded below by `log_floor`."""
        top = jax.lax.stop_gradient(_threshold.group_max(z, self.axis))
        z = jax.tree.map(lambda v: v - top, z)
        log_sum = jnp.log(_threshold.group_sum(jax.tree.map(jnp.exp, z), self.axis))
        return jax.tree.map(lambda v: jnp.maximum(v - log_sum, log_floor(v.dtype)), z)

    def to_mirror(self, x: Tree) -> Tree:
        def logs(probabilities: Tree) -> Tree:
            least = _ZERO_REPLACEMENT / max(self._length(probabilities), 1)
            lifted = jax.tree.map(lambda v: jnp.where(v <= 0, least, v), probabilities)
            return self._normalise(jax.tree.map(jnp.log, lifted))

        return self._each_group(logs, _tree.scale(1 / self.total, x))

    def from_mirror(self, z: Tree) -> Tree:
        return _tree.scale(self.total, jax.tree.map(jnp.exp, z))

    def mirror_step(self, z: Tree, g: Tree, step: jax.Array) -> Tree:
        def centred(group: Tree) -> Tree:
            # A constant in g changes nothing, but a large one would round z away.
            lowest = -_threshold.group_max(_tree.scale(-1.0, group), self.axis)
            return jax.tree.map(lambda v: v - jax.lax.stop_gradient(lowest), group)

        rate = step / _tree.scalar(self.total, z)
        moved = _tree.add_scaled(z, -rate, self._each_group(centred, g))
        return self._each_group(self._normalise, moved)

    def _mixed_norm(self, x: Tree, within: Callable[[Tree, int | None], jax.Array]) -> jax.Array:
        sizes = jax.tree.map(jnp.abs, _tree.working(_tree.as_floats(x)))
        if self.axis is None and _tree.size(x):
            return within(sizes, None)
        return _reduce.norm([within(v, self.axis) for v in jax.tree.leaves(sizes) if v.size])

    def norm(self, x: Tree) -> jax.Array:
        return self._mixed_norm(x, _threshold.group_sum)

    def dual_norm(self, g: Tree) -> jax.Array:
        return self._mixed_norm(g, _threshold.group_max)

    def bregman_diameter(self, params: Tree) -> jax.Array:
        return self._size(params, math.log)

    def bregman_radius(self, params: Tree) -> jax.Array:
        return self._size(params, math.log)
