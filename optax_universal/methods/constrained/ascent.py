"""Projected dual ascent on an augmented Lagrangian, with scale-invariant step sizes.

Every vector has an entry for each constraint. docs/noisy_constraints.md states the rule, and
`python -m benchmarks.noisy constants` shows what each constant is worth.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_universal._trees import _partial, _reduce, _tree
from optax_universal._trees._tree import Tree

# In step t a typical residual moves a multiplier by STEP / sqrt(t) of its scale, which is the
# multiplier at which the constraint's gradient would balance the loss's.
STEP = 0.3
# The penalty term adds this many scales for a typical residual. It damps the oscillation of
# descent-ascent, which has no other damping where the loss is linear.
PENALTY = 2.0
# Terms of a moving average decay as this power of their age, so that a distant start is forgotten.
FORGETTING = 8.0
# The multipliers wait for this many steps, since one random product can be far too small.
WARM_UP = 8
# A mean residual of more than this many standard errors is no accident of sampling. One of more
# than this fraction of the typical residual counts in a run of any length.
STANDARD_ERRORS, MAX_TOLERANCE = 10.0, 0.5
# The typical residual counts as at least this many rounding errors of the constraint. A residual of
# one, which the parameters cannot remove, then shifts the multiplier by under 1% of its scale.
ROUNDING_FLOOR = 256.0

# From multipliers to the gradient of the constraints' weighted sum: a vector-Jacobian product.
PullBack = Callable[[jax.Array], Tree]


class Ascent(NamedTuple):
    """The variables of dual ascent. Their names are a saved format.

    Means are moving averages that decay with `FORGETTING`, and "typical" is the root of such a mean
    of squares.

    Attributes:
      count: the number of steps.
      multipliers: λ, positive for an upper bound and negative for a lower one.
      last_values: the constraints' values in the last step.
      mean_multipliers: the mean of the multipliers that the gradients were formed with.
      mean_values: the mean of the constraints' values.
      residual: the typical distance of a constraint's value from its bound.
      change: its typical change in one step.
      row_slope: the typical norm of the constraint's gradient.
      loss_slope: the typical norm of the loss's gradient, a scalar.
      overlap: the typical norm of the sum of the constraints' gradients, each normalised and
        weighted by its normalised residual. It is about 1 for one constraint, and m for m equal
        ones.
    """

    count: jax.Array  # type: ignore[assignment]
    multipliers: jax.Array
    last_values: jax.Array
    mean_multipliers: jax.Array
    mean_values: jax.Array
    residual: jax.Array
    change: jax.Array
    row_slope: jax.Array
    loss_slope: jax.Array
    overlap: jax.Array


class ConstraintBounds(NamedTuple):
    """The constraints' bounds, which may be infinite."""

    lower: jax.Array
    upper: jax.Array

    def excess(self, values: jax.Array) -> jax.Array:
        """How far each of the `values` is above its upper bound, or minus how far below."""
        return values - jnp.clip(values, self.lower, self.upper)

    def violation(self, values: jax.Array) -> jax.Array:
        """The largest violation of a bound by one of the `values`."""
        return jnp.max(abs(self.excess(values)))

    def residual(self, values: jax.Array, multipliers: jax.Array) -> jax.Array:
        """Each value minus the bound that its multiplier makes active, or else its excess."""
        nearest = jnp.clip(values, self.lower, self.upper)
        active = jnp.select([multipliers > 0, multipliers < 0], [self.upper, self.lower], nearest)
        return values - jnp.where(jnp.isinf(active), nearest, active)

    def distance(self, values: jax.Array) -> jax.Array:
        """The distance to the nearer bound, or 0 if there is none."""
        distance = jnp.minimum(abs(values - self.lower), abs(values - self.upper))
        return jnp.where(jnp.isinf(distance), 0, distance)

    def ascended(self, multipliers: jax.Array, step: jax.Array, values: jax.Array) -> jax.Array:
        """A projected ascent step: a multiplier keeps the sign of the bound that it belongs to."""

        def towards(bound: jax.Array) -> jax.Array:
            finite = ~jnp.isinf(bound)
            return jnp.where(finite, multipliers + step * (values - jnp.where(finite, bound, 0)), 0)

        return jnp.maximum(towards(self.upper), 0) + jnp.minimum(towards(self.lower), 0)


def init(num_constraints: int, dtype: Any) -> Ascent:
    """Zero multipliers for so many constraints."""
    vectors, scalars = (
        [jnp.zeros(shape, dtype) for _ in range(n)] for shape, n in ((num_constraints, 7), ((), 2))
    )
    return Ascent(jnp.int32(0), *vectors, *scalars)


def _hutchinson_derivatives(
    pull_back: PullBack, values: jax.Array, like: Tree, count: jax.Array
) -> Any:
    """The constraints' directional derivatives along one Gaussian vector.

    Their mean squares are the squared norms of the constraints' gradients (Hutchinson, 1989), at
    the cost of one product however many there are. Transposing `pull_back` needs no forward mode.
    """
    direction = optax.tree.random_like(jax.random.fold_in(jax.random.key(0), count), like)
    return jax.vjp(pull_back, jnp.zeros_like(values))[1](direction)[0]


def _update_statistics(
    it: Ascent,
    bounds: ConstraintBounds,
    values: jax.Array,
    derivatives: jax.Array,
    grads: Tree,
    weight: jax.Array,
) -> Ascent:
    """`it` with this step in its typical sizes, at this `weight`."""
    moving_rms = functools.partial(_tree.moving_rms, weight=weight)
    signed = bounds.residual(values, it.multipliers)
    residual = moving_rms(it.residual, jnp.maximum(abs(signed), bounds.distance(values)))
    gradient_norm = moving_rms(it.row_slope, derivatives)
    together = jnp.sum(
        derivatives / _tree.nonzero(gradient_norm) * (signed / _tree.nonzero(residual))
    )
    return it._replace(
        residual=residual,
        change=moving_rms(it.change, jnp.where(it.count > 0, values - it.last_values, 0)),
        row_slope=gradient_norm,
        loss_slope=moving_rms(it.loss_slope, _reduce.norm(grads).astype(weight.dtype)),
        overlap=moving_rms(it.overlap, together),
    )


def _rounding_error(params: Tree, grads: Tree) -> jax.Array:
    """How much the loss can change when `params` is rounded."""

    def leaf(grad: jax.Array | None, x: jax.Array) -> jax.Array | None:
        return None if grad is None else abs(grad * x)

    sizes = jax.tree.map(leaf, grads, params, is_leaf=_partial.is_none)
    return jnp.finfo(_tree.real_dtype(sizes)).eps * _reduce.total(sizes)


def step(
    it: Ascent,
    bounds: ConstraintBounds,
    values: jax.Array,
    pull_back: PullBack,
    params: Tree,
    grads: Tree,
) -> tuple[Tree, jax.Array, Ascent]:
    """The gradient of the Lagrangian, the multipliers in it, and the variables after the step.

    If a value or a gradient is not finite, the variables stay as they are, and the gradient is NaN.
    """
    t = it.count.astype(values.dtype) + 1
    weight = FORGETTING / (t + FORGETTING - 1)
    gradient = jax.eval_shape(pull_back, values)
    derivatives = _hutchinson_derivatives(pull_back, values, gradient, it.count)
    new = _update_statistics(it, bounds, values, derivatives, grads, weight)

    scale = (
        _tree.nonzero(new.loss_slope) / _tree.nonzero(new.row_slope) / jnp.maximum(new.overlap, 1)
    )
    floor = ROUNDING_FLOOR * _rounding_error(params, grads).astype(t.dtype) / scale
    rate = jnp.where(t > WARM_UP, scale / _tree.nonzero(jnp.maximum(new.residual, floor)), 0)
    # A penalty on a batch's noise would penalise its variance. So it acts only as far as the
    # residual persists from step to step.
    correlation = jnp.maximum(1 - (new.change / _tree.nonzero(new.residual)) ** 2 / 2, 0)
    used = bounds.ascended(it.multipliers, PENALTY * correlation * rate, values)
    new = new._replace(
        count=optax.safe_increment(it.count),
        multipliers=bounds.ascended(it.multipliers, STEP / jnp.sqrt(t) * rate, values),
        last_values=values,
        mean_multipliers=_tree.mix(it.mean_multipliers, used, weight),
        mean_values=_tree.mix(it.mean_values, values, weight),
    )
    finite = _reduce.all_finite(new)
    used = jnp.where(finite, used, jnp.nan)
    return pull_back(used), used, _tree.select(finite, new, it)


def is_violated(it: Ascent, bounds: ConstraintBounds, values: jax.Array) -> jax.Array:
    """Whether a constraint is violated, in `values` and on average, beyond sampling error."""
    violation = jnp.minimum(abs(bounds.excess(values)), abs(bounds.excess(it.mean_values)))
    tolerance = jnp.minimum(
        STANDARD_ERRORS / jnp.sqrt(it.count.astype(violation.dtype)), MAX_TOLERANCE
    )
    return jnp.any(violation > tolerance * it.residual)
