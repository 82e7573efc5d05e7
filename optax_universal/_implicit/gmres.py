"""Restarted GMRES, augmented by its last corrections: LGMRES of Baker, Jessup and Manteuffel.

Restarts alone forget the directions of low curvature, and stall on ill-conditioned systems.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._implicit.probing import LinearMap, norm
from optax_universal._trees import _tree

# The restart length (the dimension of the search space), and the most cycles in a solve.
_RESTART, _MAX_CYCLES = 64, 40
# This many of its vectors are augmentation vectors: earlier corrections, as in SciPy's `lgmres`.
_AUGMENTED = 3
# A cycle that leaves more than this fraction of the residual shows that GMRES has stagnated.
_STAGNATION = 0.99
# Once the residual could be all rounding, a cycle has to leave less than this.
_NOISY_STAGNATION = 0.8


def _cycle(matvec: LinearMap, b: jax.Array, rtol: jax.Array, augmentation: jax.Array) -> jax.Array:
    """One cycle: the minimal-residual vector, for `b` and `augmentation` of norm 1 or 0."""
    first, indices = _RESTART - _AUGMENTED, jnp.arange(_RESTART + 1)
    is_set, eps = jnp.any(augmentation != 0, 1), jnp.finfo(b.dtype).eps

    def arnoldi_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        # `rotation` accumulates the Givens rotations that make the Hessenberg matrix triangular.
        # The inverse of that triangular factor is kept.
        basis, rotation, inverse, j, _ = carry
        slot = jnp.maximum(j - first, 0)
        w = matvec(jnp.where((j >= first) & is_set[slot], augmentation[slot], basis[j]))

        def orthogonalise(_: Any, pair: Any) -> Any:
            projections = basis @ pair[0]
            return pair[0] - projections @ basis, pair[1] + projections

        # Classical Gram-Schmidt with one reorthogonalisation: twice is enough.
        w, column = jax.lax.fori_loop(0, 2, orthogonalise, (w, jnp.zeros_like(rotation[0])))
        length, column = norm(w), rotation @ column
        pivot = jnp.hypot(column[j], length)
        nonsingular = pivot > eps
        pivot = jnp.where(nonsingular, pivot, jnp.inf)
        cos, sin = column[j] / pivot, length / pivot
        pair = jax.lax.dynamic_slice_in_dim(rotation, j, 2)
        pair = jnp.stack([cos * pair[0] + sin * pair[1], cos * pair[1] - sin * pair[0]])
        rotation = jax.lax.dynamic_update_slice_in_dim(rotation, pair, j, 0)
        inverse = inverse.at[:, j].set(jnp.where(indices == j, 1, -inverse @ column) / pivot)
        basis = basis.at[j + 1].set(w / _tree.nonzero(length))
        continues = nonsingular & (length > eps) & (jnp.abs(pair[1, 0]) > rtol) & (j + 1 < _RESTART)
        return basis, rotation, inverse, j + 1, continues

    identity = jnp.eye(_RESTART + 1, dtype=b.dtype)
    start = identity[0][:, None] * b, identity, 0 * identity, 0, True
    basis, rotation, inverse, _, _ = jax.lax.while_loop(lambda carry: carry[4], arnoldi_step, start)
    weights = inverse @ rotation[:, 0]
    last_vectors = jnp.where(is_set[:, None], augmentation, basis[first:_RESTART])
    return weights[:first] @ basis[:first] + weights[first:_RESTART] @ last_vectors


def gmres(matvec: LinearMap, b: jax.Array, rtol: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A solution with the relative residual `rtol` if that is attainable, and its residual norm.

    The rows of the matrix should have norms of about 1, and so should the largest entry of `b`.
    """
    b_norm = _tree.nonzero(norm(b))
    b = b / b_norm

    def restart(carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        x, r, r_norm, _, augmentation, count = carry
        step = _cycle(matvec, r / r_norm, rtol / r_norm / 2, augmentation)
        augmentation = augmentation.at[count % _AUGMENTED].set(step / _tree.nonzero(norm(step)))
        trial = x + r_norm * step
        trial_residual = b - matvec(trial)
        new = trial, trial_residual, norm(trial_residual)
        return *_tree.select(new[2] < r_norm, new, (x, r, r_norm)), r_norm, augmentation, count + 1

    def should_continue(carry: tuple[jax.Array, ...]) -> jax.Array:
        x, _, r_norm, previous_norm, _, count = carry
        factor = jnp.where(r_norm <= rtol * norm(x), _NOISY_STAGNATION, _STAGNATION)
        decreases = r_norm < factor * previous_norm
        return (r_norm > rtol) & decreases & (count < _MAX_CYCLES)

    augmentation = jnp.zeros((_AUGMENTED, 1), b.dtype) * b
    start: Any = 0 * b, b, norm(b), _tree.scalar(jnp.inf, b), augmentation, jnp.int32(0)
    x, _, r_norm, *_ = jax.lax.while_loop(should_continue, restart, start)
    return b_norm * x, b_norm * r_norm
