"""Algorithm selection: the strategy, the Hessian model and the precision that suit a problem."""

from typing import Any

import jax
import numpy as np

from optax_universal._problem.constraint_function import ConstraintFunction, MatrixBlock
from optax_universal._proximal import _composite
from optax_universal._tracing import _dependence, _jaxprs, _modes
from optax_universal._tracing._jaxprs import TracedFunction
from optax_universal._trees import _flat, _tree
from optax_universal.methods.quasi_newton.curvature import FULL_BFGS_VARIABLES
from optax_universal.methods.quasi_newton.model import Terms
from optax_universal.solver.constraints.augmented_lagrangian import AugmentedLagrangian
from optax_universal.solver.constraints.sqp import Sqp
from optax_universal.solver.constraints.strategy import Strategy
from optax_universal.solver.hessians.bfgs import Bfgs, LimitedBfgs
from optax_universal.solver.hessians.exact import Exact
from optax_universal.solver.hessians.gauss_newton import ConstrainedGaussNewton, GaussNewton
from optax_universal.solver.phases.newton_descent import NewtonDescent
from optax_universal.solver.phases.quasi_newton_descent import QuasiNewtonDescent
from optax_universal.solver.specification import Plan
from optax_universal.solver.state import Phase

# Matrices are formed for at most this many variables, where one factorisation takes some 20 ms.
# With BFGS it is the second number, since that takes about as many steps as there are variables.
DENSE_VARIABLES, DENSE_BFGS_VARIABLES = 1024, 320
# The most entries in the Jacobian of the constraints, which each Newton step of a subproblem goes
# through, and in that of the residuals, which is used once a step.
CONSTRAINT_ENTRIES, RESIDUAL_ENTRIES = 2**22, 2**25
# A linear program of more variables begins with PDHG, whose steps factorise nothing.
PDHG_VARIABLES = 96
# The four limits below do not apply to SQP, whose steps take n**3 operations anyway.
# Up to this many variables the nonsmooth phase is the bundle method, whose steps do too.
BUNDLE_VARIABLES = 96
# Beyond this many, each digit at kinks costs so many steps that the default `tol` there is loose.
TIGHT_KINK_TOL_VARIABLES = 96
# Beyond this many, one curvature pair says too little for a failed step to be tried again whole.
RETRY_VARIABLES = 96
# Beyond this many the time goes into moving vectors, so float64 would no longer be next to free.
FLOAT64_VARIABLES = 96


def _is_affordable(modes: _modes.Modes, variables: int, results: int, entries: int) -> bool:
    """Whether a Jacobian of this size is formed. Reverse mode takes a pass for each result."""
    passes = variables if modes.forward else results
    return max(variables, passes) <= DENSE_VARIABLES and variables * results <= entries


def _allows_sqp(constraints: ConstraintFunction, terms: Terms) -> bool:
    """Whether the Jacobians of the constraints and of the prox can be formed."""
    sizes = _flat.length(terms.like), sum(constraints.counts)
    affordable = _is_affordable(_modes.supported(constraints), *sizes, CONSTRAINT_ENTRIES)
    return affordable and _composite.has_jacobian(*terms)


def plan(
    function: TracedFunction, is_fit: bool, constraints: ConstraintFunction | None, terms: Terms
) -> Plan:
    """The plan for a `function` that gives the loss, or the residuals of a fit."""
    n, m = _flat.length(terms.like), 0 if constraints is None else sum(constraints.counts)
    result, eps = function.code.shapes[0], _tree.coarsest_eps(terms.like)
    sqp = constraints is not None and _allows_sqp(constraints, terms)
    known: Any = None
    first_phase = Phase.DESCENT
    if is_fit:
        modes = _modes.supported(function)
        if (sqp or not m) and _is_affordable(modes, n, result.size, RESIDUAL_ENTRIES):
            known = ConstrainedGaussNewton if m else GaussNewton
    elif constraints is not None and all(constraints.affine):
        degree = _dependence.degrees(function)[0]
        if degree <= 1 and n > PDHG_VARIABLES:
            first_phase = Phase.LINEAR_PROGRAM
        if degree <= 2 and sqp:
            known = Exact
    sqp = sqp and (known is not None or n <= DENSE_BFGS_VARIABLES)
    return Plan(
        variables=n,
        constraints=m,
        first_phase=first_phase,
        strategy=Sqp if sqp else AugmentedLagrangian if m else Strategy,
        descent=NewtonDescent if known else QuasiNewtonDescent,
        hessian=known or (Bfgs if sqp or n <= FULL_BFGS_VARIABLES else LimitedBfgs),
        affords_bundle=sqp or n <= BUNDLE_VARIABLES,
        tight_at_kinks=sqp or n <= TIGHT_KINK_TOL_VARIABLES,
        retries_whole_step=sqp or n <= RETRY_VARIABLES,
        eps=eps,
        value_eps=max(eps, _tree.coarsest_eps(result)),
        dtype=_tree.real_dtype(terms.like),
    )


def widened(plan: Plan, constraints: ConstraintFunction | None, terms: Terms) -> Plan:
    """The `plan` for a plain call, whose own algebra is done in float64 where that is cheap.

    A user's prox, and the constraints that PDHG multiplies by, are traced in float32, and a TPU has
    no float64.
    """
    has_matrices = plan.strategy is Sqp or plan.descent is NewtonDescent
    is_cheap = has_matrices or plan.variables <= FLOAT64_VARIABLES
    is_possible = not _jaxprs.traced_functions(terms) and jax.default_backend() != "tpu"
    if constraints is not None and plan.first_phase == Phase.LINEAR_PROGRAM:
        is_possible &= all(isinstance(block, MatrixBlock) for block in constraints.blocks)
    return plan._replace(wide=plan.dtype == np.float32 and is_cheap and is_possible)
