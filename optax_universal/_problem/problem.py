"""First-order oracles for minimisation, saddle-point problems and variational inequalities.

Each problem is seen as a variational inequality with one operator.
"""

import abc
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from optax_universal._problem.function import Loss, Operator, Payoff, TracedObjective
from optax_universal._problem.minibatch import Minibatch
from optax_universal._proximal import _composite, _residual
from optax_universal._tracing import _jaxprs
from optax_universal._trees import _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.penalties import Penalty


class Problem(Node, abc.ABC):
    """The user's function, domain and penalty traced to jaxprs, for points like `params`.

    Attributes:
      deterministic: the deterministic function, if there is one.
      stochastic: the stochastic function, if the run has a key.
    """

    # How the user's function is called.
    function_type: ClassVar[type[Loss]]
    # Whether the operator is the gradient of the value.
    is_minimisation: ClassVar[bool] = False

    def __init__(
        self,
        function: Loss,
        params: Tree,
        key: jax.Array | None,
        domain: Domain,
        penalty: Penalty | None,
    ) -> None:
        self.key = key
        self.domain, self.penalty = _composite.traced(domain, penalty, params)
        self.stochastic = None if key is None else TracedObjective(function, params, key)
        deterministic = key is None or isinstance(function.fun, Minibatch)
        with _jaxprs.highest_precision():
            self.deterministic = TracedObjective(function, params, None) if deterministic else None

    @property
    def has_deterministic_oracle(self) -> bool:
        """Whether the function can be evaluated deterministically."""
        return self.deterministic is not None

    def key_at(self, step: Any) -> jax.Array | None:
        """The key of a step. It depends on the step's number alone, so runs resume exactly."""
        return None if self.key is None else jax.random.fold_in(self.key, step)

    def reporting_key(self, sample: Any = 0) -> jax.Array | None:
        """The key for reported values: none if they are deterministic, else one no step gets."""
        if self.has_deterministic_oracle:
            return None
        assert self.key is not None
        return jax.random.fold_in(jax.random.fold_in(self.key, jnp.uint32(2**32 - 1)), sample)

    def _function(self, key: jax.Array | None) -> TracedObjective:
        function = self.deterministic if key is None else self.stochastic
        assert function is not None
        return function

    @property
    def value_shape(self) -> jax.ShapeDtypeStruct:
        """The shape and dtype of the value that `oracle` gives for a step."""
        return self._function(self.key).traced.code.shapes

    def value(self, point: Tree, key: jax.Array | None) -> jax.Array:
        """The value without the penalty."""
        return self._function(key)(point, key)

    @abc.abstractmethod
    def oracle(self, point: Tree, key: jax.Array | None) -> tuple[jax.Array, Tree]:
        """The value without the penalty, and the operator."""

    def penalty_value(self, point: Tree) -> jax.Array:
        """What the penalty adds to the reported value."""
        return _tree.scalar(0 if self.penalty is None else self.penalty.value(point), point)

    def objective(self, point: Tree) -> jax.Array:
        """The reported value."""
        value = self.value(point, self.reporting_key())
        return _tree.scalar(value, point) + self.penalty_value(point)

    def residual(self, point: Tree, grads: Tree) -> jax.Array:
        """The natural residual: the norm of the gradient mapping with step size 1."""
        point = _tree.working(point)
        return _residual.residual(self.domain, self.penalty, point, _tree.cast_like(grads, point))


def _conjugate(tree: Tree) -> Tree:
    """JAX's complex gradient is the conjugate of the direction of steepest ascent."""
    return jax.tree.map(jnp.conj, tree)


def game_operator(grads: Tree) -> tuple[Tree, Tree]:
    """`(du, -dv)` from JAX's gradient of a payoff."""
    du, dv = _conjugate(grads)
    return du, jax.tree.map(jnp.negative, dv)


class Minimisation(Problem):
    """`fun(params, *args)`, to be minimised."""

    function_type = Loss
    is_minimisation = True

    def oracle(self, point: Tree, key: jax.Array | None) -> tuple[jax.Array, Tree]:
        value, grads = self._function(key).value_and_grad(point, key)
        return value, _conjugate(grads)


class Game(Problem):
    """`fun(u, v, *args)`, to be minimised in u and maximised in v."""

    function_type = Payoff

    def oracle(self, point: Tree, key: jax.Array | None) -> tuple[jax.Array, Tree]:
        value, grads = self._function(key).value_and_grad(point, key)
        return value, game_operator(grads)

    def penalty_value(self, point: Tree) -> jax.Array:
        (u, v), (no_u, no_v) = point, _tree.zeros(point)
        return super().penalty_value((u, no_v)) - super().penalty_value((no_u, v))


class VariationalInequality(Problem):
    """`operator(params, *args)`, whose variational inequality is to be solved."""

    function_type = Operator

    @property
    def value_shape(self) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((), jnp.float32)

    def value(self, point: Tree, key: jax.Array | None) -> jax.Array:
        return self.residual(point, self._function(key)(point, key))

    def oracle(self, point: Tree, key: jax.Array | None) -> tuple[jax.Array, Tree]:
        return _tree.scalar(0, point), self._function(key)(point, key)

    def penalty_value(self, point: Tree) -> jax.Array:
        return _tree.scalar(0, point)
