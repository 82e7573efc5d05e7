"""The state of `auto`: a proximal iterate, its polynomial average, and the query between them."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto.whitening import Whitening

# Polynomial averaging gives the k-th iterate the weight c / (k + c - 1). 2 is Nesterov's weight.
# Under noise it costs the factor c² / (2c - 1) over the statistical limit, and a larger c forgets
# the early, long steps sooner, whose bias matters at kinks.
AVERAGING, NOISY_AVERAGING = 2.0, 3.0
# Under noise the leader repeats this fraction of the answer's last move. That speeds up the drift
# along flat directions, which longer steps would buy with more bias at kinks.
MOMENTUM = 0.55
# A drift hides in the noise, and a dense preconditioner is still being learnt, until there have
# been about this many gradients for each variable.
DETECTION_TIME = 10.0
# With deterministic gradients the query is this many averaging weights along the way from the
# answer to the leader. Nesterov's method has about 2, and less damps the momentum.
EXTRAPOLATION = 1.5
# Added to the age in a forgetting factor, so that an epoch's first steps do not erase all memory.
AGE_OFFSET = 3.0


class AutoVariables(NamedTuple):
    """The variables of `auto`. Their names are a saved format.

    Attributes:
      average: y, the averaged iterate, which is the answer.
      leader: z, the iterate that takes the proximal gradient steps.
      previous: p, the last gradient.
      memory: with deterministic gradients, y at the last restart. Under noise, the multiplier of
        the domain and the penalty: the part of the gradient that the prox cancels.
      frame: the geometry's state: the scaling u of the diagonal preconditioner u²; the leader's
        mirror coordinates; or `None`.
      whitening: the dense preconditioner.
      radius: R, the distance estimate, which is the numerator of the step size.
      root: S, its denominator: an AdaGrad-norm accumulator.
      mapping_norm: m, the norm of the last gradient mapping.
      reference: what a norm is compared with: m at the last restart, or under noise the long-run
        root mean square of m.
      noise_level: σ, the recent root mean square of the gradient differences' norms.
      ceiling: C, the running maximum of the gradients' max-norms.
      age: k, the number of steps in the average. Under noise it is an effective number.
      rejections: the number of consecutive gradients that were not finite.
      probe: the number of the next gradient to be evaluated twice.
      noisy: whether two gradients at one point have differed.
    """

    average: Tree
    leader: Tree
    previous: Tree
    memory: Tree
    frame: Tree
    whitening: Whitening
    radius: jax.Array
    root: jax.Array
    mapping_norm: jax.Array
    reference: jax.Array
    noise_level: jax.Array
    ceiling: jax.Array
    age: jax.Array
    rejections: jax.Array
    probe: jax.Array
    noisy: jax.Array

    def answer(self) -> Tree:
        return self.average

    def by_noise(self, deterministic: float | jax.Array, noisy: float | jax.Array) -> jax.Array:
        """`noisy` if noise has been detected, and else `deterministic`."""
        return jnp.where(
            self.noisy, _tree.scalar(noisy, self.radius), _tree.scalar(deterministic, self.radius)
        )

    def forgetting_factor(self, power: float | jax.Array) -> jax.Array:
        """One step's decay of a sum whose terms are forgotten as this `power` of their age."""
        return (self.age + AGE_OFFSET) / (self.age + AGE_OFFSET + power)

    def detection_time(self) -> float:
        """The number of gradients after which a drift shows in the noise."""
        return DETECTION_TIME * _tree.size(self.average)

    def averaging_weight(self) -> jax.Array:
        """w, the weight of the leader in the next answer."""
        averaging = self.by_noise(AVERAGING, NOISY_AVERAGING)
        return averaging / (jnp.maximum(self.age - 1, 0) + averaging)

    def interpolation(self) -> jax.Array:
        """λ, the weight of the leader in the query."""
        return self.by_noise(jnp.minimum(EXTRAPOLATION * self.averaging_weight(), 1), 1)

    def extrapolated(self) -> Tree:
        """Where the leader's step starts. Under noise that is a little beyond the leader."""
        # While a dense preconditioner is being learnt, momentum would make the leader unstable.
        wait = self.detection_time() if self.whitening.is_dense else 0
        momentum = MOMENTUM * self.averaging_weight() * self.age / _tree.nonzero(self.age + wait)
        return _tree.mix(self.leader, self.average, -self.by_noise(0, momentum))

    def query(self) -> Tree:
        """The point between the answer and the leader at which the gradient is taken."""
        return _tree.mix(self.average, self.leader, self.interpolation())
