"""Checks the arguments of a call, traces the user's code, and plans the run."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from optax_universal._problem import arguments, constraint_parsing
from optax_universal._problem.function import Loss
from optax_universal._problem.leaves import with_frozen
from optax_universal._problem.minibatch import Minibatch
from optax_universal._problem.problem import Minimisation
from optax_universal._proximal import _composite
from optax_universal._tracing import _jaxprs
from optax_universal._tracing._jaxprs import TracedFunction
from optax_universal._tracing._keys import Static
from optax_universal._trees import _checks, _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Unconstrained
from optax_universal.drivers.result import Result
from optax_universal.methods.quasi_newton.model import Terms
from optax_universal.solver import calls, planning
from optax_universal.solver.constraints import bounds
from optax_universal.solver.evaluation.oracle import Oracle
from optax_universal.solver.evaluation.residuals import SumOfSquares
from optax_universal.solver.recorder import Recorder
from optax_universal.solver.specification import Setup, Tolerances


def _residual_vector(result: Any, dtype: Any) -> jax.Array:
    leaves = [jnp.asarray(x) for x in jax.tree.leaves(result)]
    if not (_tree.size(leaves) and all(jnp.issubdtype(x.dtype, jnp.inexact) for x in leaves)):
        raise TypeError(
            f"`residuals` must return floats, in an array or a tree, but returned {result!r}. "
            "Return the model minus the data."
        )
    return _flat.flatten(leaves).astype(dtype)


def _traced(
    fun: Callable[..., Any], params: Tree, frozen: Tree, args: Any, is_fit: bool, has_aux: bool
) -> tuple[TracedFunction, Callable[[Any], Any]]:
    """The user's function as `Oracle` takes it, and what puts `aux` together from its arrays."""
    name, joins = "residuals" if is_fit else "fun", []

    def call(fun: Any, args: Any, frozen: Tree, point: Tree) -> Any:
        result, aux = fun(with_frozen(point, frozen), *args), None
        if has_aux:
            if not (isinstance(result, tuple | list) and len(result) == 2):
                raise TypeError(f"With `has_aux=True`, `{name}` must return a pair (result, aux).")
            result, aux = result
        arrays, join = _jaxprs.split(aux)
        joins.append(join)
        if is_fit:
            return _residual_vector(result, _tree.real_dtype(point)), arrays
        if isinstance(result, tuple) and len(result) == 2:
            raise ValueError(
                "`fun` must return a scalar, but returned a pair. Pass `has_aux=True`."
            )
        return jnp.asarray(_checks.scalar_result(name, result)), arrays

    with _jaxprs.highest_precision():
        return _jaxprs.trace(Partial(call, fun, args, frozen), params), joins[0]


def _loss(oracle: Oracle, point: Tree) -> jax.Array:
    return oracle.loss(point)[0]


def run(
    fun: Callable[..., Any],
    params: Tree,
    squares: SumOfSquares | None,
    *,
    args: Any,
    domain: Any,
    penalty: Any,
    constraints: Any,
    multipliers: Any,
    tol: Any,
    max_steps: Any,
    record_every: int | None,
    record: Callable[[Any], Any] | None,
    progress: bool,
    has_aux: bool,
    callback: Callable[[Result], Any] | None,
) -> Any:
    """`solve`, or `least_squares` if there are `squares`."""
    if isinstance(fun, Minibatch):
        raise TypeError(
            "`fun` is a mini-batch loss, and `solve` needs a deterministic one. Pass the loss "
            "itself, or use ou.minimize(fun, params, key=...)."
        )
    if not (callback is None or callable(callback)):
        raise TypeError(f"`callback` must be a function of a Result, got {callback!r}.")
    args = arguments.checked_data(fun, args, None)
    constraints = constraint_parsing.by_index(constraints, multipliers)
    params, frozen = arguments.split_params(
        params, lambda p: (fun(p, *args), constraint_parsing.results(constraints, p, args))
    )
    place = bounds.place_in(constraints) if domain is None and penalty is None else None
    if place is not None:
        domain = bounds.as_box(constraints.pop(place), params, f"constraints[{place}]")
    elif constraint_parsing.is_scipy(domain, "Bounds"):
        domain = bounds.as_box(domain, params, "domain")
    domain = Unconstrained() if domain is None else domain
    _composite.check(domain, penalty)
    domain._check_not_empty(params)

    terms = Terms(*_composite.traced(domain, penalty, params), params)
    function, join = _traced(fun, params, frozen, args, squares is not None, has_aux)
    constraint_function = (
        constraint_parsing.as_function(constraints, params, args, frozen) if constraints else None
    )
    shapes = () if constraint_function is None else constraint_function.shapes
    constraint_function = constraint_function if _tree.size(shapes) else None
    plan = planning.plan(function, squares is not None, constraint_function, terms)
    tols = Tolerances.from_arguments(tol, max_steps, plan, _tree.real_dtype(params))
    setup = Setup(plan, terms, constraint_function, tols)
    if constraint_function is not None:
        multipliers = constraint_parsing.initial_multipliers(
            multipliers, constraints, constraint_function, params
        )
    recorder = None
    if not (record is None and record_every is None):
        recorder = Recorder(
            arguments.traced_record(record, frozen, params), max_steps, record_every
        )
    oracle = Oracle(plan, function, squares, constraint_function, params)
    call = calls.Call(
        setup, oracle, multipliers if plan.constraints else None, recorder, shapes, Static(place)
    )

    def with_frozen_leaves(result: Result) -> Result:
        params = with_frozen(result.params, frozen)
        return result._replace(params=params)._annotated(result.algorithm, result._cause)

    if calls.is_concrete(call):
        watch = None if callback is None else lambda result: callback(with_frozen_leaves(result))
        # NaN and infinity are ordinary in a trial's evaluation and in the state.
        with jax.debug_nans(False), jax.debug_infs(False):
            result, aux = calls.on_host(calls.widened(call), watch, bool(progress), bool(has_aux))
    elif callback is not None:
        raise TypeError(
            "`callback` needs a plain call, and this one is inside `jit`, `vmap`, `grad` or "
            "`sweep`. Use `record` and read `Result.history`, or call it outside of those."
        )
    else:
        loss = Loss(Partial(_loss, oracle._replace(constraints=None, params=None)), (), None)
        problem = Minimisation(loss, params, None, domain, penalty)
        result, aux = calls.traced(call, problem, bool(progress), bool(has_aux))
    return (with_frozen_leaves(result), join(aux)) if has_aux else with_frozen_leaves(result)
