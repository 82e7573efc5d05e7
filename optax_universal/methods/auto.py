"""The default minimiser: restarted acceleration that learns its step, units and noise.

docs/auto.md states the rule in full, with the names used here.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_universal import _tree
from optax_universal._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.auto_geometry import divide, geometry_of, products
from optax_universal.methods.base import Clock, Method
from optax_universal.methods.transformation import transformation
from optax_universal.penalties import Penalty

# The first radius, as a fraction of 1 + |start|.
FIRST_RADIUS = 1e-5
# A gradient this many times the largest so far is refused, and the run falls back to this
# fraction of its travel.
SURGE, RETREAT = 10.0, 0.25
# Gradients are noisy if two at one point differ by this fraction of the gradient mapping.
NOISE_LEVEL = 0.25
# Noise hides the early progress, so the radius is quadrupled up to this gradient.
WARM_UP = 8
# The most gradients that the prox's memory stands for under noise.
LONGEST_MEMORY = 1000


class Pace(NamedTuple):
    """The constants that differ between exact and noisy gradients.

    Attributes:
      averaging: the answer takes the share `averaging / (age + averaging)` of the leader.
      forgetting: old gradient changes fade as this power of their age.
      patience: the units change at the rate `10 / (t + patience)`.
    """

    averaging: Any
    forgetting: Any
    patience: Any


EXACT = Pace(averaging=2.0, forgetting=8.0, patience=50.0)
NOISY = Pace(averaging=3.0, forgetting=30.0, patience=300.0)


class AutoIterates(NamedTuple):
    """The variables of `auto`.

    Attributes:
      average: y, the answer.
      leader: z, which takes the prox steps.
      previous: the last gradient; under noise, the part of it that the prox cancelled.
      travel: the answer's recent displacement, in units.
      frame: the units; the leader's mirror coordinates; or `None`.
      radius: R, the numerator of the step.
      root: S, its denominator.
      slope: m, the length of the last gradient mapping.
      record: the slope at the last restart.
      ceiling: the largest entry of a gradient so far.
      age: k, the number of steps since the last restart.
      probe: the number of the next gradient to be asked for twice.
      noisy: whether two gradients at one point have differed.
    """

    average: Tree
    leader: Tree
    previous: Tree
    travel: Tree
    frame: Tree
    radius: jax.Array
    root: jax.Array
    slope: jax.Array
    record: jax.Array
    ceiling: jax.Array
    age: jax.Array
    probe: jax.Array
    noisy: jax.Array

    def answer(self) -> Tree:
        return self.average


def _pace(noisy: jax.Array, like: Tree) -> Pace:
    pairs = zip(NOISY, EXACT, strict=True)
    return Pace(*(jnp.where(noisy, *(_tree.scalar(c, like) for c in pair)) for pair in pairs))


def _shares(x: Tree, length: jax.Array, total: jax.Array) -> Tree:
    """`total` divided among the coordinates in proportion to their squares."""
    direction = _tree.scale(1 / _tree.nonzero(length), x)
    return _tree.scale(total, products(direction, direction))


def _restart(it: AutoIterates, t: jax.Array, cosine: jax.Array) -> tuple[jax.Array, ...]:
    """Whether the epoch is over, whether it gained, and the factors for the radius and the step if so.

    `cosine` is between the momentum and the gradient mapping: positive means uphill.
    """
    k = it.age.astype(t.dtype)
    gained = it.slope < jnp.where(cosine > 0, 0.2, 1e-3) * it.record
    overshot = (cosine > 0.9) & (k >= 0.15 * t)
    over = ~it.noisy & (k >= 3) & (gained | overshot | (k >= 0.7 * t))
    shrink = jnp.where(gained, 0.03, jnp.where(overshot, 0.1, 0.25))
    return over, gained, shrink, jnp.where(gained | overshot, 0.5, 1.5)


class Auto(Method):
    """Averaged prox steps of size `radius / root`, restarted unless the gradients are noisy."""

    name = "auto"
    takes_penalty = True
    takes_any_geometry = True

    def init(self, start: Tree) -> AutoIterates:
        geometry, zero = geometry_of(self.domain, self.penalty), _tree.scalar(0, start)
        size = 1 + _tree.norm(start)
        # The penalty sets the scale if the first gradients are zero.
        slope = zero if self.penalty is None else jnp.abs(self.penalty.value(start)) / size
        slope = _tree.scalar(jnp.where(jnp.isfinite(slope), slope, 0), start)
        return AutoIterates(
            average=start,
            leader=start,
            previous=_tree.zeros(start),
            travel=_tree.zeros(start),
            frame=geometry.first_frame(start),
            radius=FIRST_RADIUS * size,
            root=slope,
            slope=zero,
            record=zero,
            ceiling=slope,
            age=jnp.int32(0),
            # Not the first, which a hand-written loop may take outside the domain.
            probe=jnp.int32(2),
            noisy=jnp.asarray(False),
        )

    def step(self, grads: Tree, iterates: AutoIterates, clock: Clock) -> AutoIterates:
        it, geometry = iterates, geometry_of(self.domain, self.penalty)
        y, z, t, k = it.average, it.leader, clock.t, it.age.astype(clock.t.dtype)
        limits, euclidean = jnp.finfo(t.dtype), self.domain.euclidean

        # Which kind of step this is: a refusal, one of a pair at one point, or an ordinary one.
        peak = _tree.max_abs(grads)
        first, second = (~it.noisy & (clock.count == it.probe - lag) for lag in (1, 0))
        refused = (it.ceiling > 0) & (peak / SURGE > it.ceiling) & ~second & euclidean
        held = first & ~refused
        grads = _tree.select(refused, it.previous, grads)

        # What the gradient says about noise and about the units.
        units = geometry.units(it.frame)
        steep = _tree.unit_for(jnp.maximum(jnp.where(refused, it.ceiling, peak), it.root))
        long = _tree.unit_for(it.radius)
        scaled = _tree.scale(units, _tree.scale(1 / steep, grads))
        change = _tree.scale(units, _tree.scale(1 / steep, _tree.sub(grads, it.previous)))
        momentum = divide(_tree.scale(1 / long, _tree.sub(z, y)), units)
        used = jax.tree.map(lambda g: (g != 0).astype(t.dtype), grads)
        speed, size, difference, count = geometry.measure((momentum,), (scaled, change), used)
        surprise = steep * difference
        noisy = it.noisy | (second & (surprise > NOISE_LEVEL * it.slope))
        pace = _pace(noisy, y)
        rate = jnp.where((difference > 0) & (speed > 0), 10 / (t + pace.patience), 0)
        stiff = _shares(change, difference, rate * count)
        loose = _shares(momentum, speed, rate * count)
        frame = geometry.learn(it.frame, stiff, loose, _tree.scale(rate, used))

        # The step size.
        memory = jnp.where(it.noisy & euclidean, jnp.minimum(k, LONGEST_MEMORY), 0)
        fading = jnp.sqrt((k + 3) / (k + 3 + pace.forgetting))
        root = jnp.hypot(jnp.where((peak > 0) & ~held, fading, 1) * it.root, surprise)
        rounding = 8 * limits.eps * (1 + memory) * steep * size
        trusted = jnp.where(noisy, 0, jnp.sqrt(k + 1) / 4 * it.slope)
        root = jnp.maximum(root, jnp.maximum(rounding, trusted))
        radius = it.radius * jnp.where(noisy & (t <= WARM_UP), 4, 1)
        step = jnp.minimum(radius / _tree.nonzero(root), limits.max / 2**36)

        # The prox step. A refusal uses it to project the point that it falls back to.
        fallback = _tree.add_scaled(y, RETREAT - 1, _tree.scale(units, it.travel))
        leader, cancelled, frame = geometry.descend(
            frame,
            _tree.select(refused, fallback, z),
            _tree.mix(it.previous, grads, 1 / (1 + memory)),
            jnp.where(refused, 0, (1 + memory) * step),
        )
        leader = _tree.select(held, z, leader)
        share = pace.averaging / (k + pace.averaging)
        weight = jnp.where(refused, 1, jnp.where(held, 0, share))
        average = _tree.average(y, leader, weight, clock.count)

        # What the step says about the slope and about the distance still to go.
        units = geometry.units(frame)
        travel = _tree.add_scaled(
            divide(_tree.sub(average, y), units), jnp.where((k == 0) & ~held, 0, 1), it.travel
        )
        travel = _tree.select(refused, _tree.scale(RETREAT, it.travel), travel)
        travel = _tree.scale(jnp.where(noisy & ~refused, (k + 3) / (k + 6), 1), travel)
        descent = divide(_tree.scale(1 / long, _tree.sub(z, leader)), units)
        moves = descent, _tree.scale(1 / long, travel)
        length, distance, uphill = geometry.measure(moves, (), products(descent, momentum))
        cosine = uphill / _tree.nonzero(length * speed)
        boldness = jnp.where(noisy, 0.6 + 1.6 / (1 + t / 2000), 2)
        reach = jnp.minimum(boldness * long * distance, jnp.minimum(4, 1 + 20 / (k + 1)) * radius)
        radius = jnp.maximum(radius * jnp.where(noisy & (length > 0), (k + 1) / (k + 6), 1), reach)
        slope = long * length / _tree.nonzero(step)

        ceiling = jnp.maximum(it.ceiling, peak)
        stepped = it._replace(
            ceiling=ceiling,
            radius=radius,
            root=root,
            slope=slope,
            record=jnp.where(it.record == 0, slope, it.record),
            age=it.age + (it.age < 2**30).astype(jnp.int32),
            noisy=noisy,
        )
        over, gained, shrink, growth = _restart(stepped, t, cosine)
        over &= ~held & ~refused
        radius *= jnp.where(distance > 0, shrink, 1)
        if not euclidean:
            # An entry near zero has far to go before it shows in the travel.
            stuck = ~gained & (slope > 1e-3 * it.ceiling)
            radius = jnp.maximum(radius, jnp.where(stuck, 0.1 * _tree.norm(average), 0))
        restarted = stepped._replace(
            radius=radius,
            ceiling=jnp.where(gained & (peak > 0), jnp.minimum(ceiling, 100 * peak), ceiling),
            root=radius / _tree.nonzero(step * share * growth),
            record=slope,
            age=jnp.int32(0),
        )
        retreated = it._replace(
            radius=RETREAT * it.radius, ceiling=2 * it.ceiling, age=jnp.where(noisy, it.age, 0)
        )
        after = _tree.select(over, restarted, stepped)
        after = _tree.select(held, it._replace(root=root, ceiling=ceiling), after)
        after = _tree.select(refused, retreated, after)

        leader = _tree.select(over, average, leader)
        unsure = (surprise > 0) | (peak == 0)
        wait = jnp.where(unsure, clock.count // 3, 2 * jnp.minimum(clock.count, 2**29)) + 3
        return after._replace(
            average=average,
            leader=leader,
            previous=_tree.select(noisy & ~refused, cancelled, grads),
            travel=travel,
            frame=geometry.settle(it.frame, frame, leader, held, over),
            radius=jnp.maximum(after.radius, limits.tiny / limits.eps),
            probe=it.probe + jnp.where(second, wait, (first & refused).astype(jnp.int32)),
        )

    def query(self, iterates: AutoIterates, clock: Clock) -> Tree:
        y, k = iterates.average, iterates.age.astype(clock.t.dtype)
        averaging = _pace(iterates.noisy, y).averaging
        share = averaging / (k + averaging)
        lead = jnp.where(iterates.noisy, jnp.maximum(share, 0.4), 0.4 * share)
        return _tree.mix(y, iterates.leader, lead)


def auto(
    domain: Domain | None = None, *, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """A minimiser with nothing to tune, and the default of `minimize`.

    It needs gradients only, and is not told whether the loss is smooth or noisy. It learns
    a step size and a unit for each coordinate, and asks for a few gradients twice to find
    out whether they are noisy. With exact gradients it is an accelerated method with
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
