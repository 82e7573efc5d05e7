"""The drivers for minimisation, saddle points and variational inequalities."""

from collections.abc import Callable
from typing import Any, Literal

import chex
import jax
import optax

from optax_universal._problem.problem import (
    Game,
    Minimisation,
    VariationalInequality,
    game_operator,
)
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.drivers.run import run
from optax_universal.drivers.solution import Solution
from optax_universal.methods.auto import auto
from optax_universal.methods.auto_mirror_prox import auto_mirror_prox
from optax_universal.penalties import Penalty


def minimize(
    fun: Callable[..., Any],
    params: Tree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    args: tuple[Any, ...] = (),
    domain: Domain | None = None,
    penalty: Penalty | None = None,
    constraints: Any = (),
    steps: int = 1000,
    key: chex.PRNGKey | None = None,
    tol: chex.Numeric | None = None,
    record_every: int | None = None,
    record: Callable[[Any], Any] | None = None,
    resume: Solution | None = None,
    progress: bool = False,
    differentiate: Literal["implicit", "unrolled"] = "implicit",
    variance_reduction: bool = False,
) -> Solution:
    """Minimises `fun` plus `penalty` over `domain`, in one compiled program.

    It works under `jit`, `vmap` and `grad`. Each call solves `fun` as it reads at that moment,
    and compiles only if its operations or shapes are new, whatever the constants.

    Args:
      fun: `fun(params, *args)`, a scalar. With a `key`, `fun(params, key, *args)`.
      params: the start, any pytree. It is converted to floats and projected.
      optimizer: any Optax optimizer. `None` means `auto`. Another library's is kept in
        `domain` by projection, and is given `value`, `grad` and `value_fn`.
      args: the data: arrays, data frames, SciPy's or JAX's sparse matrices, or any object.
      domain: the feasible set. By default the optimizer's own.
      penalty: a term handled by its prox, for our methods only. By default the optimizer's own.
      constraints: one or a list, as for `solve`. Their functions get the key or the batch that
        `fun` gets, and hold in expectation at the end. See `Solution.violation`.
      steps: the number of gradients to use at most.
      key: a random key, from which each step gets a fresh one.
      tol: stop once `Solution.gap` is at most this. Where there is no gap, the test is on
        the norm of the gradient mapping, `|x - prox(x - gradient)|`. With `constraints` that is
        the Lagrangian's, and the constraints have to be as near their bounds.
      record_every: add a row to `Solution.history` after every this many steps.
      record: `record(answer)`, a dict of further entries for each row.
      resume: a `Solution` of the same call, to go on from for `steps` more.
      progress: show a progress bar.
      differentiate: how `Solution.params` and `Solution.value` are differentiated.
        `"implicit"` gives the derivative of the exact solution in constant memory, and NaN
        if the loss has a kink there. `"unrolled"` differentiates the steps taken.
      variance_reduction: for a `fun` from `minibatch`, remove the batches' noise by SVRG, so that
        the run converges to the exact fit. `steps` then counts the full gradients too, each as
        many batches as there are in the table. See docs/variance_reduction.md.

    Returns:
      A `Solution`.

    Examples:
      >>> def loss(w, X, y):
      ...     return jnp.sum((X @ w - y) ** 2) / 2
      >>> data = (jnp.eye(2), jnp.array([3.0, 4.0]))
      >>> sol = ou.minimize(loss, jnp.zeros(2), args=data, domain=ou.domains.L2Ball(1.0), tol=1e-6)
      >>> print(*(f"{w:.2f}" for w in sol.params), sol.status == ou.Status.CONVERGED)
      0.60 0.80 True
    """
    return run(
        Minimisation, auto, fun, params, optimizer,
        args=args, domain=domain, penalty=penalty, steps=steps, key=key, tol=tol,
        record_every=record_every, record=record, resume=resume, progress=progress,
        differentiate=differentiate, variance_reduction=variance_reduction, constraints=constraints,
    )  # fmt: skip


def minimax(
    fun: Callable[..., Any],
    params: tuple[Tree, Tree],
    optimizer: optax.GradientTransformation | None = None,
    *,
    args: tuple[Any, ...] = (),
    domain: Domain | None = None,
    penalty: Penalty | None = None,
    steps: int = 1000,
    key: chex.PRNGKey | None = None,
    tol: chex.Numeric | None = None,
    record_every: int | None = None,
    record: Callable[[Any], Any] | None = None,
    resume: Solution | None = None,
    progress: bool = False,
    differentiate: Literal["implicit", "unrolled"] = "implicit",
    variance_reduction: bool = False,
) -> Solution:
    """Finds a saddle point of `fun`, which is convex in u and concave in v.

    The keywords are those of `minimize`, but for `constraints`. `domain` is usually
    `Product((U, V))`. A `penalty` covers the pair and counts against each player: `L1((0.1, 0))`
    is for u alone. `Solution.gap` bounds the duality gap, and equals it in a bilinear game.

    Args:
      fun: `fun(u, v, *args)`, a scalar. With a `key`, `fun(u, v, key, *args)`.
      params: the pair `(u, v)` to start from. Each may be any pytree.
      optimizer: `None` means `auto_mirror_prox`. Our minimisers are refused.

    Returns:
      A `Solution` whose `params` is a pair.

    Examples:
      >>> payoff = jnp.array([[2.0, -1.0], [-1.0, 1.0]])
      >>> domain = ou.domains.Product((ou.domains.Simplex(), ou.domains.Simplex()))
      >>> sol = ou.minimax(lambda u, v: u @ payoff @ v, (jnp.ones(2), jnp.ones(2)), domain=domain)
      >>> print(*(f"{p:.2f}" for p in sol.params[0]))
      0.40 0.60
    """
    if not (isinstance(params, tuple | list) and len(params) == 2):
        raise TypeError(f"`params` must be a pair (u, v), got {params!r}.")
    return run(
        Game, auto_mirror_prox, fun, tuple(params), optimizer,
        args=args, domain=domain, penalty=penalty, steps=steps, key=key, tol=tol,
        record_every=record_every, record=record, resume=resume, progress=progress,
        differentiate=differentiate, variance_reduction=variance_reduction,
    )  # fmt: skip


def solve_vi(
    operator: Callable[..., Tree],
    params: Tree,
    optimizer: optax.GradientTransformation | None = None,
    *,
    args: tuple[Any, ...] = (),
    domain: Domain | None = None,
    penalty: Penalty | None = None,
    steps: int = 1000,
    key: chex.PRNGKey | None = None,
    tol: chex.Numeric | None = None,
    record_every: int | None = None,
    record: Callable[[Any], Any] | None = None,
    resume: Solution | None = None,
    progress: bool = False,
    differentiate: Literal["implicit", "unrolled"] = "implicit",
    variance_reduction: bool = False,
) -> Solution:
    """Finds an x in `domain` with `<F(x), y - x> >= 0` for all y in it, for a monotone F.

    The keywords are those of `minimize`, but for `constraints`. `Solution.gap` is the largest
    `<F(x), x - y>` over a bounded domain, and `Solution.value` is the norm of the
    gradient mapping. Both are zero at a solution.

    Args:
      operator: F, as `operator(params, *args)`, shaped like `params`. With a `key`,
        `operator(params, key, *args)`.
      params: the start, any pytree.
      optimizer: `None` means `auto_mirror_prox`. Our minimisers are refused.

    Returns:
      A `Solution`.

    Examples:
      Two firms with unit costs 1 and 2 sell at the price `9 - total output`:

      >>> def marginal_loss(q):
      ...     return jnp.array([1.0, 2.0]) - (9 - q.sum()) + q
      >>> sol = ou.solve_vi(marginal_loss, jnp.zeros(2), domain=ou.domains.NonNegative())
      >>> print(*(f"{q:.0f}" for q in sol.params))
      3 2
    """
    return run(
        VariationalInequality, auto_mirror_prox, operator, params, optimizer,
        args=args, domain=domain, penalty=penalty, steps=steps, key=key, tol=tol,
        record_every=record_every, record=record, resume=resume, progress=progress,
        differentiate=differentiate, variance_reduction=variance_reduction,
    )  # fmt: skip


def saddle_grad(fun: Callable[..., Any]) -> Callable[..., tuple[Tree, Tree]]:
    """The operator of the game `fun(u, v, *args)`, for hand-written loops.

    Args:
      fun: a scalar, to be minimised in u and maximised in v.

    Returns:
      A function of `((u, v), *args)` that gives the gradient in u and minus that in v.

    Examples:
      >>> du, dv = ou.saddle_grad(lambda u, v: u * v)((2.0, 3.0))
      >>> print(du, dv)
      3.0 -2.0
    """

    def operator(pair: tuple[Tree, Tree], *args: Any, **kwargs: Any) -> tuple[Tree, Tree]:
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"The operator takes the pair (u, v) as one argument, got {pair!r}.")
        return game_operator(jax.grad(fun, argnums=(0, 1))(*pair, *args, **kwargs))

    return operator
