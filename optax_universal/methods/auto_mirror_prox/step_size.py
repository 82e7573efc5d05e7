"""The step size: as long as the operator's smoothness allows, and above a floor that needs none."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal.methods.auto_mirror_prox.iterates import AutoMirrorProxIterates

# The first radius, as a part of 1 + |start| or of the domain's diameter.
FIRST_RADIUS = 0.25
# The step size aims at this multiple of 1 / (the local Lipschitz constant). Above 1,
# extragradient diverges.
AIM = 0.7
# It grows by at most this factor in an iteration: a stiff direction shows only once it is excited.
GROW = 1.05
# It stays above this multiple of radius / root. From 1 on, a blow-up would sustain itself.
FLOOR = 0.75
# At a vertex nothing else would stop its growth, so that ends when a free step would be this
# many times the size of the point.
LONGEST = 1e3


class IterationNorms(NamedTuple):
    """The measures of one iteration, `x = prox(y - eta M)` and `y' = prox(y - eta g)`.

    Attributes:
      advance: |x - y|.
      correction: |x - y'|. For a smooth operator it is about eta L times the advance.
      surprise: |g - M|.
      size: |g|.
      travelled: the distance of y' from the epoch's start.
      extent: |y'|.
    """

    advance: jax.Array
    correction: jax.Array
    surprise: jax.Array
    size: jax.Array
    travelled: jax.Array
    extent: jax.Array

    def factor(self) -> jax.Array:
        """The factor on the step size that would meet the aim."""
        wanted = AIM * self.advance / _tree.nonzero(self.correction)
        return jnp.where(self.correction > 0, wanted, GROW)


def floor(it: AutoMirrorProxIterates) -> jax.Array:
    """The AdaGrad-like step, which suits kinks and noise, where no smoothness shows."""
    return jnp.where(it.root > 0, FLOOR * it.radius / _tree.nonzero(it.root), 0)


def seeded(it: AutoMirrorProxIterates, size: jax.Array) -> AutoMirrorProxIterates:
    """The first nonzero operator sets the scale: its step is as long as the radius."""
    first = it._replace(root=size, step_size=it.radius / _tree.nonzero(size))
    return _tree.select((it.root == 0) & (size > 0), first, it)


def adapted(it: AutoMirrorProxIterates, trial: IterationNorms) -> AutoMirrorProxIterates:
    """The radius, the root and the step size after an accepted iteration."""
    it = it._replace(
        radius=jnp.maximum(it.radius, trial.travelled), root=jnp.hypot(it.root, trial.surprise)
    )
    eta = it.step_size
    may_grow = (trial.size > 0) & (eta * trial.size <= LONGEST * (it.radius + trial.extent))
    eta *= jnp.minimum(trial.factor(), jnp.where(may_grow, GROW, 1))
    return it._replace(step_size=jnp.clip(eta, floor(it), jnp.finfo(eta.dtype).max / 4))


def slowed(it: AutoMirrorProxIterates, factor: float | jax.Array) -> AutoMirrorProxIterates:
    """A smaller step size, with the floor lowered to it."""
    eta = it.step_size * factor
    root = jnp.maximum(it.root, FLOOR * it.radius / _tree.nonzero(eta))
    return it._replace(step_size=eta, root=root)
