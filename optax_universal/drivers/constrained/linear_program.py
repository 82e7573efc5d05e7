"""The leg for an affine loss with affine rows: when `halpern` is done, and when it should give up.

It can end a run only as `CONVERGED`. Every other verdict is left to `rounds`.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._compiler import _lanes
from optax_universal._trees import _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.constrained.halpern import Epoch, Halpern, Pair
from optax_universal.drivers.constrained.rows import Rows
from optax_universal.drivers.constrained.tolerance import RESOLVED, Tolerance
from optax_universal.drivers.solution import Status
from optax_universal.drivers.solving.legs import Legs
from optax_universal.drivers.solving.run import Run
from optax_universal.methods.quasi_newton.model import Terms

# The steps between two looks at the tests, each of which costs about two steps.
PERIOD = 20
# A program that is small enough for full curvature is handed on after this many steps, half the
# default budget. There `quasi_newton` needs fewer, though each can take a hundred times as long.
SMALL_STEPS = 5000
# A direction looks like a ray if it is one to within ε to this power.
RAY = 0.4
# No step goes further than an epoch's first, so at this factor rounding has taken over.
SWAMPED = 10.0


class _Carry(NamedTuple):
    """`reach` is the largest size that each variable has had, and `terms` is as in `Springs`.

    `was_stuck` tells whether rounding has stopped the steps before.
    """

    run: Run
    epoch: Epoch
    reach: jax.Array
    terms: jax.Array
    live: jax.Array
    lost: jax.Array
    was_stuck: jax.Array


class LinearProgram:
    """The problem of `legs`, whose `loss` and `grads` at `start` are given, inside `jit`.

    Attributes:
      first: the epoch that begins at `start` and the given `multipliers`.
    """

    def __init__(
        self,
        legs: Legs,
        rows: Rows,
        start: Tree,
        multipliers: jax.Array,
        loss: jax.Array,
        grads: Tree,
    ) -> None:
        self.legs, self.rows, self.start, self.eps = legs, rows, start, _tree.coarsest_eps(start)
        self.terms = Terms(legs.problem.domain, legs.problem.penalty, _tree.working(start))
        self.cost = _flat.flatten(grads)
        self.offset = loss - self.cost @ _flat.flatten(start)
        self.method = Halpern(self.cost, self.terms, rows)
        self.first = self.method.begun(multipliers)

    def _value(self, x: jax.Array) -> jax.Array:
        return self.offset + self.cost @ x + self.terms.value(x)

    def _answer(self, epoch: Epoch) -> Pair:
        """The image. With nothing to minimise, multipliers of zero suit any feasible point."""
        idle = jnp.all(self.cost == 0) & (self.terms.penalty is None)
        image = epoch.image
        return _tree.select(idle, image._replace(y=0 * image.y, grads=0 * image.grads), image)

    def _row_terms(self, pair: Pair) -> jax.Array:
        return self.rows.row_norms(self.terms.like, pair.x) + jnp.abs(pair.values)

    def _is_optimal(self, carry: _Carry) -> jax.Array:
        """Whether the rows are met, and a step as long as x is large leaves it where it is."""
        (x, y, values, grads), (units, weights) = self._answer(carry.epoch), self.method.scales
        tol, resolved, forces = self.legs.goal.row_tol, self.eps**RESOLVED, grads - self.cost
        slope = _reduce.norm((units * self.cost, units * forces))
        size = _tree.nonzero(_reduce.norm(x / units))
        long = units * jnp.sqrt(size / _tree.nonzero(slope))
        residual = (x - self.terms.prox(x - long * (long * grads), long)) / long / long
        sizes = jnp.abs(self.cost) + jnp.abs(forces)
        worth = tol * jnp.abs(self._value(x)) + sizes @ (resolved * abs(x) + self.eps * carry.reach)
        level = _reduce.norm(units * residual) <= jnp.maximum(tol, resolved) * slope
        ranges = jnp.max(carry.reach / units) / weights
        met = Tolerance.of(tol, ranges, carry.terms, self.eps).is_met(self.rows, values, y, worth)
        return level & (jnp.abs(residual @ x) <= worth) & met

    def _looks_hopeless(self, epoch: Epoch) -> jax.Array:
        """Whether the violation is at a floor, or the epoch's move is a ray of descent."""
        (units, weights), small = self.method.scales, self.eps**RAY
        x, project = epoch.image.x, self.terms._replace(penalty=None).prox
        size, excess = _reduce.norm(x / units), weights * self.rows.excess(epoch.image.values)
        end = project(x - units * (units * self.method.transposed(weights * excess)) / small, units)
        infeasible = _reduce.norm(excess) > _reduce.norm((x - end) / units) + small * size

        move, length = x - epoch.anchor.x, size / small
        far = project(x + move * (length / _tree.nonzero(_reduce.norm(move / units))), units)
        inside = _reduce.norm(weights * self.rows.excess(self.method.values(far))) < size
        fall = self._value(x) - self._value(far)
        unbounded = inside & (fall > small**0.5 * length * _reduce.norm(units * self.cost))
        return infeasible | unbounded | ~_reduce.all_finite(epoch.image)

    def _is_stuck(self, epoch: Epoch) -> jax.Array:
        """Whether the steps are lost in rounding."""
        image, scales = epoch.image, epoch.steps.scales
        move = _tree.sub(image, epoch.anchor)
        moves, sizes = (jnp.stack(scales.lengths(p.x, p.y)) for p in (move, image))
        return jnp.all(moves <= self.eps**RESOLVED * sizes) | (epoch.error > SWAMPED * epoch.first)

    def _restarted(self, carry: _Carry) -> _Carry:
        """Lopsided step sizes magnify rounding, so a stuck run tries its first ones once more."""
        lost, stuck = self._looks_hopeless(carry.epoch), self._is_stuck(carry.epoch)
        epoch = self.method.restarted(carry.epoch)
        return carry._replace(
            epoch=epoch._replace(steps=_tree.select(stuck, self.first.steps, epoch.steps)),
            terms=self._row_terms(carry.epoch.image),
            live=~(lost | (stuck & carry.was_stuck)),
            lost=lost,
            was_stuck=carry.was_stuck | stuck,
        )

    def _stepped(self, carry: _Carry) -> _Carry:
        """The carry after a period, or as much of one as the budget allows."""
        goal, recorder, before = self.legs.goal, self.legs.recorder, carry.run.steps

        def is_due(run: Run) -> jax.Array:
            return carry.live & run.goes_on(goal) & (run.steps < before + PERIOD)

        def step(both: tuple[Run, Epoch]) -> tuple[Run, Epoch]:
            run, epoch, live = both[0], self.method.advanced(both[1]), is_due(both[0])
            steps = run.steps + live.astype(jnp.int32)
            log = recorder.noted(run.log, live, steps, run.value, lambda: self._point(epoch))
            return run._replace(steps=steps, log=log), epoch

        run, epoch = jax.lax.while_loop(lambda c: _lanes.in_any_lane(is_due(c[0])), step, carry[:2])
        epoch = _tree.select(carry.live, epoch, carry.epoch)
        return carry._replace(
            run=run, epoch=epoch, reach=jnp.maximum(carry.reach, abs(epoch.image.x))
        )

    def _period(self, carry: _Carry) -> _Carry:
        earlier, carry = carry.epoch.error, self._stepped(carry)
        run = carry.run.ended(carry.live & self._is_optimal(carry), Status.CONVERGED)
        live = carry.live & run.goes_on(self.legs.goal)
        live &= (run.steps < SMALL_STEPS) | (not self.legs.full)
        carry, over = carry._replace(run=run, live=live), carry.epoch.is_over(earlier, run.steps)
        return _tree.select_rarely(live & over, lambda: self._restarted(carry), carry)

    def _point(self, epoch: Epoch) -> Tree:
        return _tree.cast_like(_flat.unflatten(epoch.image.x, self.start), self.start)

    def solve(self, run: Run) -> tuple[Run, Any]:
        """The `run` and the multipliers, once it has ended or has to be handed on."""
        epoch, live = self.first, run.goes_on(self.legs.goal)
        terms = self._row_terms(epoch.pair)
        carry = _Carry(run, epoch, abs(epoch.pair.x), terms, live, ~live, jnp.asarray(False))
        end = jax.lax.while_loop(lambda c: _lanes.in_any_lane(c.live), self._period, carry)
        best = self.legs.view.join(_flat.unflatten(end.epoch.image.x, self.start))
        found = best, self._answer(end.epoch).y
        best, multipliers = _tree.select(end.lost, (run.best, epoch.pair.y), found)
        reach = _flat.flatten(self.legs.view.join(_flat.unflatten(end.reach, self.start)))
        reach = jnp.where(end.lost, run.scale.reach, reach)
        return end.run._replace(best=best, scale=run.scale._replace(reach=reach)), multipliers
