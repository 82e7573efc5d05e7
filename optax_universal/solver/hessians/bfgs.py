"""The BFGS and L-BFGS Hessian models, from gradients alone, with `quasi_newton`'s matrices."""

from typing import ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.quasi_newton import curvature, subproblem, trial, units
from optax_universal.methods.quasi_newton.curvature import Full, Limited, Memory
from optax_universal.methods.quasi_newton.model import Model, Proposal
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.methods.quasi_newton.units import Units
from optax_universal.solver.specification import Curvature, Setup
from optax_universal.solver.state import Initialisation, State
from optax_universal.solver.subproblems import linearised
from optax_universal.solver.tolerances import Levels


class _BfgsFields(NamedTuple):
    preconditioner: Units
    memory: Memory
    pairs: jax.Array


class Bfgs(_BfgsFields):
    """The diagonal preconditioner, the full matrices, and the number of pairs since a restart."""

    name, source = "BFGS", Curvature.BFGS
    matrices: ClassVar[type[Full] | type[Limited]] = Full

    @staticmethod
    def _empty_memory(setup: Setup, x: jax.Array) -> Memory:
        return Full.empty(x)

    @classmethod
    def blank(cls, setup: Setup, x: jax.Array) -> Self:
        identity = units.from_lengths(jnp.ones_like(x), units.SHRUNK)
        return cls(identity, cls._empty_memory(setup, x), jnp.int32(0))

    @property
    def scaling(self) -> jax.Array:
        """The square root of the diagonal preconditioner."""
        return self.preconditioner.lengths

    def _initial_preconditioner(
        self, setup: Setup, state: State, here: Sample, is_diagonal: bool
    ) -> Units:
        """An isotropic one, or after a restart one in which no variable predicts more than F.

        A variable that failed the KKT stationarity test then takes a step that will show.
        """
        cold = units.isotropic(here.x, here.gradient, state.point.penalty)
        cold = cold._replace(lengths=setup.strategy.first_scaling(state, here, cold.lengths))
        root = jnp.sqrt(Levels.at(setup, state.scales, here.x, here.value).size)
        partials = jnp.minimum(root * state.scales.curvatures, state.scales.partials)
        partials = jnp.maximum(partials, abs(state.residual))
        partials = jnp.where((partials > 0) & is_diagonal, partials, jnp.max(partials))
        rescales = (state.initialisation == Initialisation.RESCALED) & (root > 0)
        rescaled = units.from_lengths(root / partials, units.UNSHRUNK)
        return _tree.select(rescales & (jnp.max(partials) > 0), rescaled, cold)

    def updated(self, setup: Setup, state: State, here: Sample, tried: Trial, pair: Pair) -> Self:
        """The model after a trial. A rejected one rescales only if it gives the first pair."""
        full, resets = self.matrices is Full, state.initialisation > Initialisation.WARM
        old, is_diagonal = self.preconditioner, setup.terms.allows_scaling or full
        new = units.with_diagonal(old, pair.s, pair.y, self.pairs + 1) if is_diagonal else old
        new = units.with_barzilai_borwein(new, pair.s, pair.y, trial.relative_misfit(tried), full)
        new = _tree.select(pair.usable & (tried.accepted | (self.pairs == 0)), new, old)
        new = _tree.select(
            resets, self._initial_preconditioner(setup, state, here, is_diagonal), new
        )
        matrices = self.matrices(self.memory, self.scaling).rescaled(new.lengths)
        matrices = matrices.updated(pair.s, pair.y, self.pairs, pair.usable).cleared(resets)
        pairs = jnp.where(resets, 0, self.pairs + pair.usable.astype(jnp.int32))
        return self._replace(preconditioner=new, memory=matrices.memory, pairs=pairs)

    def minimum(self, setup: Setup, state: State, here: Sample, length: jax.Array) -> Proposal:
        """The minimum of the model with no constraints, with its Hessian divided by `length`."""
        matrices = self.matrices(self.memory, self.scaling)
        return subproblem.minimum(setup.terms, here.x, here.gradient, matrices, length)

    def dense(
        self, setup: Setup, state: State, gradient: jax.Array, length: jax.Array
    ) -> tuple[Model, jax.Array]:
        """The model for `linearised.minimum`, and its Hessian."""
        hessian, _ = Full(self.memory, self.scaling).matrices()
        model = Model.scaled(setup.terms, state.point.x, gradient, self.scaling * jnp.sqrt(length))
        return linearised.rescaled(model, hessian, jax.lax.rsqrt(jnp.diag(hessian)))


class LimitedBfgs(Bfgs):
    """The same from the latest curvature pairs. SQP never gets it, so it needs no `dense` model."""

    name, matrices = "L-BFGS", Limited

    @staticmethod
    def _empty_memory(setup: Setup, x: jax.Array) -> Memory:
        return Limited.empty(x, curvature.default_memory(x.size, not setup.terms.absent))
