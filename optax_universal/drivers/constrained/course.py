"""What the next round is for and how stiff its springs are, given how the last one ended."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.drivers.constrained.lagrangian import Springs
from optax_universal.drivers.solution import Status
from optax_universal.drivers.solving.legs import Descent, Legs
from optax_universal.drivers.solving.run import Run
from optax_universal.methods.quasi_newton.iterates import RESTART, RESUME, START

# The springs stiffen by the first factor unless a round has cut their stretch to the second part.
STIFFEN, ENOUGH = 10.0, 0.25
# They stiffen by this factor after a point has run away.
RUNAWAY_STIFFEN = 30.0
# The start may have said little about the loss. So after the first round the stiffness is brought
# to within this factor above what suits that round's answer, but is lowered by at most as much.
LEEWAY = 100.0
# Stiff springs make a round hard. So if the first has run out of steps its leeway is only this, and
# a later one that has does not stiffen them beyond this many times what suits its answer.
UNFINISHED_LEEWAY, CEILING = 1.0, 100.0
# After this many stiffenings in a row the run asks whether any point is feasible. After the second
# number it gives up, or if it is then asking, stops measuring the rows anew.
DOUBT, DESPAIR = 4, 16

# What a round is for: to minimise the Lagrangian; to see that a restart finds nothing lower; to
# find a feasible point; or, when there is none, to find the least violation in the user's units.
SEEKING, CHECKING, RESTORING, SETTLING = range(4)


class Findings(NamedTuple):
    """What the answer of a round shows.

    Attributes:
      springs: the round's, with the next multipliers and the sizes measured there.
      stretch: the norm of their stretch.
      natural: the stiffness that suits the objective's slope there, or 0 if it has none.
      met: whether the rows pass their test with those multipliers.
      nearly_met: whether they do with a wide allowance for rounding.
      feasible: whether the violation is too small to show an empty set.
      endless: whether the objective seems to fall with no floor.
      ran_away: whether the springs have lost their hold.
      rigid: whether they are so stiff that rounding would hide a fall along the constraints.
    """

    springs: Springs
    stretch: jax.Array
    natural: jax.Array
    met: jax.Array
    nearly_met: jax.Array
    feasible: jax.Array
    endless: jax.Array
    ran_away: jax.Array
    rigid: jax.Array


class Course(NamedTuple):
    """Where the run stands between two rounds.

    Attributes:
      run: its answer is where the next round begins.
      springs: those of the Lagrangian, whose multipliers are the answer's.
      mode: what the next round is for.
      stage: how `quasi_newton` opens it.
      stretch: the norm of the stretch when the multipliers were last changed.
      stalls: the number of stiffenings in a row, and of the searches for feasibility after them.
      feasible: whether the set is known not to be empty.
      fall: that of the Lagrangians so far, kept while other objectives are minimised.
      guessed: whether the loss has been flat so far, so that the stiffness is only a guess.
    """

    run: Run
    springs: Springs
    mode: Any
    stage: Any
    stretch: jax.Array
    stalls: jax.Array
    feasible: jax.Array
    fall: jax.Array
    guessed: jax.Array

    @staticmethod
    def at(run: Run, multipliers: jax.Array, found: Findings) -> "Course":
        """The course from a start that shows `found`."""
        stiffness, zero = _tree.nonzero(found.natural), jnp.zeros_like(found.natural)
        springs = found.springs._replace(multipliers=multipliers, stiffness=stiffness)
        return Course(
            run=run,
            springs=springs,
            mode=jnp.int32(SEEKING),
            stage=jnp.int32(START),
            stretch=zero + jnp.inf,
            stalls=jnp.int32(0),
            feasible=found.feasible,
            fall=zero,
            guessed=found.natural == 0,
        )

    def then(self, mode: Any, stage: Any, **changes: Any) -> "Course":
        """The course with this next round."""
        mode, stage = (jnp.asarray(code, jnp.int32) for code in (mode, stage))
        return self._replace(mode=mode, stage=stage, **changes)

    def ended(self, status: Status) -> "Course":
        return self._replace(run=self.run.ended(jnp.asarray(True), status))

    def stiffened(self, factor: float | jax.Array) -> "Course":
        """The course with stiffer springs, unless they have been stiffened too often."""
        springs = self.springs._replace(stiffness=factor * self.springs.stiffness)
        stiffer = self._replace(springs=springs, stalls=self.stalls + 1)
        return _first(
            (stiffer.stalls >= DESPAIR, self.ended(Status.STALLED)),
            (~self.feasible & (stiffer.stalls >= DOUBT), stiffer.then(RESTORING, START)),
            otherwise=stiffer,
        )


def _first(*cases: tuple[jax.Array, Course], otherwise: Course) -> Course:
    """The course of the first case that holds."""
    for holds, course in reversed(cases):
        otherwise = _tree.select(holds, course, otherwise)
    return otherwise


def _suited(course: Course, found: Findings, cut_short: jax.Array) -> jax.Array:
    """The stiffness for the answer of a round. It falls as that outgrows the round's length."""
    natural, old = found.natural, course.springs.stiffness
    shrunk = old * jnp.minimum(course.springs.length / found.springs.length, 1)
    stiffness = jnp.clip(LEEWAY * natural, shrunk, old)
    highest = jnp.where(cut_short, UNFINISHED_LEEWAY, LEEWAY) * natural
    second_look = jnp.maximum(jnp.clip(stiffness, natural, highest), stiffness / LEEWAY)
    return jnp.where(jnp.isinf(course.stretch) & (natural > 0), second_look, stiffness)


def _stiffening(stiffness: jax.Array, natural: jax.Array, cut_short: jax.Array) -> jax.Array:
    """The factor on the stiffness after a round that has not cut the stretch enough."""
    room = jnp.clip(CEILING * natural / stiffness, 1, STIFFEN)
    return jnp.where(cut_short & (natural > 0), room, STIFFEN)


def _moved_on(course: Course, end: Descent, found: Findings) -> Course:
    """The course from the answer of a round that has minimised its Lagrangian, or nearly."""
    run, stiffness = end.run, _suited(course, found, end.cut_short)
    kept = course.then(SEEKING, RESTART, run=run, fall=run.scale.first - run.value)
    springs = found.springs._replace(stiffness=stiffness)
    updated = kept.then(SEEKING, RESUME, springs=springs, stretch=found.stretch)
    fresh = updated._replace(stalls=0 * course.stalls)

    slow = found.stretch > ENOUGH * course.stretch
    # Old curvature, and not the springs, may be to blame.
    doubtful = slow & (course.stage == RESUME) & ~end.cut_short
    # An unfinished round is no reason to give up on a set that is known not to be empty.
    counted = _tree.select(end.cut_short & course.feasible, fresh, updated)
    return _first(
        (found.met | (found.nearly_met & slow & ~doubtful), fresh.then(CHECKING, RESTART)),
        (doubtful, kept),
        (slow, counted.stiffened(_stiffening(stiffness, found.natural, end.cut_short))),
        otherwise=fresh,
    )


def _after_seeking(course: Course, end: Descent, found: Findings, legs: Legs) -> Course:
    back = course._replace(run=course.run._replace(steps=end.run.steps, log=end.run.log))
    checked = (course.mode == CHECKING) & end.spent
    feasible = course.feasible | found.feasible
    # The forces and the fall of springs with a guessed stiffness are in no sensible unit.
    anew = Course.at(end.run, course.springs.multipliers, found._replace(feasible=feasible))
    return _first(
        (end.run.status == Status.NON_FINITE, back.ended(Status.STALLED)),
        (found.ran_away, back.then(SEEKING, START).stiffened(RUNAWAY_STIFFEN)),
        (found.endless & ~course.feasible, back.then(RESTORING, START)),
        (found.endless, course._replace(run=end.run).ended(Status.UNBOUNDED)),
        (course.guessed & ~anew.guessed, anew),
        (checked & found.rigid, back.ended(Status.STALLED)),
        (checked, back._replace(run=legs.verdict(back.run, checked, end.terrain))),
        otherwise=_moved_on(course._replace(feasible=feasible), end, found),
    )


def _after_restoring(course: Course, end: Descent, found: Findings) -> Course:
    # New slopes make a new objective. On an empty set they could go on changing, and no round would
    # be the last, so in the end they are held.
    slopes = jnp.where(course.stalls < DESPAIR, found.springs.slopes, course.springs.slopes)
    springs = found.springs._replace(multipliers=course.springs.multipliers, slopes=slopes)
    run = end.run._replace(status=course.run.status)
    course = course._replace(run=run, springs=springs, stalls=course.stalls + 1)
    onward = course.then(SEEKING, START, feasible=found.feasible, stalls=0 * course.stalls)
    # A nearly flat start may have led to springs far too soft to hold a point here.
    firm = springs._replace(stiffness=jnp.maximum(springs.stiffness, found.natural))
    settled = (course.mode == SETTLING) & (end.spent | end.cut_short)
    return _first(
        (found.feasible, onward._replace(springs=firm)),
        (settled, course.ended(Status.INFEASIBLE)),
        (end.spent, course.then(SETTLING, START)),
        (end.cut_short, onward),
        otherwise=course.then(course.mode, RESTART),
    )


def following(course: Course, end: Descent, found: Findings, legs: Legs) -> Course:
    """The course after a round that came to this `end`. A lane that had ended stays as it is."""
    waiting = course._replace(run=course.run._replace(log=end.run.log))
    return _first(
        (~course.run.goes_on(legs.goal), waiting),
        (course.mode >= RESTORING, _after_restoring(course, end, found)),
        otherwise=_after_seeking(course, end, found, legs),
    )
