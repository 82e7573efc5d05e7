"""The loop of `solve`: legs of `quasi_newton` and of `auto`, each a fresh start from the answer.

Under `vmap` a leg goes on until it has ended in every lane. A lane in which it has ended still
steps its method, but takes no notice, so that no large state has to be held back.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._compiler import _lanes
from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.problem import Problem
from optax_universal.drivers.solution import Status
from optax_universal.drivers.solving import stopping
from optax_universal.drivers.solving.recorder import Recorder
from optax_universal.drivers.solving.run import Goal, Run
from optax_universal.drivers.solving.stopping import Progress, Terrain
from optax_universal.methods import transformation
from optax_universal.methods.auto import Auto
from optax_universal.methods.joined import View
from optax_universal.methods.quasi_newton import QuasiNewton
from optax_universal.methods.quasi_newton.iterates import RESTART, SEARCH, START
from optax_universal.methods.quasi_newton.search import Search
from optax_universal.methods.quasi_newton.sight import ROUNDING, Sight

# Along a ray with no floor, twice the distance about doubles a negative value.
FALLS_ON = 1.25


class _Leg(NamedTuple):
    run: Run
    state: Any
    progress: Progress
    terrain: Terrain
    live: jax.Array


def _until_all_end(step: Callable[[_Leg], _Leg], leg: _Leg) -> _Leg:
    return jax.lax.while_loop(lambda leg: _lanes.in_any_lane(leg.live), step, leg)


class Legs:
    """A run on `problem` from points like `params`, to be built and called inside `jit`."""

    def __init__(self, problem: Problem, params: Tree, goal: Goal, recorder: Recorder) -> None:
        self.problem, self.params, self.goal, self.recorder = problem, params, goal, recorder
        self.view = View(QuasiNewton(problem.domain, problem.penalty, None), params)
        self.quasi_newton = QuasiNewton(self.view.domain, self.view.penalty, None)
        self.full = self.quasi_newton.is_full(params)
        self.auto = Auto(self.view.domain, self.view.penalty)
        # Traced once, however many places call it.
        self.oracle = jax.jit(lambda point: problem.oracle(point, None))

    def answer(self, run: Run) -> Tree:
        return _tree.cast_like(self.view.split(run.best), self.params)

    def _evaluate(self, query: Tree) -> tuple[Tree, jax.Array, Tree]:
        """The query as the parameters' dtypes round it, and the loss and the gradient there."""
        point = _tree.cast_like(self.view.split(query), self.params)
        loss, grads = self.oracle(point)
        return self.view.join(point), loss, _tree.cast_like(self.view.join(grads), query)

    def _leg(self, run: Run, state: Any, wanted: Any = True) -> _Leg:
        live = run.goes_on(self.goal) & wanted
        return _Leg(run, state, Progress.at(run.value), Terrain.unknown(run.value), live)

    def _stepped(self, leg: _Leg, best: Tree, value: jax.Array) -> Run:
        run = leg.run.stepped(leg.live, best, value)
        log = self.recorder.noted(run.log, leg.live, run.steps, run.value, lambda: self.answer(run))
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
        progress = _tree.select(searched, progress.searched(last, seen, least), progress)
        least, dust = (
            jnp.maximum(least, seen.outcome.rounding),
            run.scale.is_dust(seen.s, seen.span),
        )
        terrain = leg.terrain.after(last, seen, run.scale.first - run.value)
        terrain = _tree.select(searching, terrain, leg.terrain)
        return progress.after(run.value, least, run.scale, dust), terrain

    def curved_leg(self, run: Run) -> _Leg:
        """Runs `quasi_newton` until it is stuck, gains no more, or crawls on a rough loss."""
        method, before, variables = self.quasi_newton, run.steps, _flat.length(run.best)

        def step(leg: _Leg) -> _Leg:
            old, opening = leg.state, leg.state.stage <= RESTART
            point, loss, grads = self._evaluate(old.trial)
            it, seen = method.observing(point, loss, None).judged_step(grads, old)
            # A second evaluation of the answer may come out a rounding error higher.
            value = jnp.where(before > 0, jnp.fmin(it.lowest, leg.run.value), it.lowest)
            run = self._stepped(leg, _tree.select(opening, old.trial, it.best), value)
            failed = leg.live & opening & ~seen.outcome.finite
            run = run.ended(failed & (before == 0), Status.NON_FINITE)

            progress, terrain = self._judged(leg, run, seen, it.search)
            at_pole = opening & stopping.is_pole(run.value, grads)
            terrain = terrain._replace(bottomless=terrain.bottomless | at_pole)
            over = stopping.is_spent(progress, terrain.rough, variables, before, run.steps)
            if not self.full:
                over |= stopping.hands_over(terrain, before, run.steps)
            live = leg.live & run.goes_on(self.goal) & ~(over | failed | (it.stage == RESTART))
            progress, terrain = _tree.select(leg.live, (progress, terrain), leg[2:4])
            return _Leg(run, it, progress, terrain, live)

        stage = jnp.where(before > 0, RESTART, START).astype(jnp.int32)
        return _until_all_end(step, self._leg(run, method.init(run.best)._replace(stage=stage)))

    def plain_leg(self, run: Run, wanted: jax.Array) -> _Leg:
        """Runs `auto`, in the lanes where it is `wanted`, until it gains no more."""
        method, before = self.auto, run.steps

        def step(leg: _Leg) -> _Leg:
            (query, state), old = leg.state, leg.run
            _, loss, grads = self._evaluate(query)
            value = _tree.scalar(loss, query) + self.problem.penalty_value(self.view.split(query))
            finite = _reduce.all_finite((value, grads))
            rounding = ROUNDING * _tree.coarsest_eps(self.params) * jnp.abs(old.value)
            lower = finite & (value < old.value - rounding)
            run = self._stepped(leg, query, jnp.where(lower, value, jnp.inf))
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
        return self.problem.objective(_tree.cast_like(beyond, point)) < FALLS_ON * run.value

    def round(self, run: Run) -> Run:
        """A leg of `quasi_newton`, one of `auto` if that may help, and a verdict if neither did."""
        is_first, curved = run.steps == 0, self.curved_leg(run)
        terrain = curved.terrain
        rough = terrain.rough | terrain.blocked

        def has_gained(run: Run, earned: jax.Array) -> jax.Array:
            return is_first | (earned > run.least_gain(self.goal, rough))

        if self.full:
            wanted = rough & ~has_gained(curved.run, curved.progress.earned)
        else:
            wanted = (rough & ~is_first) | stopping.hands_over(terrain, run.steps, curved.run.steps)
        plain = self.plain_leg(curved.run, wanted)
        run, earned = plain.run, curved.progress.earned + plain.progress.earned
        done = run.goes_on(self.goal) & ~has_gained(run, earned)
        far = done & (run.value < 0) & stopping.is_far(run.best, self.params)
        falls_on = _lanes.rarely(far, lambda: self._falls_on(run), False)
        too_fine = self.goal.tol < _tree.coarsest_eps(self.params)
        run = run.ended(done & (terrain.bottomless | falls_on), Status.UNBOUNDED)
        run = run.ended(done & (terrain.blocked | too_fine), Status.STALLED)
        return run.ended(done, Status.CONVERGED)

    def solve(self) -> Run:
        """The whole run."""
        start = _tree.working(self.view.join(self.params))
        run = Run.at(_tree.cast_like(self.view.domain.project(start), start))
        run = run._replace(log=self.recorder.empty(run.steps, run.value, self.answer(run)))
        return jax.lax.while_loop(
            lambda r: _lanes.in_any_lane(r.goes_on(self.goal)), self.round, run
        )
