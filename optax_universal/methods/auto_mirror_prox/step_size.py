"""The step size: from a local Lipschitz estimate, with an AdaGrad-norm step as its floor."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.auto_mirror_prox.iterates import AutoMirrorProxIterates

# The initial radius, as a fraction of 1 + |start| or of the domain's diameter.
INITIAL_RADIUS = 0.25
# The step size targets this multiple of 1 / (the local Lipschitz constant). Above 1,
# extragradient diverges.
SAFETY_FACTOR = 0.7
# It grows by at most this factor in an iteration: a stiff direction shows only once it is excited.
GROWTH = 1.05
# It stays above this multiple of radius / root. From 1 on, a blow-up would sustain itself.
FLOOR = 0.75
# At a vertex nothing else would stop its growth, so that ends when an unprojected step would be
# this many times the norm of the point.
MAX_RELATIVE_STEP = 1e3


class IterationNorms(NamedTuple):
    """The norms of one iteration, `x = prox(y - eta M)` and `y' = prox(y - eta g)`.

    Attributes:
      extrapolation: |x - y|.
      correction: |x - y'|. For a smooth operator it is about eta L times the extrapolation.
      difference: |g - M|, the operator difference.
      g_norm: |g|.
      displacement: the distance of y' from the epoch's start.
      point_norm: |y'|.
    """

    extrapolation: jax.Array
    correction: jax.Array
    difference: jax.Array
    g_norm: jax.Array
    displacement: jax.Array
    point_norm: jax.Array

    def step_factor(self) -> jax.Array:
        """The factor on the step size that would meet the target."""
        target = SAFETY_FACTOR * self.extrapolation / _tree.nonzero(self.correction)
        return jnp.where(self.correction > 0, target, GROWTH)


def floor(it: AutoMirrorProxIterates) -> jax.Array:
    """The AdaGrad-norm step, which suits kinks and noise, where no smoothness shows."""
    return jnp.where(it.root > 0, FLOOR * it.radius / _tree.nonzero(it.root), 0)


def initialise(it: AutoMirrorProxIterates, g_norm: jax.Array) -> AutoMirrorProxIterates:
    """The first nonzero operator sets the scale: its step is as long as the radius."""
    first = it._replace(root=g_norm, step_size=it.radius / _tree.nonzero(g_norm))
    return _tree.select((it.root == 0) & (g_norm > 0), first, it)


def adapt(it: AutoMirrorProxIterates, norms: IterationNorms) -> AutoMirrorProxIterates:
    """The radius, the accumulator and the step size after an accepted iteration."""
    it = it._replace(
        radius=jnp.maximum(it.radius, norms.displacement),
        root=_tree.hypot(it.root, norms.difference),
    )
    eta = it.step_size
    may_grow = (norms.g_norm > 0) & (
        eta * norms.g_norm <= MAX_RELATIVE_STEP * (it.radius + norms.point_norm)
    )
    eta *= jnp.minimum(norms.step_factor(), jnp.where(may_grow, GROWTH, 1))
    return it._replace(step_size=jnp.clip(eta, floor(it), jnp.finfo(eta.dtype).max / 4))


def reduce(it: AutoMirrorProxIterates, factor: float | jax.Array) -> AutoMirrorProxIterates:
    """A smaller step size, with the floor lowered to it."""
    eta = it.step_size * factor
    root = jnp.maximum(it.root, FLOOR * it.radius / _tree.nonzero(eta))
    return it._replace(step_size=eta, root=root)
