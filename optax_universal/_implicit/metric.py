"""Proximal operators in a diagonal metric: a step size for each entry, where the prox allows it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _flat, _prefix, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Affine, Box, Domain, Product, Unconstrained
from optax_universal.domains._flats import _normalise_rows, _rank_cutoff
from optax_universal.penalties import GroupL2, Penalty, _Leafwise

Block = tuple[Domain, Penalty | None, Tree]


def _blocks(domain: Domain, penalty: Penalty | None, x: Tree) -> list[Block]:
    """The parts of `x` that have a prox of their own, in the order of its leaves."""
    if not _tree.size(x):
        return []
    if isinstance(domain, Product):
        penalties = _composite._block_penalties(domain, penalty)
        parts = zip(domain._blocks, penalties, domain._split(x), strict=True)
        return [block for part in parts for block in _blocks(*part)]
    if isinstance(domain, Unconstrained) and isinstance(penalty, _Leafwise):
        leaves, structure = jax.tree.flatten(x)
        strengths = _prefix.split("strength", penalty.strength, structure)
        return [
            (domain, None if strength is None else penalty._replace(strength=strength), leaf)
            for leaf, strength in zip(leaves, strengths, strict=True)
            if leaf.size
        ]
    return [(domain, penalty, x)]


def _with_parts(blocks: list[Block], *vectors: jax.Array) -> list[Any]:
    """Each block, followed by its part of each of the `vectors`."""
    shapes = [(_flat.length(x),) for _, _, x in blocks]
    return list(zip(blocks, *(_flat.pieces(v, shapes) for v in vectors), strict=True))


def _has_weighted_prox(domain: Domain, penalty: Penalty | None) -> bool:
    """Whether the prox is known in a weighted Euclidean norm."""
    return type(domain) is Affine or _composite.has_prox(domain, penalty, per_coordinate=True)


def _group_axis(domain: Domain, penalty: Penalty | None, x: Tree) -> int | None:
    """The axis along which entries share a step, or `None` if all do."""
    grouped = isinstance(domain, Unconstrained) and isinstance(penalty, GroupL2) and x.ndim
    return penalty.axis if grouped else None  # type: ignore[union-attr]


def shares_steps(domain: Domain, penalty: Penalty | None, x: Tree) -> bool:
    """Whether some entries of `x` cannot have steps of their own."""
    return not all(_has_weighted_prox(*block[:2]) for block in _blocks(domain, penalty, x))


def _per_leaf(steps: jax.Array, x: Tree) -> Tree:
    return jax.tree.map(jnp.real, _flat.unflatten(steps, x))


def admissible_steps(
    domain: Domain, penalty: Penalty | None, x: Tree, wanted: jax.Array, max_steps: jax.Array
) -> jax.Array:
    """Step sizes near the `wanted` ones that `prox` can take.

    Entries that share a step get the geometric mean of the extremes, which loses equally many
    digits at both. It is clipped to the least of their `max_steps`, but not below the shortest one
    wanted.
    """

    def block_steps(block: Block, steps: jax.Array, limits: jax.Array) -> jax.Array:
        domain, penalty, x = block
        if _has_weighted_prox(domain, penalty):
            if not isinstance(domain, Unconstrained | Box):
                # The range of weights that a projection keeps.
                steps = jnp.minimum(steps, jnp.min(steps) / jnp.finfo(steps.dtype).tiny ** 0.5)
            both = jax.tree.map(
                lambda v, t: jax.lax.complex(t, t) if jnp.iscomplexobj(v) else t,
                x,
                _per_leaf(steps, x),
            )
            return _flat.flatten(both)
        axis = _group_axis(*block)
        if axis is not None:
            steps, limits = steps.reshape(x.shape), limits.reshape(x.shape)
        least = functools.partial(jnp.min, axis=axis, keepdims=True)
        mean = jnp.sqrt(least(steps)) * jnp.sqrt(-least(-steps))
        shared = jnp.maximum(least(steps), jnp.minimum(mean, least(limits)))
        return jnp.broadcast_to(shared, steps.shape).ravel()

    parts = _with_parts(_blocks(domain, penalty, x), wanted, max_steps)
    return jnp.concatenate([block_steps(*part) for part in parts])


def _project_affine(domain: Affine, z: jax.Array, steps: jax.Array) -> jax.Array:
    """The weighted projection, or NaN if the weights lower the numerical rank of the equations."""
    matrix, scales = _tree.scalar(domain.matrix, z), jnp.sqrt(steps / jnp.max(steps))
    rows, lengths = _normalise_rows(jnp, matrix * scales)
    inverse = jnp.linalg.pinv(rows, rtol=_rank_cutoff(rows))
    residual = (matrix @ z - _tree.scalar(domain.offset, z)) / lengths
    # The trace of a projector is its rank.
    rank_loss = jnp.sum(matrix * _tree.scalar(domain._inverse, z).T) - jnp.sum(rows * inverse.T)
    return z - scales * (inverse @ residual) * jnp.where(jnp.round(rank_loss) > 0, jnp.nan, 1)


def prox(domain: Domain, penalty: Penalty | None, z: Tree, steps: jax.Array) -> jax.Array:
    """The prox as a vector, for `admissible_steps` and a penalty with no quadratic part."""

    def block_prox(block: Block, steps: jax.Array) -> Tree:
        domain, penalty, z = block
        if type(domain) is Affine:
            return _project_affine(domain, _flat.flatten(z), steps)
        if _has_weighted_prox(domain, penalty):
            leaf_steps = _per_leaf(steps, z)
            return _composite.prox(domain, penalty, z, steps[0] if steps.size == 1 else leaf_steps)
        axis = _group_axis(*block)
        if axis is None:
            return _composite.prox(domain, penalty, z, steps[0])
        assert isinstance(penalty, GroupL2)
        return penalty._leaf_prox(z, penalty.strength, steps.reshape(z.shape))

    return _flat.flatten([block_prox(*p) for p in _with_parts(_blocks(domain, penalty, z), steps)])
