"""A diagonal scaling of the variables and multipliers that follows any change of their units.

In the scaled variables the rows of the Hessian and of the constraints' Jacobian have norms of
about 1, and no entry of the gradient is far larger than the point.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._implicit.probing import (
    Linear,
    geometric_mean,
    levelled,
    power_of_two,
    row_norms,
)
from optax_universal._trees import _tree

# Each round of Ruiz's method halves the logarithm of the imbalance, so these undo 1e300.
_RUIZ_ROUNDS = 12
# It stops once all rows have norms within this factor of 1.
_BALANCED = 2.0
# A scaled variable below this part of the largest may be a rounding error, or have its scale from
# one, so it takes its scale from the constraints instead of giving it to them.
_NEGLIGIBLE = 1e-3
# Scales pass from variables to rows and back this often: to slack variables and to their rows.
_PASSES = 4


def _reciprocal(x: jax.Array) -> jax.Array:
    return jnp.where(x == 0, 0, 1 / _tree.nonzero(x))


def _finite(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _root_curvatures(hessian: Linear, guess: jax.Array) -> jax.Array:
    """The w for which `H / outer(w, w)` has rows of norm 1, with zeros for rows of zeros.

    This is the iteration of Ruiz (2001) on estimated norms, as in Bradley and Murray (2011).
    """

    def balance(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        scales, _, count = carry
        norms = levelled(scales * row_norms(hessian, scales))
        return scales / jnp.sqrt(_tree.nonzero(norms)), norms, count + 1

    def goes_on(carry: tuple[Any, ...]) -> jax.Array:
        _, norms, count = carry
        uneven = (norms > _BALANCED) | ((norms > 0) & (norms < 1 / _BALANCED))
        return jnp.any(uneven) & (count < _RUIZ_ROUNDS)

    start = guess, jnp.full_like(guess, jnp.inf), 0
    scales, norms, _ = jax.lax.while_loop(goes_on, balance, start)
    return jnp.where(norms == 0, 0, 1 / scales)


def _filled(weights: jax.Array) -> jax.Array:
    """`weights` with the geometric mean of the others in place of zeros."""
    return jnp.where(weights > 0, weights, geometric_mean(weights))


def _with_rows(jacobian: Linear, weights: jax.Array, known: jax.Array, count: int) -> jax.Array:
    """The reciprocal scales of all of u, from `weights` of the variables that are `known`."""
    n = weights.size

    def spread(index: Any, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        weights, known = carry
        to_rows, last = index % 2 == 0, index >= 2 * (_PASSES - 1)
        # In the end, rows that no known variable has reached take what the others have.
        weights = jnp.where(last & to_rows, weights.at[:n].set(_filled(weights[:n])), weights)
        targets = (jnp.arange(n + count) >= n) == to_rows
        sources = ~targets & (known | last)
        norms = row_norms(jacobian, jnp.where(sources, _reciprocal(weights), 0))
        reached = targets & ~known & (norms > 0)
        return jnp.where(reached, jnp.maximum(weights, norms), weights), known | reached

    start = jnp.pad(weights, (0, count)), jnp.pad(known, (0, count))
    return jax.lax.fori_loop(0, 2 * _PASSES - 1, spread, start)[0]


def scales(
    jacobian: Linear, u: jax.Array, gradient: jax.Array, value: jax.Array, guess: jax.Array
) -> jax.Array:
    """The scale of each entry of u, as a power of two. Its square is a suitable step.

    Args:
      jacobian: that of F.
      u: the variables, then the multipliers.
      gradient: the sizes of the terms of F, for the variables.
      value: the loss.
      guess: scales of the variables, which decide only what the Hessian leaves open.
    """
    n, gradient = guess.size, _finite(gradient)
    x, count = jnp.abs(u[:n]), u.size - n
    curvatures = _root_curvatures(lambda v: jacobian(jnp.pad(v, (0, count)))[:n], guess)

    # The root of the change of the loss over the size of the point, or over a Newton step.
    newton = jnp.minimum(jnp.max(gradient * _reciprocal(curvatures)), jnp.sqrt(jnp.abs(value)))
    size = jnp.fmax(jnp.max(jnp.maximum(curvatures * x, jnp.sqrt(gradient) * jnp.sqrt(x))), newton)
    # With little curvature, a longer step along the gradient would lose the point in rounding.
    slopes = jnp.where((size > 0) | (curvatures == 0), gradient / _tree.nonzero(size), 0)
    weights = jnp.maximum(curvatures, slopes)
    if not count:
        return power_of_two(1 / _filled(weights))
    weights = _with_rows(jacobian, weights, weights * x > _NEGLIGIBLE * size, count)
    return power_of_two(1 / _tree.nonzero(weights))
