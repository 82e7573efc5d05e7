"""The universal fast gradient method (Nesterov, 2015)."""

from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.base import Clock
from optax_universal.methods.line_search import LineSearch
from optax_universal.methods.transformation import transformation


class UniversalFastIterates(NamedTuple):
    """The variables of the fast method.

    Attributes:
      y: the answer.
      z: the start minus the weighted sum of the accepted gradients.
      v: the projection of `z`.
      smoothness: M, the estimate on trial.
      progress: M times the sum A of the weights, which is free of the loss's scale.
      evaluations: the number of calls of `value_fn`.
    """

    y: Tree
    z: Tree
    v: Tree
    smoothness: jax.Array
    progress: jax.Array
    evaluations: jax.Array

    def answer(self) -> Tree:
        return self.y


def _weights(iterates: UniversalFastIterates) -> tuple[jax.Array, jax.Array]:
    """M a and tau."""
    scaled_weight = 0.5 + jnp.sqrt(0.25 + iterates.progress)
    return scaled_weight, scaled_weight / (iterates.progress + scaled_weight)


class UniversalFastGradient(LineSearch):
    """An accelerated method in which each trial of the line search is a step."""

    name = "universal_fast_gradient"
    running_means = ("y",)

    def init(self, start: Tree) -> UniversalFastIterates:
        smoothness, zero = _tree.scalar(self.smoothness, start), _tree.scalar(0, start)
        return UniversalFastIterates(start, start, start, smoothness, zero, jnp.int32(0))

    def query(self, iterates: UniversalFastIterates, clock: Clock) -> Tree:
        return _tree.mix(iterates.y, iterates.v, _weights(iterates)[1])

    def step(
        self, grads: Tree, iterates: UniversalFastIterates, clock: Clock
    ) -> UniversalFastIterates:
        y, z, v, smoothness, progress, evaluations = iterates
        scaled_weight, tau = _weights(iterates)
        a = scaled_weight / smoothness
        trial = _tree.mix(y, self.descend(v, a, grads), tau)
        _, accepted = self.sufficient_decrease(trial, grads, smoothness, tau)
        taken = accepted | ~_reduce.all_finite(grads)

        z = _tree.select(taken, _tree.add_scaled(z, -a, grads), z)
        # At the optimum every trial passes, and halving M for ever would overflow z.
        resolved = a * _reduce.norm(grads) * jnp.finfo(a.dtype).eps < 1 + _reduce.norm(y)
        estimate = jnp.where(resolved, self.halve_estimate(smoothness, trial), smoothness)
        estimate = jnp.where(taken, estimate, self.clip_estimate(2 * smoothness))
        return UniversalFastIterates(
            _tree.select(taken, trial, y),
            z,
            _tree.cast_like(self.domain.project(z), z),
            estimate,
            jnp.where(taken, progress + scaled_weight, progress) * (estimate / smoothness),
            evaluations + self.evaluations + 1,
        )


def universal_fast_gradient(
    epsilon: chex.Numeric, domain: Domain | None = None, *, smoothness: chex.Numeric = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Nesterov's universal fast gradient method, a baseline for deterministic gradients.

    With `v = P(x_0 - s)`, a trial of the estimate M is

        a = (1 + sqrt(1 + 4 M A)) / 2M;    tau = a / (A + a)
        x = tau v + (1 - tau) y;           y' = tau P(v - a grad(x)) + (1 - tau) y

    If `f(y') <= f(x) + <grad(x), y' - x> + M |y' - x|**2 / 2 + epsilon tau / 2`, then y
    becomes y', A gains `a`, s gains `a grad(x)` and M is halved. Otherwise M is doubled.
    Each trial needs a gradient at a new x, so each is one step, with one call of
    `value_fn`, counted in `state.iterates.evaluations`. `eval_params` gives y.

    Args:
      epsilon: the accuracy to aim for.
      domain: a Euclidean feasible set.
      smoothness: the first M.

    Returns:
      A transformation whose `update` needs `params`, `value` and `value_fn`.

    Examples:
      >>> sol = ou.minimize(lambda x: (x - 3.0) ** 2, 0.0, ou.universal_fast_gradient(1e-6))
      >>> print(f"{sol.params:.2f}")
      3.00

    References:
      Nesterov, "Universal Gradient Methods for Convex Optimization Problems", 2015.
    """
    return transformation(UniversalFastGradient(epsilon, domain, smoothness))
