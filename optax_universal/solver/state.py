"""The solver's state, and what it exchanges with the code that evaluates the user's functions."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.drivers.solution import Status
from optax_universal.methods.quasi_newton.search import Search

# The status of a run that goes on, which is the right one if its budget then runs out.
RUNNING = int(Status.MAX_STEPS)


class Phase(enum.IntEnum):
    """Which module takes the next step."""

    DESCENT = 0
    RECOVERY = 1
    PERTURBATION = 2
    RAY = 3
    NONSMOOTH = 4
    LINEAR_PROGRAM = 5


class Goal(enum.IntEnum):
    """What is minimised: the objective, or the violation, normalised or in the user's units."""

    OPTIMALITY = 0
    RESTORATION = 1
    LEAST_VIOLATION = 2


class Initialisation(enum.IntEnum):
    """How a phase takes an evaluation: as a trial point, or as its initial point.

    There a descent keeps its Hessian model (a warm start), rescales it, or drops it (a cold start).
    """

    NONE = 0
    WARM = 1
    RESCALED = 2
    COLD = 3


class Attempt(enum.IntEnum):
    """The recovery steps for a descent that has no certificate, in their order."""

    RESTART = 0
    NONSMOOTH = 1
    NONE_LEFT = 2


class Request(NamedTuple):
    """What is to be evaluated.

    Attributes:
      x: the point.
      multipliers: with `penalties`, those of the augmented Lagrangian if no Jacobian is formed.
      is_initial: whether to add what is measured only at the initial point of a phase, if anything.
    """

    x: jax.Array
    multipliers: Any = None
    penalties: Any = None
    is_initial: Any = None


class Evaluation(NamedTuple):
    """The user's functions at a point. What a plan does not need is `None`.

    Attributes:
      loss: without the penalty.
      gradient: that of the loss.
      hessian: the triangular factor of the residuals' Jacobian, or at an initial point the Hessian
        of a quadratic loss.
      constraints: their values.
      jacobian: their Jacobian J.
      product: without J, its transpose times the next multipliers.
      norms: the norm of each row of J. Without J they are estimated at initial points.
      terms: likewise, the size of the terms that each constraint adds up, which sets its rounding.
      x: the point, if parameters of lower precision have rounded it.
      residuals: those of a fit with their Jacobian, until they are reduced to the first three.
      broken: whether a derivative is not finite though the values are.
    """

    loss: Any
    gradient: Any
    hessian: Any = None
    constraints: Any = None
    jacobian: Any = None
    product: Any = None
    norms: Any = None
    terms: Any = None
    x: Any = None
    residuals: Any = None
    broken: Any = None


class Point(NamedTuple):
    """A point with its evaluation, and the value of the penalty."""

    x: jax.Array
    penalty: jax.Array
    at: Evaluation

    @property
    def value(self) -> jax.Array:
        return self.at.loss + self.penalty

    def with_evaluation(self, **changes: Any) -> "Point":
        """The point with these fields of its evaluation changed."""
        return self._replace(at=self.at._replace(**changes))


class Incumbent(NamedTuple):
    """The best feasible point so far. `value` is infinite until there is one."""

    x: jax.Array
    value: jax.Array
    multipliers: Any
    violation: Any


class Scales(NamedTuple):
    """Running estimates of the problem's scaling. All but the first have an entry a variable.

    Attributes:
      first: the value at the initial point, or NaN until that has been evaluated.
      reach: the largest size that the variable has had.
      partials: the largest size that its partial derivative has had.
      curvatures: the root of a lower estimate of its second derivative near x.
    """

    first: jax.Array
    reach: jax.Array
    partials: jax.Array
    curvatures: jax.Array


class Sampling(NamedTuple):
    """The state of gradient sampling.

    Attributes:
      taken: the samples so far, with the one that is out. It is 0 while none are taken.
      centre: the iterate, which they surround.
      multipliers: those that it had before.
      target: the curvature `s @ y` that each should show.
      stretch: how much longer than the model suggests the next is to be.
      error: the linearisation error of their combination at the centre.
      sizes: how much each partial derivative changes in a sample.
      smooth: whether the values and gradients of all have fitted a quadratic.
      noisy_at: the value at which a residual was last within a gradient's rounding, or infinity.
      decisive: whether the trial's value is to decide between that rounding and a flat valley.
    """

    taken: jax.Array
    centre: Point
    multipliers: Any
    target: jax.Array
    stretch: jax.Array
    error: jax.Array
    sizes: jax.Array
    smooth: jax.Array
    noisy_at: jax.Array
    decisive: jax.Array


class Ray(NamedTuple):
    """The state of the search for a ray of unbounded descent.

    Attributes:
      anchor: the point from which the last search was made, or the start.
      value: the value at the last point of the sequence, or at the anchor.
      decrease: that of the step that led there.
      growth: the factor by which the distances grow.
      found: whether a sequence has been followed to its end.
      curvatures: the largest `Scales.curvatures` at any search. Further out rounding voids those.
    """

    anchor: jax.Array
    value: jax.Array
    decrease: jax.Array
    growth: jax.Array
    found: jax.Array
    curvatures: jax.Array


class Recovery(NamedTuple):
    """The state of the recovery steps. The fields from `target` on are for constraints.

    Attributes:
      x: the initial point of the last descent.
      step: the step at which that began.
      value: the value at the last recovery step.
      attempts: the recovery steps tried since the value last decreased.
      probed: whether the flat variables have been perturbed.
      evaporated: whether a fit's Jacobian has lost rank on the way to x (parameter evaporation).
      diverged: whether it is also on a plateau or far down a valley, where nothing is a minimum.
      restarted: whether the fit has been begun again after that loss of rank.
      failures: the samplings in a row that gave neither a certificate nor a reduction.
      failed_at: the value at the last of them.
      returns: how often the run has gone back to the incumbent.
      target: the norm of the violation at which a restoration ends.
      restorations: their number.
      infeasible: whether the last one ended with a certificate.
      relative: whether the subproblem measures each variable by its own size.
      violation: the norm of the violation at the last update of the multipliers.
      length: the size of x then, or its distance from the feasible set. 0 calls for an update.
      stalls: the updates in a row that have hardly cut the violation.
      rho: the penalty parameter of the normalised constraints.
    """

    x: jax.Array
    step: jax.Array
    value: jax.Array
    attempts: jax.Array
    probed: jax.Array
    evaporated: jax.Array
    diverged: jax.Array
    restarted: jax.Array
    failures: jax.Array
    failed_at: jax.Array
    returns: jax.Array
    target: Any = None
    restorations: Any = None
    infeasible: Any = None
    relative: Any = None
    violation: Any = None
    length: Any = None
    stalls: Any = None
    rho: Any = None


class State(NamedTuple):
    """A run between two evaluations.

    Attributes:
      phase: the `Phase` that takes the next evaluation.
      status: a `Status`, which is `RUNNING` until the run ends.
      steps: the number of steps so far.
      goal: a `Goal`, or `None` without constraints.
      initialisation: an `Initialisation`, for the trial point.
      trial: the point to evaluate next.
      point: x, the current iterate.
      multipliers: the estimate y, or `None` without constraints.
      penalties: for each constraint, its weight in the merit function.
      search: the line search that `trial` belongs to.
      residual: the gradient of the Lagrangian at x, plus a subgradient of the convex terms.
      subgradient: that subgradient, with a Jacobian, for a warm start of the next subproblem.
      correction: with a Jacobian, the second-order correction of each constraint in this search.
      idle: the number of steps in a row that predicted a negligible reduction.
      rejected: the number of trials since one was accepted.
      stationary: whether x has a certificate of stationarity.
      hands_over: whether a descent has stopped for another method's sake: with a Jacobian when
        its subproblem fails, and otherwise for the nonsmooth phase.
      minus_infinity: whether a feasible trial has had a value next to that.
      is_feasible: whether a point has met the constraints by more than rounding can explain.
      incumbent: the best feasible point so far.
      scales: the estimates of the problem's scaling.
      sampling: a `Sampling` for a quasi-Newton descent, and otherwise `None`.
      ray: the state of the search for a ray.
      recovery: that of the recovery steps.
    """

    phase: jax.Array
    status: jax.Array
    steps: jax.Array
    goal: Any
    initialisation: jax.Array
    trial: jax.Array
    point: Point
    multipliers: Any
    penalties: Any
    search: Search
    residual: jax.Array
    subgradient: Any
    correction: Any
    idle: jax.Array
    rejected: jax.Array
    stationary: jax.Array
    hands_over: jax.Array
    minus_infinity: jax.Array
    is_feasible: jax.Array
    incumbent: Incumbent
    scales: Scales
    sampling: Any
    ray: Ray
    recovery: Recovery

    @property
    def is_initial(self) -> jax.Array:
        """Whether the trial is the initial point of its phase."""
        return self.initialisation != Initialisation.NONE

    @property
    def is_sampling(self) -> jax.Array:
        """Whether the trial is a sample, and `point` a combination of samples."""
        return jnp.asarray(False) if self.sampling is None else self.sampling.taken > 0

    @property
    def iterate(self) -> Point:
        """The last point that was accepted."""
        if self.sampling is None:
            return self.point
        return _tree.select(self.is_sampling, self.sampling.centre, self.point)

    @property
    def restoring(self) -> Any:
        """Whether the violation is minimised in place of the objective."""
        return False if self.goal is None else self.goal != Goal.OPTIMALITY

    def ended(self, status: Status, now: Any = True) -> "State":
        """The state with this `status`, if it ends `now` and has not before."""
        return self._replace(
            status=jnp.where(now & (self.status == RUNNING), code(status), self.status)
        )

    def entering(self, phase: Phase, initialisation: Initialisation, x: jax.Array) -> "State":
        """The state that asks for `x` as the initial point of a `phase`."""
        return self._replace(phase=code(phase), initialisation=code(initialisation), trial=x)

    def with_recovery(self, **changes: Any) -> "State":
        """The state with these fields of its `recovery` changed."""
        return self._replace(recovery=self.recovery._replace(**changes))


def code(member: int) -> Any:
    """A member of an enumeration, or a count, as the state holds it."""
    return jnp.int32(int(member))


def first_of(*cases: tuple[Any, State], otherwise: State) -> State:
    """The state of the first case that holds."""
    for holds, state in reversed(cases):
        otherwise = _tree.select(holds, state, otherwise)
    return otherwise
