"""The adapter from a `Method` to an Optax `GradientTransformation`."""

import contextvars
import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_universal._tracing import _jaxprs, _jit
from optax_universal._trees import _checks, _partial, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal._xla import _batching, _memory
from optax_universal.methods.base import Method
from optax_universal.methods.concatenated import View
from optax_universal.methods.state import MethodState
from optax_universal.methods.watch import check_query

# The steps between reprojections of a running mean. It drifts slowly, and a projection is dear.
_REPROJECT_EVERY = 1024

_initialised: contextvars.ContextVar[list[tuple[Method, int]] | None] = contextvars.ContextVar(
    "initialised", default=None
)


class _Arrays(Node):
    """Arrays by their places among a tree's leaves, as a part of its structure."""

    def __init__(self, by_place: dict[int, Any]) -> None:
        self.by_place = by_place


class _Bound(Node):
    """`func` with a method as its first argument. Equal methods give equal functions.

    It is a pytree of the method's hyperparameters. The arrays that it was built with belong to the
    structure, since Flax keeps an optimizer as static data, and refuses arrays there.
    """

    # The places of those arrays among the method's leaves.
    _fixed: tuple[int, ...] = ()

    def __init__(self, func: Callable[..., Any], method: Method) -> None:
        self.func = func
        self.args = (method,)
        self._fixed = tuple(
            place
            for place, x in enumerate(jax.tree.leaves(method))
            if isinstance(x, jax.Array | np.ndarray) and _checks.is_concrete(x)
        )

    def _flatten(self) -> tuple[list[tuple[Any, Any]], Any]:
        args: Any = self.args
        fixed = {}
        if self._fixed:
            leaves, structure = jax.tree.flatten(args)
            fixed = {place: leaves[place] for place in self._fixed}
            args = [None if place in fixed else x for place, x in enumerate(leaves)]
        static = (structure, _Arrays(fixed)) if fixed else None
        return [(jax.tree_util.GetAttrKey("args"), args)], (self.func, static)

    @classmethod
    def _unflatten(cls, structure: Any, children: Iterable[Any]) -> Self:
        (func, static), (args,) = structure, children
        fixed = {} if static is None else static[1].by_place
        if fixed:
            args = static[0].unflatten(fixed.get(place, x) for place, x in enumerate(args))
        node = object.__new__(cls)
        vars(node).update(func=func, args=args, _fixed=tuple(fixed))
        return node

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self.func(*self.args, *args, **kwargs)


def transformation(method: Method) -> optax.GradientTransformationExtraArgs:
    """Checks `method` and gives its init and update. The pair is a pytree, as `method` is."""
    method.validate()
    return optax.GradientTransformationExtraArgs(_Bound(_init, method), _Bound(_update, method))


def bare_method(optimizer: Any) -> Method | None:
    """The method, if `optimizer` came straight from `transformation`."""
    update = optimizer.update
    return update.args[0] if getattr(update, "func", None) is _update else None


def wrapped_methods(optimizer: Any, params: Tree) -> list[tuple[Method, int]]:
    """Our methods inside Optax wrappers, each with the number of entries that it moves.

    Wrappers hide what they wrap in closures, so this records the calls of an abstract `init`.
    """
    found: list[tuple[Method, int]] = []
    token = _initialised.set(found)
    try:
        jax.eval_shape(lambda p: optimizer.init(p), params)
    finally:
        _initialised.reset(token)
    return found


def start_state(method: Method, params: Tree) -> MethodState:
    """The state at the projection of `params`."""
    start = _tree.working(params)
    if _tree.size(start):
        method.domain.check(start)
        if method.penalty is not None:
            method.penalty.value(start)
        start = _tree.cast_like(method.domain.project(start), start)
    # Copies, so that the state and the parameters can be donated together.
    iterates = jax.tree.map(jnp.copy, method.init(start))
    return MethodState(jnp.int32(0), iterates, _tree.scalar(0, start), jnp.asarray(False))


def _reproject_means(method: Method, iterates: Any, count: jax.Array) -> Any:
    """Now and then reprojects float32 means onto the domain's equalities, from which they drift."""
    means = {name: getattr(iterates, name, None) for name in method.running_means}
    means = {name: mean for name, mean in means.items() if mean is not None}
    drifts = method.domain._has_equality and _tree.real_dtype(iterates[0]) == np.float32
    if not (means and drifts and method.stays_feasible):
        return iterates

    def reproject() -> Tree:
        return {name: method.domain._reproject(mean) for name, mean in means.items()}

    due = count % _REPROJECT_EVERY == _REPROJECT_EVERY - 1
    return iterates._replace(**_batching.rarely(due, reproject, means))


def _prepare(method: Method, grads: Tree, state: MethodState) -> MethodState:
    with _jaxprs.highest_precision():
        return state._replace(iterates=method.prepared(grads, state.iterates))


def _apply_step(method: Method, grads: Tree, state: MethodState, phase: int | None) -> MethodState:
    with _jaxprs.highest_precision():
        clock = method.clock(state.count, state.iterates[0], phase)
        iterates = method.step(grads, state.iterates, clock)
    # At the end of its range the count alternates, which keeps the phase going.
    count = state.count + jnp.where(state.count < np.iinfo(np.int32).max, 1, -1)
    return state._replace(count=count, iterates=_reproject_means(method, iterates, state.count))


def advance(
    method: Method, grads: Tree, state: MethodState, phase: int | None = None
) -> tuple[Tree, MethodState]:
    """One step of a sized method: the next query point, and the state.

    `phase` is that of the step, if it is known while tracing.
    """
    grads = _tree.cast_like(grads, state.iterates[0])
    state = _apply_step(method, grads, _prepare(method, grads, state), phase)
    return next_query(method, state, None if phase is None else (phase + 1) % method.period), state


def next_query(method: Method, state: MethodState, phase: int | None = None) -> Tree:
    """The point whose gradient the next step needs. `phase` is that step's, if it is known."""
    return method.query(state.iterates, method.clock(state.count, state.iterates[0], phase))


def is_float(x: Any) -> bool:
    """Whether the leaf `x` is optimised."""
    return _jaxprs.is_array(x) and jnp.issubdtype(jnp.result_type(x), jnp.inexact)


def floats(params: Tree) -> Tree:
    """The partial tree of the leaves that are optimised."""
    return jax.tree.map(lambda x: x if is_float(x) else None, params)


def _as_start(x: Any) -> Any:
    """`x`, or zeros if it is only a shape. The first update then finds the real start."""
    if not isinstance(x, jax.ShapeDtypeStruct):
        return x
    return jnp.zeros(x.shape, x.dtype, device=x.sharding)


@_jit.jit
def _start_state(method: Method, params: Tree) -> MethodState:
    if not _tree.size(params):
        return start_state(method, params)
    method.domain.check(params)
    view = View(method, params)
    return view.split_state(start_state(view.method, view.join(params)))


def _init(method: Method, params: optax.Params) -> MethodState:
    params = jax.tree.map(_as_start, params)
    point = floats(params)
    if jax.tree.leaves(params) and not jax.tree.leaves(point):
        raise TypeError("`params` holds no floats: convert it with `jnp.asarray(x, float)`.")
    if (found := _initialised.get()) is not None:
        found.append((method, _tree.size(point)))
    if _tree.size(point):
        method.domain._check_not_empty(point)
    return _start_state(method.traced(point), point)


@_jit.jit
def _compiled_update(
    method: Method, grads: Tree, state: MethodState, params: Tree, loss: tuple[Any, ...] | None
) -> tuple[Tree, MethodState]:
    grads = jax.tree.map(lambda p, g: jnp.zeros_like(p) if g is None else g, params, grads)
    _checks.shaped_like("updates", grads, params)
    state = state._replace(iterates=method.upgraded(state.iterates))
    view = View(method, params)
    if loss is not None:
        value, value_fn = loss
        loss = value, lambda x: value_fn(view.split(x))
    grads, point = view.join(_tree.cast_like(grads, state.iterates[0])), view.join(params)
    moves, state = _step(view.method, grads, view.join_state(state), point, loss)
    return view.split(moves), view.split_state(state)


def _step(
    method: Method, grads: Tree, state: MethodState, params: Tree, loss: tuple[Any, ...] | None
) -> tuple[Tree, MethodState]:
    like = state.iterates[0]
    method = method.sized(like)
    if loss is not None:
        method = method.observing(params, *loss)
    state, outside = check_query(method, state, params)
    state = _prepare(method, grads, state)

    def step_in_place(state: MethodState, phase: int) -> MethodState:
        new = _apply_step(method, grads, state, phase)
        order = method.update_order, method.write_only
        return new._replace(iterates=_memory.order_writes(new.iterates, state.iterates, *order))

    if not _memory.is_large(like):
        state = _apply_step(method, grads, state, None)
    elif method.period == 1:
        # The count is 0 if `outside`. Saying so makes the step wait for the check on `params`.
        state = step_in_place(state._replace(count=jnp.where(outside, 0, state.count)), 0)
    else:
        # A branch for each phase reads and writes only what that phase needs.
        now = jnp.where(outside, -1, state.count % method.period)
        for phase in range(method.period):
            state = _batching.rarely(
                now == phase, functools.partial(step_in_place, state, phase), state
            )
    # A gradient from outside the domain could set the step size for the whole run, so the
    # first update of such a start only moves to its projection.
    state = _batching.rarely(
        outside, lambda: start_state(method, params)._replace(peak=state.peak), state
    )
    query = next_query(method, state)
    return _tree.cast_like(_tree.sub(query, _tree.cast_like(params, like)), params), state


def _value_and_value_fn(method: Method, like: Tree, extra_args: dict[str, Any]) -> tuple[Any, Any]:
    """`value`, and `value_fn` with the extra arguments that it names, as in Optax."""
    value, value_fn = extra_args.get("value"), extra_args.get("value_fn")
    if value is None or (value_fn is None and method.needs_value_fn):
        more = ", value_fn=loss" if method.needs_value_fn else ""
        raise TypeError(
            f"`{method.name}` searches along a line and needs the loss: call "
            f"update(grads, state, params, value=loss(params){more})."
        )
    if value_fn is None or not method.needs_value_fn:
        return value, None
    names = list(inspect.signature(value_fn).parameters)[1:]
    named = {name: extra_args[name] for name in names if name in extra_args}
    return value, _jaxprs.trace(functools.partial(value_fn, **named), like, differentiated=False)


def _update(
    method: Method,
    updates: optax.Updates,
    state: MethodState,
    params: optax.Params | None = None,
    **extra_args: Any,
) -> tuple[optax.Updates, MethodState]:
    if params is None:
        raise ValueError(f"`{method.name}` needs `params`: call update(grads, state, params).")
    like = state.iterates[0]
    if not _tree.size(like):
        return updates, state

    def optimised_leaves(name: str, tree: Tree) -> Tree:
        """The leaves of `tree` that the state has. Models may hold others."""
        try:
            return _partial.restricted(tree, like)
        except ValueError as error:
            raise ValueError(
                f"`{name}` must have the structure of the parameters given to `init`."
            ) from error

    def update_for_leaf(grad: Any, move: Any) -> Any:
        if move is None and is_float(grad):
            raise TypeError(
                "`params` had an integer where there is now a gradient: convert it with "
                "`jnp.asarray(x, float)` before `init`."
            )
        if grad is None or move is not None:
            return None if grad is None else move
        return jnp.zeros(np.shape(grad), bool)

    loss = _value_and_value_fn(method, like, extra_args) if method.needs_values else None
    point = _checks.shaped_like("params", optimised_leaves("params", params), like)
    grads = optimised_leaves("updates", updates)
    moves, state = _compiled_update(method.traced(like), grads, state, point, loss)
    return jax.tree.map(update_for_leaf, updates, moves, is_leaf=_partial.is_none), state
