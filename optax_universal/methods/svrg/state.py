"""The state of a variance-reduced run."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.state import MethodState
from optax_universal.methods.svrg.rollback import Rollback
from optax_universal.methods.svrg.snapshot import Snapshot

# The weight of each corrected step in the estimate of the smoothness.
SMOOTHNESS_RATE = 0.05


class VarianceReducedState(NamedTuple):
    """The state of `variance_reduced`. Its layout is a saved format: see docs/checkpoints.md.

    Attributes:
      count: the batch gradients used, with those of the full gradients and the corrections.
      inner_state: the state of the optimizer inside.
      snapshot: the point at which the corrections are taken.
      smoothness: an estimate of the batches' Lipschitz constant, for `active_set.snapped`.
      rollback: the safeguard of `auto`, or `None` for another optimizer.
      answer: the run's answer, for `eval_params`, or `None` if it is that of `inner_state`.
    """

    count: jax.Array  # type: ignore[assignment]
    inner_state: Any
    snapshot: Snapshot
    smoothness: jax.Array
    rollback: Rollback | None
    answer: MethodState | None

    @staticmethod
    def initial(inner_state: Any, query: Tree, safeguarded: bool) -> "VarianceReducedState":
        """The state before the first step."""
        rollback = Rollback.initial(query, inner_state) if safeguarded else None
        zero, snapshot = _tree.scalar(0, query), Snapshot.none(query)
        return VarianceReducedState(jnp.int32(0), inner_state, snapshot, zero, rollback, None)

    @property
    def corrects(self) -> jax.Array:
        """Whether steps get the correction now."""
        has_snapshot = jnp.isfinite(self.snapshot.value)
        return has_snapshot if self.rollback is None else self.rollback.plain_epochs == 0

    def with_snapshot(
        self, new: Snapshot, objective: jax.Array, query: Tree
    ) -> tuple["VarianceReducedState", Tree, jax.Array]:
        """The state and the query after a full gradient, and whether they were rolled back."""
        state, failed = self, jnp.asarray(False)
        if self.rollback is not None:
            objective = jnp.where(new.is_finite, objective, jnp.nan)
            rollback, failed = self.rollback.after_epoch(query, self.inner_state, objective)
            current = query, self.inner_state
            query, inner_state = _tree.select(failed, rollback.restored(self.inner_state), current)
            state = self._replace(inner_state=inner_state, rollback=rollback)
        snapshot = _tree.select(new.is_finite & ~failed, new, self.snapshot)
        return state._replace(snapshot=snapshot), query, failed

    def observing(self, point: Tree, corrected: Tree) -> "VarianceReducedState":
        """The state after a `corrected` gradient at `point`, which gives a secant."""
        like = self.snapshot.gradient
        move = _tree.sub(*(_tree.cast_like(x, like) for x in (point, self.snapshot.point)))
        difference = _tree.sub(_tree.cast_like(corrected, like), like)
        ratio = _reduce.norm(difference) / _reduce.norm(move)
        rate = jnp.where(self.smoothness > 0, SMOOTHNESS_RATE, _tree.scalar(1, like))
        mean = _tree.moving_rms(self.smoothness, ratio, rate)
        usable = jnp.isfinite(mean) & self.corrects
        return self._replace(smoothness=jnp.where(usable, mean, self.smoothness))
