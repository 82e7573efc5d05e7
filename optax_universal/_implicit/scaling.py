"""A diagonal preconditioner for the KKT system, by Ruiz equilibration.

It follows any rescaling of the variables and multipliers. In the scaled variables the rows of the
Hessian and of the constraints' Jacobian have norms of about 1, and no entry of the gradient is far
larger than the point.
"""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._implicit.probing import (
    LinearMap,
    geometric_mean,
    power_of_two,
    row_norms,
    shrink_to_mean,
)
from optax_universal._trees import _tree

# Each iteration of Ruiz's method halves the logarithm of the imbalance, so these undo 1e300.
_RUIZ_ITERATIONS = 12
# It stops once all rows have norms within this factor of 1.
_BALANCED = 2.0
# A scaled variable below this fraction of the largest may be a rounding error, or have its scale
# from one, so it takes its scale from the constraints instead of giving it to them.
_NEGLIGIBLE = 1e-3
# Scales propagate from variables to constraints and back this often, which reaches slack variables
# and their constraints.
_PASSES = 4


def _reciprocal(x: jax.Array) -> jax.Array:
    return jnp.where(x == 0, 0, 1 / _tree.nonzero(x))


def _finite_or_zero(x: jax.Array) -> jax.Array:
    return jnp.where(jnp.isfinite(x), x, 0)


def _ruiz_equilibration(hessian: LinearMap, initial: jax.Array) -> jax.Array:
    """The w for which `H / outer(w, w)` has rows of norm 1, with zeros for rows of zeros.

    This is the iteration of Ruiz (2001) on estimated norms, as in Bradley and Murray (2011).
    """

    def ruiz_step(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        scales, _, count = carry
        norms = shrink_to_mean(scales * row_norms(hessian, scales))
        return scales / jnp.sqrt(_tree.nonzero(norms)), norms, count + 1

    def should_continue(carry: tuple[Any, ...]) -> jax.Array:
        _, norms, count = carry
        unbalanced = (norms > _BALANCED) | ((norms > 0) & (norms < 1 / _BALANCED))
        return jnp.any(unbalanced) & (count < _RUIZ_ITERATIONS)

    start = initial, jnp.full_like(initial, jnp.inf), 0
    scales, norms, _ = jax.lax.while_loop(should_continue, ruiz_step, start)
    return jnp.where(norms == 0, 0, 1 / scales)


def _fill_zeros(weights: jax.Array) -> jax.Array:
    """`weights` with the geometric mean of the others in place of zeros."""
    return jnp.where(weights > 0, weights, geometric_mean(weights))


def _propagate_to_multipliers(
    jacobian: LinearMap, weights: jax.Array, known: jax.Array, count: int
) -> jax.Array:
    """The reciprocal scales of all of u, from `weights` of the variables that are `known`."""
    n = weights.size

    def propagate(index: Any, carry: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        weights, known = carry
        to_constraints, last = index % 2 == 0, index >= 2 * (_PASSES - 1)
        # In the last pass, constraints that no known variable has reached take their scales from
        # the other variables.
        weights = jnp.where(
            last & to_constraints, weights.at[:n].set(_fill_zeros(weights[:n])), weights
        )
        targets = (jnp.arange(n + count) >= n) == to_constraints
        sources = ~targets & (known | last)
        norms = row_norms(jacobian, jnp.where(sources, _reciprocal(weights), 0))
        reached = targets & ~known & (norms > 0)
        return jnp.where(reached, jnp.maximum(weights, norms), weights), known | reached

    start = jnp.pad(weights, (0, count)), jnp.pad(known, (0, count))
    return jax.lax.fori_loop(0, 2 * _PASSES - 1, propagate, start)[0]


def scales(
    jacobian: LinearMap, u: jax.Array, gradient: jax.Array, value: jax.Array, initial: jax.Array
) -> jax.Array:
    """The scale of each entry of u, as a power of two. Its square is a suitable step size.

    Args:
      jacobian: that of F.
      u: the variables, then the multipliers.
      gradient: the sizes of the terms of F, for the variables.
      value: the loss.
      initial: scales of the variables, which decide only what the Hessian leaves undetermined.
    """
    n, gradient = initial.size, _finite_or_zero(gradient)
    x, count = jnp.abs(u[:n]), u.size - n
    curvatures = _ruiz_equilibration(lambda v: jacobian(jnp.pad(v, (0, count)))[:n], initial)

    # The square root of the change of the loss over the size of the point, or over a Newton step.
    newton = jnp.minimum(jnp.max(gradient * _reciprocal(curvatures)), jnp.sqrt(jnp.abs(value)))
    size = jnp.fmax(jnp.max(jnp.maximum(curvatures * x, jnp.sqrt(gradient) * jnp.sqrt(x))), newton)
    # With little curvature, a longer step along the gradient would lose the point in rounding.
    gradient_weights = jnp.where((size > 0) | (curvatures == 0), gradient / _tree.nonzero(size), 0)
    weights = jnp.maximum(curvatures, gradient_weights)
    if not count:
        return power_of_two(1 / _fill_zeros(weights))
    weights = _propagate_to_multipliers(jacobian, weights, weights * x > _NEGLIGIBLE * size, count)
    return power_of_two(1 / _tree.nonzero(weights))
