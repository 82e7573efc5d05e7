"""What `solve` returns."""

from typing import Any, NamedTuple

import jax

from optax_universal._trees._tree import Tree
from optax_universal.drivers import describe
from optax_universal.drivers.solution import BAD_START, Status

_ADVICE = {
    Status.CONVERGED: "the KKT conditions hold to `tol`",
    Status.MAX_STEPS: "not done yet. Raise `max_steps` or `tol`, or go on from `params`",
    Status.NON_FINITE: f"{BAD_START}. The loss must also be finite where the constraints are met",
    Status.STALLED: (
        "no step helps, yet the KKT conditions do not hold. `tol` may be below this precision, or "
        "the variables too correlated for it: centre and scale the data, or use float64. Otherwise "
        "look for a wrong custom derivative, a jump, a NaN right beside the answer, or constraints "
        "that barely touch"
    ),
    Status.STOPPED: "`callback` asked for the end. `params` is the best point so far",
    Status.UNBOUNDED: "the objective decreases with no floor. Add a `domain` or a `penalty`",
    Status.INFEASIBLE: (
        "no point near the answer meets the constraints, and it violates them least. `multipliers` "
        "holds each violation: loosen those bounds, or if they are not convex try another start"
    ),
}


class _Fields(NamedTuple):
    params: Tree
    value: jax.Array
    gap: jax.Array
    violation: jax.Array
    multipliers: tuple[Any, ...]
    steps: jax.Array
    status: jax.Array
    history: dict[str, Any]


class Result(_Fields):
    """The end of a `solve`: a pytree, with a leading axis for each `vmap` around it.

    Read it by field name. Its layout is a saved format: see docs/checkpoints.md.

    Attributes:
      params: the answer. Without constraints it is the best point found.
      value: the loss plus the penalty there.
      gap: a proven bound on `value` minus the optimum of a convex problem; `inf` if none is known.
      violation: the most by which a constraint is violated. The `domain` is always met.
      multipliers: an entry for each constraint, positive where its upper bound binds. After
        `INFEASIBLE` it is the signed violation of each constraint.
      steps: the number of evaluations of the loss and its gradient.
      status: a `Status`, as an integer.
      history: `"step"`, `"value"` and the entries of `record`, as arrays with a row for each
        record. Rows after the end repeat it. Empty unless asked for.
    """

    # What a plain call adds. It is printed and pickled, and is no part of the pytree.
    _algorithm: str | None = None
    _cause = ""

    @property
    def algorithm(self) -> str | None:
        """The algorithms that a plain call has run, in order, such as `"SQP with BFGS"`.

        It is text, and so no part of the pytree: it is `None` under a JAX transformation, and in a
        copy that `jax.tree.map` or a checkpoint library has made.
        """
        return self._algorithm

    def _annotated(self, algorithm: str | None, cause: str = "") -> "Result":
        """A copy that names its `algorithm`, and as the `cause` what was not finite."""
        result = self._replace()
        result._algorithm, result._cause = algorithm, cause
        return result

    def __repr__(self) -> str:
        shown = ("value", "gap", *(["violation"] if self.multipliers else []), "steps")
        notes = {"cause": self._cause, "algorithm": self.algorithm}
        lines = "".join(f"\n  {name}: {text}" for name, text in notes.items() if text)
        return describe.run(self, describe.status(self.status, _ADVICE) + lines, shown)
