"""Nesterov's three sequences in `auto`: the prox iterate, its average, and the query between."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree

# Polynomial averaging gives the leader the weight c / (k + c). 2 is Nesterov's weight. Under noise
# a larger c forgets the early, far iterates sooner.
AVERAGING, NOISY_AVERAGING = 2.0, 3.0
# How far the query is extrapolated from the answer towards the leader: this fraction of the
# averaging weight, which damps the momentum; under noise at least this fraction of the way, so that
# the gradient responds to the leader's own errors.
EXTRAPOLATION, NOISY_EXTRAPOLATION = 0.4, 0.4
# Added to the age in a forgetting factor, so that an epoch's first steps do not erase all memory.
AGE_OFFSET = 3.0


class AutoIterates(NamedTuple):
    """The variables of `auto`. Their names are a saved format.

    Attributes:
      average: y, the averaged iterate, which is the answer.
      leader: z, the iterate that takes the proximal gradient steps.
      previous: the last gradient; under noise, the part of it that the prox cancelled.
      travel: d, the answer's recent displacement, divided by the scaling.
      frame: the geometry's state: the scaling u of the diagonal preconditioner u²; the leader's
        mirror coordinates; or `None`.
      radius: R, the distance estimate, which is the numerator of the step size.
      root: S, its denominator: the AdaGrad-norm accumulator of gradient differences.
      slope: m, the norm of the last gradient mapping. Under noise, where that tells nothing, the
        mean alignment of the steps with the displacement.
      record: m at the last restart. While the run backtracks from non-finite gradients there is
        none, and this is minus their number.
      ceiling: C, the running maximum of the gradients' max-norms.
      age: k, the number of steps in this epoch, that is, since the last restart.
      probe: the number of the next gradient to be evaluated twice.
      noisy: whether two gradients at one point have differed.
    """

    average: Tree
    leader: Tree
    previous: Tree
    travel: Tree
    frame: Tree
    radius: jax.Array
    root: jax.Array
    slope: jax.Array
    record: jax.Array
    ceiling: jax.Array
    age: jax.Array
    probe: jax.Array
    noisy: jax.Array

    def answer(self) -> Tree:
        return self.average

    @property
    def k(self) -> jax.Array:
        """The age, as a float."""
        return self.age.astype(self.radius.dtype)

    def by_noise(self, deterministic: float | jax.Array, noisy: float | jax.Array) -> jax.Array:
        """`noisy` if noise has been detected, and else `deterministic`."""
        return jnp.where(
            self.noisy, _tree.scalar(noisy, self.radius), _tree.scalar(deterministic, self.radius)
        )

    def forgetting_factor(self, power: float | jax.Array) -> jax.Array:
        """One step's decay of a sum whose terms are forgotten as this `power` of their age."""
        return (self.k + AGE_OFFSET) / (self.k + AGE_OFFSET + power)

    def averaging_weight(self) -> jax.Array:
        """w, the weight of the leader in the next answer."""
        averaging = self.by_noise(AVERAGING, NOISY_AVERAGING)
        return averaging / (self.k + averaging)

    def query(self) -> Tree:
        """The point between the answer and the leader at which the gradient is taken."""
        extrapolation = self.by_noise(
            EXTRAPOLATION * self.averaging_weight(),
            jnp.maximum(self.averaging_weight(), NOISY_EXTRAPOLATION),
        )
        return _tree.mix(self.average, self.leader, extrapolation)
