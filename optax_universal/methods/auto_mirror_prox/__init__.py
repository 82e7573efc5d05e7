"""Restarted extragradient with an adaptive step size and block-diagonal preconditioning.

docs/games.md states the rule in full. Each piece has a module, and
`python -m benchmarks.ablation` shows what each of its constants is worth.
"""

import jax.numpy as jnp
import optax

from optax_universal._proximal import _composite
from optax_universal._trees import _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.auto_mirror_prox import guards, restart, step_size
from optax_universal.methods.auto_mirror_prox.blocks import Blocks, balance_weights
from optax_universal.methods.auto_mirror_prox.iterates import AutoMirrorProxIterates, Epoch
from optax_universal.methods.base import Clock, Method
from optax_universal.methods.transformation import transformation
from optax_universal.penalties import Penalty

__all__ = ["AutoMirrorProx", "AutoMirrorProxIterates", "Epoch", "auto_mirror_prox"]

Iterates = AutoMirrorProxIterates


class AutoMirrorProx(Method):
    """Extragradient in a Euclidean norm with a weight on each block."""

    name = "auto_mirror_prox"
    period = 2
    solves_games = True
    backtracks = True
    takes_penalty = True
    takes_any_geometry = True

    def init(self, start: Tree) -> Iterates:
        zero, radius = _tree.scalar(0, start), _tree.scalar(1, start)
        if _tree.size(start):
            start = _composite.inside(self.domain, start)
            diameter = _tree.scalar(self.domain.diameter(start), start)
            radius = step_size.INITIAL_RADIUS * jnp.minimum(1 + _reduce.norm(start), diameter)
        weights = jnp.ones(len(Blocks(self.domain, self.penalty, start)), zero.dtype)
        buffers = start, start, _tree.zeros(start), start, start
        return Iterates(*buffers, weights, radius, radius, zero, zero, zero, Epoch(*[zero] * 5))

    def query(self, iterates: Iterates, clock: Clock) -> Tree:
        return _tree.select(clock.last, iterates.point, iterates.anchor)

    def step(self, grads: Tree, iterates: Iterates, clock: Clock) -> Iterates:
        blocks, finite = Blocks(self.domain, self.penalty, grads), _reduce.all_finite(grads)
        grads = _tree.select(finite, grads, iterates.hint)
        last_finite = _tree.select(clock.last, iterates.anchor, iterates.point)
        back = guards.backtrack(iterates, last_finite, clock.count)
        it = _tree.select(finite, guards.clear_rejections(iterates), back)
        g_norm = blocks.dual_norm(it.weights, grads)
        it = _tree.select(clock.last, it, step_size.initialise(it, g_norm))
        # Both halves of an iteration step from the anchor.
        moved = blocks.descend(it.anchor, grads, it.step_size * it.weights)

        def first() -> Iterates:
            extrapolation = blocks.distance(it.weights, moved, it.anchor)
            return guards.clip_extrapolation(it, moved, extrapolation)._replace(hint=grads)

        def second() -> Iterates:
            norms = step_size.IterationNorms(
                extrapolation=blocks.distance(it.weights, it.point, it.anchor),
                correction=blocks.distance(it.weights, it.point, moved),
                difference=blocks.dual_norm(it.weights, _tree.sub(grads, it.hint)),
                g_norm=g_norm,
                displacement=blocks.distance(it.weights, moved, it.start),
                point_norm=blocks.distance(it.weights, moved, _tree.zeros(moved)),
            )
            accepted = _accept(blocks, it, moved, grads, norms, clock)
            tested = _tree.select(
                guards.should_reject(it, norms), guards.reject(it, norms), accepted
            )
            return _tree.select(finite, tested, it)

        return clock.by_phase(first, second)


def _accept(
    blocks: Blocks,
    it: Iterates,
    end: Tree,
    grads: Tree,
    norms: step_size.IterationNorms,
    clock: Clock,
) -> Iterates:
    """The iterates after an accepted iteration to `end`, whose second operator was `grads`."""
    it = restart.add_to_epoch(it, norms, clock.count // 2)
    if len(blocks) > 1:
        pairs = (it.average, it.start), (it.point, it.anchor), (grads, it.hint)
        block_norms = (blocks.block_norms(_tree.sub(*pair)) for pair in pairs)
        it = it._replace(
            weights=balance_weights(it, blocks.block_norms(it.average), *block_norms, t=clock.t)
        )
    it = step_size.adapt(it, norms)._replace(anchor=end, hint=grads)
    restarted = restart.restart_from_mean(restart.shrink_radius(it, norms), norms)
    return _tree.select(restart.is_due(it, norms, clock.t), restarted, it)


def auto_mirror_prox(
    domain: Domain | None = None, *, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """The default for games and monotone operators: restarted extragradient, self-tuned.

    The step size follows the local Lipschitz constant where the operator is smooth, and an
    AdaGrad-like rule where it is not or is noisy. Restarts from the mean make it converge
    linearly on matrix games and linear programs. The run does not depend on the scale of
    the operator, each player's scale is learnt, and the domain may be unbounded. The rule is
    empirical; docs/games.md has it in full.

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
