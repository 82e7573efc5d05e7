"""The semismooth Newton system of the natural residual at a solution, equilibrated.

With the Jacobians K of F and D of the prox, and the step sizes T, its matrix is `I - D + D T K`.
Row and column scaling make it invariant to the scale of each variable and constraint.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._implicit import kinks, linear_system, metric, probing, scaling
from optax_universal._implicit.conditions import KKTConditions
from optax_universal._implicit.linearisation import linearise
from optax_universal._implicit.probing import LinearMap
from optax_universal._problem.problem import Game, VariationalInequality
from optax_universal._tracing import _jaxprs
from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree

# A Newton step that leaves this fraction of the residual shows a regular root nearby.
_NEWTON_CONTRACTION = 0.25
# A perturbation of this relative size is far above rounding, and seldom changes the active set.
_PERTURBATION = 1e-2
# Sinkhorn-Knopp iterations, which scale rows and columns in turn, if the operator need not be a
# gradient.
_SINKHORN_ROUNDS = 4


def _product(jacobian: LinearMap, prox: LinearMap, steps: jax.Array, v: jax.Array) -> jax.Array:
    # In `v - D(v - T K v)` a weak curvature would be lost in the first difference. Having an
    # operand of its own, `v - D v` is taken first in the transposed product too.
    opposite = -v
    return (prox(opposite) - opposite) + prox(steps * jacobian(v))


def _initial_scales(conditions: KKTConditions, point: Tree) -> jax.Array:
    """Initial scales. A bilinear game determines only the product of its players' scales."""
    point = _tree.working(point)
    if not isinstance(conditions.problem, Game):
        return jnp.ones_like(_flat.flatten(point))

    def leaf_scales(x: jax.Array, width: jax.Array) -> jax.Array:
        # The median of three hints, of which any one may mislead.
        size, width = jnp.max(jnp.abs(x), initial=0), jnp.max(jnp.abs(width), initial=0)
        median = _tree.nonzero(jnp.clip(1, jnp.minimum(size, width), jnp.maximum(size, width)))
        return jnp.full(_flat.length(x), median)

    return _flat.flatten(jax.tree.map(leaf_scales, point, conditions.problem.domain.widths(point)))


class NewtonSystem:
    """The linear system at a solution `u`, whose variables are `point`.

    The scales and the factors have no derivative. Products with the matrix do, which gives
    derivatives of higher order.

    Attributes:
      operator: F at the solution.
      steps: T.
      forward: the forward (gradient) step `u - T F`, which is the argument of the prox.
      backward: the backward (proximal) step, which is its result.
      prox: D.
      differentiable: whether the solution has a derivative, as far as can be told.
    """

    def __init__(
        self, conditions: KKTConditions, point: Tree, u: jax.Array, value: jax.Array
    ) -> None:
        terms, jacobian = conditions.linearised(u, point)
        self.operator = functools.reduce(jnp.add, terms)
        fixed = _jaxprs.stop_gradient((conditions, point, u, value, self.operator, jacobian))
        self._conditions, self._point, self._u, self._value, self._f_at_u, fixed_jacobian = fixed
        self._n = n = _flat.length(point)

        gradient = jnp.abs(jax.lax.stop_gradient(terms[0][:n]))
        if u.size > n:
            constraint_terms = probing.row_norms(
                lambda y: fixed_jacobian(jnp.pad(y, (n, 0))), self._u[n:]
            )
            gradient = jnp.maximum(gradient, constraint_terms[:n])
        initial_scales = _initial_scales(self._conditions, self._point)
        self._scales = scaling.scales(
            fixed_jacobian, self._u, gradient, self._value, initial_scales
        )
        self.steps, identifies_active_set = self._steps()

        self.forward = u - self.steps * self.operator
        prox = functools.partial(conditions.prox, steps=self.steps, like=point)
        self.backward, self.prox = linearise(prox, self.forward, conditions.proximal)
        self._product = functools.partial(_product, jacobian, self.prox, self.steps)
        fixed_prox = _jaxprs.stop_gradient(self.prox)
        product = jax.jit(functools.partial(_product, fixed_jacobian, fixed_prox, self.steps))
        self._column_scales, norms = self._equilibrate(product)
        self._unused = (norms == 0) & self._stays_zero(norms == 0)
        relative = probing.shrink_to_mean(norms / self._column_scales)
        self._row_scales = probing.power_of_two(1 / _tree.nonzero(relative)) / self._column_scales

        # Where D is not the identity, `v - D v` has an error of the order of the rounding of v.
        v = self._column_scales * probing.probe(u, 0)
        bias = (
            jnp.finfo(u.dtype).eps * self._row_scales * self._column_scales * (v != fixed_prox(v))
        )
        matvec = functools.partial(self._scaled_product, product)
        residual = self._row_scales * jax.lax.stop_gradient(u - self.backward)
        self._system, newton_step = linear_system.analyse(
            matvec, jnp.arange(u.size) < n, bias, residual
        )
        # An entry with a slope and no curvature has its root at a kink, however far that is.
        has_root = ~jnp.any((norms == 0) & (residual != 0))
        is_smooth = self._is_smooth(residual, self._u - self._column_scales * newton_step)
        self.differentiable = identifies_active_set & has_root & is_smooth

    def _steps(self) -> tuple[jax.Array, Any]:
        """The step sizes, and whether they are long enough to identify the active set."""
        n, point, wanted = self._n, _tree.working(self._point), self._scales**2
        domain, penalty = self._conditions.proximal

        def steps_up_to(max_steps: jax.Array) -> jax.Array:
            steps = metric.admissible_steps(domain, penalty, point, wanted[:n], max_steps[:n])
            return wanted.at[:n].set(steps)

        shortest = steps_up_to(jnp.zeros_like(wanted))
        if not metric.shares_steps(domain, penalty, point):
            return shortest, True
        # A shared step magnifies the error of the solution in the entries of high curvature.
        u, operator = self._u, self._f_at_u
        displacement = jnp.abs(
            self._conditions.prox(u - shortest * operator, shortest, self._point) - u
        )
        rounded_away = jnp.minimum(
            jnp.abs(shortest * operator), jnp.finfo(u.dtype).eps * jnp.abs(u)
        )
        displacement = jnp.maximum(displacement, rounded_away)
        size = jnp.abs(u) + _PERTURBATION * self._scales * jnp.max(jnp.abs(u) / self._scales)
        steps = steps_up_to(
            jnp.where(displacement > 0, shortest * _PERTURBATION * size / displacement, jnp.inf)
        )
        lost = (u - steps * operator == u) & (jnp.abs(wanted * operator) > _PERTURBATION * size)
        return steps, ~jnp.any(lost)

    def _equilibrate(self, product: LinearMap) -> tuple[jax.Array, jax.Array]:
        """The column scales, and the row norms of the matrix that they scale."""
        columns = self._scales
        if isinstance(self._conditions.problem, VariationalInequality):
            # The operator's entries may have any scales, whatever those of the variables.
            transposed = jax.linear_transpose(product, columns)

            def sinkhorn_step(_: Any, columns: jax.Array) -> jax.Array:
                rows = 1 / _tree.nonzero(probing.row_norms(product, columns))
                norms = probing.row_norms(lambda v: transposed(v)[0], rows)
                return jnp.where(norms > 0, probing.power_of_two(1 / norms), columns)

            columns = jax.lax.fori_loop(0, _SINKHORN_ROUNDS, sinkhorn_step, columns)
        return columns, probing.row_norms(product, columns)

    def _stays_zero(self, flat: jax.Array) -> jax.Array:
        """Where F is zero, and still is with the `flat` entries perturbed, unlike that of x**4."""
        u = self._u
        perturbation = _PERTURBATION * _tree.nonzero(jnp.abs(u)) * probing.probe(u, 0)
        nearby = self._conditions.operator(jnp.where(flat, u + perturbation, u), self._point)
        return (self._f_at_u == 0) & (nearby == 0)

    def _scaled_product(self, product: LinearMap, v: jax.Array) -> jax.Array:
        return jnp.where(self._unused, v, self._row_scales * product(self._column_scales * v))

    def _is_smooth(self, residual: jax.Array, newton_point: jax.Array) -> jax.Array:
        """Whether F is continuous along a Newton step. If the solution is a kink, F jumps there.

        A change of active set, which the prox supplies, is no jump.

        Args:
          residual: the scaled natural residual.
          newton_point: the iterate after a Newton step on it.
        """
        u, scales, system = self._u, self._scales, self._system

        def operator(v: jax.Array) -> jax.Array:
            return scales * self._conditions.operator(scales * v, self._point)

        forward = newton_point - self.steps * self._conditions.operator(newton_point, self._point)
        backward = self._conditions.prox(forward, self.steps, self._point)
        residuals = jnp.stack([residual, self._row_scales * (newton_point - backward)])
        before, after = probing.norm(residuals / _tree.nonzero(jnp.max(jnp.abs(residual))))
        # The loss need not be smooth outside the domain.
        problem = self._conditions.problem._replace(penalty=None)
        domain_only = self._conditions._replace(problem=problem, scalar_constraints=None)
        newton_point = newton_point.at[: self._n].set(
            domain_only.prox(newton_point, self.steps, self._point)
        )
        path = jnp.stack([u, newton_point, backward]) / scales
        jumps = kinks.jumps_along(
            operator, path, scales * self._f_at_u, self._value, system.rounding
        )
        return (after <= _NEWTON_CONTRACTION * before) | ~jumps

    def solve(self, rhs: jax.Array) -> jax.Array:
        """The solution's tangent, given the tangent `rhs` of the fixed-point map at fixed u."""

        def solve(transposed: bool, matvec: LinearMap, b: jax.Array) -> jax.Array:
            z = self._system.solve(matvec, jnp.where(self._unused, 0, b), transposed)
            # An unused entry stays where it started, unless the data bring it into use.
            stays = jnp.where(transposed | (b == 0), 0, jnp.nan)
            return jnp.where(self.differentiable, jnp.where(self._unused, stays, z), jnp.nan)

        matvec = functools.partial(self._scaled_product, self._product)
        solvers = (functools.partial(solve, transposed) for transposed in (False, True))
        return self._column_scales * jax.lax.custom_linear_solve(
            matvec, self._row_scales * rhs, *solvers
        )
