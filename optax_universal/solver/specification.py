"""What the state machine knows of a problem: its sizes, its convex terms and its tolerances."""

import enum
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._proximal import _composite, _concatenated
from optax_universal._trees import _checks, _flat, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal.methods.quasi_newton.curvature import FULL
from optax_universal.methods.quasi_newton.model import Terms
from optax_universal.methods.quasi_newton.trial import ROUNDING

# The default `tol` is what a value can resolve, but no less than this. At kinks each digit costs
# many more steps, so there it is no less than the second, or for a large problem the third.
TOL, KINK_TOL, LARGE_KINK_TOL = 1e-12, 1e-7, 1e-4
# The default tolerance on constraints is no less than this.
ROW_TOL = 1e-8


class Curvature(enum.Enum):
    """Where the Hessian of the model comes from."""

    BFGS = enum.auto()
    GAUSS_NEWTON = enum.auto()
    EXACT = enum.auto()


class Plan(NamedTuple):
    """The choices that are made before a run, and fix what is compiled.

    Attributes:
      variables: n.
      rows: the number of scalar constraints, m.
      curvature: the kind of Hessian model.
      dense: whether the Jacobian of the rows is formed.
      linear: whether the run begins with the method for large linear programs.
      eps: the rounding unit of the least precise parameter.
      value_eps: that of the loss, if it is coarser.
      dtype: the real dtype of the points and derivatives that the user's functions see.
      wide: whether the state machine works in float64 though `dtype` is float32.
    """

    variables: int
    rows: int
    curvature: Curvature
    dense: bool
    linear: bool
    eps: float
    value_eps: float
    dtype: np.dtype
    wide: bool

    @property
    def working_eps(self) -> float:
        """The rounding unit of `dtype`."""
        return float(np.finfo(self.dtype).eps)

    @property
    def by_products(self) -> bool:
        """Whether there are rows whose Jacobian is known only by its products."""
        return self.rows > 0 and not self.dense

    @property
    def may_have_kinks(self) -> bool:
        return self.curvature is not Curvature.EXACT

    @property
    def is_small(self) -> bool:
        """Whether a step can afford n**3 operations."""
        return self.dense or self.variables <= FULL


class Tolerances(NamedTuple):
    """When to stop: `tol`, the two that stand in for it as above, and the most steps."""

    tol: Any
    kink_tol: Any
    row_tol: Any
    max_steps: Any

    @staticmethod
    def of(tol: Any, max_steps: Any, plan: Plan, dtype: np.dtype) -> "Tolerances":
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
        defaults = TOL, KINK_TOL if plan.is_small else LARGE_KINK_TOL, ROW_TOL
        tol, kink, row = (dtype.type(max(t, ROUNDING * plan.eps)) for t in defaults)
        return Tolerances(tol, kink, row, max_steps)


class Setup(Node):
    """A problem without the user's functions.

    Attributes:
      terms: the domain, the penalty and the start.
      lower: the bounds of the rows as one vector, or `None` if there are none.
      upper: likewise.
      curved: for each row, whether it may be other than affine.
    """

    static_fields = ("plan",)
    lower: Any
    upper: Any
    curved: Any

    def __init__(self, plan: Plan, terms: Terms, rows: Any, tols: Tolerances) -> None:
        self.plan, self.terms, self.tols = plan, terms, tols
        self.lower, self.upper = (None, None) if rows is None else (rows.lower, rows.upper)
        self.curved = None if rows is None else rows.curved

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
