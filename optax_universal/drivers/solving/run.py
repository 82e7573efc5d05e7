"""What outlasts a leg of `solve`: its goal, its answer so far, and its status."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees import _checks, _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.solution import Status
from optax_universal.drivers.solving import stopping
from optax_universal.drivers.solving.stopping import Scale
from optax_universal.methods.quasi_newton import FULL
from optax_universal.methods.quasi_newton.sight import ROUNDING

# The default `tol` is what a value can resolve, but no less than this. At kinks each digit costs
# many more steps, so there it is no less than the second, or with a limited memory the third.
TOL, ROUGH_TOL, LARGE_ROUGH_TOL = 1e-12, 1e-7, 1e-4
# It is no less than this for a fall that is lost in the rounding of the whole run's.
LOST_TOL = 1e-6
# The default tolerance on constraints is no less than this.
ROW_TOL = 1e-8

_RUNNING = int(Status.MAX_STEPS)


class Goal(NamedTuple):
    """When to stop: `tol`, the three that stand in for it as above, and the most steps."""

    tol: Any
    rough_tol: Any
    lost_tol: Any
    row_tol: Any
    max_steps: Any

    @staticmethod
    def of(tol: Any, max_steps: Any, params: Tree) -> "Goal":
        """The goal that the user's arguments set."""
        tol = _checks.optional_number("tol", tol, _checks.NON_NEGATIVE)
        if _checks.is_concrete(max_steps):
            max_steps = min(_checks.count("max_steps", max_steps, 1), np.iinfo(np.int32).max)
            max_steps = np.int32(max_steps)
        else:
            max_steps = jnp.maximum(max_steps, 1).astype(jnp.int32)
        dtype, floor = _tree.real_dtype(params), ROUNDING * _tree.coarsest_eps(params)
        if tol is not None:
            tol = jnp.asarray(tol, dtype) if isinstance(tol, jax.Array) else dtype.type(tol)
            return Goal(tol, tol, tol, tol, max_steps)
        rough = ROUGH_TOL if _flat.length(params) <= FULL else LARGE_ROUGH_TOL
        tol, rough, lost, row = (dtype.type(max(t, floor)) for t in (TOL, rough, LOST_TOL, ROW_TOL))
        return Goal(tol, rough, lost, row, max_steps)


class Notes(NamedTuple):
    """What a Lagrangian shows at a point beside its value. A plain loss shows zeros.

    Attributes:
      negligible: a fall that is not worth having from there.
      cancelled: the size of terms that cancel in the value.
      slope: the norm of the gradient of the loss alone.
    """

    negligible: jax.Array
    cancelled: jax.Array
    slope: jax.Array

    @staticmethod
    def none(like: Tree) -> "Notes":
        zero = _tree.scalar(0, like)
        return Notes(zero, zero, zero)


class Run(NamedTuple):
    """A run so far. `best` has joined leaves, and `status` is `MAX_STEPS` until the end.

    While `best` has not been evaluated, `value` is infinite and `scale.first` is the fall so far.
    """

    best: Tree
    value: jax.Array
    notes: Notes
    scale: Scale
    steps: jax.Array
    status: jax.Array
    log: Any

    @staticmethod
    def at(start: Tree) -> "Run":
        """A run that has evaluated nothing, and has no log yet."""
        zero = _tree.scalar(0, start)
        scale = Scale(zero, jnp.zeros_like(_flat.flatten(start)))
        return Run(
            start, zero + jnp.inf, Notes.none(start), scale, jnp.int32(0), jnp.int32(_RUNNING), None
        )

    def reopened(self, fall: jax.Array) -> "Run":
        """The run, set to go on with another objective as if it had had this `fall`."""
        scale = self.scale._replace(first=fall)
        return self._replace(value=jnp.full_like(fall, jnp.inf), scale=scale)

    def goes_on(self, goal: Goal) -> jax.Array:
        return (self.status == _RUNNING) & (self.steps < goal.max_steps)

    def least_gain(self, goal: Goal, rough: Any = False) -> jax.Array:
        """The fall that counts."""
        tol, size = jnp.where(rough, goal.rough_tol, goal.tol), self.scale.of(self.value)
        lost = jnp.minimum(self.scale.lost(self.value), goal.lost_tol * size)
        least, negligible = jnp.maximum(tol * size, lost), self.notes.negligible
        return jnp.where(
            (negligible > least) | ((negligible > 0) & ~jnp.asarray(rough)), negligible, least
        )

    def ended(self, now: jax.Array, status: Status) -> "Run":
        """The run with this `status`, if it ends `now` and has not before."""
        ends = now & (self.status == _RUNNING)
        return self._replace(status=jnp.where(ends, int(status), self.status))

    def stepped(self, live: jax.Array, best: Tree, value: jax.Array) -> "Run":
        """The run after a step in the `live` lanes, which take `best` unless it is worse."""
        opening = self.value == jnp.inf
        taken = live & (opening | (value <= self.value))
        best, value = _tree.select(taken, (best, value), (self.best, self.value))
        x, first = _flat.flatten(best), self.scale.first + jnp.where(live & opening, value, 0)
        scale = Scale(first, jnp.maximum(self.scale.reach, jnp.abs(x)))
        steps = self.steps + live.astype(jnp.int32)
        run = self._replace(best=best, value=value, scale=scale, steps=steps)
        return run.ended(~opening & stopping.runs_off(x, value, self.value), Status.UNBOUNDED)
