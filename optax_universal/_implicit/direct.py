"""A direct solver: rank-revealing factorisation, iterative refinement and an error estimate.

The Hessian of a sum of squares, J'J, loses twice the digits that J does once it is formed. Its
matrix-vector products J'(Jv) do not. So the formed matrix only supplies singular vectors, and the
factors come from products with those.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._implicit.probing import LinearMap, norm

# Up to this many products are taken at once, each with a copy of the loss's intermediates.
_BATCH = 64
# A product is repeated on these multiples of its vector, each of which rounds differently.
_MULTIPLES = (0.7, 1.1, 1.7)
# A direction is singular if repeated products with it differ by this fraction: refinement would
# gain less than a digit a step.
_SINGULAR_DEFECT = 0.1
# An entry of a null vector is significant if it is this many times what rounding explains, or if it
# is above the second number, which no unit vector of the sizes solved here stays below.
_MARGIN, _ALWAYS_SIGNIFICANT = 8.0, 1e-3
# The root mean square of a relative rounding error, in units of `eps`.
_TYPICAL_ROUNDING = 0.2
# A solution that is small by cancellation may have this relative error, if that is a tenth of the
# tolerance for other right-hand sides of the same norm.
_CANCELLATION_TOLERANCE = 0.1


class Factors(NamedTuple):
    """`A @ right = left`, whose columns are orthonormal, or zero for singular directions.

    Attributes:
      null: a column of about unit length for each singular direction, with zeros for the entries
        that take no part.
    """

    left: jax.Array
    right: jax.Array
    null: jax.Array


def max_norm(x: jax.Array) -> jax.Array:
    """The infinity norm, which is infinite if an entry is NaN."""
    return jnp.max(jnp.where(jnp.isnan(x), jnp.inf, jnp.abs(x)))


def _matmat(matvec: LinearMap, matrix: jax.Array) -> jax.Array:
    size = len(matrix)
    if size <= _BATCH:
        return jax.vmap(matvec, 1, 1)(matrix)
    return jax.lax.map(matvec, matrix.T).T


def factorise(matvec: LinearMap, bias: jax.Array, rounding: jax.Array) -> Factors:
    """Factorises the matrix of `matvec`, by QR of its products with its right singular vectors."""
    size, dtype = bias.size, bias.dtype
    basis = jnp.linalg.svd(_matmat(matvec, jnp.eye(size, dtype=dtype)))[2].T
    images = _matmat(matvec, basis)
    # Being triangular, the factor keeps singular directions out of those before them.
    left, triangle = jnp.linalg.qr(images)
    # A pivot that only products in twice the precision could resolve is a rounding error.
    nonsingular = jnp.abs(jnp.diag(triangle)) > rounding**1.5
    triangle = jnp.where(nonsingular, triangle, jnp.eye(size, dtype=dtype))
    right = jax.scipy.linalg.solve_triangular(triangle, basis.T, trans="T").T

    def defect(multiple: jax.Array) -> jax.Array:
        discrepancy = left.T @ (_matmat(matvec, multiple * right) / multiple - left)
        return norm(jnp.tril(discrepancy).T)

    defects = jnp.max(jax.lax.map(defect, jnp.array(_MULTIPLES, dtype)), 0)
    resolved = nonsingular & (defects + norm((left * right).T * bias) < _SINGULAR_DEFECT)
    resolved = jnp.arange(size) < jnp.min(jnp.where(resolved, size, jnp.arange(size)))
    left, right = jnp.where(resolved, left, 0), jnp.where(resolved, right, 0)
    null = jnp.where(resolved, 0, basis - right @ (left.T @ images))
    noise = jnp.minimum(_MARGIN * rounding * (1 + norm(right)), _ALWAYS_SIGNIFICANT)
    return Factors(left, right, jnp.where((norm(null) <= noise)[:, None], 0, null))


def _iterative_refinement(
    matvec: LinearMap, inverse: LinearMap, b: jax.Array
) -> tuple[jax.Array, ...]:
    """Iterative refinement: a solution, its residual, and an error estimate for each entry.

    The estimate is the size of the last corrections, which sample the error.
    """
    # One step refines. Those after it differ by rounding alone, so their mean is taken.
    multiples = jnp.array((1.0, *_MULTIPLES), b.dtype)

    def refine(index: Any, carry: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        z, _, squares = carry
        residual = b - matvec(multiples[index] * z) / multiples[index]
        correction = inverse(residual)
        squares = jnp.where(index == 0, 0, squares + correction * correction)
        return z + correction / (index + 1).astype(b.dtype), residual, squares

    z, residual, squares = jax.lax.fori_loop(0, len(multiples), refine, (inverse(b), b, 0 * b))
    return z, residual, jnp.sqrt(squares / len(_MULTIPLES) / len(multiples))


def solve(
    factors: Factors,
    matvec: LinearMap,
    b: jax.Array,
    transposed: bool,
    bias: jax.Array,
    primal: jax.Array,
    rounding: jax.Array,
    tolerance: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """A solution, and which of its entries are reliable."""
    first, second = (factors.right, factors.left) if transposed else (factors.left, factors.right)
    z, residual, error = _iterative_refinement(matvec, lambda r: second @ (r @ first), b)
    # Refinement cannot detect systematic errors, which are the same at each step.
    inverse = second @ first.T
    systematic = jnp.abs(b) * _TYPICAL_ROUNDING * jnp.finfo(b.dtype).eps + bias * jnp.abs(z)
    error = jnp.hypot(error, jnp.sqrt((inverse * inverse) @ (systematic * systematic)))
    typical = jnp.sqrt(max_norm(inverse)) * max_norm(b)
    allowed = jnp.maximum(
        tolerance * max_norm(z),
        _CANCELLATION_TOLERANCE * jnp.minimum(max_norm(z), tolerance * typical),
    )
    accurate = (error <= allowed) & (allowed < jnp.inf)

    if transposed:
        overlap = jnp.abs(b @ factors.null)
        cancels = max_norm(overlap) <= rounding ** (2 / 3) * max_norm(
            jnp.abs(b) @ jnp.abs(factors.null)
        )
        return z, jnp.broadcast_to(jnp.all(accurate) & cancels, z.shape)
    undetermined = jnp.any(factors.null != 0, 1)
    # Linearly dependent constraints have non-unique multipliers, and any valid ones will do.
    undetermined &= primal | jnp.any(undetermined & primal)
    out_of_range = residual - factors.left @ (residual @ factors.left)
    inconsistency = max_norm(jnp.where(undetermined & primal, 0, out_of_range))
    consistent = inconsistency <= rounding ** (1 / 3) * max_norm(b)
    return z, accurate & consistent & ~undetermined
