"""Restarted extragradient with nothing to tune.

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
from optax_universal.methods.auto_mirror_prox.blocks import Blocks, balanced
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
    steps_back = True
    takes_penalty = True
    takes_any_geometry = True

    def init(self, start: Tree) -> Iterates:
        zero, radius = _tree.scalar(0, start), _tree.scalar(1, start)
        if _tree.size(start):
            start = _composite.inside(self.domain, start)
            diameter = _tree.scalar(self.domain.diameter(start), start)
            radius = step_size.FIRST_RADIUS * jnp.minimum(1 + _reduce.norm(start), diameter)
        weights = jnp.ones(len(Blocks(self.domain, self.penalty, start)), zero.dtype)
        buffers = start, start, _tree.zeros(start), start, start
        return Iterates(*buffers, weights, radius, radius, zero, zero, zero, Epoch(*[zero] * 5))

    def query(self, iterates: Iterates, clock: Clock) -> Tree:
        return _tree.select(clock.last, iterates.point, iterates.anchor)

    def step(self, grads: Tree, iterates: Iterates, clock: Clock) -> Iterates:
        blocks, finite = Blocks(self.domain, self.penalty, grads), _reduce.all_finite(grads)
        grads = _tree.select(finite, grads, iterates.hint)
        good = _tree.select(clock.last, iterates.anchor, iterates.point)
        back = guards.stepped_back(iterates, good, clock.count)
        it = _tree.select(finite, guards.recovered(iterates), back)
        size = blocks.size(it.weights, grads)
        it = _tree.select(clock.last, it, step_size.seeded(it, size))
        # Both halves of an iteration step from the anchor.
        moved = blocks.descend(it.anchor, grads, it.step_size * it.weights)

        def first() -> Iterates:
            advance = blocks.distance(it.weights, moved, it.anchor)
            return guards.cut_short(it, moved, advance)._replace(hint=grads)

        def second() -> Iterates:
            trial = step_size.IterationNorms(
                advance=blocks.distance(it.weights, it.point, it.anchor),
                correction=blocks.distance(it.weights, it.point, moved),
                surprise=blocks.size(it.weights, _tree.sub(grads, it.hint)),
                size=size,
                travelled=blocks.distance(it.weights, moved, it.start),
                extent=blocks.distance(it.weights, moved, _tree.zeros(moved)),
            )
            accepted = _accepted(blocks, it, moved, grads, trial, clock)
            judged = _tree.select(guards.is_harmful(it, trial), guards.dropped(it, trial), accepted)
            return _tree.select(finite, judged, it)

        return clock.by_phase(first, second)


def _accepted(
    blocks: Blocks,
    it: Iterates,
    end: Tree,
    grads: Tree,
    trial: step_size.IterationNorms,
    clock: Clock,
) -> Iterates:
    """What follows from an iteration that led to `end`, with the second operator `grads`."""
    it = restart.included(it, trial, clock.count // 2)
    if len(blocks) > 1:
        pairs = (it.average, it.start), (it.point, it.anchor), (grads, it.hint)
        lengths = (blocks.lengths(_tree.sub(*pair)) for pair in pairs)
        it = it._replace(weights=balanced(it, blocks.lengths(it.average), *lengths, t=clock.t))
    it = step_size.adapted(it, trial)._replace(anchor=end, hint=grads)
    restarted = restart.from_the_mean(restart.rescaled(it, trial), trial)
    return _tree.select(restart.is_over(it, trial, clock.t), restarted, it)


def auto_mirror_prox(
    domain: Domain | None = None, *, penalty: Penalty | None = None
) -> optax.GradientTransformationExtraArgs:
    """The default for games and monotone operators: restarted extragradient, self-tuned.

    The step size follows the local Lipschitz constant where the operator is smooth, and an
    AdaGrad-like rule where it is not or is noisy. Restarts from the mean make it converge
    linearly on matrix games and linear programs. The run does not depend on the scale of
    the operator, each player's units are learnt, and the domain may be unbounded. The rule is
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
