"""One step of any optimizer, as the loop sees it."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_universal._trees import _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods import state as method_state
from optax_universal.methods import transformation
from optax_universal.methods.base import Method


class Sample(NamedTuple):
    """What the problem says at the query point. Only a minimisation has a `value_fn`."""

    point: Tree
    value: jax.Array
    grads: Tree
    value_fn: Callable[[Tree], jax.Array] | None


class Stepper(Node, abc.ABC):
    """An optimizer in the form that the loop needs."""

    @property
    def period(self) -> int:
        """The number of steps that belong in one loop body."""
        return 1

    def sized(self, params: Tree) -> "Stepper":
        """The stepper with everything worked out that need not be inside the loop."""
        return self

    @abc.abstractmethod
    def start(self, params: Tree) -> tuple[Tree, Any]:
        """The first query and state."""

    @abc.abstractmethod
    def step(self, sample: Sample, state: Any, phase: int | None) -> tuple[Tree, Any]:
        """The next query and state."""

    def model_share(self, steps: jax.Array, like: Tree) -> jax.Array:
        """The weight of this step's tangent in the lower model."""
        return 2 / (_tree.scalar(steps, like) + 2)


class OwnStepper(Stepper):
    """One of our methods, unwrapped, so that its phase can be fixed while tracing."""

    def __init__(self, method: Method) -> None:
        self.method = method

    @property
    def period(self) -> int:
        return self.method.period

    def sized(self, params: Tree) -> "OwnStepper":
        return OwnStepper(self.method.sized(_tree.working(params)))

    def start(self, params: Tree) -> tuple[Tree, Any]:
        state = transformation.start_state(self.method, params)
        query = self.method.query(state.iterates, self.method.clock(state.count, params, 0))
        return _tree.cast_like(query, params), state

    def step(self, sample: Sample, state: Any, phase: int | None) -> tuple[Tree, Any]:
        method, (point, value, grads, value_fn) = self.method, sample
        if method.needs_values and value_fn is not None:
            method = method.observing(point, value, value_fn)
        query, state = transformation.advance(method, grads, state, phase)
        return _tree.cast_like(query, point), state

    def model_share(self, steps: jax.Array, like: Tree) -> jax.Array:
        return self.method.model_share(self.method.clock(steps, like))


class OptaxStepper(Stepper):
    """Any other Optax optimizer, projected onto `domain` after each step if `projects`."""

    static_fields = ("projects",)

    def __init__(self, optimizer: Any, domain: Domain, projects: bool) -> None:
        self.optimizer = optimizer
        self.domain = domain
        self.projects = projects

    def _feasible(self, x: Tree) -> Tree:
        return _tree.cast_like(self.domain.project(x), x)

    def start(self, params: Tree) -> tuple[Tree, Any]:
        params = self._feasible(params)
        return params, jax.tree.map(_strongly_typed, self.optimizer.init(params))

    def step(self, sample: Sample, state: Any, phase: int | None) -> tuple[Tree, Any]:
        point, value, grads, value_fn = sample
        extra = {} if value_fn is None else {"value": value, "grad": grads, "value_fn": value_fn}
        update = optax.with_extra_args_support(self.optimizer).update
        updates, new_state = update(grads, state, point, **extra)
        query = optax.apply_updates(point, updates)
        new_state = jax.tree.map(lambda x, old: _strongly_typed(x, old.dtype), new_state, state)
        return self._feasible(query) if self.projects else query, new_state


def _strongly_typed(x: Any, dtype: Any = None) -> jax.Array:
    x = jnp.asarray(x)
    return x if jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key) else x.astype(dtype or x.dtype)


def new_evaluations(before: Any, after: Any) -> Any:
    """The evaluations that line searches, ours or Optax's, made between two states."""

    def ours(state: Any) -> Any:
        found = method_state.method_states(state)
        return sum(getattr(s.iterates, "evaluations", 0) for s in found)

    theirs = optax.tree.get_all_with_path(after, "num_linesearch_steps")
    return ours(after) - ours(before) + sum(jnp.int32(count) for _, count in theirs)
