"""The state of the proximal BFGS method, `quasi_newton`."""

from typing import NamedTuple

import jax

from optax_universal._trees._tree import Tree
from optax_universal.methods.quasi_newton.curvature import Memory
from optax_universal.methods.quasi_newton.search import Search
from optax_universal.methods.quasi_newton.units import Units

# What the trial is: the initial point; the best point once more, for a restart; a small
# perturbation of that; or a trial point of the line search.
START, RESTART, PERTURB, SEARCH = range(4)


class QuasiNewtonIterates(NamedTuple):
    """The variables of `quasi_newton`. Values include the penalty.

    Attributes:
      best: the best point so far, which is the answer.
      trial: the query.
      point: x, where the line search starts.
      grads: the gradient there.
      value: the value there.
      lowest: the value of the answer.
      leading: whether the answer has been improved since the last restart, or there was none.
      stage: what the trial is.
      search: the state of the line search.
      pairs: the number of curvature pairs since the last restart.
      units: the diagonal preconditioner.
      memory: the arrays of the BFGS or L-BFGS matrix.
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
