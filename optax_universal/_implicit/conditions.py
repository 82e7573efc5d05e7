"""The KKT conditions, as the proximal-gradient fixed point `u = prox(u - steps * F(u))`.

The primal-dual vector u is the point, followed by the Lagrange multipliers of any constraints. F is
the gradient of the Lagrangian with respect to the point, and minus that with respect to the
multipliers. The proximal operator of the multipliers is that of the support function of the
constraints' bounds. The difference of the two sides is the natural residual.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.tree_util import Partial

from optax_universal._implicit import metric
from optax_universal._implicit.linearisation import linearise
from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._problem.problem import Game, Problem
from optax_universal._tracing import _modes
from optax_universal._trees import _flat, _tree
from optax_universal._trees._node import Node
from optax_universal._trees._tree import Tree
from optax_universal.penalties import Penalty, SquaredL2, _Separable


def _split_quadratic(penalty: Penalty | None) -> tuple[SquaredL2 | None, Penalty | None]:
    """The quadratic part of a penalty, and the rest.

    The first goes into F, since in a prox a weak one is lost in rounding.
    """
    if not isinstance(penalty, _Separable) or penalty._given_strength(penalty._l2_field) is None:
        return None, penalty
    ridge = SquaredL2(0.0)._replace(strength=penalty._given_strength(penalty._l2_field))
    has_rest = penalty._given_strength(penalty._l1_field) is not None
    return ridge, penalty._replace(**{penalty._l2_field: None}) if has_rest else None


def _sum_of_maps(maps: list[Callable[[Tree], jax.Array]], tangent: Tree) -> jax.Array:
    return functools.reduce(jnp.add, [linear(tangent) for linear in maps])


class KKTConditions(Node):
    """The KKT conditions of a problem. Its arrays are the data that the solution depends on.

    The Lagrangian is a sum of *terms*: the loss, then one for each constraint. Each is
    differentiated separately, since they may have no mode of differentiation in common. `like` is a
    point, of which only the shapes and dtypes count.
    """

    def __init__(self, problem: Problem, constraints: ConstraintFunction | None) -> None:
        self.problem, self.scalar_constraints = problem, constraints

    @property
    def sources(self) -> list[Tree]:
        """The user's code in each term."""
        blocks = () if self.scalar_constraints is None else self.scalar_constraints.blocks
        return [self.problem.deterministic, *blocks]

    @property
    def proximal(self) -> tuple[Any, Penalty | None]:
        """The domain and the penalty that `prox` applies."""
        return self.problem.domain, _split_quadratic(self.problem.penalty)[1]

    def _constraint_values(self, index: int, x: jax.Array, like: Tree) -> jax.Array:
        """The values of the constraint of a term, as one vector."""
        point = _tree.cast_like(_flat.unflatten(x, like), like)
        return _flat.flatten(self.sources[index](point)).astype(x.dtype)

    def _multiplier_slice(self, index: int, like: Tree) -> slice:
        """Where the multipliers of a term are in u."""
        assert self.scalar_constraints is not None
        start = _flat.length(like) + sum(self.scalar_constraints.counts[: index - 1])
        return slice(start, start + self.scalar_constraints.counts[index - 1])

    def term_operator(self, index: int, u: jax.Array, like: Tree) -> jax.Array:
        """A term's contribution to F."""
        x = u[: _flat.length(like)]
        if index:
            block, indices = self.sources[index], self._multiplier_slice(index, like)
            values, pull_back = _modes.vjp(
                lambda v: self._constraint_values(index, v, like), x, _modes.supported(block)
            )
            padding = indices.start - x.size, u.size - indices.stop
            return jnp.concatenate([pull_back(u[indices])[0], jnp.pad(-values, padding)])
        point, ridge = _flat.unflatten(x, like), _split_quadratic(self.problem.penalty)[0]
        grads = _tree.cast_like(self.problem.oracle(_tree.cast_like(point, like), None)[1], point)
        if ridge is not None:
            grads = _tree.add_scaled(grads, ridge._spread("strength", point), point)
        return jnp.pad(_flat.flatten(grads), (0, u.size - x.size))

    def term_value(self, index: int, u: jax.Array, like: Tree) -> jax.Array:
        """A term of the Lagrangian, without the constraints' bounds, as a vector of length 1."""
        x = u[: _flat.length(like)]
        if index:
            multipliers = u[self._multiplier_slice(index, like)]
            return (multipliers @ self._constraint_values(index, x, like))[None]
        smooth = self.problem._replace(penalty=_split_quadratic(self.problem.penalty)[0])
        return smooth.objective(_tree.cast_like(_flat.unflatten(x, like), like))[None]

    def operator(self, u: jax.Array, like: Tree) -> jax.Array:
        """The KKT operator F."""
        terms = [self.term_operator(i, u, like) for i in range(len(self.sources))]
        return functools.reduce(jnp.add, terms)

    def linearised(self, u: jax.Array, like: Tree) -> tuple[list[jax.Array], Partial]:
        """The terms of F, and its Jacobian as a linear map."""
        pairs = [
            linearise(functools.partial(self.term_operator, i, like=like), u, source)
            for i, source in enumerate(self.sources)
        ]
        return [value for value, _ in pairs], Partial(_sum_of_maps, [linear for _, linear in pairs])

    def prox(self, z: jax.Array, steps: jax.Array, like: Tree) -> jax.Array:
        """The proximal operator, with step sizes from `metric.admissible_steps`."""
        n = _flat.length(like)
        x = metric.prox(*self.proximal, _flat.unflatten(z[:n], like), steps[:n])
        if (constraints := self.scalar_constraints) is None:
            return x
        below, above = (z[n:] - steps[n:] * bound for bound in constraints.finite_bounds())
        at_upper = (above >= 0) & jnp.isfinite(constraints.upper)
        at_lower = (below <= 0) & jnp.isfinite(constraints.lower)
        y = jnp.where(at_upper, above, jnp.where(at_lower, below, 0))
        return jnp.concatenate([x, y.astype(z.dtype)])

    def envelope(self, u: jax.Array, end: jax.Array, normal: jax.Array, like: Tree) -> jax.Array:
        """The Lagrangian's terms for the domain, the nonsmooth penalty and the bounds.

        Only its derivative with respect to the data counts, which is that of the Moreau envelope.

        Args:
          u: the solution.
          end: the result of the prox, as a function of the data.
          normal: minus the subgradient that the prox found there.
          like: a point.
        """
        n = _flat.length(like)
        if isinstance(self.problem, Game):
            first, second = _flat.unflatten(normal[:n], like)
            normal = _flat.flatten((first, jax.tree.map(jnp.negative, second)))
        rest = self.problem._replace(penalty=self.proximal[1])
        total = normal[:n] @ end[:n] + rest.penalty_value(_flat.unflatten(end[:n], like))
        if self.scalar_constraints is not None:
            lower, upper = self.scalar_constraints.finite_bounds()
            total -= u[n:] @ jnp.where(u[n:] > 0, upper, lower).astype(u.dtype)
        return total[None]
