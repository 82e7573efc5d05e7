"""Projected dual ascent on an augmented Lagrangian, with steps that do not depend on units.

Every vector has an entry for each row. docs/noisy_constraints.md states the rule, and
`python -m benchmarks.noisy constants` shows what each constant is worth.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree

# In step t a typical residual moves a multiplier by STEP / sqrt(t) of its scale, which is the
# multiplier at which the row's gradient would balance the loss's.
STEP = 0.3
# The penalty term adds this many scales for a typical residual. It damps the oscillation of
# descent-ascent, which has no other damping where the loss is linear.
PENALTY = 2.0
# Old terms of a mean fade as this power of their age, so that a distant start is forgotten.
FORGETTING = 8.0
# The multipliers wait for this many steps, since one random product can be far too small.
WARM_UP = 8
# A mean residual of more than this many standard errors is no accident of sampling. One of more
# than this part of the typical residual counts in a run of any length.
SIGNIFICANT, BLATANT = 10.0, 0.5

# From multipliers to the gradient of the rows' weighted sum.
PullBack = Callable[[jax.Array], Tree]


class Ascent(NamedTuple):
    """The variables of dual ascent. Means, and roots of mean squares, fade with `FORGETTING`.

    Attributes:
      count: the number of steps.
      multipliers: λ, positive for an upper bound and negative for a lower one.
      last_values: the rows in the last step.
      mean_multipliers: the mean of the multipliers that the gradients were formed with.
      mean_values: the mean of the rows.
      residual: the typical distance of a row from its bound.
      change: its typical change in one step.
      row_slope: the typical norm of its gradient.
      loss_slope: the typical norm of the loss's gradient, a scalar.
      overlap: the typical norm of the sum of the rows' gradients, each normalised and weighted
        by its normalised residual. It is about 1 for one row, and m for m equal ones.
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
    """The rows' bounds, which may be infinite."""

    lower: jax.Array
    upper: jax.Array

    def excess(self, values: jax.Array) -> jax.Array:
        """How far each of the `values` is above its upper bound, or minus how far below."""
        return values - jnp.clip(values, self.lower, self.upper)

    def violation(self, values: jax.Array) -> jax.Array:
        """The most by which one of the `values` misses its bounds."""
        return jnp.max(abs(self.excess(values)))

    def residual(self, values: jax.Array, multipliers: jax.Array) -> jax.Array:
        """Each value minus the bound that its multiplier holds it to, or else its excess."""
        nearest = jnp.clip(values, self.lower, self.upper)
        held = jnp.select([multipliers > 0, multipliers < 0], [self.upper, self.lower], nearest)
        return values - jnp.where(jnp.isinf(held), nearest, held)

    def distance(self, values: jax.Array) -> jax.Array:
        """The distance to the nearer bound, or 0 if there is none."""
        distance = jnp.minimum(abs(values - self.lower), abs(values - self.upper))
        return jnp.where(jnp.isinf(distance), 0, distance)

    def ascended(self, multipliers: jax.Array, step: jax.Array, values: jax.Array) -> jax.Array:
        """A step of ascent. A multiplier keeps the sign of the bound that it belongs to."""

        def towards(bound: jax.Array) -> jax.Array:
            closed = ~jnp.isinf(bound)
            return jnp.where(closed, multipliers + step * (values - jnp.where(closed, bound, 0)), 0)

        return jnp.maximum(towards(self.upper), 0) + jnp.minimum(towards(self.lower), 0)


def start(rows: int, dtype: Any) -> Ascent:
    """Zero multipliers for so many rows."""
    vectors, scalars = (
        [jnp.zeros(shape, dtype) for _ in range(n)] for shape, n in ((rows, 7), ((), 2))
    )
    return Ascent(jnp.int32(0), *vectors, *scalars)


def _random_slopes(pull_back: PullBack, values: jax.Array, like: Tree, count: jax.Array) -> Any:
    """The rows' derivatives along one normal vector.

    Their mean squares are the squared norms of the rows' gradients (Hutchinson, 1989), at the cost
    of one product however many rows there are. Transposing `pull_back` needs no forward mode.
    """
    direction = optax.tree.random_like(jax.random.fold_in(jax.random.key(0), count), like)
    return jax.vjp(pull_back, jnp.zeros_like(values))[1](direction)[0]


def _measured(
    it: Ascent,
    bounds: ConstraintBounds,
    values: jax.Array,
    slopes: jax.Array,
    grads: Tree,
    share: jax.Array,
) -> Ascent:
    """`it` with this step's `share` in its typical sizes."""

    def typical(old: jax.Array, new: jax.Array) -> jax.Array:
        return jnp.hypot(_tree.sqrt(1 - share) * old, jnp.sqrt(share) * new)

    signed = bounds.residual(values, it.multipliers)
    residual = typical(it.residual, jnp.maximum(abs(signed), bounds.distance(values)))
    row_slope = typical(it.row_slope, slopes)
    together = jnp.sum(slopes / _tree.nonzero(row_slope) * (signed / _tree.nonzero(residual)))
    return it._replace(
        residual=residual,
        change=typical(it.change, jnp.where(it.count > 0, values - it.last_values, 0)),
        row_slope=row_slope,
        loss_slope=typical(it.loss_slope, _reduce.norm(grads).astype(share.dtype)),
        overlap=typical(it.overlap, together),
    )


def step(
    it: Ascent, bounds: ConstraintBounds, values: jax.Array, pull_back: PullBack, grads: Tree
) -> tuple[Tree, jax.Array, Ascent]:
    """The gradient of the Lagrangian, the multipliers in it, and the variables after the step.

    If a row or a gradient is not finite, the variables stay as they are, and the gradient is NaN.
    """
    t = it.count.astype(values.dtype) + 1
    share = FORGETTING / (t + FORGETTING - 1)
    gradient = jax.eval_shape(pull_back, values)
    slopes = _random_slopes(pull_back, values, gradient, it.count)
    new = _measured(it, bounds, values, slopes, grads, share)

    scale = (
        _tree.nonzero(new.loss_slope) / _tree.nonzero(new.row_slope) / jnp.maximum(new.overlap, 1)
    )
    rate = jnp.where(t > WARM_UP, scale / _tree.nonzero(new.residual), 0)
    # A penalty on a batch's noise would penalise its variance. So it acts only as far as the
    # residual persists from step to step.
    correlation = jnp.maximum(1 - (new.change / _tree.nonzero(new.residual)) ** 2 / 2, 0)
    used = bounds.ascended(it.multipliers, PENALTY * correlation * rate, values)
    new = new._replace(
        count=optax.safe_increment(it.count),
        multipliers=bounds.ascended(it.multipliers, STEP / jnp.sqrt(t) * rate, values),
        last_values=values,
        mean_multipliers=_tree.mix(it.mean_multipliers, used, share),
        mean_values=_tree.mix(it.mean_values, values, share),
    )
    finite = _reduce.all_finite(new)
    used = jnp.where(finite, used, jnp.nan)
    return pull_back(used), used, _tree.select(finite, new, it)


def is_unmet(it: Ascent, bounds: ConstraintBounds, values: jax.Array) -> jax.Array:
    """Whether some row misses a bound, in `values` and lately, by more than sampling explains."""
    miss = jnp.minimum(abs(bounds.excess(values)), abs(bounds.excess(it.mean_values)))
    part = jnp.minimum(SIGNIFICANT / jnp.sqrt(it.count.astype(miss.dtype)), BLATANT)
    return jnp.any(miss > part * it.residual)
