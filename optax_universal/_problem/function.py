"""The objective function or operator with its data, before and after it is traced."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._problem.leaves import with_frozen
from optax_universal._problem.minibatch import Minibatch
from optax_universal._tracing import _jaxprs, _modes
from optax_universal._trees import _checks, _partial, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree

__all__ = ["Loss", "Operator", "Payoff", "TracedObjective", "with_frozen"]


class Loss(Node):
    """`fun(params, *args)`, as a function of a point and a key, which may be `None`.

    Attributes:
      frozen: the leaves of the parameters that are not optimised, such as a model's
        functions and masks, with `None` in place of the others.
    """

    def __init__(self, fun: Callable[..., Any], args: tuple[Any, ...], frozen: Tree) -> None:
        self.fun = fun
        self.args = args
        self.frozen = frozen

    def _call(self, key: jax.Array | None, *point: Tree) -> Any:
        if key is not None:
            return self.fun(*point, key, *self.args)
        deterministic = self.fun.loss if isinstance(self.fun, Minibatch) else self.fun
        return deterministic(*point, *self.args)

    def unchecked(self, params: Tree, key: jax.Array | None) -> Any:
        """What the user's function returns for the whole of `params`."""
        return self._call(key, params)

    def __call__(self, point: Tree, key: jax.Array | None) -> Any:
        value = self.unchecked(with_frozen(point, self.frozen), key)
        return jnp.asarray(_checks.scalar_result("fun", value))


class Payoff(Loss):
    """`fun(u, v, *args)`, as a function of the pair."""

    def unchecked(self, params: Tree, key: jax.Array | None) -> Any:
        return self._call(key, *params)


class Operator(Loss):
    """`operator(params, *args)`, which is shaped like the parameters."""

    def __call__(self, point: Tree, key: jax.Array | None) -> Any:
        params = with_frozen(point, self.frozen)
        result = self.unchecked(params, key)
        if len({jax.tree.structure(result), jax.tree.structure(params)}) == 1:
            # What it gives for the leaves that are data is not used.
            result = _partial.restricted(result, point)
        return _tree.cast_like(_checks.shaped_like("operator", result, point), point)


class TracedObjective(Node):
    """A function of a point and a key, as it reads now."""

    def __init__(self, function: Loss, point: Tree, key: jax.Array | None) -> None:
        differentiated = not isinstance(function, Operator)
        self.traced = _jaxprs.trace(function, point, key, differentiated=differentiated)

    def __call__(self, point: Tree, key: jax.Array | None) -> Any:
        return self.traced(point, key)

    def value_and_grad(self, point: Tree, key: jax.Array | None) -> tuple[jax.Array, Tree]:
        """The value, and JAX's gradient, by a mode that works."""
        value, pull_back = _modes.vjp(lambda x: self(x, key), point, _modes.supported(self))
        return value, pull_back(jnp.ones_like(value))[0]
