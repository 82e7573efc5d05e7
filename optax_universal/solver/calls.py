"""Runs a checked problem with the driver that suits the call, and makes its `Result`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal import _implicit
from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._problem.problem import Problem
from optax_universal._problem.progress import Bar
from optax_universal._tracing import _jaxprs, _jit, _transformations
from optax_universal._tracing._host_calls import FixedArgument
from optax_universal._tracing._keys import Static
from optax_universal._trees import _checks, _flat
from optax_universal._trees._tree import Tree
from optax_universal.drivers.result import Result
from optax_universal.drivers.solution import Status
from optax_universal.solver import gap, host_loop, planning, traced_loop
from optax_universal.solver.answer import Answer
from optax_universal.solver.constraints import bounds
from optax_universal.solver.evaluation import diagnosis
from optax_universal.solver.evaluation.oracle import Oracle, evaluate
from optax_universal.solver.recorder import Recorder
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Evaluation


class Call(NamedTuple):
    """A checked call.

    Attributes:
      multipliers: the initial ones, as one vector.
      shapes: what each constraint returns. One with no entries is left out of the oracle.
      box_place: the place among the constraints of SciPy's `Bounds`, if they became the domain.
    """

    setup: Setup
    oracle: Oracle
    multipliers: Any
    recorder: Recorder | None
    shapes: Any
    box_place: Static


class _ResultContext(NamedTuple):
    """What turns an answer into a `Result`. It has the `constraints` if they are matrix-free."""

    setup: Setup
    constraints: ConstraintFunction | None
    shapes: Any
    box_place: Static

    @staticmethod
    def from_call(call: Call) -> "_ResultContext":
        constraints = None if call.setup.strategy.forms_jacobian else call.oracle.constraints
        return _ResultContext(call.setup, constraints, call.shapes, call.box_place)


def _has_solution(status: jax.Array) -> jax.Array:
    empty, unbounded = status == Status.INFEASIBLE, status == Status.UNBOUNDED
    return ~(empty | unbounded | (status == Status.NON_FINITE))


def _with_box(context: _ResultContext, result: Result, gradient: jax.Array) -> Result:
    """`result` with the multipliers of SciPy's `Bounds`, from the Lagrangian's `gradient`."""
    place, others = context.box_place.value, result.multipliers
    of_box = bounds.multipliers(context.setup.terms.domain, result.params, gradient)
    of_box = jnp.where(result.status == Status.INFEASIBLE, 0, of_box)
    return result._replace(multipliers=(*others[:place], of_box, *others[place:]))


def _result(context: _ResultContext, found: Answer, at: Evaluation | None) -> Result:
    """The `Result` without its history. `at` is the evaluation at the answer, if one is needed."""
    setup, constraints, shapes, place = context
    point, value, violation, multipliers, steps, status, _ = found
    bound = jnp.full_like(value, jnp.inf)
    if at is not None and gap.exists(setup):
        bound = jnp.where(
            _has_solution(status), gap.bound_at(setup, constraints, point, multipliers, at), bound
        )
    vector = jnp.zeros(0, value.dtype) if multipliers is None else multipliers
    split = _flat.unflatten(vector, shapes) if shapes else ()
    result = Result(point, value, bound, violation, split, steps, status, {})
    if at is None or place.value is None:
        return result
    product = 0 if multipliers is None else gap.transposed(constraints, point, at)(multipliers)
    return _with_box(context, result, at.gradient + product)


def widened(call: Call) -> Call:
    """A plain `call`, in the precision that `planning` picks for the solver's own algebra."""
    plan = planning.widened(call.setup.plan, call.oracle.constraints, call.setup.terms)
    setup, oracle = call.setup._replace(plan=plan), call.oracle._replace(plan=plan)
    return call._replace(setup=setup, oracle=oracle)


def on_host(
    call: Call, callback: Callable[[Result], Any] | None, progress: bool, has_aux: bool
) -> tuple[Result, Tree]:
    """The `Result` and the arrays of `aux`, for concrete values."""
    run, bar = host_loop.HostRun(*call[:4]), Bar(None, "step")
    shown, to_result = 0, FixedArgument(_ResultContext.from_call(call)).bind(_result, run.effort)

    def current_result(final: bool) -> tuple[Result, Tree]:
        found, at, aux = run.answer(), None, None
        if call.box_place.value is not None or (final and (gap.exists(call.setup) or has_aux)):
            at, aux = run.evaluation(found.request)
        result = to_result(found, at)._replace(history=run.history(found))
        return result._annotated(run.algorithm), aux

    def watch(run: host_loop.HostRun) -> Any:
        nonlocal shown
        if progress:
            bar.advance_now(run.steps - shown)
            shown = run.steps
        return callback is not None and _asks_to_stop(callback, current_result(final=False)[0])

    try:
        stopped = run.finish(watch if progress or callback is not None else None)
    finally:
        if progress:
            bar.advance_now(0, finished=True)
    result, aux = current_result(final=True)
    if stopped:
        return result._replace(status=jnp.int32(int(Status.STOPPED)))._annotated(run.algorithm), aux
    return result._annotated(run.algorithm, _non_finite_cause(call, run)), aux


def _non_finite_cause(call: Call, run: host_loop.HostRun) -> str:
    """What was not finite, if that may be why the run has failed."""
    request = run.non_finite_at or (run.last if run.status == Status.NON_FINITE else None)
    if request is None or run.status not in (Status.NON_FINITE, Status.STALLED):
        return ""
    places = [i for i in range(len(call.shapes) + 1) if i != call.box_place.value]
    return diagnosis.describe_non_finite(
        call.oracle, request.x, [f"`constraints[{i}]`" for i in places]
    )


def _asks_to_stop(callback: Callable[[Result], Any], result: Result) -> bool:
    """Whether `callback` returns true, or raises `StopIteration` as in SciPy."""
    try:
        reply = callback(result)
    except StopIteration:
        return True
    # What a plotting call or a logger happens to return is no request.
    return reply is True or (getattr(reply, "dtype", None) == np.bool_ and bool(np.all(reply)))


def is_concrete(call: Call) -> bool:
    """Whether the host can run the loop."""
    return _checks.is_concrete(call) and not _transformations.is_staging()


@_jit.jit
def traced(call: Call, problem: Problem, progress: bool, has_aux: bool) -> tuple[Result, Tree]:
    """The same under a JAX transformation, with the derivatives of the solution of `problem`."""
    # No derivative enters the loop, so that it saves nothing.
    detached, constraints = _jaxprs.stop_gradient(call), call.oracle.constraints
    setup, oracle, multipliers, recorder, *_ = detached
    with _jaxprs.highest_precision():
        found, history = traced_loop.run(setup, oracle, multipliers, recorder, progress)
        at = evaluate(oracle, found.request)[0] if gap.exists(setup) else None
        context = _ResultContext.from_call(detached)
        result = _result(context._replace(box_place=Static(None)), found, at)
        if constraints is None:
            point, value = _implicit.attach(problem, found.params, found.value, None)
        else:
            solution = found.params, found.multipliers, found.value, _has_solution(found.status)
            point, multipliers, value = _implicit.attach_constrained(
                problem, constraints, *solution
            )
            result = result._replace(multipliers=_flat.unflatten(multipliers, constraints.shapes))
        result = result._replace(params=point, value=value, history=history)
        if call.box_place.value is not None:
            gradient = _flat.flatten(problem.oracle(point, None)[1])
            if constraints is not None:
                gradient += _flat.flatten(constraints.linearised(point)[1](multipliers))
            result = _with_box(context, result, gradient)
        return result, call.oracle.loss(point)[1] if has_aux else None
