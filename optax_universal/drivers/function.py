"""The user's function with its data, before and after it is traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from optax_universal._compiler import _program
from optax_universal._trees import _checks, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal.drivers.minibatch import Minibatch


def with_frozen(point: Tree, frozen: Tree) -> Tree:
    """Puts together the two halves of the parameters."""
    if not jax.tree.leaves(frozen):
        return point
    return jax.tree.map(
        lambda a, b: b if a is None else a, point, frozen, is_leaf=lambda x: x is None
    )


class Loss(Node):
    """`fun(params, *args)`, as a function of a point and a key, which may be `None`.

    Attributes:
      frozen: the leaves of the parameters that are not numbers, such as a model's
        functions, with `None` in place of the others.
    """

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], frozen: Tree) -> None:
        self.fun = fun
        self.args = args
        self.frozen = frozen

    def _call(self, key: jax.Array | None, *point: Tree) -> Any:
        if key is not None:
            return self.fun(*point, key, *self.args)
        exact = self.fun.loss if isinstance(self.fun, Minibatch) else self.fun
        return exact(*point, *self.args)

    def __call__(self, point: Tree, key: jax.Array | None) -> Any:
        value = self._call(key, with_frozen(point, self.frozen))
        return jnp.asarray(_checks.scalar_result("fun", value))


class Payoff(Loss):
    """`fun(u, v, *args)`, as a function of the pair."""

    def __call__(self, point: Tree, key: jax.Array | None) -> Any:
        value = self._call(key, *with_frozen(point, self.frozen))
        return jnp.asarray(_checks.scalar_result("fun", value))


class Operator(Loss):
    """`operator(params, *args)`, which is shaped like the parameters."""

    def __call__(self, point: Tree, key: jax.Array | None) -> Any:
        result = self._call(key, with_frozen(point, self.frozen))
        return _tree.cast_like(_checks.shaped_like("operator", result, point), point)


def _value_and_grad(function: Callable[..., Any], point: Tree, key: jax.Array | None) -> Any:
    return jax.value_and_grad(lambda x: function(x, key))(point)


class Traced(Node):
    """A function of a point and a key, as it reads now."""

    def __init__(self, function: Loss, point: Tree, key: jax.Array | None) -> None:
        self.plain = _program.trace(function, point, key)
        # Tracing a gradient takes five times as long, so it is left to the compilation, unless
        # the user's own derivative rules go into it: they too may read something that changes.
        has_rules = self.plain.code.rules and not isinstance(function, Operator)
        both = Partial(_value_and_grad, function)
        self.with_gradient = _program.trace(both, point, key) if has_rules else None

    def __call__(self, point: Tree, key: jax.Array | None) -> Any:
        return self.plain(point, key)

    def value_and_grad(self, point: Tree, key: jax.Array | None) -> tuple[jax.Array, Tree]:
        """The value, and JAX's gradient."""
        if self.with_gradient is None:
            return _value_and_grad(self.plain, point, key)
        return self.with_gradient(point, key)
