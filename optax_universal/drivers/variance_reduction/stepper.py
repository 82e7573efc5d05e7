"""The adapter that gives an optimizer corrected gradients."""

import warnings
from typing import Any

import jax

from optax_universal._problem.finite_sum import FiniteSum
from optax_universal._problem.function import Loss
from optax_universal._problem.problem import Problem
from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.stepper import OracleSample, OwnStepper, Stepper
from optax_universal.methods.auto import Auto
from optax_universal.methods.svrg import active_set, preconditioned
from optax_universal.methods.svrg.epochs import Epochs
from optax_universal.methods.svrg.snapshot import Correction
from optax_universal.methods.svrg.state import VarianceReducedState


def batch_correction(
    problem: Problem, state: VarianceReducedState, key: jax.Array | None
) -> Correction:
    """The control variate for the batch of `key`, which is zero in a plain step."""

    def correction() -> Correction:
        return Correction.for_batch(state.snapshot, *problem.oracle(state.snapshot.point, key))

    return _tree.select_rarely(state.corrects, correction, Correction.zero(state.snapshot.point))


class VarianceReducedStepper(Stepper):
    """`inner` on the corrected gradients of a finite sum. The loop takes the snapshots.

    Attributes:
      is_auto: whether `inner` is `auto` by itself, which minimises just the run's objective.
      is_preconditioned: whether preconditioned SVRG then takes its place.
    """

    static_fields = ("is_auto", "is_preconditioned", "epochs")

    # Set by the loop.
    problem: Problem

    def __init__(self, inner: Stepper, function: Loss, params: Tree) -> None:
        method = inner.method if isinstance(inner, OwnStepper) else None
        self.inner, self.is_auto = inner, isinstance(method, Auto)
        self.is_preconditioned = isinstance(method, Auto) and preconditioned.applies(
            method.domain, params
        )
        self.table = FiniteSum(function, params, single_rows=self.is_preconditioned)
        sizes = self.table.rows, self.table.batch_size
        self.epochs = (
            Epochs.preconditioned(*sizes, _flat.length(params))
            if self.is_preconditioned
            else Epochs.around_optimizer(*sizes)
        )

    def warn_if_idle(self, steps: int) -> None:
        """Warns if a new run of so many `steps` would return its start."""
        if self.is_preconditioned and 0 < steps < self.epochs.full + 2:
            warnings.warn(
                f"`steps` is {steps}, and the first full gradient alone costs {self.epochs.full}, "
                f"so the run ends at its start. Allow 15 passes: steps={15 * self.epochs.full}.",
                stacklevel=4,
            )

    def traced(self, loss: Loss | None, sample: OracleSample) -> "VarianceReducedStepper":
        sample = sample._replace(correction=jax.eval_shape(Correction.zero, sample.point))
        return self._replace(inner=self.inner.traced(loss, sample))

    def sized(self, params: Tree) -> "VarianceReducedStepper":
        return self._replace(inner=self.inner.sized(params))

    def start(self, params: Tree) -> tuple[Tree, Any]:
        query, inner_state = self.inner.start(params)
        return query, VarianceReducedState.initial(inner_state, query, self.is_auto)

    def step(self, sample: OracleSample, state: Any, phase: int | None) -> tuple[Tree, Any]:
        correction = batch_correction(self.problem, state, sample.key)
        grads = correction.on_gradient(sample.grads)
        value = correction.on_value(sample.value, sample.point)
        corrected = OracleSample(sample.point, value, grads, sample.key, correction)
        query, inner_state = self.inner.step(corrected, state.inner_state, phase)
        count = state.count + self.epochs.step_cost(state.count)
        if active_set.has_faces(self.problem.domain, self.problem.penalty):
            state = state.observing(sample.point, grads)
        return query, state._replace(count=count, inner_state=inner_state)
