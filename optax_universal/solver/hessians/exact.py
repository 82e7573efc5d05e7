"""The Hessian model of a quadratic program: the Hessian itself, made convex.

Where the loss bends otherwise than that, because it is not convex or rounding has lost a small
eigenvalue, BFGS updates correct it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._xla import _batching
from optax_universal.methods.quasi_newton.model import Model
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.solver.constraints import equilibration
from optax_universal.solver.hessians.gauss_newton import MISFIT
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Opening, State
from optax_universal.solver.subproblems import linearised


class Exact(NamedTuple):
    """The model.

    Attributes:
      matrix: its Hessian.
      root: an R for which `R.T @ R` is the curvature that rounding cannot explain.
      curvatures: the root of the diagonal.
      units: those that equilibrate the program.
    """

    matrix: jax.Array
    root: jax.Array
    curvatures: jax.Array
    units: jax.Array

    @staticmethod
    def blank(setup: Setup, x: jax.Array) -> "Exact":
        ones = jnp.ones_like(x)
        return Exact(jnp.diag(ones), jnp.diag(ones), ones, ones)

    @staticmethod
    def of(setup: Setup, state: State, hessian: jax.Array) -> "Exact":
        """The model with the sizes of the eigenvalues of `hessian`, raised by their rounding."""
        hessian = jnp.where(state.restoring, 0, hessian)
        diagonal = abs(jnp.diag(hessian))
        roots = jnp.sqrt(jnp.where(diagonal > 0, diagonal, jnp.max(abs(hessian), axis=1)))
        divisors = _tree.nonzero(roots)
        values, vectors = jnp.linalg.eigh(hessian / jnp.outer(divisors, divisors))
        vectors, error = vectors.T * roots[None], len(values) * setup.plan.working_eps
        flipped = (vectors.T * jnp.where(values < -error, values, 0)[None]) @ vectors
        matrix = hessian - 2 * flipped + jnp.diag(error * roots**2)
        root = jnp.sqrt(jnp.maximum(abs(values) - error, 0))[:, None] * vectors
        return Exact(matrix, root, roots, equilibration.units(state, roots))

    @property
    def scaling(self) -> jax.Array:
        """The root of the diagonal guess of the inverse Hessian, up to a factor."""
        return self.units

    def updated(
        self, setup: Setup, state: State, here: Sample, seen: Trial, pair: Pair, hessian: jax.Array
    ) -> "Exact":
        """The model after a trial. An opening has measured the `hessian`."""
        pull = self.matrix @ pair.s
        bend = pair.s @ pull
        change = jnp.outer(pair.y, pair.y) - jnp.outer(pull / _tree.nonzero(bend), pull)
        expected = seen.s @ self.matrix @ seen.s
        poor = abs(seen.outcome.bend - expected) > MISFIT * expected + seen.outcome.rounding
        updated = self._replace(
            matrix=self.matrix + jnp.where(poor & pair.usable & (bend > 0), change, 0)
        )
        opening = state.opening != Opening.NONE
        return _batching.rarely(opening, lambda: Exact.of(setup, state, hessian), updated)

    def dense(
        self, setup: Setup, state: State, gradient: jax.Array, length: jax.Array
    ) -> tuple[Model, jax.Array]:
        """The model for `linearised.minimum`, and its Hessian."""
        weights = equilibration.weights(setup, state, self.units)
        units = 1 / jnp.hypot(weights, jnp.sqrt(abs(jnp.diag(self.matrix))))
        model = Model.scaled(setup.terms, state.point.x, gradient, units)
        return linearised.evened(model, self.matrix * units[:, None] * units[None], 1 + 0 * units)
