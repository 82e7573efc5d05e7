"""The exact Hessian, convexified, as the model of a quadratic program.

Where the curvature of the loss differs from that, because it is not convex or rounding has lost a
small eigenvalue, BFGS updates correct it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._xla import _batching
from optax_universal.methods.quasi_newton.model import Model, Proposal
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.solver.constraints import equilibration
from optax_universal.solver.hessians.gauss_newton import MISFIT
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import State
from optax_universal.solver.subproblems import linearised


class _ExactFields(NamedTuple):
    """The variables of the model.

    Attributes:
      matrix: its Hessian.
      root: an R for which `R.T @ R` is the curvature that rounding cannot explain.
      curvatures: the root of the diagonal.
      scaling: the column scaling that equilibrates the quadratic program.
    """

    matrix: jax.Array
    root: jax.Array
    curvatures: jax.Array
    scaling: jax.Array


class Exact(_ExactFields):
    """The convexified Hessian, with its BFGS corrections."""

    name, source = "the exact Hessian", Curvature.EXACT

    @staticmethod
    def blank(setup: Setup, x: jax.Array) -> "Exact":
        ones = jnp.ones_like(x)
        return Exact(jnp.diag(ones), jnp.diag(ones), ones, ones)

    @staticmethod
    def convexified(setup: Setup, state: State, hessian: jax.Array) -> "Exact":
        """The model with the absolute eigenvalues of `hessian`, raised by their rounding."""
        hessian = jnp.where(state.restoring, 0, hessian)
        diagonal = abs(jnp.diag(hessian))
        roots = jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.max(abs(hessian), axis=1)))
        divisors = _tree.nonzero(roots)
        values, vectors = jnp.linalg.eigh(hessian / jnp.outer(divisors, divisors))
        vectors, error = vectors.T * roots[None], len(values) * setup.plan.working_eps
        flipped = (vectors.T * jnp.where(values < -error, values, 0)[None]) @ vectors
        matrix = hessian - 2 * flipped + jnp.diag(error * roots**2)
        root = jnp.sqrt(jnp.maximum(abs(values) - error, 0))[:, None] * vectors
        return Exact(matrix, root, roots, equilibration.column_scaling(state, roots))

    def updated(
        self, setup: Setup, state: State, here: Sample, tried: Trial, pair: Pair, hessian: jax.Array
    ) -> "Exact":
        """The model after a trial. The `hessian` is evaluated only at an initial point."""
        product = self.matrix @ pair.s
        curvature = pair.s @ product
        change = jnp.outer(pair.y, pair.y) - jnp.outer(product / _tree.nonzero(curvature), product)
        expected = tried.s @ self.matrix @ tried.s
        poor = abs(tried.outcome.curvature - expected) > MISFIT * expected + tried.outcome.rounding
        updated = self._replace(
            matrix=self.matrix + jnp.where(poor & pair.usable & (curvature > 0), change, 0)
        )
        initial = state.is_initial
        return _batching.rarely(initial, lambda: Exact.convexified(setup, state, hessian), updated)

    def stopping(
        self, setup: Setup, state: State, proposal: Proposal, idle: jax.Array
    ) -> tuple[State, jax.Array, jax.Array]:
        """The state, whether it is idle, and whether to check the Newton decrement.

        The subproblem of a quadratic program is solved inexactly, and one more step refines it.
        """
        return state, idle, idle & (state.idle > 0)

    def dense(
        self, setup: Setup, state: State, gradient: jax.Array, length: jax.Array
    ) -> tuple[Model, jax.Array]:
        """The model for `linearised.minimum`, and its Hessian."""
        weights = equilibration.surrogate_curvatures(setup, state, self.scaling)
        scaling = 1 / jnp.hypot(weights, jnp.sqrt(abs(jnp.diag(self.matrix))))
        model = Model.scaled(setup.terms, state.point.x, gradient, scaling)
        return linearised.rescaled(
            model, self.matrix * scaling[:, None] * scaling[None], 1 + 0 * scaling
        )
