"""Adaptive restart from the ergodic average, for linear convergence on linear programs."""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.auto_mirror_prox.iterates import AutoMirrorProxIterates, Epoch
from optax_universal.methods.auto_mirror_prox.step_size import IterationNorms

# An epoch ends when its residual is this fraction of the last one's, or it is this fraction of the
# run. Both are PDLP's, for its sufficient decay and its artificial restarts.
SUFFICIENT_DECREASE, MAX_EPOCH_FRACTION = 0.2, 0.36
# The radius decreases to this multiple of the epoch's greatest displacement.
RADIUS_MARGIN = 4.0
# It is also at least this many rounding errors of the point, or no step could move it.
ROUNDING_FLOOR = 16.0


def add_to_epoch(
    it: AutoMirrorProxIterates, norms: IterationNorms, count: jax.Array
) -> AutoMirrorProxIterates:
    """The epoch and its mean with an accepted iteration in them."""
    epoch, eta = it.epoch, it.step_size
    length = epoch.length + 1
    mean_step = _tree.mix(epoch.mean_step, eta, 1 / length)
    weight = jnp.minimum(eta / _tree.nonzero(mean_step) / length, 1)
    return it._replace(
        average=_tree.average(it.average, it.point, weight, count),
        epoch=epoch._replace(
            length=length,
            mean_step=mean_step,
            reach=jnp.maximum(epoch.reach, norms.displacement),
            root=_tree.hypot(epoch.root, norms.difference),
        ),
    )


def _residual(epoch: Epoch, norms: IterationNorms) -> jax.Array:
    """The mean gradient mapping, to which the steps add up. For a linear F it is the mean's."""
    return norms.displacement / _tree.nonzero(epoch.mean_step) / epoch.length


def is_due(it: AutoMirrorProxIterates, norms: IterationNorms, t: jax.Array) -> jax.Array:
    """Whether the epoch ends with iteration `t`. One iteration has no mean to restart from."""
    decreased = _residual(it.epoch, norms) < SUFFICIENT_DECREASE * it.last_residual
    return (it.epoch.length > 1) & (decreased | (it.epoch.length >= MAX_EPOCH_FRACTION * t))


def shrink_radius(it: AutoMirrorProxIterates, norms: IterationNorms) -> AutoMirrorProxIterates:
    """The radius fitted to the epoch, and the accumulator in proportion."""
    info = jnp.finfo(it.radius.dtype)
    radius = jnp.fmin(RADIUS_MARGIN * it.epoch.reach, it.radius)
    radius = jnp.maximum(radius, ROUNDING_FLOOR * info.eps * norms.point_norm + info.tiny**0.5)
    root = jnp.maximum(it.root * (radius / _tree.nonzero(it.radius)), it.epoch.root)
    return it._replace(radius=radius, root=root)


def restart_from_mean(it: AutoMirrorProxIterates, norms: IterationNorms) -> AutoMirrorProxIterates:
    """The iterates at the start of a new epoch."""
    return it._replace(
        anchor=it.average,
        start=it.average,
        last_residual=_residual(it.epoch, norms),
        last_length=it.epoch.length,
        epoch=_tree.zeros(it.epoch),
    )
