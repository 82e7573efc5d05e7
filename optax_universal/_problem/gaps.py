"""Duality gaps: the Frank-Wolfe gap, and that of an aggregated cutting plane."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._problem.problem import Problem
from optax_universal._proximal import _composite
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.penalties import Penalty

# The samples behind a stopping test on a function that can only be evaluated with noise.
NOISE_SAMPLES = 256
# The weights that `tightened` tries for a new tangent.
_SHARES = (0.0, *(2.0**-k for k in range(8)))


class LowerModel(NamedTuple):
    """`intercept + <slope, y>`: a weighted mean of tangents, so a lower model of the loss.

    At a kink the tangent at the answer is a poor model however close the answer is. The
    mean of the tangents from both sides is a good one. `slope` is the mean of their gradients,
    and is saved under that name.
    """

    slope: Tree
    intercept: jax.Array


def tangent(point: Tree, value: jax.Array, grads: Tree) -> LowerModel:
    """The linearisation of the loss at `point`."""
    point = _tree.working(point)
    gradient = _tree.cast_like(grads, point)
    return LowerModel(gradient, _tree.scalar(value, point) - _reduce.dot(gradient, point))


def empty_model(like: Tree) -> LowerModel:
    """The model of no tangents, which bounds nothing."""
    return LowerModel(_tree.zeros(_tree.working(like)), _tree.scalar(-jnp.inf, like))


def has_gap(problem: Problem) -> bool:
    """Whether a bound can be proven."""
    return problem.has_deterministic_oracle and problem.domain.has_linear_minimizer


def keeps_model(problem: Problem) -> bool:
    """Whether the run's own gradients are tangents, and so can build a `LowerModel`."""
    return problem.is_minimisation and problem.key is None and has_gap(problem)


def _linear_decrease(gradient: Tree, x: Tree, y: Tree) -> jax.Array:
    """A bound on `<gradient, x - y>` that rounding cannot make too small."""
    return _reduce.total_at_most(_tree.products(gradient, _tree.sub(x, y)))


def descent(domain: Domain, penalty: Penalty | None, x: Tree, gradient: Tree) -> jax.Array:
    """A bound on how far `<gradient, y> + penalty(y)` can decrease from `y = x` in the domain."""
    if penalty is None:
        return _linear_decrease(gradient, x, domain.linear_minimizer(gradient))
    # A long prox step ends at some u with a known subgradient, (x - u) / step, of the whole
    # sum there. That plane is below the sum, and exact as the step grows.
    step = 1e3 * _tree.nonzero(domain.diameter(x)) / _tree.nonzero(_reduce.norm(gradient))
    forward = _tree.add_scaled(x, -step, gradient)
    u = _composite.prox(domain, penalty, forward, _tree.scalar(step, x))
    subgradient = _tree.scale(1 / step, _tree.sub(x, u))
    return (
        _linear_decrease(gradient, x, u)
        + penalty._excess(x, u)
        + _linear_decrease(subgradient, u, domain.linear_minimizer(subgradient))
    )


def tightened(
    problem: Problem, model: LowerModel, point: Tree, value: jax.Array, grads: Tree
) -> LowerModel:
    """The mix of `model` and the tangent at `point` that proves the most: bundle aggregation."""
    x, plane = _tree.working(point), tangent(point, value, grads)

    def lower_bound(share: jax.Array) -> jax.Array:
        slope, intercept = _tree.mix(model, plane, share)
        return (
            intercept + _reduce.dot(slope, x) - descent(problem.domain, problem.penalty, x, slope)
        )

    shares = _tree.scalar(_SHARES, x)
    bounds = jnp.nan_to_num(jax.lax.map(lower_bound, shares), nan=-jnp.inf)
    return _tree.mix(model, plane, shares[jnp.argmax(bounds)])


def gap(
    problem: Problem,
    point: Tree,
    value: jax.Array,
    grads: Tree,
    model: LowerModel | None,
    steps: jax.Array,
    feasible: bool,
) -> jax.Array:
    """The better of the tangent's (Frank-Wolfe) bound and the model's, or infinity.

    Args:
      problem: the problem.
      point: the answer.
      value: the loss there, without the penalty.
      grads: the operator there.
      model: the run's lower model, if it keeps one.
      steps: the number of tangents in the model.
      feasible: whether `point` is known to lie in the domain.
    """
    if not has_gap(problem):
        return _tree.scalar(jnp.inf, point)
    x = _tree.working(point)
    grads, value = _tree.cast_like(grads, x), _tree.scalar(value, x)
    bound = jnp.maximum(descent(problem.domain, problem.penalty, x, grads), 0)
    if model is not None:
        height = _reduce.dot(model.slope, x)
        decrease = descent(problem.domain, problem.penalty, x, model.slope)
        modelled = value - (model.intercept + height) + decrease
        # Unlike the tangent's bound this one subtracts values, so it allows for their
        # rounding, and for the drift of a long mean.
        drift = jnp.finfo(value.dtype).eps * jnp.sqrt(_tree.scalar(steps, x))
        sizes = jnp.abs(value) + jnp.abs(model.intercept) + jnp.abs(height) + jnp.abs(decrease)
        modelled += (2 * _tree.coarsest_eps(point) + drift) * sizes
        # A model above the loss shows that the loss is not convex.
        bound = jnp.where((steps > 0) & (modelled >= 0), jnp.minimum(bound, modelled), bound)
    if not feasible:
        # Outside the domain the loss can undercut the optimum, which must not pass as 0.
        bound += _reduce.norm(_tree.sub(x, problem.domain.project(x))) * jnp.maximum(
            _reduce.norm(grads), 1
        )
    return jnp.where(jnp.isnan(bound), jnp.inf, bound)


def noisy_residual(problem: Problem, point: Tree) -> jax.Array:
    """The mean residual over fresh samples. One sample could be small by luck."""

    def sample(total: jax.Array, index: jax.Array) -> tuple[jax.Array, None]:
        _, grads = problem.oracle(point, problem.reporting_key(index))
        return total + problem.residual(point, grads) / NOISE_SAMPLES, None

    return jax.lax.scan(sample, _tree.scalar(0, point), jnp.arange(NOISE_SAMPLES))[0]
