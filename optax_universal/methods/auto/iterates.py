"""The variables of `auto`, and the averaging scheme that ties them together."""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree

# The answer takes the share c / (k + c) of the leader. 2 is Nesterov's weight. Under noise a
# larger c forgets the early, far iterates sooner.
AVERAGING, NOISY_AVERAGING = 2.0, 3.0
# How far the query leads the answer: this part of the share, which damps the momentum; under
# noise this part of the way to the leader, so that the leader feels its own errors.
LEAD, NOISY_LEAD = 0.4, 0.4
# An epoch counts as this old when it starts, so that its first steps do not erase all memory.
HEAD_START = 3.0


class AutoIterates(NamedTuple):
    """The variables of `auto`.

    Attributes:
      average: y, the answer.
      leader: z, which takes the prox steps.
      previous: the last gradient; under noise, the part of it that the prox cancelled.
      travel: the answer's recent displacement, in units.
      frame: the units; the leader's mirror coordinates; or `None`.
      radius: R, the numerator of the step.
      root: S, its denominator.
      slope: m, the length of the last gradient mapping. Under noise, where that tells nothing,
        the mean alignment of the steps with the travel.
      record: the slope at the last restart. While the run steps back from gradients that are
        not finite it has none, and this is minus their number.
      ceiling: the largest entry of any gradient so far.
      age: k, the number of steps since the last restart.
      probe: the number of the next gradient to be asked for twice.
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

    def either(self, exact: float | jax.Array, noisy: float | jax.Array) -> jax.Array:
        """The one of two numbers that suits the gradients."""
        return jnp.where(
            self.noisy, _tree.scalar(noisy, self.radius), _tree.scalar(exact, self.radius)
        )

    def fading(self, power: float | jax.Array) -> jax.Array:
        """The factor for one step of a memory that fades as this `power` of its age."""
        return (self.k + HEAD_START) / (self.k + HEAD_START + power)

    def share(self) -> jax.Array:
        """w, the weight of the leader in the next answer."""
        averaging = self.either(AVERAGING, NOISY_AVERAGING)
        return averaging / (self.k + averaging)

    def query(self) -> Tree:
        """The point between the answer and the leader at which the gradient is taken."""
        lead = self.either(LEAD * self.share(), jnp.maximum(self.share(), NOISY_LEAD))
        return _tree.mix(self.average, self.leader, lead)
