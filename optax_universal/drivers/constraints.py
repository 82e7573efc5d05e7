"""Primal-dual steps for the `constraints` of `minimize`: dual ascent added to any stepper."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from optax_universal._problem import constraint_parsing
from optax_universal._problem.function import Loss, with_frozen
from optax_universal._problem.minibatch import Minibatch
from optax_universal._tracing import _jaxprs, _modes
from optax_universal._trees import _bounds, _flat, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal.constraints import Nonlinear
from optax_universal.drivers.stepper import OracleSample, Stepper
from optax_universal.methods import constrained
from optax_universal.methods.constrained.ascent import ConstraintBounds, PullBack

NO_VALUES = (
    "With `constraints`, an `optimizer` gets gradients only, and cannot search along a line. Use "
    "the default optimizer, or ou.solve for a deterministic loss."
)


class _ConstraintLoss(Loss):
    """A constraint's function, which is called as the loss is."""

    def __call__(self, point: Tree, key: jax.Array | None) -> Any:
        return _bounds.checked_constraint_values(
            "fn", self.unchecked(with_frozen(point, self.frozen), key)
        )


def _without_key(block: Any, point: Tree, key: jax.Array | None) -> Tree:
    return block(point)


def _function_and_bounds(constraint: Any, loss: Loss, params: Tree) -> tuple[Any, Tree, Tree]:
    """One constraint as a function of a point and a key, and its bounds."""
    if not isinstance(constraint, Nonlinear):
        ours = constraint_parsing.from_scipy(constraint)
        block = constraint_parsing.as_block(ours, params, (), loss.frozen)
        return Partial(_without_key, block), ours.lower, ours.upper
    fn = constraint.fn
    if isinstance(loss.fun, Minibatch) and not isinstance(fn, Minibatch):
        fn = loss.fun._replace(loss=fn)
    return _ConstraintLoss(fn, loss.args, loss.frozen), constraint.lower, constraint.upper


class Constraints(Node):
    """All constraints, traced to jaxprs for points like `params`.

    Attributes:
      sampled: for each constraint, the function that a step sees.
      reported: the same without noise, if that can be had.
      bounds: those of all constraints, as vectors.
    """

    def __init__(
        self, constraints: dict[int, Any], loss: Loss, params: Tree, key: jax.Array | None
    ) -> None:
        self.sampled, self.reported, sides = [], [], []
        for place, constraint in constraints.items():
            with (
                constraint_parsing.naming_argument(f"constraints[{place}]"),
                _jaxprs.highest_precision(),
            ):
                fn, lower, upper = _function_and_bounds(constraint, loss, params)
                sampled = reported = _jaxprs.trace(fn, params, key)
                if isinstance(loss.fun, Minibatch):
                    reported = _jaxprs.trace(fn, params, None)
                shapes = sampled.code.shapes
                if jax.tree.map(np.shape, reported.code.shapes) != jax.tree.map(np.shape, shapes):
                    raise ValueError(
                        "`fn` returns a value for each example, and each batch has other examples. "
                        "Return means over the batch, or bind fixed examples to `fn` by a closure."
                    )
                sides.append(
                    constraint_parsing.checked_bounds(
                        lower, upper, shapes, _tree.real_dtype(params)
                    )
                )
            self.sampled.append(sampled)
            self.reported.append(reported)
        self.bounds = ConstraintBounds(
            *map(constraint_parsing.concatenated, zip(*sides, strict=True))
        )

    @property
    def shapes(self) -> tuple[Tree, ...]:
        """The shapes that each constraint returns."""
        return tuple(function.code.shapes for function in self.sampled)

    def linearised(
        self, point: Tree, key: jax.Array | None, *, reported: bool = False
    ) -> tuple[jax.Array, PullBack]:
        """The constraints as one vector, and their vector-Jacobian product for multipliers."""
        functions = self.reported if reported else self.sampled

        def values_at(x: Tree) -> jax.Array:
            values = _flat.flatten([function(x, key) for function in functions])
            return values.astype(self.bounds.lower.dtype)

        values, pull_back = _modes.vjp(values_at, point, _modes.supported(functions))
        return values, lambda weights: jax.tree.map(jnp.conj, pull_back(weights)[0])


class ConstrainedStepper(Stepper):
    """`inner` on the gradient of the Lagrangian, as in `constrained`."""

    def __init__(self, inner: Stepper, constraints: Constraints) -> None:
        self.inner, self.constraints = inner, constraints

    @property
    def period(self) -> int:
        return self.inner.period

    def traced(self, loss: Loss | None, sample: OracleSample) -> "ConstrainedStepper":
        # The loss alone would mislead a line search on the Lagrangian.
        try:
            return self._replace(inner=self.inner.traced(None, sample))
        except TypeError as error:
            error.add_note(NO_VALUES)
            raise

    def sized(self, params: Tree) -> "ConstrainedStepper":
        return self._replace(inner=self.inner.sized(params))

    def start(self, params: Tree) -> tuple[Tree, Any]:
        query, state = self.inner.start(params)
        dtype = self.constraints.bounds.lower.dtype
        return query, constrained.initial_state(state, self.constraints.shapes, dtype)

    def step(self, sample: OracleSample, state: Any, phase: int | None) -> tuple[Tree, Any]:
        linearised = self.constraints.linearised(sample.point, sample.key)
        bounds = self.constraints.bounds
        grads, _, state = constrained.lagrangian_gradient(
            state, bounds, *linearised, sample.point, sample.grads
        )
        query, inner_state = self.inner.step(sample._replace(grads=grads), state.inner_state, phase)
        return query, state._replace(inner_state=inner_state)
