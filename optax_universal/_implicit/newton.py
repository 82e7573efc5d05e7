"""The fixed point, linearised at a solution and scaled so that no choice of units matters.

With the Jacobians K of F and D of the prox, and the steps T, its matrix is `I - D + D T K`.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp

from optax_universal._implicit import kinks, linear_system, metric, probing, scaling
from optax_universal._implicit.conditions import Conditions
from optax_universal._implicit.linearisation import linearise
from optax_universal._implicit.probing import Linear
from optax_universal._problem.problem import Game, Inequality
from optax_universal._tracing import _jaxprs
from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree

# A Newton step that leaves this part of the residual shows a regular root nearby.
_NEWTON_GAIN = 0.25
# A move by this part of an entry's size is far above rounding, and seldom changes the active set.
_SMALL_MOVE = 1e-2
# Rows and columns are balanced in turn this often, if the operator need not be a gradient.
_SINKHORN_ROUNDS = 4


def _product(jacobian: Linear, prox: Linear, steps: jax.Array, v: jax.Array) -> jax.Array:
    # In `v - D(v - T K v)` a weak curvature would be lost in the first difference. Having an
    # operand of its own, `v - D v` is taken first in the transposed product too.
    opposite = -v
    return (prox(opposite) - opposite) + prox(steps * jacobian(v))


def _guess(conditions: Conditions, point: Tree) -> jax.Array:
    """Scales to start from. Those of a bilinear game's players are fixed only in their product."""
    point = _tree.working(point)
    if not isinstance(conditions.problem, Game):
        return jnp.ones_like(_flat.flatten(point))

    def of_leaf(x: jax.Array, width: jax.Array) -> jax.Array:
        # The median of three hints, of which any one may mislead.
        size, width = jnp.max(jnp.abs(x), initial=0), jnp.max(jnp.abs(width), initial=0)
        median = _tree.nonzero(jnp.clip(1, jnp.minimum(size, width), jnp.maximum(size, width)))
        return jnp.full(_flat.length(x), median)

    return _flat.flatten(jax.tree.map(of_leaf, point, conditions.problem.domain.widths(point)))


class NewtonSystem:
    """The linear system at a solution `u`, whose variables are `point`.

    The scales and the factors have no derivative. Products with the matrix do, which gives
    derivatives of higher order.

    Attributes:
      operator: F at the solution.
      steps: T.
      moved: the argument of the prox.
      end: its result.
      prox: D.
      applies: whether the solution has a derivative, as far as can be told.
    """

    def __init__(self, conditions: Conditions, point: Tree, u: jax.Array, value: jax.Array) -> None:
        terms, jacobian = conditions.linearised(u, point)
        self.operator = functools.reduce(jnp.add, terms)
        fixed = _jaxprs.stop_gradient((conditions, point, u, value, self.operator, jacobian))
        self._conditions, self._point, self._u, self._value, self._at_u, fixed_jacobian = fixed
        self._n = n = _flat.length(point)

        gradient = jnp.abs(jax.lax.stop_gradient(terms[0][:n]))
        if u.size > n:
            pulls = probing.row_norms(lambda y: fixed_jacobian(jnp.pad(y, (n, 0))), self._u[n:])
            gradient = jnp.maximum(gradient, pulls[:n])
        guess = _guess(self._conditions, self._point)
        self._scales = scaling.scales(fixed_jacobian, self._u, gradient, self._value, guess)
        self.steps, sees_active_set = self._steps()

        self.moved = u - self.steps * self.operator
        prox = functools.partial(conditions.prox, steps=self.steps, like=point)
        self.end, self.prox = linearise(prox, self.moved, conditions.proximal)
        self._product = functools.partial(_product, jacobian, self.prox, self.steps)
        fixed_prox = _jaxprs.stop_gradient(self.prox)
        product = jax.jit(functools.partial(_product, fixed_jacobian, fixed_prox, self.steps))
        self._columns, norms = self._equilibrated(product)
        self._unused = (norms == 0) & self._stays_level(norms == 0)
        relative = probing.levelled(norms / self._columns)
        self._rows = probing.power_of_two(1 / _tree.nonzero(relative)) / self._columns

        # Where D is not the identity, `v - D v` has an error of the order of the rounding of v.
        v = self._columns * probing.probe(u, 0)
        bias = jnp.finfo(u.dtype).eps * self._rows * self._columns * (v != fixed_prox(v))
        matvec = functools.partial(self._scaled, product)
        here = self._rows * jax.lax.stop_gradient(u - self.end)
        self._system, move = linear_system.analyse(matvec, jnp.arange(u.size) < n, bias, here)
        self.applies = sees_active_set & self._is_smooth(here, self._u - self._columns * move)

    def _steps(self) -> tuple[jax.Array, Any]:
        """The steps, and whether they are long enough to show which constraints are active."""
        n, point, wanted = self._n, _tree.working(self._point), self._scales**2
        domain, penalty = self._conditions.proximal

        def admissible(longest: jax.Array) -> jax.Array:
            steps = metric.admissible(domain, penalty, point, wanted[:n], longest[:n])
            return wanted.at[:n].set(steps)

        shortest = admissible(jnp.zeros_like(wanted))
        if not metric.shares_steps(domain, penalty, point):
            return shortest, True
        # A shared step magnifies the error of the answer in the entries of high curvature.
        u, operator = self._u, self._at_u
        move = jnp.abs(self._conditions.prox(u - shortest * operator, shortest, self._point) - u)
        hidden = jnp.minimum(jnp.abs(shortest * operator), jnp.finfo(u.dtype).eps * jnp.abs(u))
        move = jnp.maximum(move, hidden)
        size = jnp.abs(u) + _SMALL_MOVE * self._scales * jnp.max(jnp.abs(u) / self._scales)
        steps = admissible(jnp.where(move > 0, shortest * _SMALL_MOVE * size / move, jnp.inf))
        lost = (u - steps * operator == u) & (jnp.abs(wanted * operator) > _SMALL_MOVE * size)
        return steps, ~jnp.any(lost)

    def _equilibrated(self, product: Linear) -> tuple[jax.Array, jax.Array]:
        """Scales for the columns, and the norms of the rows with those."""
        columns = self._scales
        if isinstance(self._conditions.problem, Inequality):
            # Its entries may have any units, whatever those of the variables.
            transposed = jax.linear_transpose(product, columns)

            def balance(_: Any, columns: jax.Array) -> jax.Array:
                rows = 1 / _tree.nonzero(probing.row_norms(product, columns))
                norms = probing.row_norms(lambda v: transposed(v)[0], rows)
                return jnp.where(norms > 0, probing.power_of_two(1 / norms), columns)

            columns = jax.lax.fori_loop(0, _SINKHORN_ROUNDS, balance, columns)
        return columns, probing.row_norms(product, columns)

    def _stays_level(self, flat: jax.Array) -> jax.Array:
        """Where F is zero, and still is when the `flat` entries move, unlike that of x**4."""
        u = self._u
        move = _SMALL_MOVE * _tree.nonzero(jnp.abs(u)) * probing.probe(u, 0)
        nearby = self._conditions.operator(jnp.where(flat, u + move, u), self._point)
        return (self._at_u == 0) & (nearby == 0)

    def _scaled(self, product: Linear, v: jax.Array) -> jax.Array:
        return jnp.where(self._unused, v, self._rows * product(self._columns * v))

    def _is_smooth(self, here: jax.Array, ahead: jax.Array) -> jax.Array:
        """Newton's method heads for the solution. If that is a kink, F jumps on the way.

        A change of active set, which the prox supplies, is no jump.

        Args:
          here: the scaled residual of the fixed point.
          ahead: where a Newton step on it leads.
        """
        u, scales, system = self._u, self._scales, self._system

        def operator(v: jax.Array) -> jax.Array:
            return scales * self._conditions.operator(scales * v, self._point)

        moved = ahead - self.steps * self._conditions.operator(ahead, self._point)
        end = self._conditions.prox(moved, self.steps, self._point)
        residuals = jnp.stack([here, self._rows * (ahead - end)])
        before, after = probing.norm(residuals / _tree.nonzero(jnp.max(jnp.abs(here))))
        # The loss need not be smooth outside the domain.
        problem = self._conditions.problem._replace(penalty=None)
        inside = self._conditions._replace(problem=problem, rows=None)
        ahead = ahead.at[: self._n].set(inside.prox(ahead, self.steps, self._point))
        path = jnp.stack([u, ahead, end]) / scales
        jumps = kinks.jumps_along(operator, path, scales * self._at_u, self._value, system.rounding)
        return (after <= _NEWTON_GAIN * before) | ~jumps

    def solve(self, push: jax.Array) -> jax.Array:
        """The change of the solution, if at a fixed u the right side changes by `push`."""

        def solve(transposed: bool, matvec: Linear, b: jax.Array) -> jax.Array:
            z = self._system.solve(matvec, jnp.where(self._unused, 0, b), transposed)
            # An unused entry stays where it started, unless the data bring it into use.
            stays = jnp.where(transposed | (b == 0), 0, jnp.nan)
            return jnp.where(self.applies, jnp.where(self._unused, stays, z), jnp.nan)

        matvec = functools.partial(self._scaled, self._product)
        solvers = (functools.partial(solve, transposed) for transposed in (False, True))
        return self._columns * jax.lax.custom_linear_solve(matvec, self._rows * push, *solvers)
