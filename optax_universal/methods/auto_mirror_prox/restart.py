"""Averages an epoch and restarts from its mean, for linear convergence on linear programs."""

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.auto_mirror_prox.iterates import AutoMirrorProxIterates, Epoch
from optax_universal.methods.auto_mirror_prox.step_size import IterationNorms

# An epoch ends when its residual is this part of the last one's, or it is this part of the run.
# Both are PDLP's.
DECAY, SHARE = 0.2, 0.36
# The radius falls to this multiple of the distance that the epoch reached.
MARGIN = 4.0
# It is also at least this many rounding errors of the point, or no step could move it.
ROUNDING_FLOOR = 16.0


def included(
    it: AutoMirrorProxIterates, trial: IterationNorms, count: jax.Array
) -> AutoMirrorProxIterates:
    """The epoch and its mean with an accepted iteration in them."""
    epoch, eta = it.epoch, it.step_size
    length = epoch.length + 1
    mean_step = _tree.mix(epoch.mean_step, eta, 1 / length)
    share = jnp.minimum(eta / _tree.nonzero(mean_step) / length, 1)
    return it._replace(
        average=_tree.average(it.average, it.point, share, count),
        epoch=epoch._replace(
            length=length,
            mean_step=mean_step,
            reach=jnp.maximum(epoch.reach, trial.travelled),
            root=jnp.hypot(epoch.root, trial.surprise),
        ),
    )


def _residual(epoch: Epoch, trial: IterationNorms) -> jax.Array:
    """The mean gradient mapping, to which the steps add up. For a linear F it is the mean's."""
    return trial.travelled / _tree.nonzero(epoch.mean_step) / epoch.length


def is_over(it: AutoMirrorProxIterates, trial: IterationNorms, t: jax.Array) -> jax.Array:
    """Whether the epoch ends with iteration `t`. One iteration has no mean to restart from."""
    gained = _residual(it.epoch, trial) < DECAY * it.last_residual
    return (it.epoch.length > 1) & (gained | (it.epoch.length >= SHARE * t))


def rescaled(it: AutoMirrorProxIterates, trial: IterationNorms) -> AutoMirrorProxIterates:
    """The radius fitted to the epoch, and the root in proportion."""
    info = jnp.finfo(it.radius.dtype)
    radius = jnp.fmin(MARGIN * it.epoch.reach, it.radius)
    radius = jnp.maximum(radius, ROUNDING_FLOOR * info.eps * trial.extent + info.tiny**0.5)
    root = jnp.maximum(it.root * (radius / _tree.nonzero(it.radius)), it.epoch.root)
    return it._replace(radius=radius, root=root)


def from_the_mean(it: AutoMirrorProxIterates, trial: IterationNorms) -> AutoMirrorProxIterates:
    """A new epoch."""
    return it._replace(
        anchor=it.average,
        start=it.average,
        last_residual=_residual(it.epoch, trial),
        last_length=it.epoch.length,
        epoch=_tree.zeros(it.epoch),
    )
