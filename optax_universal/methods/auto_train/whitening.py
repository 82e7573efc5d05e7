"""Newton-Schulz orthogonalisation (whitening), as in Muon, in bands of a few rows."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _tree

# The most rows in a band. The cost of a band is that of a batch of about this many examples, where
# a whole matrix would cost several times its width.
BAND = 32
# Each iteration maps a singular value s to a s + b s³ + c s⁵. Five of Muon's (Jordan and others,
# 2024) bring all that are above 1/500 of the norm to within a third of 1.
POLYNOMIAL, ITERATIONS = (3.4445, -4.775, 2.0315), 5


def _bands(matrix: jax.Array) -> jax.Array:
    """A stack of bands of equal height. Rows of zeros fill the last."""
    count = -(-len(matrix) // BAND)
    return jnp.pad(matrix, ((0, -len(matrix) % count), (0, 0))).reshape(count, -1, matrix.shape[1])


def _whiteners(grams: jax.Array) -> jax.Array:
    """For each `X @ X.T`, a W such that `W @ X` has the norm of X and nearly orthogonal rows.

    The Newton-Schulz iterations act on these small matrices alone.
    """
    a, b, c = POLYNOMIAL
    eye = jnp.broadcast_to(jnp.eye(grams.shape[1], dtype=grams.dtype), grams.shape)

    def traces(x: jax.Array) -> jax.Array:
        return jnp.sum(x * eye, (1, 2), keepdims=True)

    def newton_schulz(_: int, both: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        gram, whitener = both
        factor = a * eye + b * gram + c * (gram @ gram)
        return factor @ gram @ factor, factor @ whitener

    # Where some entries have underflowed a Gram matrix is indefinite, and the iteration would
    # diverge. Such a band is far too small to matter, and is only rescaled.
    info, sizes = jnp.finfo(grams.dtype), traces(grams)
    grams = jnp.where(sizes < info.tiny / info.eps**2, eye, grams / _tree.nonzero(sizes))
    grams, whiteners = jax.lax.fori_loop(0, ITERATIONS, newton_schulz, (grams, eye))
    return whiteners / jnp.sqrt(traces(grams))


def orthogonalise(matrices: Sequence[jax.Array]) -> list[jax.Array]:
    """The `matrices`, each band with its norm shared evenly among its singular values."""
    if not matrices:
        return []
    stacks = list(map(_bands, matrices))
    height = max(stack.shape[1] for stack in stacks)
    spare = [(0, height - stack.shape[1]) for stack in stacks]
    grams = [jnp.pad(x @ x.mT, ((0, 0), s, s)) for x, s in zip(stacks, spare, strict=True)]
    whiteners = _flat.pieces(_whiteners(jnp.concatenate(grams)), (gram.shape for gram in grams))
    return [
        (w[:, : x.shape[1], : x.shape[1]] @ x).reshape(-1, x.shape[2])[: len(matrix)]
        for w, x, matrix in zip(whiteners, stacks, matrices, strict=True)
    ]
