"""Runs a checked problem with the driver that suits the call, and makes its `Result`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal import _implicit
from optax_universal._problem.constraint_function import ConstraintFunction, MatrixBlock
from optax_universal._problem.problem import Problem
from optax_universal._problem.progress import Bar
from optax_universal._tracing import _host_calls, _jaxprs, _jit
from optax_universal._tracing._host_calls import Fixed
from optax_universal._tracing._keys import Static
from optax_universal._trees import _checks, _flat
from optax_universal._trees._tree import Tree
from optax_universal.drivers.result import Result
from optax_universal.drivers.solution import Status
from optax_universal.solver import gap, host_loop, traced_loop
from optax_universal.solver.answer import Answer
from optax_universal.solver.constraints import bounds
from optax_universal.solver.evaluation import diagnosis
from optax_universal.solver.evaluation.oracle import Oracle, evaluate
from optax_universal.solver.recorder import Recorder
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Evaluation


class Call(NamedTuple):
    """A checked call.

    Attributes:
      multipliers: the first ones, as one vector.
      shapes: what each constraint returns. One with no entries is not among the oracle's rows.
      box_place: the place among the constraints of SciPy's `Bounds`, if they became the domain.
    """

    setup: Setup
    oracle: Oracle
    multipliers: Any
    recorder: Recorder | None
    shapes: Any
    box_place: Static


class _Ending(NamedTuple):
    """What turns an answer into a `Result`. It has the `rows` if their Jacobian is not formed."""

    setup: Setup
    rows: ConstraintFunction | None
    shapes: Any
    box_place: Static

    @staticmethod
    def of(call: Call) -> "_Ending":
        rows = call.oracle.rows if call.setup.plan.by_products else None
        return _Ending(call.setup, rows, call.shapes, call.box_place)


def _has_solution(status: jax.Array) -> jax.Array:
    empty, unbounded = status == Status.INFEASIBLE, status == Status.UNBOUNDED
    return ~(empty | unbounded | (status == Status.NON_FINITE))


def _with_box(ending: _Ending, result: Result, slope: jax.Array) -> Result:
    """`result` with the multipliers of SciPy's `Bounds`, where the Lagrangian has this `slope`."""
    place, others = ending.box_place.value, result.multipliers
    held = bounds.multipliers(ending.setup.terms.domain, result.params, slope)
    held = jnp.where(result.status == Status.INFEASIBLE, 0, held)
    return result._replace(multipliers=(*others[:place], held, *others[place:]))


def _result(ending: _Ending, found: Answer, at: Evaluation | None) -> Result:
    """The `Result` without its history. `at` is the evaluation at the answer, if one is needed."""
    setup, rows, shapes, place = ending
    point, value, violation, multipliers, steps, status, _ = found
    bound = jnp.full_like(value, jnp.inf)
    if at is not None and gap.exists(setup):
        bound = jnp.where(_has_solution(status), gap.of(setup, rows, point, multipliers, at), bound)
    vector = multipliers if setup.plan.rows else jnp.zeros(0, value.dtype)
    split = _flat.unflatten(vector, shapes) if shapes else ()
    result = Result(point, value, bound, violation, split, steps, status, {})
    if at is None or place.value is None:
        return result
    product = gap.transposed(rows, point, at)(multipliers) if setup.plan.rows else 0
    return _with_box(ending, result, at.gradient + product)


def widened(call: Call) -> Call:
    """A plain `call`, whose own algebra is done in float64 where that costs next to nothing.

    A large problem's time goes into moving its vectors, a user's prox is traced in float32, and a
    TPU has no float64.
    """
    plan, terms = call.setup.plan, call.setup.terms
    has_matrices = plan.is_small or plan.curvature is Curvature.GAUSS_NEWTON
    is_possible = not _jaxprs.traced_functions(terms) and jax.default_backend() != "tpu"
    blocks = () if call.oracle.rows is None else call.oracle.rows.blocks
    if plan.linear and not all(isinstance(block, MatrixBlock) for block in blocks):
        return call
    if not (plan.dtype == np.float32 and has_matrices and is_possible):
        return call
    plan = plan._replace(wide=True)
    return call._replace(
        setup=call.setup._replace(plan=plan), oracle=call.oracle._replace(plan=plan)
    )


def on_host(
    call: Call, callback: Callable[[Result], Any] | None, progress: bool, has_aux: bool
) -> tuple[Result, Tree]:
    """The `Result` and the arrays of `aux`, for concrete values."""
    run, ending, bar = host_loop.HostRun(*call[:4]), _Ending.of(call), Bar(None, "step")
    shown, to_result = 0, Fixed(ending).bind(_result, run.effort)

    def so_far(final: bool) -> tuple[Result, Tree]:
        found, at, aux = run.answer(), None, None
        if call.box_place.value is not None or (final and (gap.exists(call.setup) or has_aux)):
            at, aux = run.evaluation(found.request)
        return to_result(found, at)._replace(history=run.history(found)), aux

    def watch(run: host_loop.HostRun) -> Any:
        nonlocal shown
        if progress:
            bar.advance_now(run.steps - shown)
            shown = run.steps
        return callback is not None and _asks_to_stop(callback, so_far(final=False)[0])

    try:
        stopped = run.finish(watch if progress or callback is not None else None)
    finally:
        if progress:
            bar.advance_now(0, finished=True)
    result, aux = so_far(final=True)
    if stopped:
        return result._replace(status=jnp.int32(int(Status.STOPPED))), aux
    return result._with_cause(_cause(call, run)), aux


def _cause(call: Call, run: host_loop.HostRun) -> str:
    """What was not finite, if that may be why the run has failed."""
    request = run.unmended or (run.last if run.status == Status.NON_FINITE else None)
    if request is None or run.status not in (Status.NON_FINITE, Status.STALLED):
        return ""
    places = [i for i in range(len(call.shapes) + 1) if i != call.box_place.value]
    return diagnosis.culprit(call.oracle, request.x, [f"`constraints[{i}]`" for i in places])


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
    return _checks.is_concrete(call) and not _host_calls.is_staging()


@_jit.jit
def traced(call: Call, problem: Problem, progress: bool, has_aux: bool) -> tuple[Result, Tree]:
    """The same under a JAX transformation, with the derivatives of the solution of `problem`."""
    # No derivative enters the loop, so that it saves nothing.
    still, rows = _jaxprs.stop_gradient(call), call.oracle.rows
    setup, oracle, multipliers, recorder, *_ = still
    with _jaxprs.highest_precision():
        found, history = traced_loop.run(setup, oracle, multipliers, recorder, progress)
        at = evaluate(oracle, found.request)[0] if gap.exists(setup) else None
        result = _result(_Ending.of(still)._replace(box_place=Static(None)), found, at)
        if rows is None:
            point, value = _implicit.attach(problem, found.params, found.value, None)
        else:
            solution = found.params, found.multipliers, found.value, _has_solution(found.status)
            point, multipliers, value = _implicit.attach_constrained(problem, rows, *solution)
            result = result._replace(multipliers=_flat.unflatten(multipliers, rows.shapes))
        result = result._replace(params=point, value=value, history=history)
        if call.box_place.value is not None:
            slope = _flat.flatten(problem.oracle(point, None)[1])
            if rows is not None:
                slope += _flat.flatten(rows.linearised(point)[1](multipliers))
            result = _with_box(_Ending.of(still), result, slope)
        return result, call.oracle.loss(point)[1] if has_aux else None
