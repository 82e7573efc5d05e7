"""The result of a run."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees._tree import Tree
from optax_universal.drivers import describe
from optax_universal.methods.svrg.state import VarianceReducedState


class Status(enum.IntEnum):
    """Why a run ended. A result's `status` is an integer array that compares equal to these.

    Attributes:
      CONVERGED: the termination criterion holds to `tol`.
      MAX_STEPS: all steps were taken. This is the normal end of `minimize` without `tol`.
      NON_FINITE: the run met NaN or infinity that it could not backtrack from, and kept its
        last finite answer.
      STALLED: `solve` can make no more progress at this precision, short of the KKT conditions.
      UNBOUNDED: `solve` found that the objective is unbounded below.
      INFEASIBLE: `solve` found no point that meets its constraints, or `minimize` ended further
        from a bound than sampling explains.
      STOPPED: the `callback` of `solve` asked for the end.
    """

    CONVERGED = 0
    MAX_STEPS = 1
    NON_FINITE = 2
    STALLED = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    STOPPED = 6

    @classmethod
    def _missing_(cls, value: Any) -> "Status | None":
        """The member for a scalar array. Python 3.13 does not compare what it cannot hash."""
        return next((s for s in cls if np.ndim(value) == 0 and s.value == value), None)


_ADVICE = {
    Status.CONVERGED: "met `tol`",
    Status.MAX_STEPS: "used all its steps; `resume=` goes on",
    Status.INFEASIBLE: (
        "used all its steps, and violates a bound by more than sampling explains. If `violation` "
        "is still decreasing, `resume=` goes on. Otherwise loosen the bound"
    ),
    Status.NON_FINITE: (
        "met NaN or inf and could not go on. Look for NaN in the data and for an objective with "
        "no floor. If the function is only undefined in places, as a logarithm is, use the default "
        "optimizer, which steps back from them, or keep them out of the `domain`"
    ),
}
BAD_START = (
    "NaN or inf at the start. Start where the function and its gradient are finite, such as "
    "strictly inside a logarithm's range. Otherwise look for NaN in the data, and for a traced "
    "setting that is invalid or makes the `domain` empty"
)


class Solution(NamedTuple):
    """What a driver returns: a pytree, with a leading axis for each `vmap` around the run.

    Read it by field name. Its layout is a saved format: see docs/checkpoints.md.

    Attributes:
      params: the answer.
      value: the loss plus the penalty at the answer. For a game, the payoff plus the
        minimiser's penalty minus the maximiser's. For an operator, the norm of its
        gradient mapping.
      gap: a proven bound on `value` minus the optimum of a convex problem, or on the
        duality gap of a game; `inf` if none is known.
      steps: the number of gradients that the optimizer has used, resumed runs included.
      status: a `Status`, as an integer.
      history: `"step"`, `"value"`, `"violation"` if there are constraints, and the entries of
        `record`, as arrays with a row for each record. Empty unless asked for.
      state: the optimizer's state.
      evaluations: the further evaluations of the loss that line searches have made.
      carry: what else `resume` needs. `carry["query"]` is the point that goes with
        `state` as `params` in a hand-written loop.
    """

    params: Tree
    value: jax.Array
    gap: jax.Array
    steps: jax.Array
    status: jax.Array
    history: dict[str, Any]
    state: Any
    evaluations: jax.Array
    carry: dict[str, Any]

    @property
    def violation(self) -> jax.Array:
        """The most by which the answer violates a constraint: on all the data of a mini-batch loss,
        and in the mean over fresh keys for other noise."""
        return self.carry.get("violation", jnp.zeros_like(self.value))

    @property
    def multipliers(self) -> tuple[Any, ...]:
        """An entry for each of the `constraints`, positive where its upper bound binds."""
        return self.state.multipliers if "violation" in self.carry else ()

    def __repr__(self) -> str:
        at_start = describe.is_readable(self.steps) and not np.any(self.steps)
        advice = _ADVICE | ({Status.NON_FINITE: BAD_START} if at_start else {})
        if isinstance(self.state, VarianceReducedState):
            advice[Status.NON_FINITE] += (
                ". Variance reduction also refuses a `fun` that is no mean over rows"
            )
        searched = describe.is_readable(self.evaluations) and np.any(self.evaluations)
        second = "violation" if "violation" in self.carry else "gap"
        shown = ("value", second, "steps", *(["evaluations"] if searched else []))
        return describe.run(self, describe.status(self.status, advice), shown)
