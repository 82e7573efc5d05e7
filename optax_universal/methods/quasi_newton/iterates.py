"""The variables of `quasi_newton`."""

from typing import NamedTuple

import jax

from optax_universal._trees._tree import Tree
from optax_universal.methods.quasi_newton.curvature import Memory
from optax_universal.methods.quasi_newton.search import Search
from optax_universal.methods.quasi_newton.units import Units

# What the trial is: the start; the answer once more, to begin again; a small perturbation of that;
# or a trial of the search.
START, RESTART, NUDGE, SEARCH = range(4)


class QuasiNewtonIterates(NamedTuple):
    """The variables of `quasi_newton`. Values include the penalty.

    Attributes:
      best: the answer.
      trial: the query.
      point: x, where the search starts.
      grads: the gradient there.
      value: the value there.
      lowest: the value of the answer.
      leading: whether the answer has been improved since the last restart, or there was none.
      stage: what the trial is.
      search: the state of the search.
      pairs: the number of pairs learnt since the last restart.
      units: the root of the diagonal guess of the inverse Hessian.
      memory: the curvature.
    """

    best: Tree
    trial: Tree
    point: Tree
    grads: Tree
    value: jax.Array
    lowest: jax.Array
    leading: jax.Array
    stage: jax.Array
    search: Search
    pairs: jax.Array
    units: Units
    memory: Memory

    def answer(self) -> Tree:
        return self.best
