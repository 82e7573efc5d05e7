"""Preconditioned SVRG for few variables: averaged proximal steps in the norm of a dense Hessian.

It gets each row's gradient where other methods get the batch's mean. That is the same number of
gradients, and teaches it the Hessian and the rows' leverage in a fraction of a pass.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain
from optax_universal.methods.quasi_newton import subproblem
from optax_universal.methods.quasi_newton.model import Model, Terms
from optax_universal.methods.svrg.curvature import Curvature
from optax_universal.methods.svrg.snapshot import Snapshot

# The most variables that it takes. A step costs their cube, and a row their square.
MAX_SIZE = 256
# The first step is this fraction of a Newton step, since no secant has yet confirmed the Hessian.
INITIAL_STEP = 0.2
# The step size targets this multiple of 1 / L, where L is the batches' expected smoothness,
STEP_FACTOR = 0.9
# and grows by at most this factor in a step.
GROWTH = 4.0
# The k-th step of an epoch is at most this multiple of 1 / k. A long epoch needs no more to forget
# its start, and longer steps would bias the average where the loss is far from quadratic.
DECAY = 5.0
# The noise counts this many times in L, which keeps the leader's own error below the snapshot's.
NOISE_WEIGHT = 3.0
# The weight of each batch in L.
SMOOTHNESS_RATE = 0.2
# Polynomial averaging gives the k-th point of an epoch the weight c / (k + c - 1).
AVERAGING = 3.0
# A step whose curvature term is this many times what went before has met an exponential. It is
# rejected, and the step size is multiplied by the next constant.
OVERSHOOT, BACKTRACKING = 100.0, 0.1
# Such a term is remembered with this forgetting factor.
OVERSHOOT_MEMORY = 0.9
# After an epoch that raised the objective the steps are damped by the first factor, and each epoch
# that lowers it wins back the second.
DAMPING, RECOVERY = 0.25, 2.0

# Each row's gradient at a point, as a matrix.
RowGradients = Callable[[Tree], jax.Array]


class PreconditionedIterates(NamedTuple):
    """The variables, for the parameters as one vector. Their names are a saved format.

    Attributes:
      average: the mean of this epoch's leaders, which is the answer. It alone is a tree.
      leader: z, the last accepted point.
      direction: the corrected gradient there.
      curvature: the Hessian estimate H.
      step_size: γ, as a fraction of a Newton step.
      damping: a further factor on it.
      smoothness: L, in the norm of H, or 0 before the first secant.
      ceiling: the recent maximum of the curvature term ⟨y, s⟩, with s the move from the snapshot.
      age: the number of points in the average.
      seen: the number of rows that H has learnt from, up to that of the table.
      scores: each row's importance.
    """

    average: Tree
    leader: jax.Array
    direction: jax.Array
    curvature: Curvature
    step_size: jax.Array
    damping: jax.Array
    smoothness: jax.Array
    ceiling: jax.Array
    age: jax.Array
    seen: jax.Array
    scores: jax.Array


def applies(domain: Domain, params: Tree) -> bool:
    """Whether the parameters are few and in working precision, and their steps Euclidean."""
    precise = _tree.coarsest_eps(params) == jnp.finfo(_tree.real_dtype(params)).eps
    return domain.euclidean and _flat.length(params) <= MAX_SIZE and bool(precise)


def init(start: Tree, rows: int) -> PreconditionedIterates:
    """The variables at a feasible `start`, for a table of so many `rows`."""
    x, zero = _flat.gather(start), _tree.scalar(0, start)
    identity = jnp.eye(len(x), dtype=x.dtype)
    return PreconditionedIterates(
        average=start,
        leader=x,
        direction=jnp.zeros_like(x),
        curvature=Curvature(identity, zero, identity),
        step_size=zero + INITIAL_STEP,
        damping=zero + 1,
        smoothness=zero,
        ceiling=zero,
        age=zero,
        seen=zero,
        scores=jnp.zeros(rows, x.dtype),
    )


def restart(
    it: PreconditionedIterates, snapshot: Snapshot, improved: jax.Array
) -> PreconditionedIterates:
    """The variables for a new epoch from `snapshot`, which is the old one unless it `improved`."""
    return it._replace(
        average=snapshot.point,
        leader=_flat.gather(snapshot.point),
        direction=_flat.gather(snapshot.gradient),
        damping=jnp.where(improved, jnp.minimum(RECOVERY * it.damping, 1), DAMPING * it.damping),
        ceiling=jnp.zeros_like(it.ceiling),
        age=jnp.zeros_like(it.age),
    )


def _prox_step(terms: Terms, it: PreconditionedIterates) -> jax.Array:
    """The end of the leader's proximal gradient step in the norm of H."""
    step = it.damping * jnp.minimum(it.step_size, DECAY / (it.age + 1))
    factor = it.curvature.factor
    if terms.absent:
        return it.leader - step * factor @ (it.direction @ factor)
    correlation, scaling = it.curvature.correlation()
    model = Model.scaled(terms, it.leader, it.direction, jnp.sqrt(step) * scaling)
    factor /= scaling[:, None]
    return subproblem.dense_minimum(model, correlation, factor @ factor.T).point


def _learn(
    it: PreconditionedIterates, move: jax.Array, differences: jax.Array, weights: jax.Array
) -> PreconditionedIterates:
    """H and the step size after a batch's gradient `differences` along `move`."""
    weighted = weights[:, None] * differences
    mean = weighted.mean(0)
    secant = mean @ move
    # The first H has only the right shape, and takes its size from the first secant.
    size = jnp.where(it.smoothness > 0, 1, secant / (move @ it.curvature.matrix @ move))
    curvature = it.curvature._replace(matrix=size * it.curvature.matrix)
    seen = jnp.minimum(it.seen + len(weights), len(it.scores))
    curvature = curvature.updated(move, differences, weights, seen)

    # Expected smoothness (Gower and others, 2019): E|y|² ≤ L ⟨y, s⟩ for a batch's difference y.
    signal = jnp.sum((mean @ curvature.factor) ** 2)
    noise = jnp.sum(((weighted - mean[None, :]) @ curvature.factor / len(weights)) ** 2)
    rate = jnp.where(it.smoothness > 0, SMOOTHNESS_RATE, jnp.ones_like(secant))
    smoothness = _tree.mix(it.smoothness, (signal + NOISE_WEIGHT * noise) / secant, rate)
    step_size = jnp.minimum(STEP_FACTOR / smoothness, GROWTH * size * it.step_size)
    return it._replace(curvature=curvature, smoothness=smoothness, step_size=step_size, seen=seen)


def step(
    terms: Terms,
    it: PreconditionedIterates,
    snapshot: Snapshot,
    row_gradients: RowGradients,
    weights: jax.Array,
) -> PreconditionedIterates:
    """One step, and the corrected gradient at its end from a batch with these `weights`."""
    end = _prox_step(terms, it)
    point = _flat.scatter(end, snapshot.point)
    move, gradient = end - _flat.gather(snapshot.point), _flat.gather(snapshot.gradient)
    differences = row_gradients(point) - row_gradients(snapshot.point)
    difference = weights @ differences / len(weights)
    secant = difference @ move

    learnt = _learn(it, move, differences, weights)
    # Where no gradient has changed, as between kinks, only a longer step can tell more.
    longest = 1 / jnp.finfo(end.dtype).eps
    flat = it._replace(step_size=jnp.minimum(GROWTH * it.step_size, longest))
    accepted = _tree.select((secant > 0) & jnp.isfinite(learnt.smoothness), learnt, flat)._replace(
        average=_tree.mix(it.average, point, AVERAGING / (it.age + AVERAGING)),
        leader=end,
        direction=gradient + difference,
        ceiling=jnp.maximum(secant, OVERSHOOT_MEMORY * it.ceiling),
        age=it.age + 1,
    )
    plausible = secant <= OVERSHOOT * jnp.maximum(jnp.abs(gradient @ move), it.ceiling)
    rejected = it._replace(step_size=BACKTRACKING * it.step_size)
    return _tree.select(plausible & jnp.isfinite(secant), accepted, rejected)
