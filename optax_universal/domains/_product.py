"""The Cartesian product of domains, one for each block of the parameters."""

from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains._base import Domain


def _is_domain(x: Any) -> bool:
    return isinstance(x, Domain)


class Product(Domain):
    """The Cartesian product of domains: gives subtrees of the parameters their own.

    If every block is bounded, block `i` has the weight `1 / D_i**2` in the mirror map,
    with `D_i` its `bregman_radius` (Bach and Levy, 2019, equations 13 and 14), so each
    block moves in proportion to its size. Otherwise, and in methods that are given a
    learning rate or a smoothness constant, all weights are 1.

    Args:
      domains: a tree of domains that is a prefix of the parameters.

    Examples:
      >>> domain = ou.domains.Product({"w": ou.domains.NonNegative(), "b": ou.domains.Box(-1, 1)})
      >>> point = domain.project({"w": jnp.array([-1.0, 2.0]), "b": jnp.array(3.0)})
      >>> print(point["w"], point["b"])
      [0. 2.] 1.0
    """

    static_fields = ("_weighted",)

    def __init__(self, domains: Tree) -> None:
        self.domains = domains
        self._weighted = True
        if not self._blocks or not all(map(_is_domain, self._blocks)):
            raise TypeError(
                f"`domains` must be a tree of domains, got {domains!r}. "
                "Use Unconstrained() for a free part."
            )

    @property
    def _blocks(self) -> list[Domain]:
        return jax.tree.leaves(self.domains, is_leaf=_is_domain)

    @property
    def _structure(self) -> Any:
        return jax.tree.structure(self.domains, is_leaf=_is_domain)

    def _split(self, params: Tree) -> list[Tree]:
        if not jax.tree.leaves(params):
            return [params] * len(self._blocks)
        try:
            return self._structure.flatten_up_to(params)
        except (TypeError, ValueError):
            raise ValueError(
                f"Product's `domains` has {self._structure}, which does not fit parameters with "
                f"{jax.tree.structure(params)}. Give it the same containers, with a domain for "
                "each part and Unconstrained() for a free one."
            ) from None

    def _map(self, fn: Callable[..., Tree], x: Tree, *others: list[Any]) -> Tree:
        """The tree of `fn(block, part of x, *others)`; empty parts pass through."""
        if not jax.tree.leaves(x):
            return x
        groups = zip(self._blocks, self._split(x), *others, strict=True)
        return self._structure.unflatten(
            fn(*group) if _tree.size(group[1]) else group[1] for group in groups
        )

    def _measure(self, fn: Callable[[Domain, Tree], jax.Array], x: Tree) -> list[jax.Array]:
        groups = zip(self._blocks, self._split(x), strict=True)
        return [_tree.scalar(fn(block, p) if _tree.size(p) else 0, x) for block, p in groups]

    def _scales(self, params: Tree) -> list[jax.Array]:
        """The `D_i` that weigh the blocks."""
        if not (self._weighted and self.bounded):
            return [_tree.scalar(1, params)] * len(self._blocks)
        radii = self._measure(lambda block, p: block.bregman_radius(p), params)
        return [jnp.where(_reduce.all_finite(radii), radius, 1) for radius in radii]

    def _product_norm(self, fn: Callable[[Domain, Tree], jax.Array], x: Tree) -> jax.Array:
        """The weighted product norm, from the norm `fn` of each block."""
        groups = zip(self._measure(fn, x), self._scales(x), strict=True)
        return _reduce.norm([block_norm / _tree.nonzero(scale) for block_norm, scale in groups])

    def _steps(self, step: jax.Array, params: Tree) -> list[jax.Array]:
        return [step * scale * scale for scale in self._scales(params)]

    def _unweighted(self) -> Self:
        blocks = (b._unweighted() if isinstance(b, Product) else b for b in self._blocks)
        return self._replace(domains=self._structure.unflatten(blocks), _weighted=False)

    def _traced(self, like: Tree) -> Self:
        groups = zip(self._blocks, self._split(like), strict=True)
        blocks = (block._traced(part) if _tree.size(part) else block for block, part in groups)
        return super()._traced(like)._replace(domains=self._structure.unflatten(blocks))

    def check(self, params: Tree) -> None:
        for block, part in zip(self._blocks, self._split(params), strict=True):
            if _tree.size(part):
                block.check(part)

    def _check_not_empty(self, params: Tree) -> None:
        for block, part in zip(self._blocks, self._split(params), strict=True):
            block._check_not_empty(part)

    def project(self, x: Tree) -> Tree:
        return self._map(lambda block, p: block.project(p), x)

    def project_weighted(self, x: Tree, weights: Tree) -> Tree:
        return self._map(lambda block, p, w: block.project_weighted(p, w), x, self._split(weights))

    def linear_minimizer(self, g: Tree) -> Tree:
        return self._map(lambda block, p: block.linear_minimizer(p), g)

    def to_mirror(self, x: Tree) -> Tree:
        return self._map(lambda block, p: block.to_mirror(p), x)

    def from_mirror(self, z: Tree) -> Tree:
        return self._map(lambda block, p: block.from_mirror(p), z)

    def mirror_step(self, z: Tree, g: Tree, step: jax.Array) -> Tree:
        parts = self._split(g), self._steps(step, z)
        return self._map(lambda block, *args: block.mirror_step(*args), z, *parts)

    def norm(self, x: Tree) -> jax.Array:
        return self._product_norm(lambda block, p: block.norm(p), x)

    def dual_norm(self, g: Tree) -> jax.Array:
        norms = self._measure(lambda block, p: block.dual_norm(p), g)
        return _reduce.norm(_tree.scale(self._scales(g), norms))

    def diameter(self, params: Tree) -> jax.Array:
        return _reduce.norm(self._measure(lambda block, p: block.diameter(p), params))

    def bregman_diameter(self, params: Tree) -> jax.Array:
        return self._product_norm(lambda block, p: block.bregman_diameter(p), params)

    def bregman_radius(self, params: Tree) -> jax.Array:
        return self._product_norm(lambda block, p: block.bregman_radius(p), params)

    def widths(self, params: Tree) -> Tree:
        return self._map(lambda block, p: block.widths(p), params)

    @property
    def bounded(self) -> bool:
        return all(block.bounded for block in self._blocks)

    @property
    def _has_equality(self) -> bool:
        return any(block._has_equality for block in self._blocks)

    def _reproject(self, x: Tree) -> Tree:
        return self._map(lambda block, p: block._reproject(p), x)

    @property
    def euclidean(self) -> bool:
        return all(block.euclidean for block in self._blocks)

    @property
    def has_linear_minimizer(self) -> bool:
        return all(block.has_linear_minimizer for block in self._blocks)

    @property
    def has_weighted_projection(self) -> bool:
        return all(block.has_weighted_projection for block in self._blocks)
