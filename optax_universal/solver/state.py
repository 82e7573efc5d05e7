"""The solver's state, and what it exchanges with the code that evaluates the user's functions."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton.search import Search

# The status of a run that goes on, which is the right one if its budget then runs out.
RUNNING = int(Status.MAX_STEPS)


class Phase(enum.IntEnum):
    """Which module takes the next step."""

    DESCENT = 0
    REVIEW = 1
    PROBE = 2
    KINKS = 3
    LINEAR_PROGRAM = 4


class Goal(enum.IntEnum):
    """What is minimised: the objective, or the violation of normalised rows, or of the user's."""

    OPTIMALITY = 0
    RESTORATION = 1
    LEAST_VIOLATION = 2


class Opening(enum.IntEnum):
    """How a phase takes an evaluation: as a trial point, or as its first one.

    At its first point a descent keeps its Hessian model, rescales it, or begins with no knowledge.
    """

    NONE = 0
    WARM = 1
    RESCALED = 2
    COLD = 3


class Request(NamedTuple):
    """What is to be evaluated.

    Attributes:
      x: the point.
      multipliers: with `penalties`, those of the augmented Lagrangian if no Jacobian is formed.
      opening: whether to add what is measured only now and then, if there is such a thing.
    """

    x: jax.Array
    multipliers: Any = None
    penalties: Any = None
    opening: Any = None


class Evaluation(NamedTuple):
    """The user's functions at a point. What a plan does not need is `None`.

    Attributes:
      loss: without the penalty.
      gradient: that of the loss.
      hessian: JᵀJ of the residuals, or at an opening the Hessian of a quadratic loss.
      rows: the values of the constraints.
      jacobian: their Jacobian J.
      product: without J, its transpose times the next multipliers.
      norms: the norm of each row of J. Without J they are estimated at openings.
      terms: likewise, the size of the terms that each row adds up, which sets its rounding.
      x: the point, if parameters of low precision have rounded it.
    """

    loss: jax.Array
    gradient: jax.Array
    hessian: Any = None
    rows: Any = None
    jacobian: Any = None
    product: Any = None
    norms: Any = None
    terms: Any = None
    x: Any = None


class Point(NamedTuple):
    """A point with its evaluation, and the value of the penalty."""

    x: jax.Array
    penalty: jax.Array
    at: Evaluation

    @property
    def value(self) -> jax.Array:
        return self.at.loss + self.penalty


class Incumbent(NamedTuple):
    """The best feasible point so far. `value` is infinite until there is one."""

    x: jax.Array
    value: jax.Array
    multipliers: Any
    violation: Any


class Scales(NamedTuple):
    """What the run has shown of the problem's units. All but the first have an entry a variable.

    Attributes:
      first: the value at the start, or NaN until that has been evaluated.
      reach: the largest size that the variable has had.
      slopes: the largest size that its partial derivative has had.
      curvatures: the root of a lower estimate of its second derivative near x.
    """

    first: jax.Array
    reach: jax.Array
    slopes: jax.Array
    curvatures: jax.Array


class Recovery(NamedTuple):
    """What `review` remembers.

    Attributes:
      x: where the descent last opened.
      step: and at which step.
      value: the value at the last review.
      attempts: the remedies tried since the value last fell.
      probed: whether the probe has been made.
      returns: how often the run has gone back to the incumbent.
      target: the norm of the violation at which a restoration ends.
      restorations: their number.
      violation: the norm of the violation at the last update of the multipliers.
      length: the size of x then, or its distance from the feasible set. 0 calls for an update.
      stalls: the updates in a row that have hardly cut the violation.
      rho: the penalty parameter of normalised rows.
    """

    x: jax.Array
    step: jax.Array
    value: jax.Array
    attempts: jax.Array
    probed: jax.Array
    returns: jax.Array
    target: Any = None
    restorations: Any = None
    violation: Any = None
    length: Any = None
    stalls: Any = None
    rho: Any = None


class State(NamedTuple):
    """A run between two evaluations.

    Attributes:
      trial: the point to evaluate next.
      point: x, the current iterate.
      multipliers: the estimate y, or `None` without rows.
      penalties: for each row, its weight in the merit function.
      search: the line search that `trial` belongs to.
      residual: the gradient of the Lagrangian at x, plus a subgradient of the convex terms.
      subgradient: that subgradient, with a Jacobian, for a warm start of the next subproblem.
      idle: the number of steps in a row that predicted a negligible reduction.
      least: the least that one of them predicted.
      rejected: the number of trials since one was accepted.
      stationary: whether the test of stationarity holds at x.
      hands_over: whether a descent has stopped for another method's sake: with a Jacobian for a
        restoration, and with a limited memory for the phase for kinks.
      minus_infinity: whether a trial has had that value.
    """

    phase: jax.Array
    status: jax.Array
    steps: jax.Array
    goal: Any
    opening: jax.Array
    trial: jax.Array
    point: Point
    multipliers: Any
    penalties: Any
    search: Search
    residual: jax.Array
    subgradient: Any
    idle: jax.Array
    least: jax.Array
    rejected: jax.Array
    stationary: jax.Array
    hands_over: jax.Array
    minus_infinity: jax.Array
    incumbent: Incumbent
    scales: Scales
    recovery: Recovery

    @property
    def restoring(self) -> Any:
        """Whether the violation is minimised in place of the objective."""
        return False if self.goal is None else self.goal != Goal.OPTIMALITY

    def ended(self, status: Status, now: Any = True) -> "State":
        """The state with this `status`, if it ends `now` and has not before."""
        return self._replace(
            status=jnp.where(now & (self.status == RUNNING), code(status), self.status)
        )

    def opened(self, phase: Phase, opening: Opening, x: jax.Array) -> "State":
        """The state that asks for `x` as the first point of a `phase`."""
        return self._replace(phase=code(phase), opening=code(opening), trial=x)

    def noting(self, **changes: Any) -> "State":
        """The state with these fields of its `recovery` changed."""
        return self._replace(recovery=self.recovery._replace(**changes))


def code(member: int) -> Any:
    """A member of an enumeration, or a count, as the state holds it."""
    return jnp.int32(int(member))
