"""A minimisation, a game or a variational inequality, seen as one operator."""

import abc
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _checks, _reduce, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Unconstrained
from optax_universal.drivers.minibatch import Minibatch
from optax_universal.penalties import Penalty


class Problem(Node, abc.ABC):
    """The user's function with its data, domain and penalty.

    Attributes:
      frozen: the leaves of the parameters that are not numbers, such as a model's
        functions, with `None` in place of the others.
    """

    # Whether the operator is the gradient of the value.
    is_minimisation: ClassVar[bool] = False

    def __init__(
        self,
        fun: Callable[..., Any],
        args: tuple[Any, ...],
        key: jax.Array | None,
        domain: Domain,
        penalty: Penalty | None,
        frozen: Tree,
    ) -> None:
        self.fun = fun
        self.args = args
        self.key = key
        self.domain = domain
        self.penalty = penalty
        self.frozen = frozen

    @property
    def has_exact_oracle(self) -> bool:
        """Whether the function can be evaluated without noise."""
        return self.key is None or isinstance(self.fun, Minibatch)

    def key_at(self, step: Any) -> jax.Array | None:
        """The key of a step. It depends on the step's number alone, so runs resume exactly."""
        return None if self.key is None else jax.random.fold_in(self.key, step)

    def reporting_key(self, sample: Any = 0) -> jax.Array | None:
        """The key for reported values: none if they can be exact, else one no step gets."""
        if self.has_exact_oracle:
            return None
        assert self.key is not None
        return jax.random.fold_in(jax.random.fold_in(self.key, jnp.uint32(2**32 - 1)), sample)

    def whole(self, point: Tree) -> Tree:
        """`point` as the user's parameters, with the frozen leaves back in."""
        return with_frozen(point, self.frozen)

    def _call(self, key: jax.Array | None, *point: Tree) -> Any:
        if key is not None:
            return self.fun(*point, key, *self.args)
        exact = self.fun.loss if isinstance(self.fun, Minibatch) else self.fun
        return exact(*point, *self.args)

    @abc.abstractmethod
    def value(self, point: Tree, key: jax.Array | None) -> jax.Array:
        """The value without the penalty."""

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

    def prox_gradient_step(self, point: Tree, grads: Tree, step: Any) -> Tree:
        """The Euclidean map whose fixed points are the solutions."""
        moved = _tree.add_scaled(point, -step, grads)
        return _composite.prox(self.domain, self.penalty, moved, _tree.scalar(step, point))

    def residual(self, point: Tree, grads: Tree) -> jax.Array:
        """The norm of the gradient mapping with step 1."""
        point = _tree.working(point)
        grads = _tree.cast_like(grads, point)
        if self.penalty is None and isinstance(self.domain, Unconstrained):
            return _reduce.norm(grads)
        return _reduce.norm(_tree.sub(point, self.prox_gradient_step(point, grads, 1.0)))


def with_frozen(point: Tree, frozen: Tree) -> Tree:
    """Puts together the two halves of the parameters."""
    if not jax.tree.leaves(frozen):
        return point
    return jax.tree.map(
        lambda a, b: b if a is None else a, point, frozen, is_leaf=lambda x: x is None
    )


def _conjugate(tree: Tree) -> Tree:
    """JAX's complex gradient is the conjugate of the direction of steepest ascent."""
    return jax.tree.map(jnp.conj, tree)


def game_operator(grads: Tree) -> tuple[Tree, Tree]:
    """`(du, -dv)` from JAX's gradient of a payoff."""
    du, dv = _conjugate(grads)
    return du, jax.tree.map(jnp.negative, dv)


class Minimisation(Problem):
    """`fun(params, *args)`, to be minimised."""

    is_minimisation = True

    def value(self, point: Tree, key: jax.Array | None) -> jax.Array:
        return jnp.asarray(_checks.scalar_result("fun", self._call(key, self.whole(point))))

    def oracle(self, point: Tree, key: jax.Array | None) -> tuple[jax.Array, Tree]:
        value, grads = jax.value_and_grad(self.value)(point, key)
        return value, _conjugate(grads)


class Game(Problem):
    """`fun(u, v, *args)`, to be minimised in u and maximised in v."""

    def value(self, point: Tree, key: jax.Array | None) -> jax.Array:
        return jnp.asarray(_checks.scalar_result("fun", self._call(key, *self.whole(point))))

    def oracle(self, point: Tree, key: jax.Array | None) -> tuple[jax.Array, Tree]:
        value, grads = jax.value_and_grad(self.value)(point, key)
        return value, game_operator(grads)

    def penalty_value(self, point: Tree) -> jax.Array:
        (u, v), (no_u, no_v) = point, _tree.zeros(point)
        return super().penalty_value((u, no_v)) - super().penalty_value((no_u, v))


class Inequality(Problem):
    """`operator(params, *args)`, whose variational inequality is to be solved."""

    def _operator(self, point: Tree, key: jax.Array | None) -> Tree:
        result = _checks.shaped_like("operator", self._call(key, self.whole(point)), point)
        return _tree.cast_like(result, point)

    def value(self, point: Tree, key: jax.Array | None) -> jax.Array:
        return self.residual(point, self._operator(point, key))

    def oracle(self, point: Tree, key: jax.Array | None) -> tuple[jax.Array, Tree]:
        return _tree.scalar(0, point), self._operator(point, key)

    def penalty_value(self, point: Tree) -> jax.Array:
        return _tree.scalar(0, point)
