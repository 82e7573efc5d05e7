"""The loop of `solve`: legs of `quasi_newton` and of `auto`, each a fresh start from the answer.

Under `vmap` a leg goes on until it has ended in every lane. A lane in which it has ended still
steps its method, but takes no notice, so that no large state has to be held back.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._compiler import _lanes
from optax_universal._proximal._joined import Joined
from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.problem import Problem
from optax_universal.drivers.solution import Status
from optax_universal.drivers.solving import stopping
from optax_universal.drivers.solving.recorder import Recorder
from optax_universal.drivers.solving.run import Goal, Notes, Run
from optax_universal.drivers.solving.stopping import Progress, Terrain
from optax_universal.methods import transformation
from optax_universal.methods.auto import Auto
from optax_universal.methods.quasi_newton import QuasiNewton
from optax_universal.methods.quasi_newton.iterates import RESTART, RESUME, SEARCH, START
from optax_universal.methods.quasi_newton.search import Search
from optax_universal.methods.quasi_newton.sight import ROUNDING, Sight

# Along a ray with no floor, twice the distance about doubles a negative value.
FALLS_ON = 1.25

# From a point to the loss, its gradient and the notes.
Oracle = Callable[[Tree], tuple[jax.Array, Tree, Notes]]


class _Leg(NamedTuple):
    run: Run
    state: Any
    progress: Progress
    terrain: Terrain
    live: jax.Array


def _counted(run: Run, state: Any) -> tuple[jax.Array, jax.Array]:
    """The earlier steps that make a leg patient, and the others. Only a restart counts any."""
    before = jnp.where(state.stage == RESTART, run.steps, 0)
    return before, run.steps - before


def _until_all_end(step: Callable[[_Leg], _Leg], leg: _Leg) -> _Leg:
    return jax.lax.while_loop(lambda leg: _lanes.in_any_lane(leg.live), step, leg)


class Descent(NamedTuple):
    """The end of a round of legs.

    Attributes:
      state: that of `quasi_newton`.
      spent: whether it began with a restart, and gained nothing.
      cut_short: whether it ran out of steps.
    """

    run: Run
    state: Any
    terrain: Terrain
    spent: jax.Array
    cut_short: jax.Array


class Legs:
    """Legs on `oracle` with the domain and the penalty of `problem`, from points like `params`.

    It is built and called inside `jit`.
    """

    def __init__(
        self, problem: Problem, oracle: Oracle, params: Tree, goal: Goal, recorder: Recorder
    ) -> None:
        self.problem, self.params, self.goal, self.recorder = problem, params, goal, recorder
        self.view = Joined(problem.domain, problem.penalty, params)
        self.quasi_newton = QuasiNewton(self.view.domain, self.view.penalty, None)
        self.full = self.quasi_newton.is_full(params)
        self.auto = Auto(self.view.domain, self.view.penalty)
        # Traced once, however many places call it.
        self.oracle = jax.jit(oracle)

    def answer(self, run: Run) -> Tree:
        return _tree.cast_like(self.view.split(run.best), self.params)

    def _evaluate(self, query: Tree) -> tuple[Tree, jax.Array, Tree, Notes]:
        """The query as the parameters' dtypes round it, and what the oracle gives there."""
        point = _tree.cast_like(self.view.split(query), self.params)
        loss, grads, notes = self.oracle(point)
        return self.view.join(point), loss, _tree.cast_like(self.view.join(grads), query), notes

    def _leg(self, run: Run, state: Any, wanted: Any = True) -> _Leg:
        live = run.goes_on(self.goal) & wanted
        return _Leg(run, state, Progress.at(run.value), Terrain.unknown(run.value), live)

    def stepped(self, run: Run, live: jax.Array, best: Tree, value: jax.Array) -> Run:
        """`Run.stepped`, with its record."""
        run = run.stepped(live, best, value)
        log = self.recorder.noted(run.log, live, run.steps, run.value, lambda: self.answer(run))
        return run._replace(log=log)

    def _judged(
        self, leg: _Leg, run: Run, seen: Sight, following: Search
    ) -> tuple[Progress, Terrain]:
        """The evidence after a trial of `quasi_newton`, which has led to `run`."""
        last, searching, least = (
            leg.state.search,
            leg.state.stage == SEARCH,
            run.least_gain(self.goal),
        )
        progress = _tree.select(leg.state.stage <= RESTART, Progress.at(run.value), leg.progress)
        searched = searching & (following.trials == 0)
        keen = (run.notes.negligible > 0) & ~leg.terrain.rough
        progress = _tree.select(searched, progress.searched(last, seen, least, keen), progress)
        least, dust = (
            jnp.maximum(least, seen.outcome.rounding),
            run.scale.is_dust(seen.s, seen.span),
        )
        terrain = leg.terrain.after(last, seen, run.scale.first - run.value)
        terrain = _tree.select(searching, terrain, leg.terrain)
        return progress.after(run.value, least, run.scale, dust), terrain

    def opened(self, run: Run, stage: Any) -> Any:
        """A new state of `quasi_newton` at the answer."""
        return self.quasi_newton.init(run.best)._replace(stage=jnp.asarray(stage, jnp.int32))

    def curved_leg(self, run: Run, state: Any) -> _Leg:
        """Runs `quasi_newton` until it is stuck, gains no more, or crawls on a rough loss."""
        method, variables = self.quasi_newton, _flat.length(run.best)
        before, skipped = _counted(run, state)

        def step(leg: _Leg) -> _Leg:
            old, opening = leg.state, leg.state.stage <= RESTART
            point, loss, grads, notes = self._evaluate(old.trial)
            it, seen = method.observing(point, loss, None).judged_step(grads, old, notes.cancelled)
            # A second evaluation of the answer may come out a rounding error higher.
            value = jnp.where(before > 0, jnp.fmin(it.lowest, leg.run.value), it.lowest)
            run = self.stepped(leg.run, leg.live, _tree.select(opening, old.trial, it.best), value)
            run = run._replace(notes=_tree.select(leg.live & seen.accepted, notes, run.notes))
            failed = leg.live & opening & ~seen.outcome.finite
            run = run.ended(failed & (before == 0), Status.NON_FINITE)

            progress, terrain = self._judged(leg, run, seen, it.search)
            at_pole = opening & stopping.is_pole(run.value, grads)
            terrain = terrain._replace(bottomless=terrain.bottomless | at_pole)
            over = stopping.is_spent(
                progress, terrain.rough, variables, before, run.steps - skipped
            )
            if not self.full:
                over |= stopping.hands_over(terrain, before, run.steps - skipped)
            live = leg.live & run.goes_on(self.goal) & ~(over | failed | (it.stage == RESTART))
            progress, terrain = _tree.select(leg.live, (progress, terrain), leg[2:4])
            # A lane that waits keeps its curvature as it is.
            stage, trial = _tree.select(live, (it.stage, it.trial), (RESUME, it.best))
            return _Leg(run, it._replace(stage=stage, trial=trial), progress, terrain, live)

        return _until_all_end(step, self._leg(run, state))

    def plain_leg(self, run: Run, wanted: jax.Array) -> _Leg:
        """Runs `auto`, in the lanes where it is `wanted`, until it gains no more."""
        method, before = self.auto, run.steps

        def step(leg: _Leg) -> _Leg:
            (query, state), old = leg.state, leg.run
            _, loss, grads, notes = self._evaluate(query)
            value = _tree.scalar(loss, query) + self.problem.penalty_value(self.view.split(query))
            finite = _reduce.all_finite((value, grads))
            rounding = (
                ROUNDING * _tree.coarsest_eps(self.params) * (jnp.abs(old.value) + notes.cancelled)
            )
            lower = finite & (value < old.value - rounding)
            run = self.stepped(old, leg.live, query, jnp.where(lower, value, jnp.inf))
            run = run._replace(notes=_tree.select(leg.live & lower, notes, run.notes))
            least = jnp.maximum(run.least_gain(self.goal, rough=True), rounding)
            dust = run.scale.is_dust(_flat.flatten(_tree.sub(query, old.best)))
            progress = leg.progress.after(run.value, least, run.scale, dust)
            shown = jax.tree.map(lambda g: jnp.where(finite, g, jnp.nan), grads)
            query, state = transformation.advance(method, shown, state)
            over = stopping.auto_is_spent(progress, before, run.steps, self.full)
            over |= ~_reduce.all_finite(query)
            live = leg.live & run.goes_on(self.goal) & ~over
            return _Leg(run, (query, state), progress, leg.terrain, live)

        state = transformation.start_state(method, run.best)
        if not self.full:
            # With a short radius it would crawl among the kinks that stopped `quasi_newton`.
            radius = jnp.maximum(state.iterates.radius, _reduce.norm(run.best))
            state = state._replace(iterates=state.iterates._replace(radius=radius))
        query = method.query(state.iterates, method.clock(state.count, run.best))
        return _until_all_end(step, self._leg(run, (query, state), wanted))

    def _falls_on(self, run: Run) -> jax.Array:
        """Whether the value is far lower at twice the distance, so only rounding ended its fall."""
        point = self.answer(run)
        beyond = self.problem.domain.project(_tree.mix(self.params, point, 2.0))
        beyond = _tree.cast_like(beyond, point)
        value = _tree.scalar(self.oracle(beyond)[0], point) + self.problem.penalty_value(beyond)
        return value < FALLS_ON * run.value

    def descend(self, run: Run, state: Any) -> Descent:
        """A leg of `quasi_newton`, and one of `auto` if that may help. It may end `UNBOUNDED`."""
        (before, skipped), curved = _counted(run, state), self.curved_leg(run, state)
        is_first, steps = before == 0, curved.run.steps - skipped
        terrain = curved.terrain
        rough = terrain.rough | terrain.blocked

        def has_gained(run: Run, earned: jax.Array) -> jax.Array:
            return is_first | (earned > run.least_gain(self.goal, rough))

        if self.full:
            wanted = rough & ~has_gained(curved.run, curved.progress.earned)
        else:
            wanted = (rough & ~is_first) | stopping.hands_over(terrain, before, steps)
        plain = self.plain_leg(curved.run, wanted)
        run, earned = plain.run, curved.progress.earned + plain.progress.earned
        done = run.goes_on(self.goal) & ~has_gained(run, earned)
        far = done & (run.value < 0) & stopping.is_far(run.best, self.params)
        falls_on = _lanes.rarely(far, lambda: self._falls_on(run), False)
        run = run.ended(done & (terrain.bottomless | falls_on), Status.UNBOUNDED)
        return Descent(run, curved.state, terrain, done, run.steps >= self.goal.max_steps)

    def verdict(self, run: Run, done: jax.Array, terrain: Terrain) -> Run:
        """The run, which has ended if it is `done`."""
        too_fine = self.goal.tol < _tree.coarsest_eps(self.params)
        run = run.ended(done & (terrain.blocked | too_fine), Status.STALLED)
        return run.ended(done, Status.CONVERGED)

    def begun(self) -> Run:
        """A run at the projection of `params`."""
        start = _tree.working(self.view.join(self.params))
        run = Run.at(_tree.cast_like(self.view.domain.project(start), start))
        return run._replace(log=self.recorder.empty(run.steps, run.value, self.answer(run)))

    def solve(self) -> Run:
        """The whole run on a problem with no constraints."""

        def round(run: Run) -> Run:
            end = self.descend(run, self.opened(run, jnp.where(run.steps > 0, RESTART, START)))
            return self.verdict(end.run, end.spent, end.terrain)

        return jax.lax.while_loop(
            lambda r: _lanes.in_any_lane(r.goes_on(self.goal)), round, self.begun()
        )
