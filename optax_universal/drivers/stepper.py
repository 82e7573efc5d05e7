"""Adapters that give the loop one interface to our methods and to any Optax optimizer."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax.tree_util import Partial

from optax_universal._problem.function import Loss
from optax_universal._proximal import _composite
from optax_universal._tracing import _jaxprs
from optax_universal._trees import _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods import state as method_state
from optax_universal.methods import transformation
from optax_universal.methods.base import Method
from optax_universal.methods.concatenated import View
from optax_universal.methods.svrg.snapshot import Correction


class OracleSample(NamedTuple):
    """The first-order oracle's output at the query point, with the key of the step.

    Under variance reduction `value` and `grads` include the `correction`.
    """

    point: Tree
    value: Any
    grads: Tree
    key: jax.Array | None
    correction: Correction | None = None

    def value_at(self, loss: Callable[..., jax.Array], x: Tree) -> jax.Array:
        """The same sample of the loss at another point."""
        value = loss(x, self.key)
        return value if self.correction is None else self.correction.on_value(value, x)


class Stepper(Node, abc.ABC):
    """An optimizer in the form that the loop needs."""

    @property
    def period(self) -> int:
        """The number of steps that belong in one loop body."""
        return 1

    @abc.abstractmethod
    def traced(self, loss: Loss | None, sample: OracleSample) -> "Stepper":
        """The stepper with the user's code traced to jaxprs, for samples like `sample`.

        Only a minimisation has a `loss`.
        """

    def sized(self, params: Tree) -> "Stepper":
        """The stepper with everything worked out that need not be inside the loop."""
        return self

    @abc.abstractmethod
    def start(self, params: Tree) -> tuple[Tree, Any]:
        """The first query and state."""

    @abc.abstractmethod
    def step(self, sample: OracleSample, state: Any, phase: int | None) -> tuple[Tree, Any]:
        """The next query and state."""

    def model_share(self, steps: jax.Array, like: Tree) -> jax.Array:
        """The weight of this step's tangent in the lower model."""
        return 2 / (_tree.scalar(steps, like) + 2)


class OwnStepper(Stepper):
    """One of our methods, unwrapped, so that its phase can be fixed while tracing."""

    # Set by `sized`, along with a `method` that works on its concatenated leaves.
    view: View

    def __init__(self, method: Method, loss: Callable[..., jax.Array] | None = None) -> None:
        self.method = method
        self.loss = loss

    @property
    def period(self) -> int:
        return self.method.period

    def traced(self, loss: Loss | None, sample: OracleSample) -> "OwnStepper":
        params, key = sample.point, sample.key
        if loss is None or not (self.method.needs_values and self.method.needs_value_fn):
            return OwnStepper(self.method.traced(params))
        values = _jaxprs.trace(loss, _tree.working_shapes(params), key, differentiated=False)
        return OwnStepper(self.method.traced(params), values)

    def sized(self, params: Tree) -> "OwnStepper":
        view = View(self.method, params)
        return self._replace(view=view, method=view.method.sized(view.join(_tree.working(params))))

    def start(self, params: Tree) -> tuple[Tree, Any]:
        state = transformation.start_state(self.method, self.view.join(params))
        query = transformation.next_query(self.method, state, 0)
        return _tree.cast_like(self.view.split(query), params), self.view.split_state(state)

    def step(self, sample: OracleSample, state: Any, phase: int | None) -> tuple[Tree, Any]:
        method, loss, (point, value, grads, *_) = self.method, self.loss, sample
        view = self.view

        def value_fn(x: Tree) -> jax.Array:
            assert loss is not None
            return sample.value_at(loss, view.split(x))

        if method.needs_values:
            method = method.observing(view.join(point), value, value_fn)
        query, state = transformation.advance(
            method, view.join(grads), view.join_state(state), phase
        )
        return _tree.cast_like(view.split(query), point), view.split_state(state)

    def model_share(self, steps: jax.Array, like: Tree) -> jax.Array:
        return self.method.model_share(self.method.clock(steps, like))


class OptaxStepper(Stepper):
    """Any other Optax optimizer, projected onto `domain` after each step if `projects`."""

    static_fields = ("projects",)

    # What `traced` puts in the optimizer's place.
    init: _jaxprs.TracedFunction
    update: _jaxprs.TracedFunction

    def __init__(self, optimizer: Any, domain: Domain, projects: bool) -> None:
        self.optimizer = optimizer
        self.domain = domain
        self.projects = projects

    def traced(self, loss: Loss | None, sample: OracleSample) -> "OptaxStepper":
        init = _jaxprs.trace(Partial(_init, self.optimizer), sample.point, differentiated=False)
        update = _jaxprs.trace(
            Partial(_update, self.optimizer, loss), sample, init.code.shapes, differentiated=False
        )
        domain, _ = _composite.traced(self.domain, None, sample.point)
        return self._replace(optimizer=None, init=init, update=update, domain=domain)

    def _feasible(self, x: Tree) -> Tree:
        return _tree.cast_like(self.domain.project(x), x)

    def start(self, params: Tree) -> tuple[Tree, Any]:
        params = self._feasible(params)
        return params, self.init(params)

    def step(self, sample: OracleSample, state: Any, phase: int | None) -> tuple[Tree, Any]:
        query, state = self.update(sample, state)
        return self._feasible(query) if self.projects else query, state


def _init(optimizer: Any, params: Tree) -> Any:
    return jax.tree.map(_strongly_typed, optimizer.init(params))


def _update(
    optimizer: Any, loss: Loss | None, sample: OracleSample, state: Any
) -> tuple[Tree, Any]:
    point, value, grads, *_ = sample
    extra = {}
    if loss is not None:
        extra = {"value": value, "grad": grads, "value_fn": lambda x: sample.value_at(loss, x)}
    update = optax.with_extra_args_support(optimizer).update
    updates, new_state = update(grads, state, point, **extra)
    new_state = jax.tree.map(lambda x, old: _strongly_typed(x, old.dtype), new_state, state)
    return optax.apply_updates(point, updates), new_state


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
