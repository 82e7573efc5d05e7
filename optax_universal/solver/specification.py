"""What the state machine knows of a problem: its sizes, its convex terms and its tolerances."""

import enum
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._proximal import _composite, _concatenated
from optax_universal._trees import _checks, _flat, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal.methods.quasi_newton.model import Terms
from optax_universal.methods.quasi_newton.trial import ROUNDING
from optax_universal.solver.state import Phase

if TYPE_CHECKING:
    from optax_universal.solver.constraints.strategy import Strategy
    from optax_universal.solver.phases.descent import Descent

# The default `tol` is what a value can resolve, but no less than this. At kinks each digit costs
# many more steps, so there it is no less than the second, or for a large problem the third.
TOL, KINK_TOL, LARGE_KINK_TOL = 1e-12, 1e-7, 1e-4
# The default tolerance on constraints is no less than this.
FEASIBILITY_TOL = 1e-8


class Curvature(enum.Enum):
    """Where the Hessian of the model comes from."""

    BFGS = enum.auto()
    GAUSS_NEWTON = enum.auto()
    EXACT = enum.auto()


class Plan(NamedTuple):
    """The choices that `planning` makes before a run, which fix what is compiled.

    Attributes:
      variables: n.
      constraints: the number of scalar constraints, m.
      first_phase: where the run begins.
      strategy: the method for the constraints.
      descent: the kind of descent, which goes with the `hessian`.
      hessian: the class of the Hessian model.
      affords_bundle: whether the nonsmooth phase may be the bundle method.
      tight_at_kinks: whether the default `tol` at kinks is the tight one.
      retries_whole_step: whether a failed step that has given a curvature pair keeps its length.
      eps: the rounding unit of the least precise parameter.
      value_eps: that of the loss, if it is coarser.
      dtype: the real dtype of the points and derivatives that the user's functions see.
      wide: whether the state machine works in float64 though `dtype` is float32.
    """

    variables: int
    constraints: int
    first_phase: Phase
    strategy: type["Strategy"]
    descent: type["Descent"]
    hessian: Any
    affords_bundle: bool
    tight_at_kinks: bool
    retries_whole_step: bool
    eps: float
    value_eps: float
    dtype: np.dtype
    wide: bool = False

    @property
    def working_eps(self) -> float:
        """The rounding unit of `dtype`."""
        return float(np.finfo(self.dtype).eps)

    @property
    def is_quadratic(self) -> bool:
        """Whether the problem is taken as a quadratic program, which has no kinks."""
        return self.hessian.source is Curvature.EXACT


class Tolerances(NamedTuple):
    """The termination tolerances: `tol`, its forms for kinks and constraints, and the budget."""

    tol: Any
    kink_tol: Any
    feasibility_tol: Any
    max_steps: Any

    @staticmethod
    def from_arguments(tol: Any, max_steps: Any, plan: Plan, dtype: np.dtype) -> "Tolerances":
        """Those that the user's arguments set."""
        tol = _checks.optional_number("tol", tol, _checks.NON_NEGATIVE)
        if _checks.is_concrete(max_steps):
            max_steps = min(_checks.count("max_steps", max_steps, 1), np.iinfo(np.int32).max)
            max_steps = np.int32(max_steps)
        else:
            max_steps = jnp.maximum(max_steps, 1).astype(jnp.int32)
        if tol is not None:
            tol = jnp.asarray(tol, dtype) if isinstance(tol, jax.Array) else dtype.type(tol)
            return Tolerances(tol, tol, tol, max_steps)
        defaults = TOL, KINK_TOL if plan.tight_at_kinks else LARGE_KINK_TOL, FEASIBILITY_TOL
        tol, kink, feasibility = (dtype.type(max(t, ROUNDING * plan.eps)) for t in defaults)
        return Tolerances(tol, kink, feasibility, max_steps)


class Setup(Node):
    """A problem without the user's functions.

    Attributes:
      terms: the domain, the penalty and the initial point.
      lower: the bounds of the constraints as one vector, or `None` if there are none.
      upper: likewise.
      curved: for each constraint, whether it may be nonlinear.
    """

    static_fields = ("plan",)
    lower: Any
    upper: Any
    curved: Any

    def __init__(self, plan: Plan, terms: Terms, constraints: Any, tols: Tolerances) -> None:
        self.plan, self.terms, self.tols = plan, terms, tols
        self.lower, self.upper = (
            (None, None) if constraints is None else (constraints.lower, constraints.upper)
        )
        self.curved = None if constraints is None else constraints.curved

    @property
    def strategy(self) -> "Strategy":
        """The method for the constraints, on this problem."""
        return self.plan.strategy(self)

    def inside(self, x: jax.Array) -> jax.Array:
        """`x`, a rounding error inside an entropic domain, whose loss may take logarithms."""
        domain, _, like = self.terms
        return _flat.flatten(_composite.inside(domain, _flat.unflatten(x, like)))

    def project(self, x: jax.Array) -> jax.Array:
        """The point nearest to `x` at which the loss may be evaluated."""
        domain, _, like = self.terms
        return self.inside(_flat.flatten(domain.project(_flat.unflatten(x, like))))

    def flattened(self) -> "Setup":
        """The setup in the state machine's precision, whose terms see one vector where they can."""
        domain, penalty, params = self.terms
        like: Tree = _tree.working(params)
        setup = self
        if self.plan.wide:
            like, lower, upper, tols = widened((like, self.lower, self.upper, self.tols))
            setup = self._replace(lower=lower, upper=upper, tols=tols)
        return setup._replace(terms=Terms(*_concatenated.flattened(domain, penalty, like)))


def widened(tree: Tree) -> Tree:
    """`tree` with its floats in double precision."""

    def leaf(x: Any) -> Any:
        is_float = jnp.issubdtype(x.dtype, jnp.inexact)
        return jnp.asarray(x, np.promote_types(x.dtype, np.float64)) if is_float else x

    return jax.tree.map(leaf, tree)


def narrowed(tree: Tree, plan: Plan) -> Tree:
    """`tree` with its real numbers in the precision of the user's functions."""
    return jax.tree.map(lambda x: x.astype(plan.dtype) if x.dtype == np.float64 else x, tree)
