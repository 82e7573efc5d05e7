"""Backtracking on the descent lemma, the line search of Nesterov's two universal methods."""

from collections.abc import Callable
from typing import Any, Self

import chex
import jax
import jax.numpy as jnp

from optax_universal._trees import _checks, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.base import Method


class LineSearch(Method):
    """A method that doubles a smoothness estimate until its quadratic upper bound holds."""

    needs_values = True

    # Set by `observing` for the length of one step.
    point: Tree
    value: jax.Array
    value_fn: Callable[..., Any]
    evaluations: int

    def __init__(
        self, epsilon: chex.Numeric, domain: Domain | None, smoothness: chex.Numeric
    ) -> None:
        super().__init__(domain)
        self.epsilon = _checks.number("epsilon", epsilon, _checks.POSITIVE)
        self.smoothness = _checks.number("smoothness", smoothness, _checks.POSITIVE)

    def observing(self, params: Tree, value: jax.Array, value_fn: Callable[..., Any]) -> Self:
        point = _tree.working(params)
        # Values in half precision are too coarse for the test, so it takes its own.
        coarse = _tree.coarsest_eps(params) > _tree.coarsest_eps(point)
        value = value_fn(point) if coarse else value
        return self._replace(point=point, value=value, value_fn=value_fn, evaluations=int(coarse))

    def sufficient_decrease(
        self, trial: Tree, grads: Tree, smoothness: jax.Array, share: Any = 1.0
    ) -> tuple[jax.Array, jax.Array]:
        """The loss at `trial`, and whether it is within `share * epsilon / 2` of the bound."""
        raw = self.value_fn(trial)
        reached, value = _tree.scalar(raw, trial), _tree.scalar(self.value, trial)
        move = _tree.sub(trial, self.point)
        length = _reduce.norm(move)
        bound = value + _reduce.dot(grads, move) + smoothness * length * length / 2
        # An epsilon below the rounding of the loss would double the estimate for ever.
        rounding = 2 * float(jnp.finfo(jnp.result_type(raw)).eps) * jnp.abs(value)
        slack = jnp.maximum(share * _tree.scalar(self.epsilon, trial) / 2, rounding)
        return reached, jnp.isfinite(reached) & (reached <= bound + slack)

    def halve_estimate(self, smoothness: jax.Array, trial: Tree) -> jax.Array:
        """Half the estimate; all of it after a null step, which any estimate passes."""
        moved = _reduce.max_abs(_tree.sub(trial, self.point)) > 0
        return self.clip_estimate(jnp.where(moved, smoothness / 2, smoothness))

    @staticmethod
    def clip_estimate(smoothness: jax.Array) -> jax.Array:
        """The estimate, kept where it and its reciprocal are normal numbers."""
        return _tree.unit_for(smoothness)
