"""SVRG as an Optax wrapper, for a hand-written loop."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax

from optax_universal._problem import arguments, leaves
from optax_universal._problem.finite_sum import NOT_A_MEAN, FiniteSum, checked_minibatch
from optax_universal._problem.problem import Minimisation, Problem, VariationalInequality
from optax_universal._proximal import _composite
from optax_universal._tracing import _jit
from optax_universal._trees import _checks, _partial, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Unconstrained
from optax_universal.drivers.variance_reduction.stepper import batch_correction
from optax_universal.methods import state as method_state
from optax_universal.methods import transformation, wrapping
from optax_universal.methods.auto import Auto
from optax_universal.methods.svrg import active_set
from optax_universal.methods.svrg.epochs import Epochs
from optax_universal.methods.svrg.snapshot import Correction, Snapshot
from optax_universal.methods.svrg.state import VarianceReducedState
from optax_universal.penalties import Penalty

_snapped = _jit.jit(active_set.snapped)


def _with_others(part: Tree, tree: Tree) -> Tree:
    """`tree` with the leaves that both have taken from `part`."""
    return _partial.restricted(_partial.completed(part, tree), tree)


def _floats(params: Tree) -> Tree:
    return jax.tree.map(jnp.asarray, transformation.floats(params))


def _faces(inner: Any, point: Tree) -> tuple[Domain, Penalty | None] | None:
    """The domain and the penalty on which the answer of `inner` is to be snapped, if any."""
    found = transformation.wrapped_methods(inner, point)
    if [size for _, size in found] != [_tree.size(point)]:
        return None
    terms = found[0][0].domain, found[0][0].penalty
    return _composite.traced(*terms, point) if active_set.has_faces(*terms) else None


@_jit.jit
def _snapshot_if_due(
    problem: Problem, table: FiniteSum, state: VarianceReducedState, point: Tree
) -> tuple[VarianceReducedState, Tree, jax.Array, jax.Array]:
    """`state.with_snapshot` if an epoch has ended, and whether the function is a mean over rows."""
    epochs = Epochs.around_optimizer(table.rows, table.batch_size)

    def with_snapshot() -> tuple[Any, ...]:
        answer = method_state.answer(state, point)
        new = Snapshot.at(answer, *problem._replace(deterministic=table).oracle(answer, None))
        paid = state._replace(count=state.count + epochs.full)
        objective = new.value + problem.penalty_value(answer)
        return *paid.with_snapshot(new, objective, point), table.is_mean(answer)

    unchanged = state, point, jnp.asarray(False), jnp.asarray(True)
    new, *rest = _tree.select_rarely(epochs.snapshot_is_due(state.count), with_snapshot, unchanged)
    return new._replace(count=new.count + epochs.step_cost(new.count)), *rest


@_jit.jit
def _corrected(
    problem: Problem, state: VarianceReducedState, point: Tree, grads: Tree
) -> tuple[Tree, Correction, VarianceReducedState]:
    """The corrected `grads`, their correction, and the state that has seen them."""
    correction = batch_correction(problem, state, problem.key)
    grads = correction.on_gradient(grads)
    return grads, correction, state if state.answer is None else state.observing(point, grads)


def variance_reduced(
    inner: optax.GradientTransformation, fun: Callable[..., Any], *, operator: bool = False
) -> optax.GradientTransformationExtraArgs:
    """Gives `inner` mini-batch gradients whose noise vanishes at the solution, by SVRG.

    After one plain pass over the table, an update also takes the gradient of the same batch at a
    recent answer, the snapshot, and swaps it for the full gradient there. That is renewed, in
    chunks, whenever the updates have cost as much as it does. Steps that need not shrink, such as
    those of `auto` or of SGD at a constant rate, then converge to the exact fit.

    Put clipping and weight decay inside `inner`, not before this wrapper. For up to 256 variables
    `minimize(..., variance_reduction=True)` is much faster: see docs/variance_reduction.md.

    Args:
      inner: any Optax optimizer.
      fun: the loss, from `minibatch`. It must be a mean over rows.
      operator: whether `fun` returns the operator itself, and is not to be differentiated. For a
        game that is `minibatch(saddle_grad(payoff), batch_size)`.

    Returns:
      A transformation whose `update` needs `params`, and the `key` and the `args` with which
      `fun` gave the gradient. `state.count` is the number of batch gradients used, and
      `eval_params` reads through the state.

    Examples:
      >>> fun = ou.minibatch(lambda m, y: jnp.mean((m - y) ** 2) / 2, batch_size=10)
      >>> opt, y = ou.variance_reduced(optax.sgd(0.5), fun), jnp.linspace(1, 3, 101)
      >>> @jax.jit
      ... def step(m, state, key):
      ...     updates, state = opt.update(jax.grad(fun)(m, key, y), state, m, key=key, args=(y,))
      ...     return optax.apply_updates(m, updates), state
      >>> m, state = 0.0, opt.init(0.0)
      >>> for key in jax.random.split(jax.random.key(0), 40):
      ...     m, state = step(m, state, key)
      >>> print(f"{m:.5f}")
      2.00000

    References:
      Johnson and Zhang, "Accelerating Stochastic Gradient Descent using Predictive Variance
      Reduction", 2013.
    """
    given, inner = inner, wrapping.checked_inner(inner)
    minibatch = checked_minibatch(fun)
    kind = VariationalInequality if _checks.flag("operator", operator) else Minimisation
    method = transformation.bare_method(given)
    safeguarded = isinstance(method, Auto) and not operator
    penalty = method.penalty if method is not None and safeguarded else None

    def init(params: optax.Params) -> VarianceReducedState:
        point = _floats(params)
        state = VarianceReducedState.initial(inner.init(params), point, safeguarded)
        if _faces(inner, point) is None:
            return state
        answer = jax.tree.map(jnp.copy, method_state.answer(state, point))
        return active_set.with_answer(state, answer)

    def update(
        updates: optax.Updates,
        state: VarianceReducedState,
        params: optax.Params | None = None,
        *,
        key: jax.Array | None = None,
        args: tuple[Any, ...] | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, VarianceReducedState]:
        if params is None or key is None or args is None:
            raise TypeError(
                "`variance_reduced` needs `params`, and the batch's key and the whole table: call "
                "update(grads, state, params, key=key, args=(X, y)). With a driver such as "
                "ou.minimize, pass the inner optimizer and `variance_reduction=True` instead."
            )
        data, point = arguments.checked_data(minibatch, args, key), _floats(params)
        frozen = leaves.frozen_beside(point, params)
        function = kind.function_type(minibatch.for_data(data), data, frozen)
        problem = kind(function, point, key, Unconstrained(), penalty)
        table = FiniteSum(function, point)
        state, query, rolled_back, is_mean = _snapshot_if_due(problem, table, state, point)
        if _checks.is_concrete(is_mean) and not is_mean:
            raise ValueError(NOT_A_MEAN)

        grads = _checks.shaped_like("updates", _partial.restricted(updates, point), point)
        grads, correction, state = _corrected(problem, state, point, grads)
        grads = _with_others(grads, updates)
        extra_args = wrapping.for_changed_loss(
            extra_args,
            grads,
            lambda value: correction.on_value(jnp.asarray(value), point),
            lambda value, x: correction.on_value(value, _partial.restricted(x, point)),
        )
        updates, inner_state = inner.update(grads, state.inner_state, params, **extra_args)
        if safeguarded:
            back = _with_others(_tree.sub(query, point), updates), state.inner_state
            updates, inner_state = _tree.select(rolled_back, back, (updates, inner_state))
        faces = None if state.answer is None else _faces(inner, point)
        state = state._replace(inner_state=inner_state, answer=None)
        if faces is not None:
            answer = _snapped(*faces, state, method_state.answer(inner_state, point))
            state = active_set.with_answer(state, answer)
        # Compiled code cannot raise.
        moves = _partial.restricted(updates, point)
        moves = jax.tree.map(lambda u: jnp.where(is_mean, u, jnp.nan), moves)
        return _with_others(moves, updates), state

    return optax.GradientTransformationExtraArgs(init, update)
