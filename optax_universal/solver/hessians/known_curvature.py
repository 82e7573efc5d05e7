"""The Hessian model with known curvature: JᵀJ of residuals, or the Hessian of a quadratic.

JᵀJ is damped to keep the step in a trust region, with the scaling of MINPACK (Moré, 1978).
Where it proves a poor model and progress is slow, BFGS updates take over (Fletcher and Xu,
1987). That supplies the curvature of large residuals and of the rows.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg

from optax_universal._compiler import _lanes
from optax_universal._trees import _reduce, _tree
from optax_universal.methods.quasi_newton import subproblem
from optax_universal.methods.quasi_newton.model import Model, Proposal
from optax_universal.methods.quasi_newton.search import Search
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.solver import merit
from optax_universal.solver.constraints import equilibration
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Opening, State
from optax_universal.solver.subproblems import linearised

# The radius follows the ratio of actual to predicted reduction smoothly (Nielsen, 1999), and grows
# by at most the first factor. A rejected step shrinks it by the second.
GROWTH, SHRINKAGE = 3.0, 4.0
# The damping is found once the step is within this part of the radius, or in so many iterations.
RADIUS_SLACK, DAMPING_STEPS = 0.1, 10
# Progress is slow if the value keeps this part of itself, and the model is poor if it misses the
# curvature along the step by the second.
SLOW, MISFIT = 0.8, 0.25


def _convexified(hessian: jax.Array) -> jax.Array:
    """`hessian` with the signs of its clearly negative eigenvalues changed."""
    roots = _tree.nonzero(jnp.sqrt(jnp.max(abs(hessian), axis=1)))
    values, vectors = jnp.linalg.eigh(hessian / jnp.outer(roots, roots))
    negative = values < -len(values) * jnp.finfo(values.dtype).eps
    vectors *= roots[:, None]
    return hessian - 2 * (vectors * jnp.where(negative, values, 0)[None]) @ vectors.T


class KnownCurvature(NamedTuple):
    """The model.

    Attributes:
      matrix: its Hessian, without the damping.
      diagonal: the root of the diagonal of the known curvature at x.
      weights: D, the running maximum of that.
      radius: the bound on the norm of `D @ step`.
    """

    matrix: jax.Array
    diagonal: jax.Array
    weights: jax.Array
    radius: jax.Array

    @staticmethod
    def blank(setup: Setup, x: jax.Array) -> "KnownCurvature":
        ones = jnp.ones_like(x)
        return KnownCurvature(jnp.diag(ones), ones, ones, ones[0])

    @property
    def scaling(self) -> jax.Array:
        """The root of the diagonal guess of the inverse Hessian."""
        return 1 / self.weights

    def holds_back(self, step: jax.Array) -> jax.Array:
        """Whether `step` reaches the edge of the trust region."""
        return _reduce.norm(self.weights * step) >= (1 - RADIUS_SLACK) * self.radius

    def _known(self, setup: Setup, state: State, hessian: jax.Array) -> jax.Array:
        """The known curvature at x of what is minimised."""
        if setup.plan.curvature is Curvature.EXACT:
            opening = state.opening != Opening.NONE
            hessian = _lanes.rarely(opening, lambda: _convexified(hessian), self.matrix)
        if not setup.plan.rows:
            return hessian
        at = state.point.at

        def of_violation() -> jax.Array:
            weights = jnp.where(merit.excess(setup, at.rows) != 0, state.penalties, 0)
            return (at.jacobian.T * weights[None]) @ at.jacobian

        return _lanes.rarely(state.restoring, of_violation, hessian)

    def _radius(self, last: Search, seen: Trial) -> jax.Array:
        outcome, length = seen.outcome, _reduce.norm(self.weights * seen.s)
        by_slopes = last.slope + outcome.bend / 2
        rise = jnp.where(abs(outcome.rise) <= outcome.rounding, by_slopes, outcome.rise)
        predicted = last.slope + seen.s @ self.matrix @ seen.s / 2
        ratio = rise / predicted
        radius = length / jnp.maximum(1 / GROWTH, 1 - (2 * ratio - 1) ** 3)
        radius = jnp.where(ratio > 1 / 2, jnp.maximum(radius, self.radius), radius)
        return jnp.where(seen.accepted & (ratio > 0), radius, length / SHRINKAGE)

    def updated(
        self,
        setup: Setup,
        state: State,
        here: Sample,
        seen: Trial,
        pair: Pair,
        hessian: jax.Array,
    ) -> "KnownCurvature":
        """The model after a trial, at which the evaluation gave this `hessian`."""
        opening, known = state.opening != Opening.NONE, self._known(setup, state, hessian)
        pull = self.matrix @ pair.s
        bend = pair.s @ pull
        secant = (
            self.matrix + jnp.outer(pair.y, pair.y) - jnp.outer(pull / _tree.nonzero(bend), pull)
        )
        slow = seen.outcome.rise > (1 - 1 / SLOW) * abs(here.value)
        poor = pair.usable & slow & (abs(pair.s @ known @ pair.s - 1) > MISFIT) & (bend > 0)
        if not setup.plan.rows:
            # In a curved valley JᵀJ misses too, and there the trust region is the better remedy.
            poor &= ~self.holds_back(seen.s)
        matrix = jnp.where(poor & ~seen.near, secant, known)
        if setup.plan.curvature is Curvature.EXACT:
            # A convex quadratic needs no update, and one that is flat along the step has no pair.
            matrix = jnp.where(seen.outcome.bend < -seen.outcome.rounding, matrix, known)

        diagonal = jnp.sqrt(abs(jnp.diag(known)))
        first = jnp.where(diagonal > 0, diagonal, self._stand_in(setup, state, diagonal))
        weights = jnp.where(opening, first, jnp.maximum(self.weights, diagonal))
        size, least = _reduce.norm(weights * here.x), jnp.sqrt(setup.plan.eps * abs(here.value))
        # From the origin nothing says how far to go, and the first step is that of Gauss-Newton.
        first_radius = jnp.where(size > 0, jnp.maximum(size, least), jnp.inf)
        radius = jnp.where(opening, first_radius, self._radius(state.search, seen))
        if setup.plan.curvature is Curvature.EXACT:
            diagonal, weights, radius = first, first, jnp.where(state.restoring, radius, jnp.inf)
        new = _tree.select(seen.accepted, KnownCurvature(matrix, diagonal, weights, radius), self)
        return new._replace(radius=radius)

    def _stand_in(self, setup: Setup, state: State, diagonal: jax.Array) -> Any:
        """Weights for the variables that have no curvature."""
        if setup.plan.rows:
            return equilibration.dense_weights(setup, state, diagonal)
        return _tree.nonzero(setup.plan.eps**0.25 * jnp.max(diagonal))

    def _damped(self, model: Model) -> tuple[jax.Array, jax.Array]:
        """The scaled matrix with the damping that keeps to the radius, and its inverse factor.

        The damping rises by Newton's method on the reciprocal of the step's length (Hebden, 1973).
        """
        matrix = self.matrix * jnp.outer(model.units, model.units)
        eye = jnp.eye(len(matrix), dtype=matrix.dtype)
        diagonal = jnp.diag(matrix)
        least = len(matrix) * jnp.finfo(matrix.dtype).eps * jnp.where(diagonal > 0, diagonal, 1)
        matrix += eye * least[None]
        descent = -model.grads
        if not model.terms.absent and model.terms.take_units:
            descent += model.prox(descent)[1]

        def step(carry: Any) -> Any:
            _, damping, _, _, count = carry
            factor = jax.scipy.linalg.cholesky(matrix + damping * eye, lower=True)
            root = jax.scipy.linalg.solve_triangular(factor, eye, lower=True)
            move = (root @ descent) @ root
            length = _reduce.norm(move)
            more = (length / self.radius - 1) / jnp.sum((root @ (move / length)) ** 2)
            singular = ~jnp.all(jnp.isfinite(root))
            more = jnp.where(singular, SHRINKAGE * (damping + jnp.max(least)), more)
            too_long = singular | (length > (1 + RADIUS_SLACK) * self.radius)
            return damping, damping + more, root, too_long, count + 1

        zero = jnp.zeros_like(self.radius)
        start = zero, zero, eye, jnp.asarray(True), 0
        damping, _, root, _, _ = jax.lax.while_loop(
            lambda c: c[3] & (c[4] < DAMPING_STEPS), step, start
        )
        return matrix + damping * eye, root

    def minimum(self, setup: Setup, here: Sample, length: jax.Array) -> Proposal:
        """The minimum of the model with no rows. The radius stands in for the `length`."""
        model = Model.scaled(setup.terms, here.x, here.gradient, self.scaling)
        matrix, root = self._damped(model)
        if setup.terms.absent:
            return model.free_proposal(-(root @ model.grads) @ root)
        return subproblem.dense_minimum(model, matrix, root.T @ root)

    def dense(
        self, setup: Setup, state: State, gradient: jax.Array, length: jax.Array
    ) -> tuple[Model, jax.Array]:
        """The model for `linearised.minimum`, and its Hessian."""
        model = Model.scaled(setup.terms, state.point.x, gradient, self.scaling)
        lagrangian = gradient + state.multipliers @ state.point.at.jacobian
        matrix, _ = self._damped(model._replace(grads=lagrangian * self.scaling))
        diagonal = jnp.diag(matrix)
        if setup.plan.curvature is Curvature.EXACT:
            weights = equilibration.dense_weights(
                setup, state, jnp.sqrt(abs(jnp.diag(self.matrix)))
            )
            diagonal += (weights * self.scaling) ** 2
        return linearised.evened(model, matrix, jax.lax.rsqrt(diagonal))
