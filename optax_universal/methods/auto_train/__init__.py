"""`auto_train`: schedule-free Muon, with a distance-over-gradients step size for each leaf."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np
import optax

from optax_universal._proximal import _composite
from optax_universal._trees import _checks, _flat, _reduce, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.auto_train import decay, moments, roles, step_size, whitening
from optax_universal.methods.auto_train.iterates import Iterates
from optax_universal.methods.auto_train.layers import Layer, layers_of
from optax_universal.methods.auto_train.pace import AutoTrainIterates
from optax_universal.methods.base import Clock, Method
from optax_universal.methods.transformation import transformation

# The decay of Nesterov's momentum. A longer memory resonates with the lag of the answer.
MOMENTUM = 0.85
# The answer is a polynomial average of the leaders, with weights t to this power: about the last
# ninth of a run.
AVERAGING_POWER = 8.0
# Schedule-free interpolation: on average the query is this fraction of the way from the answer to
# the leader. Nearer the answer, the leader strays unchecked. Nearer the leader, the answer lags
# behind a target that moves.
INTERPOLATION = 0.35
# One query in this many is the answer itself, which measures the decrease of its loss. Elsewhere
# the leader's noise makes gradients point back, and hides most of that decrease.
PERIOD = 8


def _interpolation(count: jax.Array, like: Tree) -> jax.Array:
    """The interpolation weight of the query after `count` steps."""
    at_answer = count % PERIOD == PERIOD - 1
    return jnp.where(at_answer, 0, _tree.scalar(INTERPOLATION * PERIOD / (PERIOD - 1), like))


def _by_leaf(column_rms: jax.Array, layers: list[Layer]) -> list[jax.Array]:
    """`column_rms` as one row for each leaf."""
    return _flat.pieces(column_rms, ((1, layer.columns) for layer in layers))


def _directions(layers: list[Layer], leaves: list[jax.Array], column_rms: jax.Array) -> Tree:
    """The `leaves` over `column_rms`, and whitened unless a projection has to follow."""
    per_leaf = _by_leaf(_tree.nonzero(column_rms), layers)
    scaled = dict(enumerate(map(jnp.divide, map(Layer.matrix, layers, leaves), per_leaf)))
    chosen = [
        i for i, layer in enumerate(layers) if layer.is_unconstrained and min(layer.shape) > 1
    ]
    scaled |= zip(chosen, whitening.orthogonalise([scaled[i] for i in chosen]), strict=True)
    return list(map(Layer.leaf, layers, scaled.values(), leaves))


def _inner_products(*pairs: tuple[Tree, Tree]) -> list[jax.Array]:
    """A vector for each pair of trees, with an entry for each leaf."""
    terms = (jax.tree.leaves(_tree.products(*pair)) for pair in pairs)
    return list(map(jnp.stack, zip(*map(_reduce.totals, *terms), strict=True)))


class AutoTrain(Method):
    """The rule of docs/training.md."""

    name = "auto_train"
    sees_layers = True
    static_fields = ("matrices",)

    matrices: Callable[[Tree], Tree] | None = None

    def __init__(
        self, domain: Domain | None, weight_decay: chex.Numeric | None, matrices: Any
    ) -> None:
        super().__init__(domain)
        if weight_decay is not None:
            weight_decay = _checks.number("weight_decay", weight_decay, _checks.NON_NEGATIVE)
        self.weight_decay = weight_decay
        if matrices is not None:
            self.matrices = roles.as_function(matrices)

    def validate(self) -> None:
        super().validate()
        if not self.domain.has_weighted_projection:
            raise ValueError(
                f"`auto_train` projects in a weighted norm, which the `domain` {self.domain!r} "
                "does not offer. Use a domain such as Box, L2Ball or Simplex, or ou.auto."
            )

    def init(self, start: Tree) -> Iterates:
        layers, zero = layers_of(start, self.domain, self.matrices), _tree.scalar(0, start)
        column_rms = jnp.zeros(sum(layer.columns for layer in layers), zero.dtype)
        leaf_rms = jnp.zeros(len(layers), zero.dtype)
        return Iterates(start, start, _tree.zeros(start), column_rms, leaf_rms, zero, zero, zero)

    def _project(self, leader: Tree, layers: list[Layer], steps: Tree, rms: jax.Array) -> Tree:
        """The projection of `leader`, in the norm of the preconditioner of its step."""
        if all(layer.is_unconstrained for layer in layers):
            return leader
        rms = rms / _tree.nonzero(rms.max()) + jnp.finfo(rms.dtype).eps
        leaves, structure = jax.tree.flatten(leader)
        per_leaf = zip(layers, jax.tree.leaves(steps), _by_leaf(rms, layers), leaves, strict=True)
        weights = (layer.leaf(step / row, x).real for layer, step, row, x in per_leaf)
        return _composite.prox(self.domain, None, leader, jax.tree.unflatten(structure, weights))

    def step(self, grads: Tree, iterates: Iterates, clock: Clock) -> Iterates:
        it, t, query = iterates, clock.t, self.query(iterates, clock)
        layers = layers_of(it.average, self.domain, self.matrices)
        leaves, structure = jax.tree.flatten(grads)
        as_tree = functools.partial(jax.tree.unflatten, structure)

        clip, column_rms, leaf_rms = moments.clip_and_update(
            it.column_rms, it.leaf_rms, layers, leaves, t
        )
        clipped = _tree.scale(clip, grads)
        momentum = _tree.mix(clipped, it.momentum, MOMENTUM)
        nesterov = jax.tree.leaves(_tree.mix(clipped, momentum, MOMENTUM))
        direction = as_tree(_directions(layers, nesterov, column_rms))

        # The directional derivative is along the leader's offset if the query is the answer, and
        # otherwise along the step's direction.
        weight = moments.averaging_weight(AVERAGING_POWER, t)
        offset = _tree.sub(it.leader, it.average)
        at_answer = it.interpolation == 0
        along = _tree.select(at_answer, offset, direction)
        derivatives, *squares = _inner_products(
            (clipped, along), (offset, offset), (it.leader, it.leader)
        )
        entries = _tree.scalar([max(x.size, 1) for x in leaves], grads)
        distances, sizes = (_tree.sqrt(square / entries) for square in squares)
        sizes = jnp.maximum(sizes, _tree.scalar([layer.min_size for layer in layers], grads))
        change = jnp.where(at_answer, PERIOD * weight * derivatives.sum(), 0)
        decrease = jnp.maximum(it.decrease - change, 0)
        predicted = _tree.hypot(it.predicted, jnp.where(at_answer, 0, jnp.sum(sizes * derivatives)))

        dog_steps = step_size.distance_over_gradients(distances, leaf_rms, sizes, t)
        bounds = sizes * step_size.polyak_bound(decrease, predicted, dog_steps / sizes, t)
        # On a boundary the gradient stays large while the leader rests, so distance says little.
        at_bound = (dog_steps > bounds) | np.array([not layer.is_unconstrained for layer in layers])
        steps = jnp.where(at_bound, bounds, dog_steps)

        rates = decay.rates(self.weight_decay, layers, steps, sizes, at_bound)
        decaying_entries = functools.partial(decay.decaying_entries, self.weight_decay is None)
        shrink = as_tree(map(decaying_entries, layers, jax.tree.leaves(query), leaves))
        pairs = _flat.pieces(jnp.stack([steps, rates], 1), [(2,)] * len(layers))
        step_tree, rate_tree = (as_tree(pair[i] for pair in pairs) for i in (0, 1))
        move = _tree.add_scaled(_tree.scale(step_tree, direction), rate_tree, shrink)
        leader = self._project(_tree.sub(it.leader, move), layers, step_tree, column_rms)
        average = _tree.average(it.average, leader, weight, clock.count)
        interpolation = _interpolation(clock.count + 1, grads)
        return Iterates(
            average, leader, momentum, column_rms, leaf_rms, decrease, predicted, interpolation
        )

    def query(self, iterates: Iterates | AutoTrainIterates, clock: Clock) -> Tree:
        if isinstance(iterates, AutoTrainIterates):
            raise TypeError(
                "`state` was saved in format version 1. Convert it with "
                "ou.migrate(state, optimizer.init(params))."
            )
        offset = _tree.sub(iterates.leader, iterates.average)
        return _tree.add_scaled(iterates.average, iterates.interpolation, offset)


def auto_train(
    domain: Domain | None = None, *, weight_decay: chex.Numeric | None = None, matrices: Any = None
) -> optax.GradientTransformationExtraArgs:
    """Trains a network with no learning rate and no schedule. Read the answer with `eval_params`.

    A leader steps along its momentum, scaled in each column of each layer and whitened as in
    Muon. Each leaf's step grows and shrinks with the distance that it has lately travelled, up to
    a bound that the decrease of the loss sets. The answer is a mean of the leaders, and is good at
    any step. The rule is measured on small models, and has no proof.

    Args:
      domain: a set with a weighted projection. Constrained leaves are not whitened, so use a
        `Product` to leave the others free.
      weight_decay: decoupled, and on about the scale of AdamW's. Biases and gains have none.
        `None` is a decay that offsets the growth which noise causes, and vanishes with the step.
        It spares weights that are constrained, or that a batch gives no gradient.
      matrices: overrules the guess of which leaves are matrices, to be whitened and decayed, and
        which are biases or gains. A tree like the parameters or a prefix of it, or a function
        from the parameters to one, with `True`, `False`, or `None` to keep the guess.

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

      Ivgi, Hinder and Carmon, "DoG is SGD's Best Friend", 2023.
    """
    return transformation(AutoTrain(domain, weight_decay, matrices))
