"""The default minimiser: accelerated proximal gradient with adaptive step size and restarts.

docs/auto.md states the rule in full, with the names used here. Each piece has a module, and
`python -m benchmarks.ablation` shows what each of its constants is worth.
"""

import jax
import jax.numpy as jnp
import optax

from optax_universal._proximal import _composite
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.auto import (
    measures,
    noise_probe,
    preconditioner,
    restart,
    spike_guard,
    step_size,
)
from optax_universal.methods.auto.iterates import AutoIterates
from optax_universal.methods.auto_geometry import Euclidean, divide, geometry_of
from optax_universal.methods.base import Clock, Method
from optax_universal.methods.transformation import transformation
from optax_universal.penalties import Penalty

__all__ = ["Auto", "AutoIterates", "auto"]

# The age stops here, short of the end of an int32.
_MAX_AGE = 2**30


class Auto(Method):
    """Averaged prox steps of size `radius / root`, restarted unless the gradients are noisy."""

    name = "auto"
    backtracks = True
    takes_penalty = True
    takes_any_geometry = True

    @property
    def geometry(self) -> Euclidean:
        return geometry_of(self.domain, self.penalty)

    def init(self, start: Tree) -> AutoIterates:
        zero, size = _tree.scalar(0, start), 1 + _reduce.norm(start)
        # The penalty sets the scale if the first gradients are zero.
        scale = zero if self.penalty is None else jnp.abs(self.penalty.value(start)) / size
        scale = _tree.scalar(jnp.where(jnp.isfinite(scale), scale, 0), start)
        return AutoIterates(
            average=start,
            leader=start,
            previous=_tree.zeros(start),
            travel=_tree.zeros(start),
            frame=self.geometry.init_state(start),
            radius=step_size.INITIAL_RADIUS * size,
            root=scale,
            slope=zero,
            record=zero,
            ceiling=scale,
            age=jnp.int32(0),
            probe=jnp.int32(noise_probe.FIRST_PROBE),
            noisy=jnp.asarray(False),
        )

    def step(self, grads: Tree, iterates: AutoIterates, clock: Clock) -> AutoIterates:
        it, geometry, euclidean = iterates, self.geometry, self.domain.euclidean
        peak = _reduce.max_abs(grads)
        held, repeat = noise_probe.held_and_repeat(it, clock.count)
        # A mirror step cannot overshoot far, and its gradients may rightly span many decades.
        spike = spike_guard.is_spike(it, peak, clock.count) & ~repeat & euclidean
        finite = peak < jnp.inf
        rejected = spike | ~finite

        def finite_grads() -> Tree:
            """The gradient, unless its NaN would reach the derivative of the run."""
            return _tree.select(finite, grads, iterates.previous)

        norms = measures.gradient_norms(geometry, it, finite_grads(), peak)
        memory = jnp.where(euclidean, step_size.dual_averaging_memory(it), 0)
        probed = noise_probe.detect_noise(it, repeat, norms.difference)
        it = _tree.select(rejected, noise_probe.reschedule(it, clock.count), probed)
        it = preconditioner.update(geometry, it, finite_grads, norms, clock.t, ~(repeat | rejected))

        def accepted() -> AutoIterates:
            return it._replace(
                previous=_tree.mix(it.previous, finite_grads(), 1 / (1 + memory)),
                root=step_size.accumulate(it, norms, memory, forgets=(peak > 0) & ~held),
                ceiling=jnp.maximum(it.ceiling, peak),
                record=jnp.maximum(it.record, 0),
            )

        def backtracked() -> AutoIterates:
            point = spike_guard.backtrack(it, geometry.scaling(it.frame), finite, clock.count)
            return it._replace(average=self.reproject_if(rejected, point))

        it = _tree.when(~rejected, accepted, it)
        it, leader = self._move_if(~(held | rejected), it, memory, clock)
        it = _tree.when(rejected, backtracked, it)
        it = _tree.when(rejected, lambda: spike_guard.shrink(it, finite), it)

        # After backtracking or a restart the leader starts from the answer.
        resets = rejected | (~held & (it.age == 0))
        it = _tree.when(
            rejected | ~held,
            lambda: it._replace(leader=_tree.select(resets, it.average, leader)),
            it,
        )
        limits = jnp.finfo(clock.t.dtype)
        return it._replace(
            frame=geometry.reset_if(it.frame, it.leader, resets),
            radius=jnp.maximum(it.radius, limits.tiny / limits.eps),
        )

    def _move_if(
        self, moves: jax.Array, it: AutoIterates, memory: jax.Array, clock: Clock
    ) -> tuple[AutoIterates, Tree]:
        """The iterates after the prox step along `previous` if it `moves`, and that step's end."""
        geometry, weight = self.geometry, it.averaging_weight()
        it = it._replace(radius=jnp.where(moves, step_size.warm_up_radius(it, clock.t), it.radius))
        step = step_size.step(it)
        descent = it.frame, it.leader, it.previous, (1 + memory) * step
        leader, geometry_state = geometry.descend(*descent)

        def adapted() -> tuple[measures.StepMeasures, AutoIterates]:
            direction = divide(_tree.sub(leader, it.average), geometry.scaling(it.frame))
            displacement = step_size.displacement(it, weight, direction)
            measured = measures.measure_step(geometry, it, leader, displacement)
            mapping_norm = measured.step_length / _tree.nonzero(step)
            alignment = step_size.mean_alignment(it, measured) if self.domain.euclidean else 1
            return measured, it._replace(
                travel=displacement,
                frame=geometry_state,
                radius=step_size.distance_estimate(it, measured, clock.t),
                slope=it.by_noise(mapping_norm, alignment),
                record=jnp.where(it.record == 0, mapping_norm, it.record),
                age=jnp.minimum(it.age + 1, _MAX_AGE),
            )

        def cancelled() -> AutoIterates:
            return it._replace(previous=geometry.cancelled(*descent, leader))

        def averaged() -> AutoIterates:
            moved = it._replace(average=_tree.average(it.average, leader, weight, clock.count))
            return restart.restart_if_due(
                moved, measured, step * weight, clock.t, self.domain.euclidean
            )

        zeros = [jnp.zeros_like(step)] * len(measures.StepMeasures._fields)
        measured, it = _tree.when(moves, adapted, (measures.StepMeasures(*zeros), it))
        it = _tree.when(moves & it.noisy, cancelled, it)
        return _tree.when(moves, averaged, it), leader

    def query(self, iterates: AutoIterates, clock: Clock) -> Tree:
        return _composite.inside(self.domain, iterates.query())

    def model_share(self, clock: Clock) -> jax.Array:
        # Cubic weights forget the early epochs, and lose no bound at a restart.
        return 4 / (clock.t + 3)


def auto(
    domain: Domain | None = None, *, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """A minimiser with nothing to tune, and the default of `minimize`.

    It needs gradients only, and is not told whether the loss is smooth or noisy. It learns
    a step size and a diagonal preconditioner, and asks for a few gradients twice to find
    out whether they are noisy. With deterministic gradients it is an accelerated method with
    restarts; with noisy ones, an averaged stochastic method. The run does not depend on the
    scale of the objective. Its speed is measured and not proven: see docs/auto.md.

    Args:
      domain: any feasible set, bounded or not. `None` is no constraint.
      penalty: a term that is added to the loss and handled by its prox.

    Returns:
      A transformation whose `update` needs `params`. Read the answer with `eval_params`.

    Examples:
      >>> b = jnp.array([3.0, 0.5])
      >>> lasso = ou.auto(penalty=ou.penalties.L1(1.0))
      >>> sol = ou.minimize(lambda x: jnp.sum((x - b) ** 2) / 2, jnp.ones(2), lasso, steps=100)
      >>> print(sol.params.round(4))
      [2. 0.]
    """
    return transformation(Auto(domain, penalty))
