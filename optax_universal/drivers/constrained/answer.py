"""A whole run with constraints, from the first evaluation to the `Result`."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._compiler import _dependence, _jit, _program
from optax_universal._compiler._keys import Static
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers import derivatives
from optax_universal.drivers.constrained import optimality
from optax_universal.drivers.constrained.linear_program import LinearProgram
from optax_universal.drivers.constrained.rounds import Rounds
from optax_universal.drivers.constrained.rows import Rows
from optax_universal.drivers.history import Record
from optax_universal.drivers.problem import Problem
from optax_universal.drivers.result import Result
from optax_universal.drivers.solution import Status
from optax_universal.drivers.solving.recorder import Recorder
from optax_universal.drivers.solving.run import Goal, Run


def _run(rounds: Rounds, multipliers: jax.Array) -> tuple[Run, jax.Array]:
    problem, rows, legs = rounds.problem, rounds.rows, rounds.legs
    run = legs.begun()
    start, multipliers = legs.answer(run), rows.allowed(multipliers)
    loss, grads = problem.oracle(start, None)
    loss = _tree.scalar(loss, start)
    run = legs.stepped(run, jnp.asarray(True), run.best, loss + problem.penalty_value(start))
    run = run._replace(notes=run.notes._replace(slope=_reduce.norm(grads)))
    sound = _reduce.all_finite((run.value, grads, rows.excess(rows(start)), multipliers))
    run = run.ended(~sound, Status.NON_FINITE)
    if all(rows.affine) and _dependence.is_affine(lambda x: problem.oracle(x, None)[0], start):
        run, multipliers = LinearProgram(legs, rows, start, multipliers, loss, grads).solve(run)
    return rounds.solve(run, multipliers)


@_jit.jit
def solve(
    problem: Problem,
    rows: Rows,
    params: Tree,
    multipliers: jax.Array,
    goal: Goal,
    record: Record,
    fixed: Static,
) -> Result:
    """`ou.solve` on checked arguments. `fixed` holds those of the `Recorder`."""
    problem.domain.check(params)
    # No derivative enters the loop, so that it saves nothing.
    still, still_rows, params, multipliers, goal, record = _program.stop_gradient(
        (problem, rows, params, multipliers, goal, record)
    )

    def entries(point: Tree) -> dict[str, Any]:
        ours = {"value": still.objective(point), "violation": still_rows.violation(point)}
        return ours | (record(point) if record else {})

    recorder = Recorder(entries, *fixed.value)
    with _program.highest_precision():
        rounds = Rounds(still, still_rows, params, goal, recorder)
        run, multipliers = _run(rounds, multipliers)
        point = rounds.legs.answer(run)
        value, violation = still.objective(point), still_rows.violation(point)
        gap = optimality.gap(still, still_rows, point, multipliers, still.oracle(point, None)[1])
        excess = still_rows.excess(still_rows(point))
    # The search for a feasible point may have found one where the loss has no value.
    undefined = (run.status == Status.STALLED) & ~jnp.isfinite(value)
    status = jnp.where(undefined, int(Status.NON_FINITE), run.status)
    empty = status == Status.INFEASIBLE
    exists = ~(empty | (status == Status.UNBOUNDED) | (status == Status.NON_FINITE))
    gap, multipliers = jnp.where(exists, gap, jnp.inf), jnp.where(empty, excess, multipliers)
    history = recorder.history(run.log, run.steps, value, point)
    point, multipliers, value = derivatives.attach_constrained(
        problem, rows, point, multipliers, value, exists
    )
    prices = rows.split(multipliers, params)
    return Result(point, value, gap, violation, prices, run.steps, status, history)
