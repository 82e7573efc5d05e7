"""The drivers' front end: validates the arguments, and traces and compiles the loop."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal import _implicit
from optax_universal._problem import arguments, constraint_parsing, finite_sum, gaps
from optax_universal._problem.function import Loss
from optax_universal._problem.leaves import with_frozen
from optax_universal._problem.minibatch import Minibatch
from optax_universal._problem.problem import Problem
from optax_universal._tracing import _jaxprs, _jit
from optax_universal._tracing._keys import Static
from optax_universal._trees import _checks, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.drivers.constrained_loop import ConstrainedLoop
from optax_universal.drivers.constraints import NO_VALUES, ConstrainedStepper, Constraints
from optax_universal.drivers.loop import Loop, Schedule
from optax_universal.drivers.optimizer_setup import OptimizerSetup, resolve
from optax_universal.drivers.solution import Solution, Status
from optax_universal.drivers.stepper import OracleSample, OwnStepper, Stepper
from optax_universal.drivers.variance_reduction.loop import VarianceReducedLoop
from optax_universal.drivers.variance_reduction.preconditioned_loop import PreconditionedLoop
from optax_universal.drivers.variance_reduction.stepper import VarianceReducedStepper
from optax_universal.methods import state as method_state
from optax_universal.penalties import Penalty

# A stopping test costs one full gradient, so this many steps keep it to a tenth.
_CHECK_EVERY = 10
# The multipliers' steps never settle, so even their unrolled derivative would mislead.
_NO_DERIVATIVE = "`minimize` with `constraints` has no derivative: use ou.solve, which has."


def _checked_resume(resume: Any, setup: OptimizerSetup, fn: Callable[[Tree], Any]) -> Solution:
    """`resume` with nothing in it but what the loop reads: of the history, only the names."""
    if not isinstance(resume, Solution):
        raise TypeError(f"`resume` must be a Solution, got {type(resume).__name__}.")
    if np.ndim(resume.steps):
        raise ValueError("`resume` holds several runs: resume them under `jax.vmap`.")
    point, _ = arguments.split_params(resume.params, fn)
    if setup.stays_feasible and _checks.is_concrete((point, setup.domain)):
        outside = _is_outside(setup.domain, point)
        if _checks.is_concrete(outside) and outside:
            raise ValueError(
                "`resume` lies outside this `domain`. To change the domain, start anew from "
                "`resume.params`."
            )
    return resume._replace(params=point, history=dict.fromkeys(resume.history))


@_jit.jit
def _is_outside(domain: Domain, point: Tree) -> jax.Array:
    allowed = 1e-3 + 4 * _tree.coarsest_eps(point)
    point = _tree.working(point)
    return _reduce.norm(_tree.sub(point, domain.project(point))) > allowed * _reduce.norm(point)


def _check_every(function: Loss, key: jax.Array | None) -> int:
    """An even number of steps that cost at least as much as one stopping test."""
    if isinstance(function.fun, Minibatch):
        epoch = function.fun.rows(function.args) // function.fun.batch_size
        return max(_CHECK_EVERY, epoch + epoch % 2)
    return _CHECK_EVERY if key is None else gaps.NOISE_SAMPLES


def _why_not_differentiable(
    problem: Problem, setup: OptimizerSetup, has_constraints: bool
) -> str | None:
    """Why the solution cannot be differentiated implicitly, if it cannot."""
    if has_constraints:
        return _NO_DERIVATIVE
    advice = 'Pass `differentiate="unrolled"`.'
    if not problem.has_deterministic_oracle:
        return (
            "Implicit differentiation needs deterministic gradients, and this function is noisy. "
            + advice
        )
    if setup.hides_constraints:
        return (
            "Implicit differentiation needs the whole `domain`: give it to the driver too. "
            + advice
        )
    return None


def _check_variance_reduction(fun: Any, has_constraints: bool, differentiate: str) -> None:
    finite_sum.checked_minibatch(fun)
    if has_constraints:
        raise ValueError(
            "`variance_reduction` cannot be combined with `constraints`, whose own noise would "
            "remain. Use a `domain`, or ou.solve on all the data, or leave one of the two out."
        )
    if differentiate == "unrolled":
        raise ValueError(
            '`variance_reduction` cannot be unrolled. Leave `differentiate` at "implicit", which '
            "gives the derivative of the exact fit."
        )


def _loop_type(stepper: Stepper) -> type[Loop]:
    if isinstance(stepper, VarianceReducedStepper):
        return PreconditionedLoop if stepper.is_preconditioned else VarianceReducedLoop
    return ConstrainedLoop if isinstance(stepper, ConstrainedStepper) else Loop


@_jit.jit
def _compiled(
    problem: Problem,
    stepper: Stepper,
    params: Tree,
    resume: Solution | None,
    origin: jax.Array,
    tol: Any,
    record: Callable[[Tree], Any] | None,
    fixed: Static,
) -> Solution:
    schedule, refusal = fixed.value
    problem.domain.check(params)

    given_stepper = stepper
    inputs = problem, stepper, params, resume, tol, record
    # No derivative enters a loop that is not unrolled, so that it saves nothing.
    fixed_problem, stepper, params, resume, tol, record = (
        inputs if schedule.unrolled else _jaxprs.stop_gradient(inputs)
    )
    loop = _loop_type(stepper)(fixed_problem, stepper.sized(params), schedule, tol, record)
    solution = loop.solve(params, resume, origin)
    if schedule.unrolled:
        return solution
    if isinstance(given_stepper, ConstrainedStepper):
        # What the constraints and their bounds depend on is refused too.
        whole = problem._replace(constraints=given_stepper.constraints)
        return _implicit.attach(whole, solution, solution.value, refusal)[0]
    point, value = _implicit.attach(problem, solution.params, solution.value, refusal)
    return solution._replace(params=point, value=value)


def _has_failed(solution: Solution) -> bool:
    return _checks.is_concrete(solution) and int(solution.status) == Status.NON_FINITE


def _history_length(history: dict[str, Any]) -> int:
    return len(history.get("step", ()))


def _is_last_point_only(history: dict[str, Any], steps: int, record_every: int) -> bool:
    """Whether `history` is the one row of a run that ended before its first record was due."""
    if not (
        steps < record_every
        and _history_length(history) == 1
        and _checks.is_concrete(history["step"])
    ):
        return False
    return int(history["step"][0]) == steps


def _concatenate_histories(earlier: dict[str, Any], later: dict[str, Any]) -> dict[str, Any]:
    """The history of a resumed run."""
    if not (earlier and later):
        return later or earlier
    return jax.tree.map(lambda a, b: jnp.concatenate([a, b]), earlier, later)


def run(
    kind: type[Problem],
    default: Callable[..., Any],
    fun: Callable[..., Any],
    params: Tree,
    optimizer: Any,
    *,
    args: Any,
    domain: Domain | None,
    penalty: Penalty | None,
    steps: int,
    key: jax.Array | None,
    tol: Any,
    record_every: int | None,
    record: Callable[[Tree], Any] | None,
    resume: Solution | None,
    progress: bool,
    differentiate: str,
    variance_reduction: bool,
    constraints: Any = (),
) -> Solution:
    """Checks the arguments, runs the loop for a `kind` of problem, and checks the result."""
    places = constraint_parsing.by_index(constraints, None)
    if _checks.flag("variance_reduction", variance_reduction):
        _check_variance_reduction(fun, bool(places), differentiate)
    args = arguments.checked_data(fun, args, key)
    fun = fun.for_data(args) if isinstance(fun, Minibatch) else fun
    steps = _checks.count("steps", steps, 0)
    tol = _checks.optional_number("tol", tol, _checks.NON_NEGATIVE)
    if differentiate not in ("implicit", "unrolled"):
        raise ValueError(
            f'`differentiate` must be "implicit" or "unrolled", got {differentiate!r}.'
        )
    if record_every is not None:
        record_every = _checks.count("record_every", record_every, 1)
    elif record is not None:
        record_every = max(1, steps // 100)

    on_params = functools.partial(kind.function_type(fun, args, None).unchecked, key=key)
    params, frozen = arguments.split_params(params, on_params)
    setup = resolve(optimizer, default, params, domain, penalty, kind.is_minimisation)
    if key is not None and setup.compares_values:
        raise ValueError(
            "`optimizer` searches by comparing values, which the noise of a `key` would mislead. "
            "Use the default optimizer, or leave out the noise."
        )
    if differentiate == "unrolled" and setup.compares_values:
        raise ValueError(
            "The searches of this `optimizer` have no useful derivative: "
            'leave `differentiate` at "implicit".'
        )
    setup.domain._check_not_empty(params)
    function = kind.function_type(fun, args, frozen)
    problem = kind(function, params, key, setup.domain, setup.penalty)
    sample = OracleSample(params, problem.value_shape, params, key)
    stepper = setup.stepper
    if places:
        if differentiate == "unrolled":
            raise ValueError(f"`differentiate` cannot be set. {_NO_DERIVATIVE}")
        if isinstance(stepper, OwnStepper) and stepper.method.needs_values:
            raise ValueError(NO_VALUES)
        stepper = ConstrainedStepper(stepper, Constraints(places, function, params, key))
    elif variance_reduction:
        stepper = VarianceReducedStepper(stepper, function, params)
        if resume is None:
            stepper.warn_if_idle(steps)
    elif key is None and isinstance(stepper, OwnStepper):
        resumed = getattr(getattr(resume, "state", None), "iterates", None)
        stepper = OwnStepper(stepper.method.for_deterministic_oracle(resumed))
    with _jaxprs.highest_precision() if key is None else contextlib.nullcontext():
        stepper = stepper.traced(function if kind.is_minimisation else None, sample)
    record = arguments.traced_record(record, frozen, params, bool(places))
    saved = None if resume is None else _checked_resume(resume, setup, on_params)

    known_origin = saved is None or _checks.is_concrete(saved.steps)
    origin = int(saved.steps) if saved is not None and known_origin else 0
    # Both phases share a body unless the phase is unknown or a record falls between them.
    period = stepper.period if known_origin and (record_every or 2) % 2 == 0 else 1
    projects_answer = domain is not None and not setup.stays_feasible
    earlier = {} if resume is None else resume.history
    records = 0 if record_every is None else (origin % record_every + steps) // record_every
    if (
        record_every is not None
        and known_origin
        and _is_last_point_only(earlier, origin, record_every)
    ):
        earlier = {}
    schedule = Schedule(
        steps=steps,
        period=period,
        skip=origin % period,
        records=records,
        records_last=record_every is not None and not (records or _history_length(earlier)),
        record_every=record_every,
        check_every=_check_every(function, key),
        projects_answer=projects_answer,
        feasible=setup.stays_feasible or projects_answer,
        backtracks=setup.backtracks,
        unrolled=differentiate == "unrolled",
        progress=bool(progress),
    )
    fixed = Static((schedule, _why_not_differentiable(problem, setup, bool(places))))
    solution = _compiled(problem, stepper, params, saved, np.int32(origin), tol, record, fixed)

    if progress and _checks.is_concrete(solution.steps):
        jax.effects_barrier()
    if isinstance(stepper, VarianceReducedStepper) and _has_failed(solution):
        stepper.table.check_mean(solution.params)
    if setup.wraps_ours:
        strayed = method_state.has_strayed(solution.state)
        if _checks.is_concrete(strayed) and strayed:
            raise ValueError(method_state.STRAYED)
    history = _concatenate_histories(earlier, solution.history)
    return solution._replace(params=with_frozen(solution.params, frozen), history=history)
