"""`solve`: the answer to a problem with an exact loss."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp

from optax_universal._compiler import _jit, _program
from optax_universal._compiler._keys import Static
from optax_universal._proximal import _composite
from optax_universal._trees import _checks, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Unconstrained
from optax_universal.drivers import arguments, certificate, derivatives
from optax_universal.drivers.constrained import answer, bounds, given
from optax_universal.drivers.function import Loss, with_frozen
from optax_universal.drivers.minibatch import Minibatch
from optax_universal.drivers.problem import Minimisation, Problem
from optax_universal.drivers.result import Result
from optax_universal.drivers.solution import Status
from optax_universal.drivers.solving.legs import Legs
from optax_universal.drivers.solving.recorder import Recorder
from optax_universal.drivers.solving.run import Goal, Notes
from optax_universal.penalties import Penalty

# The rows of a history whose `record_every` is not given.
_ROWS = 1000


@_jit.jit
def _compiled(
    problem: Problem, params: Tree, goal: Goal, record: Callable[[Tree], Any] | None, fixed: Static
) -> Result:
    problem.domain.check(params)
    # No derivative enters the loop, so that it saves nothing.
    still, params, goal, record = _program.stop_gradient((problem, params, goal, record))
    recorder = Recorder(record, *fixed.value)

    def oracle(point: Tree) -> tuple[jax.Array, Tree, Notes]:
        loss, grads = still.oracle(point, None)
        return loss, grads, Notes.none(point)

    legs = Legs(still, oracle, params, goal, recorder)
    with _program.highest_precision():
        run = legs.solve()
    point, status, gap = legs.answer(run), run.status, _tree.scalar(jnp.inf, params)
    if certificate.has_gap(still):
        loss, grads, _ = legs.oracle(point)
        gap = certificate.gap(still, point, loss, grads, None, run.steps, True)
        gap = jnp.where(status == Status.NON_FINITE, jnp.inf, gap)
        status = jnp.where(gap <= goal.tol * run.scale.of(run.value), int(Status.CONVERGED), status)
    history = recorder.history(run.log, run.steps, run.value, point)
    point, value = derivatives.attach(problem, point, run.value, None)
    return Result(point, value, gap, jnp.zeros_like(gap), (), run.steps, status, history)


def _history_size(max_steps: int, record_every: int | None) -> tuple[int, int]:
    """The number of rows in a history, and the steps between two."""
    most = _checks.count("max_steps", max_steps, 1)
    every = -(-most // _ROWS) if record_every is None else record_every
    every = _checks.count("record_every", every, 1)
    return -(-most // every), every


def solve(
    fun: Callable[..., Any],
    params: Tree,
    *,
    args: tuple[Any, ...] = (),
    domain: Domain | None = None,
    penalty: Penalty | None = None,
    constraints: Any = (),
    multipliers: Any = None,
    tol: chex.Numeric | None = None,
    max_steps: int = 10_000,
    record_every: int | None = None,
    record: Callable[[Any], Any] | None = None,
    progress: bool = False,
) -> Result:
    """Minimises an exact loss plus `penalty` over `domain`, subject to `constraints`.

    It runs `quasi_newton`, hands over to `auto` where kinks make curvature useless, and stops by
    itself. It steps back from NaN and infinity, and takes a problem that is not convex to a local
    minimum. It works under `jit`, `vmap` and `sweep`. `grad` gives the derivative of the exact
    solution.

    Args:
      fun: `fun(params, *args)`, a scalar with no noise. It is evaluated only inside `domain`.
      params: the start, any pytree. It is converted to floats and projected.
      args: the data: arrays, data frames, SciPy's or JAX's sparse matrices, or any object.
      domain: a set that holds at every step, or SciPy's `Bounds`.
      penalty: a term that is added to the loss and handled by its prox.
      constraints: a list of what must hold at the end: `ou.constraints.Linear` and `Nonlinear`,
        or SciPy's `LinearConstraint`, `NonlinearConstraint` and `Bounds`.
      multipliers: a warm start for them, such as an earlier `Result.multipliers`.
      tol: the relative fall of the objective that is not worth having, and the most by which a
        constraint may be missed. `None` suits the dtype.
      max_steps: the most evaluations of the loss and its gradient.
      record_every: add a row to `Result.history` after every this many steps.
      record: `record(answer)`, a dict of further entries for each row.
      progress: show a count of the steps.

    Returns:
      A `Result`. Check its `status`, or print it.

    Examples:
      >>> def loss(w, X, y):
      ...     return jnp.sum((X @ w - y) ** 2) / 2
      >>> data = (jnp.eye(3), jnp.array([3.0, 0.5, -4.0]))
      >>> result = ou.solve(loss, jnp.zeros(3), args=data, penalty=ou.penalties.L1(1.0))
      >>> print(result.params.round(4), result.status == ou.Status.CONVERGED)
      [ 2.  0. -3.] True
    """
    if isinstance(fun, Minibatch):
        raise TypeError(
            "`fun` is a mini-batch loss, and `solve` needs an exact one. Pass the loss itself, "
            "or use ou.minimize(fun, params, key=...)."
        )
    args = arguments.checked_data(fun, args, None)
    params, frozen = arguments.split_params(params)
    goal = Goal.of(tol, max_steps, params)
    constraints, box = given.by_place(constraints, multipliers), None
    place = bounds.place_in(constraints) if domain is None and penalty is None else None
    if place is not None:
        domain = box = bounds.as_box(constraints.pop(place), params, f"constraints[{place}]")
    elif given.is_scipy(domain, "Bounds"):
        domain = bounds.as_box(domain, params, "domain")
    domain = Unconstrained() if domain is None else domain
    _composite.check(domain, penalty)
    domain._check_not_empty(params)
    problem = Minimisation(Loss(fun, args, frozen), params, None, domain, penalty)

    kept = not (record is None and record_every is None)
    fixed = Static((*(_history_size(max_steps, record_every) if kept else (0, 0)), bool(progress)))
    record = arguments.traced_record(record, frozen, params)
    rows = given.as_rows(constraints, params, args, frozen) if constraints else None
    if rows is None:
        result = _compiled(problem, params, goal, record, fixed)
    else:
        multipliers = given.first_multipliers(multipliers, constraints, rows, params)
        result = answer.solve(problem, rows, params, multipliers, goal, record, fixed)
    if box is not None and place is not None:
        result = bounds.priced(box, place, problem, rows, result)
    if progress and _checks.is_concrete(result.steps):
        jax.effects_barrier()
    return result._replace(params=with_frozen(result.params, frozen))
