"""A convex set given by its Euclidean projection operator."""

from collections.abc import Callable
from typing import Self

import chex
import jax

from optax_universal._tracing import _jaxprs
from optax_universal._trees import _checks, _tree
from optax_universal._trees._node import function_node
from optax_universal._trees._tree import Tree
from optax_universal.domains._base import Domain, on_floats


class Projection(Domain):
    """The convex set onto which `fn` projects.

    It has no linear minimisation oracle, so runs report no duality gap; subclass `Domain` for one.

    Args:
      fn: maps a parameter tree to the nearest point of the set.
      diameter: the largest Euclidean distance between two points of the set, if finite.

    Examples:
      >>> cube = ou.domains.Projection(optax.projections.projection_hypercube)
      >>> print(cube.project(jnp.array([-1.0, 2.0])))
      [0. 1.]
    """

    def __init__(self, fn: Callable[[Tree], Tree], diameter: chex.Numeric | None = None) -> None:
        self.fn = function_node("fn", fn)
        self._diameter = _checks.optional_number("diameter", diameter, _checks.POSITIVE)

    @property
    def bounded(self) -> bool:
        return self._diameter is not None

    def diameter(self, params: Tree) -> jax.Array:
        if self._diameter is None:
            return super().diameter(params)
        return _tree.scalar(self._diameter, params)

    def _traced(self, like: Tree) -> Self:
        return super()._traced(like)._replace(fn=_jaxprs.trace(self.fn, like))

    @on_floats
    def project(self, x: Tree) -> Tree:
        return _checks.shaped_like("fn", self.fn(x), x)
