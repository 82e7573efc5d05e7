"""The loop of preconditioned SVRG, which chooses its rows and gets the gradient of each."""

from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._tracing import _jaxprs
from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.loop import LoopState
from optax_universal.drivers.solution import Status
from optax_universal.drivers.variance_reduction.loop import Step, VarianceReducedLoop
from optax_universal.methods.quasi_newton.model import Terms
from optax_universal.methods.svrg import preconditioned
from optax_universal.methods.svrg.full_pass import full_pass
from optax_universal.methods.svrg.importance import Sampler
from optax_universal.methods.svrg.snapshot import Snapshot, is_no_worse
from optax_universal.methods.svrg.state import VarianceReducedState


class PreconditionedLoop(VarianceReducedLoop):
    """A variance-reduced run of `auto` on few variables."""

    def answer(self, run: LoopState) -> Tree:
        return run.state.inner_state.average

    def candidate(self, run: LoopState) -> Tree:
        # The average starts anew in each epoch, and so keeps no trace of points off the face.
        return self.answer(run)

    def state_needs_answer(self, run: LoopState) -> bool:
        return True

    def first_query_and_state(self, params: Tree) -> tuple[Tree, Any]:
        start = _tree.cast_like(self.problem.domain.project(params), params)
        iterates = preconditioned.init(start, self.stepper.table.rows)
        return start, VarianceReducedState.initial(iterates, start, safeguarded=False)

    def row_oracle(self, point: Tree, rows: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The value and the flattened gradient of each of `rows`."""
        on_rows = self.problem._replace(stochastic=self.stepper.table)

        def one_row(row: jax.Array) -> tuple[jax.Array, jax.Array]:
            value, grads = on_rows.oracle(point, row[None])
            return _tree.scalar(value, point), _flat.flatten(grads)

        return jax.vmap(one_row)(rows)

    def with_snapshot(self, run: LoopState) -> tuple[LoopState, Snapshot]:
        """Keeps the better of the two snapshots, and starts the next epoch from it."""
        state, first = run.state, run.state.count == 0
        with _jaxprs.highest_precision():
            new, iterates = full_pass(
                state.inner_state, self.row_oracle, self.stepper.table.chunk, first
            )
        improved = new.is_finite & is_no_worse(self.objective(new), self.objective(state.snapshot))
        snapshot = _tree.select(improved, new, state.snapshot)
        status = jnp.where(first & ~improved, int(Status.NON_FINITE), run.status)
        iterates = preconditioned.restart(iterates, snapshot, improved)
        state = state._replace(snapshot=snapshot, inner_state=iterates)
        return run._replace(state=state, status=status), new

    def step_function(self, run: LoopState, start: Tree) -> Step:
        terms = Terms(self.problem.domain, self.problem.penalty, start)
        sampler = Sampler.from_scores(run.state.inner_state.scores)

        def step(run: LoopState, wanted: jax.Array) -> LoopState:
            state, count = run.state, run.state.count
            key = self.problem.key_at(count - self.epochs.position(count))
            assert key is not None
            number, size = self.epochs.step_number(count), self.stepper.table.batch_size
            rows, weights = sampler.draw(key, number, size)
            with _jaxprs.highest_precision():
                iterates = preconditioned.step(
                    terms,
                    state.inner_state,
                    state.snapshot,
                    lambda point: self.row_oracle(point, rows)[1],
                    weights,
                )
            moved = run._replace(state=state._replace(count=count + 2, inner_state=iterates))
            return _tree.select(wanted, moved, run)

        return step
