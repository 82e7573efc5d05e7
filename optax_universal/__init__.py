"""Universal first-order methods for JAX and Optax."""

from optax_universal import constraints, domains, penalties, plot
from optax_universal._proximal._prox import prox
from optax_universal._sparse._matrix import sparse_matrix
from optax_universal.drivers.entry_points import minimax, minimize, saddle_grad, solve_vi
from optax_universal.drivers.minibatch import minibatch
from optax_universal.drivers.result import Result
from optax_universal.drivers.solution import Solution, Status
from optax_universal.drivers.sweep import sweep
from optax_universal.drivers.sweep_result import SweepResult
from optax_universal.drivers.variance_reduction.wrapper import variance_reduced
from optax_universal.methods.accelegrad import accelegrad
from optax_universal.methods.adagrad_norm import adagrad_norm
from optax_universal.methods.amsgrad import amsgrad
from optax_universal.methods.auto import auto
from optax_universal.methods.auto_mirror_prox import auto_mirror_prox
from optax_universal.methods.auto_train import auto_train
from optax_universal.methods.axgd import axgd
from optax_universal.methods.constrained import constrained
from optax_universal.methods.mirror_prox import mirror_prox
from optax_universal.methods.optimistic_mirror_descent import optimistic_mirror_descent
from optax_universal.methods.quasi_newton import quasi_newton
from optax_universal.methods.state import eval_params
from optax_universal.methods.universal_fast_gradient import universal_fast_gradient
from optax_universal.methods.universal_gradient import universal_gradient
from optax_universal.methods.universal_mirror_prox import universal_mirror_prox
from optax_universal.methods.unixgrad import unixgrad
from optax_universal.migration import migrate
from optax_universal.solver.interface import least_squares, solve
from optax_universal.uncertainty import covariance, standard_errors

__version__ = "0.1.0"

__all__ = [
    "Result",
    "Solution",
    "Status",
    "SweepResult",
    "accelegrad",
    "adagrad_norm",
    "amsgrad",
    "auto",
    "auto_mirror_prox",
    "auto_train",
    "axgd",
    "constrained",
    "constraints",
    "covariance",
    "domains",
    "eval_params",
    "least_squares",
    "migrate",
    "minibatch",
    "minimax",
    "minimize",
    "mirror_prox",
    "optimistic_mirror_descent",
    "penalties",
    "plot",
    "prox",
    "quasi_newton",
    "saddle_grad",
    "solve",
    "solve_vi",
    "sparse_matrix",
    "standard_errors",
    "sweep",
    "universal_fast_gradient",
    "universal_gradient",
    "universal_mirror_prox",
    "unixgrad",
    "variance_reduced",
]
