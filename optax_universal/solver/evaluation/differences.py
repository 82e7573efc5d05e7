"""Finite differences, for the derivatives that JAX gives as NaN or infinity beside a finite value.

Often such a derivative exists, and has met `0 * inf` on its way: `(dose / k)**h` at a dose of zero.
Where it does not exist the differences fail their check, and the entry stays as it was.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._xla import _batching
from optax_universal.methods.quasi_newton import units
from optax_universal.methods.quasi_newton.trial import ROUNDING

# Each variable costs two evaluations, so there are no differences for more than this many.
MOST_VARIABLES = 1024
# They are right if they predict the change along one more direction to this part of its size.
AGREEMENT = 1e-3
# That direction is shorter by this factor, and so is each further attempt.
SHRINKAGE = 8.0

Function = Callable[[jax.Array], jax.Array]


def has_non_finite_derivative(values: jax.Array, jacobian: jax.Array) -> jax.Array:
    """Whether the `values` are finite, and their `jacobian` is not."""
    return jnp.all(jnp.isfinite(values)) & ~jnp.all(jnp.isfinite(jacobian))


def _checked_differences(
    fn: Function, project: Function, x: jax.Array, jacobian: jax.Array, lengths: jax.Array
) -> tuple[jax.Array, jax.Array, jax.Array]:
    """`jacobian` with differences over `lengths`, and each row's error and values in the check.

    They are central, unless the domain is in the way.
    """
    missing = ~jnp.isfinite(jacobian)
    wanted, known = jnp.any(missing, axis=0), jnp.where(missing, 0, jacobian)

    def ends(move: jax.Array) -> tuple[jax.Array, jax.Array]:
        points = jnp.stack([project(x + move), project(x - move)])
        return points[0] - points[1], jax.lax.map(fn, points)

    def with_column(carry: Any) -> Any:
        found, left = carry
        j = jnp.argmax(left)
        chord, (above, below) = ends(jnp.where(jnp.arange(x.size) == j, lengths, 0))
        column = (above - below - known @ chord) / _tree.nonzero(chord[j])
        column = jnp.where(missing[:, j], column, known[:, j])
        return found.at[:, j].set(column), left.at[j].set(False)

    found, _ = jax.lax.while_loop(lambda carry: jnp.any(carry[1]), with_column, (known, wanted))
    chord, (above, below) = ends(jnp.where(wanted, lengths / SHRINKAGE, 0))
    return found, abs(above - below - found @ chord), jnp.stack([above, below])


def completed(
    fn: Function, project: Function, eps: float, x: jax.Array, values: Any, jacobian: jax.Array
) -> jax.Array:
    """The `jacobian` of `fn` at `x`, with differences for its entries that are not finite."""
    first = eps ** (1 / 3)

    def goes_on(carry: Any) -> jax.Array:
        return has_non_finite_derivative(values, carry[0]) & (carry[1] > eps ** (2 / 3))

    def attempt(carry: Any) -> Any:
        jacobian, length = carry
        found, error, ends = _checked_differences(
            fn, project, x, jacobian, length * units.magnitudes(x)
        )
        # Short steps get no more room for rounding than the first, or any would pass in the end.
        rounding = ROUNDING * eps * abs(values) * (length / first)
        agrees = error <= AGREEMENT * jnp.sum(abs(ends - values[None]), axis=0) + rounding
        return jnp.where(agrees[:, None], found, jacobian), length / SHRINKAGE

    def with_differences() -> jax.Array:
        return jax.lax.while_loop(goes_on, attempt, (jacobian, _tree.scalar(first, x)))[0]

    count = jnp.sum(jnp.any(~jnp.isfinite(jacobian), axis=0))
    needed = has_non_finite_derivative(values, jacobian) & (count <= MOST_VARIABLES)
    return _batching.rarely(needed, with_differences, jacobian)
