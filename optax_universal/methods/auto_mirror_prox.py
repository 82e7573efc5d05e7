"""Restarted extragradient with nothing to tune. docs/games.md gives the reasons."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax

from optax_universal._proximal import _composite
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Product, Unconstrained
from optax_universal.methods.base import Clock, Method
from optax_universal.methods.transformation import transformation
from optax_universal.penalties import Penalty

# The step size aims at this multiple of 1 / (the local Lipschitz constant), and changes
# by at most these factors in an iteration.
_AIM, _SHRINK, _GROW = 0.7, 0.5, 1.05
# It stays above this multiple of radius / root. From 1 on, a blow-up would sustain itself.
_FLOOR = 0.75
# An epoch ends when its residual is this part of the last one's, or it is this part of the run.
_DECAY, _SHARE = 0.2, 0.36
# The limit on a block's weight, and on its reciprocal.
_MAX_WEIGHT = 100.0


class Epoch(NamedTuple):
    """What has been measured since the last restart.

    Attributes:
      length: the number of accepted iterations.
      mean_step: their mean step size.
      reach: the greatest distance from the epoch's start.
      root: the root of their sum of `|g - M|**2`.
      rough: how many of them saw a kink or noise.
    """

    length: jax.Array
    mean_step: jax.Array
    reach: jax.Array
    root: jax.Array
    rough: jax.Array


class AutoMirrorProxIterates(NamedTuple):
    """The variables of `auto_mirror_prox`.

    Attributes:
      anchor: y.
      point: x, the second query.
      hint: M, the operator at y.
      average: the epoch's mean of the x, weighted by step size.
      start: the point where the epoch began.
      weights: the factor on the step size of each block.
      step_size: eta.
      radius: the scale of distances.
      root: the root of a sum of `|g - M|**2`, which restarts reduce along with `radius`.
      last_residual: the residual at the last restart.
      last_length: the length of the last epoch.
      epoch: the current epoch's measurements.
    """

    anchor: Tree
    point: Tree
    hint: Tree
    average: Tree
    start: Tree
    weights: jax.Array
    step_size: jax.Array
    radius: jax.Array
    root: jax.Array
    last_residual: jax.Array
    last_length: jax.Array
    epoch: Epoch

    def answer(self) -> Tree:
        # Under noise a young epoch's mean is worse than the last one's, which is `start`.
        length, last_length, *_ = jax.tree.leaves((self.epoch.length, self.last_length))
        share = length / _tree.nonzero(length + last_length / 2)

        def blend(a: jax.Array, b: jax.Array) -> jax.Array:
            return _tree.mix(a, b, jnp.expand_dims(share, range(share.ndim, a.ndim)))

        return jax.tree.map(blend, self.start, self.average)


def _slowed(it: AutoMirrorProxIterates, factor: jax.Array) -> AutoMirrorProxIterates:
    """A smaller step size, with the floor lowered to it."""
    eta = it.step_size * factor
    root = jnp.maximum(it.root, _FLOOR * it.radius / _tree.nonzero(eta))
    return it._replace(step_size=eta, root=root)


class AutoMirrorProx(Method):
    """Extragradient in a Euclidean norm with a weight on each block."""

    name = "auto_mirror_prox"
    period = 2
    solves_games = True
    takes_penalty = True
    takes_any_geometry = True

    def _blocks(self, like: Tree) -> Product:
        """The parts that can take steps of different sizes: the players, where possible."""
        if isinstance(self.domain, Product):
            return self.domain
        pair = Product((self.domain, self.domain))
        is_pair = type(like) is tuple and len(like) == 2
        if (
            is_pair
            and isinstance(self.domain, Unconstrained)
            and _composite.has_prox(pair, self.penalty)
        ):
            return pair
        return Product(self.domain)

    def _lengths(self, x: Tree, y: Tree | None = None) -> jax.Array:
        """The norm of `x - y` in each block."""
        difference = x if y is None else _tree.sub(x, y)
        return jnp.stack(self._blocks(x)._measure(lambda _, part: _reduce.norm(part), difference))

    def _descend(self, y: Tree, grads: Tree, steps: jax.Array) -> Tree:
        blocks = self._blocks(y)
        moved = blocks._map(
            lambda _, p, g, s: _tree.add_scaled(p, -s, g), y, blocks._split(grads), list(steps)
        )
        if len(steps) == 1:
            return _composite.inside(
                self.domain, _composite.prox(self.domain, self.penalty, moved, steps[0])
            )
        step = blocks._structure.unflatten(list(steps))
        return _composite.inside(self.domain, _composite.prox(blocks, self.penalty, moved, step))

    def init(self, start: Tree) -> AutoMirrorProxIterates:
        zero, radius = _tree.scalar(0, start), _tree.scalar(1, start)
        if _tree.size(start):
            start = _composite.inside(self.domain, start)
            radius = (
                jnp.minimum(
                    1 + _reduce.norm(start), _tree.scalar(self.domain.diameter(start), start)
                )
                / 4
            )
        weights = jnp.ones(len(self._blocks(start)._blocks), zero.dtype)
        buffers = start, start, _tree.zeros(start), start, start
        return AutoMirrorProxIterates(
            *buffers, weights, radius, radius, zero, zero, zero, Epoch(*[zero] * 5)
        )

    def query(self, iterates: AutoMirrorProxIterates, clock: Clock) -> Tree:
        return _tree.select(clock.last, iterates.point, iterates.anchor)

    def step(self, grads: Tree, iterates: AutoMirrorProxIterates, clock: Clock) -> Any:
        size = _reduce.norm(self._lengths(grads) * jnp.sqrt(iterates.weights))
        # The first nonzero operator sets the scale: the first step is as long as the radius.
        seeds = (iterates.root == 0) & (size > 0) & jnp.logical_not(clock.last)
        it = iterates._replace(
            root=jnp.where(seeds, size, iterates.root),
            step_size=jnp.where(seeds, iterates.radius / _tree.nonzero(size), iterates.step_size),
        )
        moved = self._descend(it.anchor, grads, it.step_size * it.weights)
        second = self._finish(it, grads, size, moved, clock)
        return _tree.select(clock.last, second, self._probe(it, grads, moved))

    def _distance(self, it: AutoMirrorProxIterates, x: Tree, y: Tree | None = None) -> jax.Array:
        return _reduce.norm(self._lengths(x, y) / jnp.sqrt(it.weights))

    def _probe(self, it: AutoMirrorProxIterates, hint: Tree, x: Tree) -> AutoMirrorProxIterates:
        """The first half of an iteration, cut short if `x` is far beyond the radius."""
        advance = self._distance(it, x, it.anchor)
        too_far = advance > 2 * it.radius
        cut = jnp.where(too_far, 2 * it.radius / _tree.nonzero(advance), 1)
        it = _tree.select(too_far, _slowed(it, cut), it)
        return it._replace(point=_tree.mix(it.anchor, x, cut), hint=hint)

    def _finish(
        self, it: AutoMirrorProxIterates, g: Tree, size: jax.Array, y: Tree, clock: Clock
    ) -> AutoMirrorProxIterates:
        """The second half of an iteration, whose step with `g` has led to `y`."""
        scales, eta, epoch = jnp.sqrt(it.weights), it.step_size, it.epoch
        distance = functools.partial(self._distance, it)

        # For a smooth operator correction / advance is about eta L.
        advance, correction = distance(it.point, it.anchor), distance(it.point, y)
        factor = jnp.where(correction > 0, _AIM * advance / _tree.nonzero(correction), _GROW)
        surprise = _reduce.norm(self._lengths(g, it.hint) * scales)
        travelled, extent = distance(y, it.start), distance(y)

        radius, root = jnp.maximum(it.radius, travelled), jnp.hypot(it.root, surprise)
        # At a vertex, or where the operator vanishes, nothing else would stop the growth.
        may_grow = (size > 0) & (eta * size <= 1e3 * (radius + extent))
        next_eta = eta * jnp.clip(factor, _SHRINK, jnp.where(may_grow, _GROW, 1))
        next_eta = jnp.maximum(
            next_eta, jnp.where(root > 0, _FLOOR * radius / _tree.nonzero(root), 0)
        )
        length = epoch.length + 1
        mean_step = _tree.mix(epoch.mean_step, eta, 1 / length)
        share = jnp.minimum(eta / _tree.nonzero(mean_step) / length, 1)
        accepted = it._replace(
            anchor=y,
            average=_tree.average(it.average, it.point, share, clock.count // 2),
            step_size=jnp.minimum(next_eta, jnp.finfo(eta.dtype).max / 4),
            radius=radius,
            root=root,
            epoch=Epoch(
                length,
                mean_step,
                jnp.maximum(epoch.reach, travelled),
                jnp.hypot(epoch.root, surprise),
                epoch.rough + (correction > advance).astype(eta.dtype),
            ),
        )

        # The steps add up to the mean gradient mapping, which is that of the mean if F is linear.
        residual = travelled / _tree.nonzero(mean_step) / length
        ends = (length >= 2) & (
            (residual < _DECAY * it.last_residual) | (length >= _SHARE * clock.t)
        )
        accepted = _tree.select(ends, self._restart(accepted, residual, extent), accepted)

        wild = correction > 2 * jnp.maximum(advance, it.radius)
        return _tree.select(wild, _slowed(it, jnp.maximum(factor, 0.1)), accepted)

    def _restart(
        self, it: AutoMirrorProxIterates, residual: jax.Array, extent: jax.Array
    ) -> AutoMirrorProxIterates:
        """A new epoch from the mean, with the radius and the weights fitted to the last."""
        epoch, info = it.epoch, jnp.finfo(residual.dtype)
        least = 16 * info.eps * extent + info.tiny**0.5
        radius = jnp.maximum(jnp.clip(4 * epoch.reach, it.radius / 10, it.radius), least)
        root = jnp.maximum(it.root * (radius / _tree.nonzero(it.radius)), epoch.root)

        # Each block's step moves towards proportion with the square of the distance it went.
        moved = self._lengths(it.average, it.start)
        logs = 2 * jnp.log(_tree.nonzero(moved))
        change = jnp.clip(jnp.exp(logs - logs.mean()) / it.weights, 0.1, 10) ** 0.25
        smooth = (epoch.length >= 16) & (epoch.rough < epoch.length / 5) & jnp.all(moved > 0)
        weights = jnp.where(
            smooth, jnp.clip(it.weights * change, 1 / _MAX_WEIGHT, _MAX_WEIGHT), it.weights
        )
        caution = jnp.max(jnp.maximum(weights / it.weights, it.weights / weights))
        return it._replace(
            anchor=it.average,
            start=it.average,
            weights=weights,
            step_size=it.step_size / caution,
            radius=radius,
            root=root * jnp.sqrt(caution),
            last_residual=residual,
            last_length=epoch.length,
            epoch=_tree.zeros(epoch),
        )


def auto_mirror_prox(
    domain: Domain | None = None, *, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """The default for games and monotone operators: restarted extragradient, self-tuned.

    The step size follows the local Lipschitz constant where the operator is smooth, and an
    AdaGrad-like rule where it is not or is noisy. Restarts from the mean make it converge
    linearly on matrix games and linear programs. The run does not depend on the scale of
    the operator, and the domain may be unbounded. The rule is empirical; docs/games.md has
    it in full.

    Args:
      domain: the feasible set. Steps are Euclidean on any domain; on an entropic one the
        queries stay strictly inside.
      penalty: a convex term for each player, handled by its prox.

    Returns:
      A transformation whose `update` takes the operator in place of a gradient, and needs
      `params`. An iteration is two steps. Read the answer with `eval_params`.

    Examples:
      The Lagrangian of minimising `x**2` subject to `x >= 3`:

      >>> domain = ou.domains.Product((ou.domains.Unconstrained(), ou.domains.NonNegative()))
      >>> sol = ou.minimax(lambda x, m: x**2 + m * (3 - x), (0, 0), ou.auto_mirror_prox(domain))
      >>> print(*(f"{v:.3f}" for v in sol.params))
      3.000 6.000
    """
    return transformation(AutoMirrorProx(domain, penalty))
