"""The Hessian model that knows only gradients: the BFGS matrices of `quasi_newton`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal.methods.quasi_newton import curvature, subproblem, trial, units
from optax_universal.methods.quasi_newton.curvature import Full, Limited, Memory
from optax_universal.methods.quasi_newton.model import Model, Proposal
from optax_universal.methods.quasi_newton.trial import Pair, Sample, Trial
from optax_universal.methods.quasi_newton.units import Units
from optax_universal.solver.constraints import equilibration
from optax_universal.solver.specification import Setup
from optax_universal.solver.state import Opening, State
from optax_universal.solver.subproblems import linearised
from optax_universal.solver.tolerances import Levels


class Bfgs(NamedTuple):
    """The diagonal scaling, the matrices, and the number of pairs since the last restart."""

    units: Units
    memory: Memory
    pairs: jax.Array

    @staticmethod
    def blank(setup: Setup, x: jax.Array) -> "Bfgs":
        rows = curvature.default_rows(x.size, not setup.terms.absent)
        memory = Full.empty(x) if setup.plan.is_small else Limited.empty(x, rows)
        return Bfgs(units.unlearnt(jnp.ones_like(x), units.DOUBTING), memory, jnp.int32(0))

    @property
    def scaling(self) -> jax.Array:
        """The root of the diagonal guess of the inverse Hessian."""
        return self.units.lengths

    def _matrices(self, setup: Setup) -> curvature.Curvature:
        return (Full if setup.plan.is_small else Limited)(self.memory, self.scaling)

    def _first_units(self, setup: Setup, state: State, here: Sample, uneven: bool) -> Units:
        """Equal units, or after a restart those in which no variable predicts more than F.

        A variable that failed the test of stationarity then takes a step that will show.
        """
        plain = units.plain(here.x, here.gradient, state.point.penalty)
        if setup.plan.dense:
            guess = 1 / equilibration.for_restoration(setup, state)
            plain = plain._replace(lengths=jnp.where(state.restoring, guess, plain.lengths))
        elif setup.plan.rows:
            # A step that would end the violation if it were linear is long enough (Polyak, 1969).
            enough = jnp.sqrt(2 * abs(here.value)) / _reduce.norm(here.gradient)
            lengths = jnp.fmin(plain.lengths, jnp.where(state.restoring, enough, jnp.inf))
            plain = plain._replace(lengths=lengths)
        root = jnp.sqrt(Levels.at(setup, state.scales, here.x, here.value).size)
        slopes = jnp.minimum(root * state.scales.curvatures, state.scales.slopes)
        slopes = jnp.maximum(slopes, abs(state.residual))
        slopes = jnp.where((slopes > 0) & uneven, slopes, jnp.max(slopes))
        rescaled = units.unlearnt(root / slopes, units.TRUSTING)
        usable = (state.opening == Opening.RESCALED) & (root > 0) & (jnp.max(slopes) > 0)
        return _tree.select(usable, rescaled, plain)

    def updated(self, setup: Setup, state: State, here: Sample, seen: Trial, pair: Pair) -> "Bfgs":
        """The model after a trial. A failed one changes the scaling only if that is a guess."""
        full, resets = setup.plan.is_small, state.opening > Opening.WARM
        uneven = setup.terms.take_units or full
        new = units.shaped(self.units, pair.s, pair.y, self.pairs + 1) if uneven else self.units
        new = units.scaled(new, pair.s, pair.y, trial.unevenness(seen), full)
        new = _tree.select(pair.usable & (seen.accepted | (self.pairs == 0)), new, self.units)
        new = _tree.select(resets, self._first_units(setup, state, here, uneven), new)
        matrices = self._matrices(setup).rescaled(new.lengths)
        matrices = matrices.updated(pair.s, pair.y, self.pairs, pair.usable).cleared(resets)
        pairs = jnp.where(resets, 0, self.pairs + pair.usable.astype(jnp.int32))
        return Bfgs(new, matrices.memory, pairs)

    def minimum(self, setup: Setup, state: State, here: Sample, length: jax.Array) -> Proposal:
        """The minimum of the model with no rows, with its Hessian divided by `length`."""
        matrices = self._matrices(setup)
        return subproblem.minimum(setup.terms, here.x, here.gradient, matrices, length)

    def dense(
        self, setup: Setup, state: State, gradient: jax.Array, length: jax.Array
    ) -> tuple[Model, jax.Array]:
        """The model for `linearised.minimum`, and its Hessian."""
        hessian, _ = Full(self.memory, self.scaling).matrices()
        model = Model.scaled(setup.terms, state.point.x, gradient, self.scaling * jnp.sqrt(length))
        return linearised.evened(model, hessian, jax.lax.rsqrt(jnp.diag(hessian)))
