"""The exact proximal operator of a penalty plus the indicator function of a domain.

The prox of a sum is not in general one prox after the other. This module knows the
pairs for which it is, and rejects the rest. A step size is a scalar, or a tree of positive
per-coordinate steps, in which case distances are weighted by its reciprocal.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._tracing import _jaxprs, _modes
from optax_universal._trees import _flat, _prefix, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Box, Domain, L1Ball, L2Ball, Product, Unconstrained
from optax_universal.domains._simplices import SimplexSet
from optax_universal.penalties import Penalty, _Leafwise, _Separable


def _block_penalties(domain: Product, penalty: Penalty | None) -> list[Penalty | None]:
    """The part of a sum over leaves that falls on each block, `None` if unpenalised."""
    if penalty is None:
        return [None] * len(domain._blocks)
    names = penalty._strength_fields
    columns = [_prefix.split(name, getattr(penalty, name), domain._structure) for name in names]
    return [
        penalty._replace(**dict(zip(names, row, strict=True))) if jax.tree.leaves(row) else None
        for row in zip(*columns, strict=True)
    ]


def _is_centred_ball(domain: Domain) -> bool:
    return isinstance(domain, L2Ball) and domain.center is None


def _needs_weights(penalty: _Separable) -> bool:
    """Whether the quadratic term differs between coordinates."""
    l2 = penalty._given_strength(penalty._l2_field)
    return l2 is not None and not _tree.is_scalar(l2)


def has_prox(domain: Domain, penalty: Penalty | None, *, per_coordinate: bool = False) -> bool:
    """Whether `prox` is exact for this pair."""
    if penalty is None:
        return domain.has_weighted_projection or not per_coordinate
    if isinstance(domain, Product):
        return bool(penalty._strength_fields) and all(
            has_prox(*pair, per_coordinate=per_coordinate)
            for pair in zip(domain._blocks, _block_penalties(domain, penalty), strict=True)
        )
    if isinstance(penalty, _Separable):
        if (per_coordinate or _needs_weights(penalty)) and not domain.has_weighted_projection:
            return False
        # On the first sets, soft thresholding and then projecting is exact; on a simplex the l1
        # term is linear.
        takes_l1 = isinstance(domain, Unconstrained | Box | L1Ball | SimplexSet)
        has_l1 = penalty._given_strength(penalty._l1_field) is not None
        return not has_l1 or takes_l1 or _is_centred_ball(domain)
    # Projection onto a centred ball only rescales, which leaves a norm's subgradient alone.
    rescales = isinstance(penalty, _Leafwise) and _is_centred_ball(domain)
    return not per_coordinate and (rescales or isinstance(domain, Unconstrained))


def has_mirror_step(domain: Domain, penalty: Penalty | None) -> bool:
    """Whether `mirror_step` is exact for this pair."""
    if penalty is None or domain.euclidean:
        return has_prox(domain, penalty)
    if isinstance(domain, Product):
        pairs = zip(domain._blocks, _block_penalties(domain, penalty), strict=False)
        return bool(penalty._strength_fields) and all(has_mirror_step(*pair) for pair in pairs)
    linear = isinstance(penalty, _Separable) and penalty._given_strength(penalty._l2_field) is None
    return linear and isinstance(domain, SimplexSet)


def check(
    domain: Domain, penalty: Penalty | None, *, per_coordinate: bool = False, mirror: bool = True
) -> None:
    """Raises unless this pair has exact steps: in its own geometry if `mirror`, else Euclidean."""
    if not isinstance(domain, Domain):
        raise TypeError(
            f"`domain` must be a domain, such as ou.domains.L2Ball(1.0), got {domain!r}. "
            "Wrap a tree of domains in Product and a function in Projection."
        )
    if not (penalty is None or isinstance(penalty, Penalty)):
        raise TypeError(
            f"`penalty` must be a penalty, such as ou.penalties.L1(0.1), got {penalty!r}."
        )
    if not (has_mirror_step if mirror else has_prox)(domain, penalty):
        raise ValueError(
            f"No exact prox is known for the `penalty` {penalty!r} on the `domain` {domain!r}. "
            "Add the penalty to the loss, or pass the prox of both as ou.penalties.Prox "
            "with no domain."
        )
    if per_coordinate and not (domain.euclidean and has_prox(domain, penalty, per_coordinate=True)):
        pair = repr(domain) if penalty is None else f"{domain!r} with {penalty!r}"
        raise ValueError(
            f"Per-coordinate steps need a prox in a weighted Euclidean norm, and {pair} has "
            "none. Use `per_coordinate=False`, or a `domain` such as Box, L2Ball or Simplex."
        )


def traced(domain: Domain, penalty: Penalty | None, params: Tree) -> tuple[Domain, Penalty | None]:
    """The pair, with the user's code in it traced to jaxprs."""
    if not _tree.size(params):
        return domain, penalty
    like = _tree.working_shapes(params)
    with _jaxprs.highest_precision():
        return domain._traced(like), None if penalty is None else penalty._traced(like)


def _project(
    domain: Domain, x: Tree, step: Tree, scales: Tree | None, divisor: Tree | None = None
) -> Tree:
    """Projects in the norm with the weights `divisor / step`."""
    if _tree.is_scalar(step):
        return domain.project(x) if divisor is None else domain.project_weighted(x, divisor)
    if scales is not None and divisor is None:
        return domain._project_preconditioned(x, scales)
    unit = _tree.nonzero(_reduce.largest(step))
    floor = float(jnp.finfo(unit.dtype).tiny) ** 0.5
    weights = jax.tree.map(lambda s: 1 / jnp.maximum(s / unit, floor), step)
    return domain.project_weighted(x, _tree.scale(1.0 if divisor is None else divisor, weights))


def prox(
    domain: Domain, penalty: Penalty | None, x: Tree, step: Tree, scales: Tree | None = None
) -> Tree:
    """The `y` in `domain` that minimises `penalty(y) + sum((y - x)**2 / step) / 2`.

    If the steps are a multiple of `scales**2`, a diagonal preconditioner, passing `scales`
    saves normalising them.
    """
    if isinstance(domain, Product):
        count = len(domain._blocks)
        steps = [step] * count if _tree.is_scalar(step) else domain._split(step)
        block_scales = [None] * count if scales is None else domain._split(scales)
        parts = _block_penalties(domain, penalty), steps, block_scales
        return domain._map(lambda block, p, h, *rest: prox(block, h, p, *rest), x, *parts)
    if penalty is None:
        return _tree.cast_like(_project(domain, x, step, scales), x)
    if not isinstance(penalty, _Separable):
        return domain.project(penalty.prox(x, step))
    if isinstance(domain, SimplexSet):
        shrunk = _tree.sub(x, _tree.scale(step, penalty._spread(penalty._l1_field, x)))
    else:
        shrunk = penalty._l1_prox(x, step)
    if penalty._given_strength(penalty._l2_field) is None:
        return prox(domain, None, shrunk, step, scales)
    divisor = penalty._ridge_divisor(x, step)
    shrunk = jax.tree.map(jnp.divide, shrunk, divisor)
    uniform = _tree.is_scalar(step) and not _needs_weights(penalty)
    return _tree.cast_like(_project(domain, shrunk, step, scales, None if uniform else divisor), x)


def has_jacobian(domain: Domain, penalty: Penalty | None, like: Tree) -> bool:
    """Whether the prox has a Jacobian in forward mode, which a user's may not."""

    if not _jaxprs.traced_functions((domain, penalty)):
        return True

    def flat_prox(terms: Any, x: jax.Array) -> jax.Array:
        return _flat.flatten(prox(terms[0], terms[1], _flat.unflatten(x, like), _tree.scalar(1, x)))

    return _modes.has_jacobian(flat_prox, (domain, penalty), _flat.flatten(like))


def mirror_step(domain: Domain, penalty: Penalty | None, z: Tree, g: Tree, step: Tree) -> Tree:
    """`Domain.mirror_step` with the penalty added to the linear term."""
    if not _tree.is_scalar(step):
        return prox(domain, penalty, _tree.sub(z, _tree.scale(step, g)), step)
    if penalty is None:
        return _tree.cast_like(domain.mirror_step(z, g, step), z)
    if isinstance(domain, Product):
        parts = _block_penalties(domain, penalty), domain._split(g), domain._steps(step, z)
        return domain._map(lambda block, p, h, *rest: mirror_step(block, h, p, *rest), z, *parts)
    if domain.euclidean:
        return prox(domain, penalty, _tree.add_scaled(z, -step, g), step)
    assert isinstance(penalty, _Separable)
    linear_term = _tree.add_scaled(g, 1.0, penalty._spread(penalty._l1_field, z))
    return domain.mirror_step(z, linear_term, step)


def unweighted(domain: Domain) -> Domain:
    """`domain` with equal weights on the blocks of any product, so a step means itself."""
    return domain._unweighted() if isinstance(domain, Product) else domain


def inside(domain: Domain, x: Tree) -> Tree:
    """`x`, moved by a rounding error into the relative interior of each non-Euclidean block.

    A loss meant for an entropic domain may take logarithms, so a method that steps by
    projection has to keep off the boundary.
    """
    if domain.euclidean:
        return x
    if isinstance(domain, Product):
        return domain._map(inside, x)
    centre = _tree.cast_like(domain.project(jax.tree.map(jnp.zeros_like, x)), x)
    return _tree.mix(x, centre, 8 * _tree.coarsest_eps(x))
