"""The method of multipliers: rounds of legs on a Lagrangian, with new springs between them."""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._compiler import _lanes
from optax_universal._proximal import _composite
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.constrained import course as courses
from optax_universal.drivers.constrained import lagrangian, scaling
from optax_universal.drivers.constrained.course import (
    RESTORING,
    SEEKING,
    SETTLING,
    Course,
    Findings,
)
from optax_universal.drivers.constrained.lagrangian import Springs
from optax_universal.drivers.constrained.rows import Rows
from optax_universal.drivers.constrained.tolerance import Tolerance
from optax_universal.drivers.problem import Problem
from optax_universal.drivers.solution import Status
from optax_universal.drivers.solving import stopping
from optax_universal.drivers.solving.legs import FALLS_ON, Descent, Legs
from optax_universal.drivers.solving.recorder import Recorder
from optax_universal.drivers.solving.run import Goal, Run
from optax_universal.methods.quasi_newton.iterates import START

# At first the loss's slope stretches the springs by one length over this, as in ALGENCAN.
FIRST_STIFFNESS = 10.0
# A point near the origin says nothing of the problem's size. So the start counts as having at least
# this length, since springs that are too soft show at once, and ones that are too stiff do not.
FIRST_LENGTH = 1.0
# A row's secant spans at least this part of the largest point so far. Else it would grow without
# limit as a point nears the origin, and a spring so weak could never shed its multiplier.
LEAST_SPAN = 0.1
# Springs are rigid if ε to this power times their stiffness is more than suits the objective.
RIGID = 0.75
# A round may take this many steps, or this part of the run so far. By then new multipliers are
# worth more than a better minimum for the old.
ROUND_STEPS, ROUND_SHARE = 300, 0.25
# The search for a feasible point has no multipliers to wait for, and proves nothing until it ends.
RESTORING_STEPS = 1500


class Rounds:
    """A run on `problem` and `rows` from points like `params`, built and called inside `jit`."""

    def __init__(
        self, problem: Problem, rows: Rows, params: Tree, goal: Goal, recorder: Recorder
    ) -> None:
        self.problem, self.rows, self.params = problem, rows, params
        self.goal, self.recorder, self.eps = goal, recorder, _tree.coarsest_eps(params)
        # For what legs do without evaluating anything.
        self.legs = self._legs_on(None, goal)

    def _legs_on(self, springs: Any, goal: Goal) -> Legs:
        oracle = functools.partial(lagrangian.evaluate, self.problem, self.rows, springs)
        return Legs(self.problem, oracle, self.params, goal, self.recorder)

    def _descend(self, course: Course, state: Any) -> Descent:
        """The legs of a round."""
        run, springs, restoring = course.run, course.springs, course.mode >= RESTORING
        springs = springs._replace(inexact=jnp.where(course.mode == SEEKING, springs.inexact, 0))
        # The loss drops out, and for the verdict so do its walls. The penalty, which is in the
        # prox, is drowned.
        bare = springs._replace(
            multipliers=0 * springs.multipliers,
            stiffness=springs.stiffness / self.eps,
            slopes=jnp.where(course.mode == SETTLING, jnp.max(springs.slopes), springs.slopes),
            weight=0 * springs.weight,
            walled=course.mode != SETTLING,
        )
        left = self.goal.max_steps - run.steps
        least = jnp.where(restoring, RESTORING_STEPS, ROUND_STEPS).astype(left.dtype)
        allowed = jnp.minimum(jnp.maximum(least, run.steps // round(1 / ROUND_SHARE)), left)
        allowed = jnp.where((course.mode == SEEKING) | (course.mode == RESTORING), allowed, left)
        legs = self._legs_on(
            _tree.select(restoring, bare, springs),
            self.goal._replace(max_steps=run.steps + allowed),
        )
        trial = _composite.inside(legs.view.domain, run.best)
        state = state._replace(stage=course.stage, trial=trial, best=run.best)
        return legs.descend(run.reopened(jnp.where(restoring, 0, course.fall)), state)

    def _falls_on(self, point: Tree, loose: Tolerance) -> jax.Array:
        """Whether the objective is far lower at twice the distance, where the rows still hold."""
        beyond = self.problem.domain.project(_tree.mix(self.params, point, 2.0))
        here, there = map(self.problem.objective, (point, _tree.cast_like(beyond, point)))
        return (
            (here < 0) & (there < FALLS_ON * here) & loose.is_feasible(self.rows, self.rows(beyond))
        )

    def _findings(self, run: Run, old: Springs, fall: jax.Array, least: float = 0) -> Findings:
        """What the answer of a round with the `old` springs shows. `least` bounds its length."""
        rows, point = self.rows, self.legs.answer(run)
        values = rows(point)
        span = jnp.maximum(LEAST_SPAN * _reduce.norm(run.scale.reach), least)
        slopes, terms, length = scaling.measured(rows, point, values, old.slopes, span)
        length = _tree.nonzero(jnp.maximum(length, least))
        stretch, forces = old.pull(rows, values)
        strict = Tolerance.of(self.goal.row_tol, slopes * jnp.max(run.scale.reach), terms, self.eps)
        lenient, loose = strict.widened(slopes * _reduce.norm(point), terms, self.eps)
        worth = self.goal.row_tol * jnp.abs(run.value) + self.eps * fall
        slope = run.notes.slope + jnp.abs(self.problem.penalty_value(point)) / length
        suited = FIRST_STIFFNESS * jnp.maximum(slope, fall / length) / length
        # So far out, rounding would hide that no point is feasible.
        far = stopping.is_far(run.best, self.params)
        falls_on = _lanes.rarely(far, lambda: self._falls_on(point, loose), False)
        endless = (run.status == Status.UNBOUNDED) | falls_on
        return Findings(
            springs=old._replace(multipliers=forces, slopes=slopes, terms=terms, length=length),
            stretch=_reduce.norm(stretch * old.slopes / slopes),
            natural=FIRST_STIFFNESS * slope / length,
            met=strict.is_met(rows, values, forces, worth),
            nearly_met=lenient.is_met(rows, values, forces, worth),
            feasible=loose.is_feasible(rows, values),
            endless=endless,
            ran_away=old.has_run_away(rows, values, point),
            rigid=jnp.any(forces != 0) & (slope > 0) & (old.stiffness * self.eps**RIGID > suited),
        )

    def _round(self, carry: tuple[Course, Any]) -> tuple[Course, Any]:
        course, state = carry
        end = self._descend(course, state)
        found = self._findings(end.run, course.springs, end.run.scale.first - end.run.value)
        return courses.following(course, end, found, self.legs), end.state

    def solve(self, run: Run, multipliers: jax.Array) -> tuple[Run, jax.Array]:
        """The rest of an evaluated `run` with these first `multipliers`, and the last."""
        one, ones = jnp.ones_like(run.value), jnp.ones_like(multipliers)
        inexact = lagrangian.INEXACT * one
        springs = Springs(multipliers, one, ones, ones, one, one, jnp.asarray(True), inexact)
        first = Course.at(run, multipliers, self._findings(run, springs, 0 * one, FIRST_LENGTH))
        course, _ = jax.lax.while_loop(
            lambda carry: _lanes.in_any_lane(carry[0].run.goes_on(self.goal)),
            self._round,
            (first, self.legs.opened(run, START)),
        )
        return course.run, course.springs.multipliers
