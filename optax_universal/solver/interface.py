"""`solve` and `least_squares`: constrained minimisation of a deterministic loss."""

from collections.abc import Callable
from typing import Any, Literal, overload

import chex

from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.drivers.result import Result
from optax_universal.penalties import Penalty
from optax_universal.solver import preparation
from optax_universal.solver.evaluation.residuals import SumOfSquares


@overload
def solve(
    fun: Callable[..., Any], params: Tree, *, has_aux: Literal[True], **options: Any
) -> tuple[Result, Any]: ...
@overload
def solve(
    fun: Callable[..., Any], params: Tree, *, has_aux: Literal[False] = False, **options: Any
) -> Result: ...
def solve(  # type: ignore[misc]
    fun: Callable[..., Any],
    params: Tree,
    *,
    args: tuple[Any, ...] = (),
    domain: Domain | None = None,
    penalty: Penalty | None = None,
    constraints: Any = (),
    multipliers: Any = None,
    tol: chex.Numeric | None = None,
    max_steps: int = 10_000,
    record_every: int | None = None,
    record: Callable[[Any], Any] | None = None,
    progress: bool = False,
    has_aux: bool = False,
    callback: Callable[[Result], Any] | None = None,
) -> Any:
    """Minimises a deterministic loss plus `penalty` over `domain`, subject to `constraints`.

    It takes quasi-Newton steps, with linearised constraints if there are any, and stops when the
    KKT conditions hold. It backtracks from NaN and infinity, works at kinks, and takes a problem
    that is not convex to a local minimum. It works under `jit`, `vmap` and `sweep`. `grad` gives
    the derivative of the exact solution.

    Args:
      fun: `fun(params, *args)`, a scalar with no noise. It is evaluated only inside `domain`.
      params: the initial point, any pytree. It is converted to floats and projected.
      args: the data: arrays, data frames, SciPy's or JAX's sparse matrices, or any object.
      domain: a set that holds at every step, or SciPy's `Bounds`.
      penalty: a term that is added to the loss and handled by its prox.
      constraints: a list of what must hold at the end: `ou.constraints.Linear` and `Nonlinear`,
        or SciPy's `LinearConstraint`, `NonlinearConstraint` and `Bounds`.
      multipliers: a warm start for them, such as an earlier `Result.multipliers`.
      tol: the relative reduction of the objective that is not worth having, and the most by which
        a constraint may be violated. `None` suits the dtype.
      max_steps: the most evaluations of the loss and its gradient.
      record_every: add a row to `Result.history` after every this many steps.
      record: `record(answer)`, a dict of further entries for each row.
      progress: show a count of the steps.
      has_aux: whether `fun` returns a pair of the loss and anything else.
      callback: `callback(result)` is called after each step with the `Result` so far, and ends the
        run as `STOPPED` by returning `True`. It cannot be used under a JAX transformation.

    Returns:
      A `Result`. Check its `status`, or print it. With `has_aux`, a pair of that and what else
      `fun` gives at the answer.

    Examples:
      >>> def loss(w, X, y):
      ...     return jnp.sum((X @ w - y) ** 2) / 2
      >>> data = (jnp.eye(3), jnp.array([3.0, 0.5, -4.0]))
      >>> result = ou.solve(loss, jnp.zeros(3), args=data, penalty=ou.penalties.L1(1.0))
      >>> print(result.params.round(4), result.status == ou.Status.CONVERGED)
      [ 2.  0. -3.] True
    """
    return preparation.run(
        fun,
        params,
        None,
        args=args,
        domain=domain,
        penalty=penalty,
        constraints=constraints,
        multipliers=multipliers,
        tol=tol,
        max_steps=max_steps,
        record_every=record_every,
        record=record,
        progress=progress,
        has_aux=has_aux,
        callback=callback,
    )


@overload
def least_squares(
    residuals: Callable[..., Any], params: Tree, *, has_aux: Literal[True], **options: Any
) -> tuple[Result, Any]: ...
@overload
def least_squares(
    residuals: Callable[..., Any], params: Tree, *, has_aux: Literal[False] = False, **options: Any
) -> Result: ...
def least_squares(  # type: ignore[misc]
    residuals: Callable[..., Any],
    params: Tree,
    *,
    args: tuple[Any, ...] = (),
    loss: str = "linear",
    f_scale: chex.Numeric = 1.0,
    domain: Domain | None = None,
    penalty: Penalty | None = None,
    constraints: Any = (),
    multipliers: Any = None,
    tol: chex.Numeric | None = None,
    max_steps: int = 10_000,
    record_every: int | None = None,
    record: Callable[[Any], Any] | None = None,
    progress: bool = False,
    has_aux: bool = False,
    callback: Callable[[Result], Any] | None = None,
) -> Any:
    """`solve` for half the sum of squared residuals, by the Levenberg-Marquardt method.

    The arguments that are not listed here are those of `solve`: any domain, penalty and
    constraints. A step is one evaluation of the residuals and their Jacobian.

    Args:
      residuals: `residuals(params, *args)`, an array or any pytree of them, real or complex.
      params: the initial point, any pytree.
      loss: what a residual r costs, as in SciPy. With `z = (r / f_scale)**2` it is `f_scale**2 / 2`
        times `z` for "linear", `2 * (sqrt(1 + z) - 1)` for "soft_l1", `z` up to 1 and then
        `2 * sqrt(z) - 1` for "huber", `log(1 + z)` for "cauchy", and `arctan(z)` for "arctan".
      f_scale: the size of a residual from which a robust `loss` takes it for an outlier.

    Returns:
      A `Result`, whose `value` is that cost plus the penalty. With `has_aux`, a pair of that and
      what else `residuals` gives at the answer.

    Examples:
      >>> t, y = jnp.arange(4.0), jnp.array([8.0, 4.0, 2.0, 1.0])
      >>> def residuals(p):
      ...     return p["height"] * p["ratio"] ** t - y
      >>> result = ou.least_squares(residuals, {"height": 1.0, "ratio": 1.0})
      >>> print(result.params["height"].round(3), result.params["ratio"].round(3))
      8.0 0.5
    """
    return preparation.run(
        residuals,
        params,
        SumOfSquares(loss, f_scale),
        args=args,
        domain=domain,
        penalty=penalty,
        constraints=constraints,
        multipliers=multipliers,
        tol=tol,
        max_steps=max_steps,
        record_every=record_every,
        record=record,
        progress=progress,
        has_aux=has_aux,
        callback=callback,
    )
