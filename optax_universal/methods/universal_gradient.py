"""The universal primal gradient method (Nesterov, 2015)."""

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

# Bounds the cost of one step. The estimate can grow by 1e12 in it, and the next step goes on.
_MAX_TRIALS = 40


class UniversalGradientIterates(NamedTuple):
    """The variables of the primal method.

    Attributes:
      point: x, the query.
      best: the accepted point with the lowest loss.
      best_value: that loss.
      smoothness: L, where the next search starts.
      evaluations: the number of calls of `value_fn`.
    """

    point: Tree
    best: Tree
    best_value: jax.Array
    smoothness: jax.Array
    evaluations: jax.Array

    def answer(self) -> Tree:
        return self.best


class _Backtracking(NamedTuple):
    point: Tree
    value: jax.Array
    accepted: jax.Array
    smoothness: jax.Array
    number: jax.Array


class UniversalGradient(LineSearch):
    """Projected gradient descent with a whole line search in each step."""

    name = "universal_gradient"

    def init(self, start: Tree) -> UniversalGradientIterates:
        worst = _tree.scalar(jnp.finfo(_tree.real_dtype(start)).max, start)
        smoothness = _tree.scalar(self.smoothness, start)
        return UniversalGradientIterates(start, start, worst, smoothness, jnp.int32(0))

    def step(
        self, grads: Tree, iterates: UniversalGradientIterates, clock: Clock
    ) -> UniversalGradientIterates:
        def attempt(last: _Backtracking) -> _Backtracking:
            smoothness = self.clip_estimate(2 * last.smoothness)
            point = self.descend(self.point, 1 / smoothness, grads)
            return _Backtracking(
                point,
                *self.sufficient_decrease(point, grads, smoothness),
                smoothness,
                last.number + 1,
            )

        x, best, best_value, smoothness, evaluations = iterates
        trial = jax.lax.while_loop(
            lambda last: ~last.accepted & (last.number < _MAX_TRIALS),
            attempt,
            _Backtracking(x, best_value, jnp.asarray(False), smoothness / 2, jnp.int32(0)),
        )
        # A search that runs out stays put and goes on next step. A NaN gradient propagates.
        taken = trial.accepted | ~_reduce.all_finite(grads)
        better = taken & ~(trial.value > best_value)
        return UniversalGradientIterates(
            _tree.select(taken, trial.point, x),
            _tree.select(better, trial.point, best),
            jnp.where(better, trial.value, best_value),
            jnp.where(
                taken, self.halve_estimate(trial.smoothness, trial.point), 2 * trial.smoothness
            ),
            evaluations + self.evaluations + trial.number,
        )

    def query(self, iterates: UniversalGradientIterates, clock: Clock) -> Tree:
        return iterates.point


def universal_gradient(
    epsilon: chex.Numeric, domain: Domain | None = None, *, smoothness: chex.Numeric = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Nesterov's universal primal gradient method, a baseline for deterministic gradients.

    A step takes the first M of L, 2L, 4L, ... for which `u = P(x - g / M)` satisfies

        f(u) <= f(x) + <g, u - x> + M |u - x|**2 / 2 + epsilon / 2

    and sets `x = u` and `L = M / 2`. It tries 40 values at most, and goes on in the next
    step if none passes. `eval_params` gives the best u so far, whose error decreases to
    `epsilon / 2`. The calls of `value_fn` are counted in `state.iterates.evaluations`.

    Args:
      epsilon: the accuracy to aim for.
      domain: a Euclidean feasible set.
      smoothness: the first L.

    Returns:
      A transformation whose `update` needs `params`, `value` and `value_fn`.

    Examples:
      >>> sol = ou.minimize(lambda x: (x - 3.0) ** 2, 0.0, ou.universal_gradient(1e-6))
      >>> print(f"{sol.params:.3f}")
      3.000

    References:
      Nesterov, "Universal Gradient Methods for Convex Optimization Problems", 2015.
    """
    return transformation(UniversalGradient(epsilon, domain, smoothness))
