"""The oracle: the only code that calls the user's functions during a run."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._tracing import _modes
from optax_universal._tracing._jaxprs import TracedFunction
from optax_universal._trees import _flat, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal._xla import _batching
from optax_universal.solver import violations
from optax_universal.solver.evaluation import differences
from optax_universal.solver.evaluation.residuals import SumOfSquares
from optax_universal.solver.specification import Curvature, Plan, Setup
from optax_universal.solver.state import Evaluation, Phase, Request


class Oracle(Node):
    """The user's functions as they read now, for vectors that stand for trees like `params`.

    Attributes:
      function: gives the loss, or the residuals as one vector, and the arrays of `aux`.
      squares: what makes a loss of residuals, if that is what `function` gives.
      constraints: their function, if there are any.
    """

    static_fields = ("plan",)

    def __init__(
        self,
        plan: Plan,
        function: TracedFunction,
        squares: SumOfSquares | None,
        constraints: ConstraintFunction | None,
        params: Tree,
    ) -> None:
        self.plan, self.function, self.squares = plan, function, squares
        self.constraints, self.params = constraints, params

    def tree(self, x: jax.Array) -> Tree:
        """The parameters that `x` stands for."""
        return _tree.cast_like(_flat.unflatten(x, self.params), self.params)

    def loss(self, params: Tree) -> tuple[jax.Array, Tree]:
        """The loss without the penalty, and the arrays of `aux`."""
        result, aux = self.function(params)
        return result if self.squares is None else self.squares.value(result), aux


def _loss_and_gradient(oracle: Oracle, x: jax.Array) -> tuple[jax.Array, jax.Array, Tree]:
    modes = _modes.supported(oracle.function)
    loss, pull_back, aux = _modes.vjp(lambda v: oracle.loss(oracle.tree(v)), x, modes, has_aux=True)
    return loss.astype(x.dtype), pull_back(jnp.ones_like(loss))[0], aux


def _at_initial_points(request: Request, measure: Callable[[], Tree]) -> Tree:
    zeros = jax.tree.map(lambda s: jnp.zeros(s.shape, s.dtype), jax.eval_shape(measure))
    return _batching.rarely(request.is_initial, measure, zeros)


def _evaluate_loss(oracle: Oracle, request: Request) -> tuple[Evaluation, Tree]:
    x, kind, modes = request.x, oracle.plan.hessian.source, _modes.supported(oracle.function)
    if kind is Curvature.GAUSS_NEWTON:
        residuals, jacobian, aux = _modes.jacobian(
            lambda v: oracle.function(oracle.tree(v)), x, modes, has_aux=True
        )
        return Evaluation(None, None, residuals=(residuals, jacobian)), aux
    loss, gradient, aux = _loss_and_gradient(oracle, x)
    if kind is not Curvature.EXACT:
        return Evaluation(loss, gradient), aux

    def hessian() -> jax.Array:
        return _modes.jacobian(lambda v: _loss_and_gradient(oracle, v)[1], x, modes)[1]

    return Evaluation(loss, gradient, _at_initial_points(request, jax.jit(hessian))), aux


def _with_constraints(
    oracle: Oracle, constraints: ConstraintFunction, request: Request, at: Evaluation
) -> Evaluation:
    x, point = request.x, oracle.tree(request.x)
    if request.multipliers is None:
        values, jacobian = constraints.with_jacobian(x, oracle.tree)
        return at._replace(constraints=values, jacobian=jacobian)

    @jax.jit
    def sizes() -> Any:
        return jax.lax.map(
            lambda u: constraints.row_norms(point, u), jnp.stack([jnp.ones_like(x), x])
        )

    values, pull_back = constraints.linearised(point)
    _, estimate = violations.shifted(constraints, values, request.multipliers, request.penalties)
    norms, terms = jnp.nan_to_num(_at_initial_points(request, sizes), posinf=0)
    product = _flat.flatten(pull_back(estimate))
    return at._replace(constraints=values, product=product, norms=norms, terms=terms)


def _check_derivatives(
    oracle: Oracle, request: Request, at: Evaluation, setup: Setup | None
) -> Evaluation:
    """`at` with its flag `broken`, after finite differences in the domain of `setup` if given."""
    plan, constraints, flags = oracle.plan, oracle.constraints, []

    def completed(fn: Callable[[Tree], jax.Array], values: jax.Array, jacobian: jax.Array) -> Any:
        def on_vector(x: jax.Array) -> jax.Array:
            return jnp.ravel(fn(oracle.tree(x))).astype(x.dtype)

        values, matrix = jnp.ravel(values), jacobian.reshape(-1, plan.variables)
        if setup is not None:
            project, eps = setup.project, plan.value_eps
            matrix = differences.completed(on_vector, project, eps, request.x, values, matrix)
        flags.append(differences.has_non_finite_derivative(values, matrix))
        return matrix.reshape(jacobian.shape)

    if at.residuals is not None:
        jacobian = completed(lambda p: oracle.function(p)[0], *at.residuals)
        at = at._replace(residuals=(at.residuals[0], jacobian))
    elif not (plan.first_phase == Phase.LINEAR_PROGRAM or plan.is_quadratic):
        at = at._replace(gradient=completed(lambda p: oracle.loss(p)[0], at.loss, at.gradient))
    if constraints is not None and not all(constraints.affine):
        if at.jacobian is not None:
            at = at._replace(jacobian=completed(constraints, at.constraints, at.jacobian))
        else:
            _, y = violations.shifted(
                constraints, at.constraints, request.multipliers, request.penalties
            )
            at = at._replace(
                product=completed(lambda p: y @ constraints(p), y @ at.constraints, at.product)
            )
    return at._replace(broken=jnp.any(jnp.stack(flags)) if flags else None)


def evaluate(
    oracle: Oracle, request: Request, setup: Setup | None = None
) -> tuple[Evaluation, Tree]:
    """The values and derivatives that the state machine has asked for, and the arrays of `aux`.

    With a `setup`, finite differences stand in for derivatives that are not finite.
    """
    at, aux = _evaluate_loss(oracle, request)
    if oracle.constraints is not None:
        at = _with_constraints(oracle, oracle.constraints, request, at)
    at = _check_derivatives(oracle, request, at, setup)
    if oracle.squares is not None and at.residuals is not None and not oracle.plan.wide:
        at = oracle.squares.reduced(at)
    if oracle.plan.eps > oracle.plan.working_eps:
        at = at._replace(x=_flat.flatten(oracle.tree(request.x)))
    return at, aux
