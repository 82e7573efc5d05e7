"""Restarted Halpern PDHG (Lu and Yang, 2024), with a step size for each variable and constraint.

It minimises `cost @ x` plus a penalty, on a domain, subject to affine constraints.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._problem.constraint_function import ConstraintFunction
from optax_universal._trees import _flat, _reduce, _tree
from optax_universal.methods.quasi_newton.model import Terms
from optax_universal.solver.constraints import equilibration
from optax_universal.solver.constraints.equilibration import Equilibration

# The step is this part of the longest that converges.
MARGIN = 0.98
# An epoch ends when its error is the first part of what it was, or the second and increasing, or
# when it is the third part of the run. All are cuPDLPx's.
SUFFICIENT, NECESSARY, LONGEST = 0.2, 0.5, 0.36
# At a restart the step sizes go this part of the way, in logarithms, to proportion with how far
# each entry has moved. One at rest counts as having gone this part of the usual way:
# less suits Netlib, and more suits large programs whose active set settles late.
ADAPTATION, RESTING = 0.5, 0.03


class PrimalDual(NamedTuple):
    """A point and multipliers, with the constraints' values and the gradient of the Lagrangian.

    Those two are affine in the first two, so a mean of pairs needs no product with the matrix.
    """

    x: jax.Array
    y: jax.Array
    values: jax.Array
    grads: jax.Array


class Steps(NamedTuple):
    """The step sizes: `scaling**2 / balance` for x and `weights**2 * balance` for y.

    Attributes:
      boosts: the adaptation so far, as factors on the initial equilibration.
      scales: the diagonal preconditioner, under which the matrix has a norm just below 1.
      balance: the primal weight.
    """

    boosts: Equilibration
    scales: Equilibration
    balance: jax.Array


class HalpernEpoch(NamedTuple):
    """The iterates since a restart.

    Attributes:
      steps: the step sizes.
      anchor: where it began.
      pair: where the next step begins.
      image: where the last step led, which is in the domain and is the answer.
      length: the number of steps.
      first: the first one's fixed-point error, in the norm in which PDHG is nonexpansive.
      error: the latest one's.
    """

    steps: Steps
    anchor: PrimalDual
    pair: PrimalDual
    image: PrimalDual
    length: jax.Array
    first: jax.Array
    error: jax.Array

    @staticmethod
    def at(pair: PrimalDual, steps: Steps) -> "HalpernEpoch":
        zero = jnp.zeros_like(steps.balance)
        return HalpernEpoch(steps, pair, pair, pair, zero, zero, zero)

    def is_over(self, earlier: jax.Array, count: jax.Array) -> jax.Array:
        """Whether to restart after `count` steps of the run. The error was `earlier`, or 0."""
        increasing = (self.error <= NECESSARY * self.first) & (self.error > earlier) & (earlier > 0)
        long = self.length >= LONGEST * count.astype(earlier.dtype)
        return (self.error <= SUFFICIENT * self.first) | increasing | long


class Halpern:
    """The method, built and called inside `jit`.

    Attributes:
      scales: the equilibration of the matrix, which is computed unless it is given.
    """

    def __init__(
        self,
        cost: jax.Array,
        terms: Terms,
        constraints: ConstraintFunction,
        scales: Equilibration | None,
    ) -> None:
        self.cost, self.terms, self.constraints = cost, terms, constraints
        self.even = not terms.allows_scaling
        self.scales = scales or equilibration.equilibrated(constraints, terms.like, self.even)
        self._transposed = jax.vjp(self.values, _flat.flatten(terms.like))[1]

    def values(self, x: jax.Array) -> jax.Array:
        """The values of the constraints at `x`."""
        return self.constraints(_flat.unflatten(x, self.terms.like))

    def transposed(self, y: jax.Array) -> jax.Array:
        """The product of the transposed matrix with `y`."""
        return self._transposed(y)[0]

    def _steps(self, boosts: Equilibration, balance: Any) -> Steps:
        boosted = Equilibration(*map(jnp.multiply, self.scales, boosts))
        scaling, weights = equilibration.normalised(
            self.constraints, self.terms.like, boosted, self.even
        )
        return Steps(boosts, Equilibration(MARGIN * scaling, weights), balance)

    def first_epoch(self, x: jax.Array, y: jax.Array) -> HalpernEpoch:
        """The first epoch, whose balance is the size of the cost over that of the bounds.

        A function may hold its bounds as offsets. If all are zero their size is taken as 1, since
        a start near the origin says nothing of the problem's.
        """
        steps = self._steps(Equilibration(jnp.ones_like(x), jnp.ones_like(y)), None)
        bounds = jnp.maximum(*(jnp.abs(b) for b in self.constraints.finite_bounds()))
        scaling, weights = steps.scales
        sides = _reduce.norm((weights * bounds, weights * self.values(0 * x)))
        size = jnp.hypot(_tree.nonzero(sides), _reduce.norm(x / scaling))
        steps = steps._replace(balance=_tree.nonzero(_reduce.norm(scaling * self.cost)) / size)
        return HalpernEpoch.at(
            PrimalDual(x, y, self.values(x), self.cost + self.transposed(y)), steps
        )

    def _image(self, pair: PrimalDual, steps: Steps) -> PrimalDual:
        """One step of PDHG."""
        scaling, weights = steps.scales.scaling / jnp.sqrt(steps.balance), steps.scales.weights
        x = self.terms.prox(pair.x - scaling * (scaling * pair.grads), scaling)
        values = self.values(x)
        above, below = (
            pair.y + steps.balance * weights * (weights * (2 * values - pair.values - bound))
            for bound in (self.constraints.upper, self.constraints.lower)
        )
        y = jnp.clip(0, above, below)
        return PrimalDual(x, y, values, self.cost + self.transposed(y))

    def advanced(self, epoch: HalpernEpoch) -> HalpernEpoch:
        """The epoch after a step: the reflection in the image, drawn towards the anchor."""
        image, (_, scales, balance) = self._image(epoch.pair, epoch.steps), epoch.steps
        move = _tree.sub(image, epoch.pair)
        primal, dual = move.x / scales.scaling, move.y / scales.weights
        square = balance * (primal @ primal) + (dual @ dual) / balance - 2 * (move.y @ move.values)
        error = jnp.sqrt(jnp.abs(square))
        return epoch._replace(
            pair=_tree.mix(_tree.add_scaled(image, 1, move), epoch.anchor, 1 / (epoch.length + 2)),
            image=image,
            length=epoch.length + 1,
            first=jnp.where(epoch.length == 0, error, epoch.first),
            error=error,
        )

    def restarted(self, epoch: HalpernEpoch) -> HalpernEpoch:
        """A new epoch at the image, with longer steps for what has moved far in this one."""
        move, old = _tree.sub(epoch.image, epoch.anchor), epoch.steps

        def boosted(boosts: jax.Array, moves: jax.Array, scales: jax.Array) -> jax.Array:
            moves = jnp.abs(moves / scales)
            typical = _reduce.norm(moves) / moves.size**0.5
            aim = jnp.where(typical > 0, moves / _tree.nonzero(typical) + RESTING, boosts)
            return boosts * (aim / boosts) ** ADAPTATION

        boosts = Equilibration(*map(boosted, old.boosts, move[:2], self.scales))
        steps = self._steps(
            boosts._replace(scaling=old.boosts.scaling) if self.even else boosts, None
        )
        primal, dual = steps.scales.lengths(move.x, move.y)
        aim = jnp.where((primal > 0) & (dual > 0), dual / _tree.nonzero(primal), old.balance)
        balance = old.balance * (aim / old.balance) ** ADAPTATION
        return HalpernEpoch.at(epoch.image, steps._replace(balance=balance))
