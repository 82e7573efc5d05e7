"""`auto_train`: a leader, an answer and a query between them, with a geometry for each layer."""

import functools
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_universal._proximal import _composite
from optax_universal._trees import _checks, _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.auto_train import decay, whitening
from optax_universal.methods.auto_train.layers import Layer, layers_of
from optax_universal.methods.auto_train.pace import Pace
from optax_universal.methods.base import Clock, Method
from optax_universal.methods.transformation import transformation

# The decay of Nesterov's momentum. A longer memory resonates with the lag of the answer.
MOMENTUM = 0.9
# The answer is a mean of the leaders with weights t to this power: about the last sixth of a run.
ANSWER_POWER = 5.0
# The query is this part of the way from the answer to the leader. Nearer the answer, the leader
# strays unchecked; nearer the leader, the noise biases the answer.
QUERY = 0.6
# A column's level is a mean with weights t to this power, as in AdaGrad. It remembers the early
# gradients, so steps shrink as the data are fitted. A shorter memory fits closer, and overfits.
LEVEL_POWER = 0.0


class AutoTrainIterates(NamedTuple):
    """The variables of `auto_train`.

    Attributes:
      average: the answer.
      leader: the point that takes the steps.
      momentum: a mean of the recent gradients.
      levels: the usual size of the momentum in each column of each leaf, as one vector.
      full_steps: the size of an entry of a full step, for each leaf.
      pace: what sets the part of that step which is taken.
      noise: positive while the gradients look like samples.
    """

    average: Tree
    leader: Tree
    momentum: Tree
    levels: jax.Array
    full_steps: jax.Array
    pace: Pace
    noise: jax.Array

    def answer(self) -> Tree:
        return self.average


def _share(power: float, t: jax.Array) -> jax.Array:
    """That of term `t` in a mean whose weights grow like t to this `power`."""
    return (power + 1) / (t + power)


def _levels(old: jax.Array, matrices: list[jax.Array], t: jax.Array) -> jax.Array:
    """The root mean squares over time of the mean absolute value in each column."""
    new, share = jnp.concatenate([jnp.abs(m).mean(0) for m in matrices]), _share(LEVEL_POWER, t)
    return jnp.hypot(_tree.sqrt(1 - share) * old, jnp.sqrt(share) * new)


def _by_leaf(levels: jax.Array, layers: list[Layer]) -> list[jax.Array]:
    """`levels` as one row for each leaf."""
    return _flat.pieces(levels, ((1, layer.columns) for layer in layers))


def _directions(layers: list[Layer], matrices: list[jax.Array], levels: list[jax.Array]) -> Tree:
    """The `matrices` over their `levels`, and whitened unless a projection has to follow."""
    scaled = dict(enumerate(map(jnp.divide, matrices, map(_tree.nonzero, levels))))
    chosen = [i for i, layer in enumerate(layers) if layer.is_free and min(layer.shape) > 1]
    white = whitening.whitened([scaled[i] for i in chosen])
    return list((scaled | dict(zip(chosen, white, strict=True))).values())


class AutoTrain(Method):
    """The rule of docs/training.md."""

    name = "auto_train"
    sees_layers = True

    def __init__(self, domain: Domain | None, weight_decay: chex.Numeric | None) -> None:
        super().__init__(domain)
        if weight_decay is not None:
            weight_decay = _checks.number("weight_decay", weight_decay, _checks.NON_NEGATIVE)
        self.weight_decay = weight_decay

    def validate(self) -> None:
        super().validate()
        if not self.domain.has_weighted_projection:
            raise ValueError(
                f"`auto_train` projects in a weighted norm, which the `domain` {self.domain!r} "
                "does not offer. Use a domain such as Box, L2Ball or Simplex, or ou.auto."
            )

    def init(self, start: Tree) -> AutoTrainIterates:
        layers, zero = layers_of(start, self.domain), _tree.scalar(0, start)
        levels = jnp.zeros(sum(layer.columns for layer in layers), zero.dtype)
        steps = _tree.scalar(list(map(Layer.full_step, layers, jax.tree.leaves(start))), start)
        pace = Pace(zero, zero, zero)
        return AutoTrainIterates(start, start, _tree.zeros(start), levels, steps, pace, zero)

    def _projected(self, it: AutoTrainIterates, layers: list[Layer]) -> Tree:
        """The leader in the domain, in the norm in which its step was the steepest."""
        if all(layer.is_free for layer in layers):
            return it.leader
        levels = it.levels / _tree.nonzero(it.levels.max()) + jnp.finfo(it.levels.dtype).eps
        leaves, structure = jax.tree.flatten(it.leader)
        rows = zip(layers, it.full_steps, _by_leaf(levels, layers), leaves, strict=True)
        steps = (layer.leaf(full / level, x).real for layer, full, level, x in rows)
        return _composite.prox(self.domain, None, it.leader, jax.tree.unflatten(structure, steps))

    def step(self, grads: Tree, iterates: AutoTrainIterates, clock: Clock) -> AutoTrainIterates:
        it, layers = iterates, layers_of(iterates.average, self.domain)
        leaves, structure = jax.tree.flatten(it.leader)
        as_tree = functools.partial(jax.tree.unflatten, structure)

        momentum = _tree.mix(grads, it.momentum, MOMENTUM)
        ahead = jax.tree.leaves(_tree.mix(grads, momentum, MOMENTUM))
        matrices = list(map(Layer.matrix, layers, ahead))
        levels = _levels(it.levels, matrices, clock.t)
        rows = _by_leaf(levels, layers)
        direction = as_tree(map(Layer.leaf, layers, _directions(layers, matrices, rows), leaves))
        full_steps = as_tree(_flat.pieces(it.full_steps, [()] * len(layers)))
        move = _tree.scale(full_steps, direction)

        share, lead = _share(ANSWER_POWER, clock.t), _tree.sub(it.leader, it.average)
        pairs = (grads, lead), (grads, move), (momentum, move)
        rise, stake, foreseen = _reduce.totals(*(_tree.products(*pair) for pair in pairs))
        pace = it.pace.after(-share * rise, stake)

        noise = decay.noise_after(it.noise, stake, foreseen)
        queries = jax.tree.leaves(self.query(it, clock))
        entries = functools.partial(decay.decaying, self.weight_decay is None)
        decaying = as_tree(map(entries, layers, rows, queries))
        rates = _tree.scale(decay.rate(self.weight_decay, noise), full_steps)
        move = _tree.add_scaled(move, rates, decaying)

        leader = _tree.add_scaled(it.leader, -pace.at(clock.t), move)
        it = it._replace(leader=leader, momentum=momentum, levels=levels, pace=pace, noise=noise)
        leader = self._projected(it, layers)
        average = _tree.average(it.average, leader, share, clock.count)
        return it._replace(average=average, leader=leader)

    def query(self, iterates: AutoTrainIterates, clock: Clock) -> Tree:
        return _tree.mix(iterates.average, iterates.leader, QUERY)


def auto_train(
    domain: Domain | None = None, *, weight_decay: chex.Numeric | None = None
) -> optax.GradientTransformationExtraArgs:
    """Trains a network with no learning rate and no schedule. Read the answer with `eval_params`.

    A leader steps along its momentum, scaled in each column of each layer and whitened as in
    Muon. The size of its steps comes from the size of the layer, and from what the run has gained.
    The answer is a mean of the leaders, and is good at any step. The rule is measured on small
    models, and has no proof.

    Args:
      domain: a set with a weighted projection. Constrained leaves are not whitened, so use a
        `Product` to leave the others free.
      weight_decay: decoupled, and on about the scale of AdamW's. Biases and gains have none.
        `None` is 0.03 while the gradients look noisy, and else 0. It spares weights that are
        constrained or have had no gradient.

    Returns:
      A transformation whose `update` needs `params`.

    Examples:
      >>> x = jax.random.normal(jax.random.key(0), (64, 3))
      >>> def loss(p):
      ...     return jnp.mean((x @ p["kernel"] + p["bias"] - x[:, :2] / 4 - 1) ** 2)
      >>> optimizer, params = ou.auto_train(), {"kernel": jnp.zeros((3, 2)), "bias": jnp.zeros(2)}
      >>> state = optimizer.init(params)
      >>> for _ in range(400):
      ...     updates, state = optimizer.update(jax.grad(loss)(params), state, params)
      ...     params = optax.apply_updates(params, updates)
      >>> print(loss(ou.eval_params(state, params)) < 1e-4)
      True

    References:
      Jordan and others, "Muon: An optimizer for hidden layers in neural networks", 2024.

      Defazio and others, "The Road Less Scheduled", 2024.
    """
    return transformation(AutoTrain(domain, weight_decay))
