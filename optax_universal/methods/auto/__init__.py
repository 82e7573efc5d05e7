"""The default minimiser: averaged, preconditioned proximal gradient steps of an adaptive size.

docs/auto.md states the rule in full, with the names used here. Each piece has a module, and
`python -m benchmarks.ablation` and `python -m benchmarks.limit` show what its constants are worth.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import optax

from optax_universal._proximal import _composite
from optax_universal._trees import _checks, _reduce, _tree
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
from optax_universal.methods.auto.dense_geometry import Dense, admits_dense
from optax_universal.methods.auto.iterates import AutoIterates, upgrade
from optax_universal.methods.auto.variables import AutoVariables
from optax_universal.methods.auto.whitening import Whitening
from optax_universal.methods.auto_geometry import Euclidean, geometry_of
from optax_universal.methods.base import Clock, Method
from optax_universal.methods.transformation import transformation
from optax_universal.penalties import Penalty

__all__ = ["Auto", "AutoIterates", "auto"]


class Auto(Method):
    """Prox steps of size `radius / root`: accelerated and restarted, or under noise averaged."""

    name = "auto"
    backtracks = True
    takes_penalty = True
    takes_any_geometry = True
    static_fields = ("whitens",)
    update_order = ("memory", "leader")

    # Whether the dense preconditioner is put to use if there is noise.
    whitens = True

    def geometry(self, it: AutoVariables | None = None) -> Euclidean:
        """The norm and the prox step, with the dense preconditioner of `it` if that has one."""
        geometry = geometry_of(self.domain, self.penalty)
        return Dense(geometry, it) if self.whitens and it and it.whitening.is_dense else geometry

    def for_deterministic_oracle(self, resumed: Any = None) -> Self:
        noisy = getattr(resumed, "noisy", False)
        return self._replace(whitens=not _checks.is_concrete(noisy) or bool(noisy))

    def upgraded(self, iterates: AutoVariables | AutoIterates) -> AutoVariables:
        if isinstance(iterates, AutoIterates):
            return upgrade(iterates, admits_dense(self.geometry(), iterates.average))
        return iterates

    def init(self, start: Tree) -> AutoVariables:
        geometry, zero, size = self.geometry(), _tree.scalar(0, start), 1 + _reduce.norm(start)
        # The penalty sets the scale if the first gradients are zero.
        scale = zero if self.penalty is None else jnp.abs(self.penalty.value(start)) / size
        scale = _tree.scalar(jnp.where(jnp.isfinite(scale), scale, 0), start)
        return AutoVariables(
            average=start,
            leader=start,
            previous=_tree.zeros(start),
            memory=start,
            frame=geometry.init_state(start),
            whitening=Whitening.identity(start, admits_dense(geometry, start)),
            radius=step_size.INITIAL_RADIUS * size,
            root=scale,
            mapping_norm=zero,
            reference=zero,
            noise_level=zero,
            ceiling=scale,
            age=zero,
            rejections=jnp.int32(0),
            probe=jnp.int32(noise_probe.FIRST_PROBE),
            noisy=jnp.asarray(False),
        )

    def step(self, grads: Tree, iterates: AutoVariables, clock: Clock) -> AutoVariables:
        it, peak = iterates, _reduce.max_abs(grads)
        held, repeat = noise_probe.held_and_repeat(it, clock.count)
        finite = peak < jnp.inf
        # A mirror step cannot overshoot far, and its gradients may rightly span many decades.
        spike = spike_guard.is_spike(it, peak, clock.count) & ~repeat & self.domain.euclidean
        rejected = spike | ~finite
        moves = ~(held | rejected)

        def finite_grads() -> Tree:
            """The gradient, unless its NaN would reach the derivative of the run."""
            return _tree.select(finite, grads, iterates.previous)

        peak = jnp.where(rejected, it.ceiling, peak)
        norms = measures.measure_gradient(self.geometry(it), it, finite_grads(), peak)
        fresh, expected = ~(repeat | rejected), step_size.expected_term(it, norms)
        it = it._replace(noise_level=step_size.noise_level(it, norms, fresh))
        it = preconditioner.update(self.geometry(it), it, finite_grads, norms, clock.t, fresh)
        failed = spike_guard.has_failed(it, finite, clock.count)

        def averaged() -> AutoVariables:
            weight = jnp.where(failed, jnp.nan, jnp.where(moves, it.averaging_weight(), 0))
            average = _tree.average(it.average, it.leader, weight, clock.count)
            return it._replace(average=average, previous=finite_grads())

        it = _tree.when(~rejected | failed, averaged, it)
        it, leader = self._move_if(moves, it, norms, expected, repeat, clock.t)
        it = _tree.select(held & ~rejected, noise_probe.holding(it, norms), it)
        it = _tree.select(
            rejected, spike_guard.rejecting(it, finite), spike_guard.accepting(it, peak, clock.t)
        )

        # A restart takes the leader to the answer, and a rejection most of the way from the query.
        backtracked = spike_guard.backtracking_factor(iterates) * iterates.interpolation()
        kept = jnp.where(rejected, backtracked, jnp.where(it.age > 0, 1, 0))
        leader = _tree.mix(it.average, _tree.select(moves, leader, it.leader), kept)
        it = _tree.when(~iterates.noisy & (kept < 1), lambda: it._replace(memory=it.average), it)
        limits = jnp.finfo(clock.t.dtype)
        return it._replace(
            leader=leader,
            frame=self.geometry().reset_if(it.frame, leader, kept < 1),
            radius=jnp.maximum(it.radius, limits.tiny / limits.eps),
            probe=noise_probe.next_probe(iterates, clock.count, rejected),
        )

    def _move_if(
        self,
        moves: jax.Array,
        before: AutoVariables,
        norms: measures.Norms,
        expected: jax.Array,
        repeat: jax.Array,
        t: jax.Array,
    ) -> tuple[AutoVariables, Tree]:
        """The variables after a prox step along `previous` if it `moves`, and that step's end."""
        geometry = self.geometry(before)
        radius, long_run = step_size.noisy_radius(before, norms, t, isinstance(geometry, Dense))
        it = before._replace(
            radius=before.by_noise(step_size.deterministic_radius(before, norms), radius),
            root=step_size.accumulate(before, norms, expected, norms.gradient > 0),
        )
        step = step_size.step(it)
        memory = jnp.where(self.domain.euclidean, step_size.dual_averaging_memory(it), 0)

        def direction() -> Tree:
            return _tree.mix(before.memory, before.previous, 1 / (1 + memory))

        leader, frame, cancelled = geometry.descend(
            it.frame, it.extrapolated, direction, (1 + memory) * step
        )
        length, uphill_cosine = measures.measure_step(geometry, it, norms, leader)
        it = it._replace(frame=frame, mapping_norm=length / _tree.nonzero(step))
        it = _tree.when(moves & it.noisy, lambda: it._replace(memory=cancelled()), it)
        before = before._replace(memory=it.memory)

        # Under noise S leaves out what the prox cancels, which does not move the leader. It also
        # leaves out what the prox adds, since its rounding errors would grow as the step shrinks.
        term = jnp.minimum(it.mapping_norm, norms.gradient)
        root = step_size.accumulate(before, norms, term, norms.gradient > 0)
        noisy = it._replace(
            root=jnp.where(step_size.has_moved(it), root, it.root), reference=long_run
        )
        noisy = noisy._replace(age=restart.soft_restart(before, noisy, t))
        deterministic = _tree.select(
            repeat & noise_probe.finds_noise(before, norms),
            it._replace(noisy=jnp.asarray(True), age=jnp.zeros_like(t)),
            restart.restart_if_due(it, uphill_cosine, t, self.domain.euclidean),
        )
        return _tree.select(moves, _tree.select(it.noisy, noisy, deterministic), before), leader

    def query(self, iterates: AutoVariables, clock: Clock) -> Tree:
        return _composite.inside(self.domain, iterates.query())

    def model_share(self, clock: Clock) -> jax.Array:
        # Cubic weights forget the early epochs, and lose no bound at a restart.
        return 4 / (clock.t + 3)


def auto(
    domain: Domain | None = None, *, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """A minimiser with nothing to tune, and the default of `minimize`.

    It needs gradients only, and is not told whether the loss is smooth or noisy. It learns
    a step size and a preconditioner, and asks for a few gradients twice to find out whether
    they are noisy. With deterministic gradients it is an accelerated method with restarts.
    With noisy ones it is an averaged stochastic method, whose preconditioner is dense for up to
    128 variables. The run does not depend on the scale of the objective. Its speed is measured
    and not proven: see docs/auto.md.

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
