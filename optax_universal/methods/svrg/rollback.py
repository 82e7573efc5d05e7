"""A safeguard for `auto` on corrected gradients: undo an epoch that did worse than plain steps.

The full gradient pushes at every step along a direction that only a rare row curves. `auto` takes
that for a drift and lengthens its steps, and then limits the one step that should bring it back.
Plain steps have no such bias. So the run returns to its last plain state and goes on without the
correction, for twice as long after each failure.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.state import MethodState
from optax_universal.methods.svrg.snapshot import is_no_worse


class Rollback(NamedTuple):
    """The last state that plain steps reached. The names are a saved format.

    Attributes:
      saved: the query, the count and the iterates.
      value: the objective at its answer.
      plain_epochs: the number of epochs, with this one, that are to have no correction.
      backoff: that number after the next failure.
    """

    saved: tuple[Tree, jax.Array, Any]
    value: jax.Array
    plain_epochs: jax.Array
    backoff: jax.Array

    @staticmethod
    def initial(query: Tree, state: MethodState) -> "Rollback":
        """The safeguard during the plain first pass."""
        saved = jax.tree.map(jnp.copy, (query, state.count, state.iterates))
        return Rollback(saved, _tree.scalar(jnp.inf, query), jnp.int32(1), jnp.int32(1))

    def after_epoch(
        self, query: Tree, state: MethodState, value: jax.Array
    ) -> tuple["Rollback", jax.Array]:
        """The safeguard after an epoch whose answer has this objective, and whether it failed."""
        was_plain, current = self.plain_epochs > 0, (query, state.count, state.iterates)
        failed = ~was_plain & ~is_no_worse(value, self.value)
        after_plain = Rollback(current, value, self.plain_epochs - 1, self.backoff)
        after_failure = self._replace(plain_epochs=self.backoff, backoff=2 * self.backoff)
        new = _tree.select(was_plain & jnp.isfinite(value), after_plain, self)
        return _tree.select(failed, after_failure, new), failed

    def restored(self, state: MethodState) -> tuple[Tree, MethodState]:
        """The saved query and state."""
        query, count, iterates = self.saved
        return query, state._replace(count=count, iterates=iterates)
