"""A primal-dual method for stochastic constraints, around any Optax optimizer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_universal._trees import _bounds, _flat, _partial, _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods import wrapping
from optax_universal.methods.constrained import ascent
from optax_universal.methods.constrained.ascent import Ascent, ConstraintBounds, PullBack

__all__ = ["Ascent", "ConstrainedState", "constrained"]


class ConstrainedState(NamedTuple):
    """The state of `constrained`. Its layout is a saved format: see docs/checkpoints.md.

    Attributes:
      inner_state: the state of the optimizer inside.
      multipliers: the Lagrange multipliers, a tree like the constraints' values, positive where an
        upper bound is active. Each estimates the rate at which the best loss decreases as its bound
        increases.
      violation: the largest violation of a bound by the mean of a constraint's recent values.
      ascent: the variables of dual ascent.
    """

    inner_state: optax.OptState
    multipliers: Tree
    violation: jax.Array
    ascent: Ascent


def initial_state(inner_state: optax.OptState, values: Tree, dtype: Any) -> ConstrainedState:
    """The state before the first step, for constraints that are shaped like `values`."""
    multipliers = jax.tree.map(lambda x: jnp.zeros(np.shape(x), dtype), values)
    first = ascent.init(_tree.size(values), dtype)
    return ConstrainedState(inner_state, multipliers, jnp.zeros((), dtype), first)


def lagrangian_gradient(
    state: ConstrainedState,
    bounds: ConstraintBounds,
    values: jax.Array,
    pull_back: PullBack,
    params: Tree,
    grads: Tree,
) -> tuple[Tree, jax.Array, ConstrainedState]:
    """The Lagrangian's gradient, the multipliers in it, and the state after dual ascent."""
    floats = jax.tree.map(lambda g: g if _is_float(g) else None, grads)
    added, used, new = ascent.step(state.ascent, bounds, values, pull_back, params, floats)

    def add(grad: Any, term: Any) -> Any:
        if term is None or not _is_float(grad):
            return grad
        return jnp.where(jnp.isnan(used).any(), jnp.nan, grad + term.astype(grad.dtype))

    state = state._replace(
        multipliers=_flat.unflatten(new.mean_multipliers, state.multipliers),
        violation=bounds.violation(new.mean_values),
        ascent=new,
    )
    return jax.tree.map(add, grads, added, is_leaf=_partial.is_none), used, state


def _is_float(x: Any) -> bool:
    return hasattr(x, "dtype") and jnp.issubdtype(x.dtype, jnp.inexact)


def _shapes_from_bounds(lower: Tree, upper: Tree) -> Tree:
    """Arrays with the shapes that the bounds imply for the constraints."""

    def depth(tree: Tree) -> int:
        return sum(len(path) for path, _ in jax.tree.leaves_with_path(tree))

    other, fuller = sorted((lower, upper), key=depth)

    def both(a: Any, b: Any) -> np.ndarray:
        return np.zeros(np.broadcast_shapes(np.shape(a), np.shape(b)))

    try:
        return jax.tree.map(both, fuller, jax.tree.broadcast(other, fuller))
    except ValueError as error:
        raise ValueError(
            f"`lower` and `upper` do not fit each other: their shapes are "
            f"{jax.tree.map(np.shape, lower)} and {jax.tree.map(np.shape, upper)}."
        ) from error


def constrained(
    inner: optax.GradientTransformation, lower: Tree = -np.inf, upper: Tree = np.inf
) -> optax.GradientTransformationExtraArgs:
    """Makes `inner` minimise the loss subject to `lower <= constraint_fn(params) <= upper`.

    `inner` gets the gradient of a Lagrangian, whose multipliers need no learning rate. The
    constraints may be noisy, as a mean over a mini-batch is, and then hold in expectation at the
    end of the run. The run does not depend on the scale of any constraint. A step differentiates
    `constraint_fn` twice, however many constraints it has. docs/noisy_constraints.md has the rule
    and its limits.

    Args:
      inner: any Optax optimizer, such as `ou.auto()`, `ou.auto_train()` or `optax.adam(1e-3)`.
      lower: a number, an array, or a tree of them that fits the constraints' values.
      upper: likewise. Equal bounds make an equality. `init` takes the shape of the state from the
        bounds. If there are more constraints, it grows in the first update, which `lax.scan` and
        `lax.cond` do not allow: under those, give a bound with the shape of their values.

    Returns:
      A transformation whose `update` needs `params`, and `constraint_fn`, a function of the
      parameters that returns any pytree of real arrays. For a rate that has no gradient, see
      `constraints.with_surrogate`. The state has `multipliers` and `violation`, and `eval_params`
      reads through it.

    Examples:
      >>> opt = ou.constrained(ou.auto(), upper=1.0)
      >>> @jax.jit
      ... def step(x, state):
      ...     updates, state = opt.update(2 * (x - 2), state, x, constraint_fn=jnp.sum)
      ...     return optax.apply_updates(x, updates), state
      >>> x, state = jnp.zeros(2), opt.init(jnp.zeros(2))
      >>> for _ in range(1000):
      ...     x, state = step(x, state)
      >>> print(ou.eval_params(state, x).round(2), f"{state.multipliers:.1f}")
      [0.5 0.5] 3.0
    """
    inner = wrapping.checked_inner(inner)
    lower, upper = _bounds.as_bound("lower", lower), _bounds.as_bound("upper", upper)
    implied = _shapes_from_bounds(lower, upper)
    _bounds.check_some_finite(*_bounds.checked(lower, upper, implied, float))

    def init(params: optax.Params) -> ConstrainedState:
        floats = [x for x in jax.tree.leaves(params) if _is_float(x)]
        return initial_state(inner.init(params), implied, _tree.real_dtype(floats))

    def update(
        updates: optax.Updates,
        state: ConstrainedState,
        params: optax.Params | None = None,
        *,
        constraint_fn: Callable[[optax.Params], Tree] | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, ConstrainedState]:
        if params is None or not callable(constraint_fn):
            raise TypeError(
                "`constrained` needs `params` and the constraint function: call update(grads, "
                "state, params, constraint_fn=lambda p: fn(p, batch)). With ou.minimize, pass "
                "the inner optimizer and `constraints=` instead."
            )
        dtype = state.violation.dtype

        def evaluate(point: Tree) -> tuple[jax.Array, Tree]:
            whole = _partial.completed(point, params)
            values = _bounds.checked_constraint_values("constraint_fn", constraint_fn(whole))
            return _flat.flatten(values).astype(dtype), values

        point = jax.tree.map(lambda x: x if _is_float(x) else None, params)
        values, pull_back, tree = jax.vjp(evaluate, point, has_aux=True)
        bounds = ConstraintBounds(*map(jnp.asarray, _bounds.checked(lower, upper, tree, dtype)))
        state = _resize_state(state, implied, tree)
        grads, used, state = lagrangian_gradient(
            state, bounds, values, lambda weights: pull_back(weights)[0], params, updates
        )
        extra_args = wrapping.for_changed_loss(
            extra_args,
            grads,
            lambda value: value + (used @ values).astype(jnp.result_type(value)),
            lambda value, x: value + used @ evaluate(x)[0],
        )
        updates, inner_state = inner.update(grads, state.inner_state, params, **extra_args)
        return updates, state._replace(inner_state=inner_state)

    return optax.GradientTransformationExtraArgs(init, update)


def _resize_state(state: ConstrainedState, implied: Tree, values: Tree) -> ConstrainedState:
    """`state`, or an initial state if it still has the shape that the bounds `implied`."""

    def shapes(tree: Tree) -> Any:
        return jax.tree.structure(tree), [np.shape(x) for x in jax.tree.leaves(tree)]

    if shapes(state.multipliers) == shapes(values):
        return state
    if shapes(state.multipliers) != shapes(implied):
        raise ValueError(
            f"`constraint_fn` returns the shapes {jax.tree.map(np.shape, values)}, but `state` has "
            f"multipliers for {jax.tree.map(np.shape, state.multipliers)}. Return the "
            "same constraints in every step, or call `init` again."
        )
    return initial_state(state.inner_state, values, state.violation.dtype)
