"""The default minimiser: restarted acceleration that learns its step, units and noise.

docs/auto.md states the rule in full, with the names used here. The calls to `_memory`
change no result: they let a large update overwrite its buffers in place.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_universal._compiler import _memory
from optax_universal._proximal import _composite
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.auto_geometry import Euclidean, divide, geometry_of
from optax_universal.methods.base import Clock, Method
from optax_universal.methods.transformation import transformation
from optax_universal.penalties import Penalty

# The first radius, as a fraction of 1 + |start|.
FIRST_RADIUS = 1e-5
# A gradient this many times the ceiling is refused, and the run falls back to this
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
      ceiling: the largest entry of a recent gradient.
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


class _Role(NamedTuple):
    """What a gradient is for, if not simply for a step.

    Attributes:
      refused: it is a surge, and the run falls back.
      held: it is kept for comparison with a repeat, and nothing moves.
      repeat: it is that repeat.
    """

    refused: jax.Array
    held: jax.Array
    repeat: jax.Array


class _Reading(NamedTuple):
    """What one gradient says.

    Attributes:
      frame: the frame that has learnt from it.
      noisy: the verdict on noise, now.
      surprise: the length of its change.
      size: its own length.
    """

    frame: Tree
    noisy: jax.Array
    surprise: jax.Array
    size: jax.Array


def _pace(noisy: jax.Array, like: Tree) -> Pace:
    pairs = zip(NOISY, EXACT, strict=True)
    return Pace(*(jnp.where(noisy, *(_tree.scalar(c, like) for c in pair)) for pair in pairs))


def _share(noisy: jax.Array, k: jax.Array) -> jax.Array:
    """The weight of the leader in the next answer."""
    averaging = _pace(noisy, k).averaging
    return averaging / (k + averaging)


def _spread(total: jax.Array, x: Tree, length: jax.Array) -> Tree:
    """`total` divided among the coordinates in proportion to the squares of `x`."""
    direction = _tree.scale(1 / _tree.nonzero(length), x)
    return _tree.scale(total, _tree.products(direction, direction))


def _move(x: Tree, y: Tree, it: AutoIterates, units: Tree) -> Tree:
    """`x - y` in units, and as a multiple of the radius, which keeps its squares in range."""
    return divide(_tree.scale(1 / _tree.unit_for(it.radius), _tree.sub(x, y)), units)


def _read(
    geometry: Euclidean, it: AutoIterates, given: Tree, peak: jax.Array, t: jax.Array, role: _Role
) -> _Reading:
    """Compares the `given` gradient, whose largest entry is `peak`, with the one before it."""
    steep = _tree.unit_for(jnp.maximum(jnp.where(role.refused, it.ceiling, peak), it.root))

    def evidence(it: AutoIterates, given: Tree) -> tuple[Tree, ...]:
        # Selecting also rounds the gradient. Fused into the subtraction below, its last product
        # would not be, and a repeat would differ from its stored copy.
        grads, units = _tree.select(role.refused, it.previous, given), geometry.units(it.frame)
        scaled, change = (
            _tree.scale(units, _tree.scale(1 / steep, g))
            for g in (grads, _tree.sub(grads, it.previous))
        )
        active = jax.tree.map(lambda g: (g != 0).astype(t.dtype), grads)
        return _move(it.leader, it.average, it, units), scaled, change, active

    momentum, scaled, change, active = evidence(it, given)
    speed, size, difference, count = geometry.measure((momentum,), (scaled, change), active)
    surprise = steep * difference
    noisy = it.noisy | (role.repeat & (surprise > NOISE_LEVEL * it.slope))

    # A unit settles where its coordinate's share of the change equals its share of the move.
    # Kinks and noise make the move a poor guide, and then equal shares of the change count too.
    informative = (difference > 0) & (speed > 0) & ~role.repeat
    rate = jnp.where(informative, 10 / (t + _pace(noisy, t).patience), 0)
    roughness = surprise / _tree.nonzero(jnp.maximum(surprise, it.slope))
    evenness = 0.65 * jnp.where(noisy, 1, roughness)
    momentum, _, change, active = evidence(*_memory.afresh((it, given)))
    loose = _spread(rate * count * (1 - evenness), momentum, speed)
    loose = _tree.add_scaled(loose, rate * evenness, active)
    frame = geometry.learn(it.frame, loose, _spread(rate * count, change, difference))
    return _Reading(_memory.stored(frame), noisy, surprise, steep * size)


def _lead(
    geometry: Euclidean,
    it: AutoIterates,
    seen: _Reading,
    given: Tree,
    step: jax.Array,
    memory: jax.Array,
    role: _Role,
) -> tuple[Tree, Tree, Tree]:
    """The leader after its prox step, the frame there, and the next `previous`."""
    step = jnp.where(role.refused, 0, (1 + memory) * step)

    def gradients(previous: Tree, given: Tree) -> tuple[Tree, Tree]:
        grads = _tree.select(role.refused, previous, given)
        return grads, _tree.mix(previous, grads, 1 / (1 + memory))

    # A refusal uses the prox only to project the point that it falls back to.
    it, given, learnt = _memory.afresh((it, given, seen.frame))
    away = _tree.scale(geometry.units(learnt), it.travel)
    origin = _tree.select(role.refused, _tree.add_scaled(it.average, RETREAT - 1, away), it.leader)
    leader, frame = geometry.descend(learnt, origin, gradients(it.previous, given)[1], step)
    leader = _memory.stored(_tree.select(role.held, it.leader, leader))

    z, previous, given, learnt = _memory.afresh((it.leader, it.previous, given, learnt))
    grads, direction = gradients(previous, given)
    cancelled = geometry.cancelled(learnt, z, direction, step, leader)
    return leader, frame, _memory.stored(_tree.select(seen.noisy & ~role.refused, cancelled, grads))


def _course(
    geometry: Euclidean, it: AutoIterates, seen: _Reading, leader: Tree, travel: Tree
) -> tuple[jax.Array, ...]:
    """The lengths of the momentum, the descent and the travel, then its products with those."""
    travel = _tree.scale(1 / _tree.unit_for(it.radius), travel)
    points = it.average, it.leader, leader, seen.frame

    def momentum_and_descent() -> tuple[Tree, Tree]:
        nonlocal points
        y, z, end, frame = points = _memory.afresh(points)
        return _move(z, y, it, geometry.units(frame)), _move(z, end, it, geometry.units(frame))

    uphill = _tree.products(*momentum_and_descent())
    onward = _tree.products(momentum_and_descent()[0], travel)
    return geometry.measure((*momentum_and_descent(), travel), (), uphill, onward)


def _root(it: AutoIterates, seen: _Reading, k: jax.Array, memory: Any, fades: Any) -> jax.Array:
    """A fading root of summed squared surprises, held above two floors."""
    fading = jnp.sqrt((k + 3) / (k + 3 + _pace(seen.noisy, k).forgetting))
    root = jnp.hypot(jnp.where(fades, fading, 1) * it.root, seen.surprise)
    # The first keeps the rounding error of the prox below the radius. The second bounds
    # the move where the loss is linear, and so holds no surprises.
    rounding = 8 * jnp.finfo(k.dtype).eps * (1 + memory) * seen.size
    linear = jnp.where(seen.noisy, 0, jnp.sqrt(k + 1) / 4 * it.slope)
    return jnp.maximum(root, jnp.maximum(rounding, linear))


def _radius(radius: jax.Array, wanted: jax.Array, k: jax.Array, fades: jax.Array) -> jax.Array:
    """The radius, moved towards the `wanted` one at a bounded rate."""
    reach = jnp.minimum(wanted, jnp.minimum(4, 1 + 20 / (k + 1)) * radius)
    return jnp.maximum(radius * jnp.where(fades, (k + 1) / (k + 6), 1), reach)


def _boldness(noisy: jax.Array, k: jax.Array, t: jax.Array, straightness: jax.Array) -> jax.Array:
    """The radius wanted, as a multiple of the distance travelled."""
    # Along the floor of a kinked valley the travel is straight, and short beside the steps.
    exact = 2 + 0.3 * jnp.sqrt(k) * jnp.clip(straightness, 0, 1) ** 8
    # Late in a noisy run a random walk alone must not be able to raise the radius.
    return jnp.where(noisy, 0.6 + 1.6 / (1 + t / 2000), exact)


def _next_probe(count: jax.Array, unsure: jax.Array) -> jax.Array:
    """When to look for noise again. Sooner, if the last look proved nothing."""
    count = jnp.minimum(count, 2**29)
    return count + 3 + jnp.where(unsure, count // 3, 2 * count)


class Auto(Method):
    """Averaged prox steps of size `radius / root`, restarted unless the gradients are noisy."""

    name = "auto"
    takes_penalty = True
    takes_any_geometry = True

    def init(self, start: Tree) -> AutoIterates:
        geometry, zero = geometry_of(self.domain, self.penalty), _tree.scalar(0, start)
        size = 1 + _reduce.norm(start)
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
            probe=jnp.int32(2),
            noisy=jnp.asarray(False),
        )

    def step(self, grads: Tree, iterates: AutoIterates, clock: Clock) -> AutoIterates:
        it, geometry = iterates, geometry_of(self.domain, self.penalty)
        t, k = clock.t, it.age.astype(clock.t.dtype)
        limits, euclidean = jnp.finfo(t.dtype), self.domain.euclidean

        peak = _reduce.max_abs(grads)
        due, repeat = (~it.noisy & (clock.count == it.probe - lag) for lag in (1, 0))
        surge = (clock.count > 0) & (it.ceiling > 0) & (peak / SURGE > it.ceiling)
        refused = surge & ~repeat & euclidean
        held = due & ~refused
        role = _Role(refused, held, repeat)
        seen = _read(geometry, it, grads, peak, t, role)

        memory = jnp.where(it.noisy & euclidean, jnp.minimum(k, LONGEST_MEMORY), 0)
        root = _root(it, seen, k, memory, fades=(peak > 0) & ~held)
        radius = it.radius * jnp.where(seen.noisy & (t <= WARM_UP), 4, 1)
        step = jnp.minimum(radius / _tree.nonzero(root), limits.max / 2**36)
        leader, frame, previous = _lead(geometry, it, seen, grads, step, memory, role)

        share = _share(seen.noisy, k)
        fading = jnp.where(seen.noisy, (k + 3) / (k + 6), 1)
        kept = jnp.where(refused, RETREAT, jnp.where((k == 0) & ~held, 0, fading))
        added = jnp.where(refused | held, 0, fading * share)
        pull = divide(_tree.sub(leader, it.average), geometry.units(seen.frame))
        travel = _memory.stored(_tree.add_scaled(_tree.scale(kept, it.travel), added, pull))
        speed, length, distance, uphill, onward = _course(geometry, it, seen, leader, travel)

        y, leader = _memory.afresh((it.average, leader))
        weight = _memory.wait(speed, jnp.where(refused, 1, jnp.where(held, 0, share)))
        average = _memory.stored(_tree.average(y, leader, weight, clock.count))

        long = _tree.unit_for(it.radius)
        boldness = _boldness(seen.noisy, k, t, onward / _tree.nonzero(distance * speed))
        slope = long * length / _tree.nonzero(step)
        lasting = jnp.where(seen.noisy | (peak == 0) | (not euclidean), 1, (k + 3) / (k + 5))
        ceiling = jnp.maximum(lasting * it.ceiling, peak)

        after = it._replace(
            radius=_radius(radius, boldness * long * distance, k, seen.noisy & (length > 0)),
            root=root,
            slope=slope,
            record=jnp.where(it.record == 0, slope, it.record),
            ceiling=ceiling,
            age=it.age + (it.age < 2**30).astype(jnp.int32),
            noisy=seen.noisy,
        )
        cosine = uphill / _tree.nonzero(length * speed)
        # At a vertex, rounding alone decides whether the length is zero.
        moved = (distance > 0) & (length > limits.eps**0.75)
        over, restarted = self._restart(after, t, cosine, step * share, moved)
        over &= ~held & ~refused
        retreated = it._replace(
            radius=RETREAT * it.radius, ceiling=2 * it.ceiling, age=jnp.where(it.noisy, it.age, 0)
        )
        after = _tree.select(over, restarted, after)
        after = _tree.select(held, it._replace(root=root, ceiling=ceiling), after)
        after = _tree.select(refused, retreated, after)

        leader = _memory.after(previous, _tree.select(over, average, leader))
        later = _next_probe(clock.count, unsure=(seen.surprise > 1e-3 * it.slope) | (peak == 0))
        return after._replace(
            average=average,
            leader=leader,
            previous=previous,
            travel=travel,
            frame=geometry.settle(it.frame, frame, leader, held, over),
            radius=jnp.maximum(after.radius, limits.tiny / limits.eps),
            probe=jnp.where(repeat, later, it.probe + (due & refused).astype(jnp.int32)),
        )

    def _restart(
        self, it: AutoIterates, t: jax.Array, cosine: jax.Array, step: jax.Array, moved: jax.Array
    ) -> tuple[jax.Array, AutoIterates]:
        """Whether the epoch is over, and the scalars that would start the next.

        Args:
          it: the scalars after a step.
          t: the number of gradients so far.
          cosine: between the momentum and the gradient mapping; positive means uphill.
          step: what the last gradient was multiplied by in the answer.
          moved: whether the answer has moved in this epoch, and the leader in this step. A step
            that was lost in rounding is no reason for a smaller one.
        """
        k = it.age.astype(t.dtype)
        gained = it.slope < jnp.where(cosine > 0, 0.2, 1e-3) * it.record
        overshot = (cosine > 0.9) & (k >= 0.3 * t)
        over = ~it.noisy & (k >= 3) & (gained | overshot | (k >= 0.7 * t))

        shrink = jnp.where(gained, 0.03, jnp.where(overshot, 0.1, 0.25))
        radius = it.radius * jnp.where(moved, shrink, 1)
        if not self.domain.euclidean:
            # An entry near zero has far to go before it shows in the travel.
            stuck = ~gained & (it.slope > 1e-3 * it.ceiling)
            radius = jnp.maximum(radius, jnp.where(stuck, _reduce.norm(it.average) / 2, 0))
        root = radius / _tree.nonzero(step * jnp.where(gained | overshot, 0.5, 1.5))
        return over, it._replace(radius=radius, root=root, record=it.slope, age=jnp.int32(0))

    def query(self, iterates: AutoIterates, clock: Clock) -> Tree:
        share = _share(iterates.noisy, iterates.age.astype(clock.t.dtype))
        lead = jnp.where(iterates.noisy, jnp.maximum(share, 0.4), 0.4 * share)
        return _composite.inside(self.domain, _tree.mix(iterates.average, iterates.leader, lead))

    def model_share(self, clock: Clock) -> jax.Array:
        # Cubic weights forget the early epochs, and lose no bound at a restart.
        return 4 / (clock.t + 3)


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
