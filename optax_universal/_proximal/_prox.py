"""The public proximal operator of a penalty over a domain."""

import chex

from optax_universal._proximal import _composite
from optax_universal._trees import _checks, _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Unconstrained
from optax_universal.penalties import Penalty


def prox(
    x: Tree,
    step: chex.Numeric = 1.0,
    *,
    domain: Domain | None = None,
    penalty: Penalty | None = None,
) -> Tree:
    """The proximal operator: the `y` in `domain` minimising `step * penalty(y) + |y - x|**2 / 2`.

    In general this is not one prox after the other. A pair for which no exact rule is known is
    rejected. The distance is Euclidean on every domain.

    Args:
      x: any pytree of numbers.
      step: the step size, zero or more.
      domain: the feasible set. `None` is no constraint.
      penalty: the term to add. `None` gives the Euclidean projection.

    Returns:
      A tree with the structure and dtypes of `x`.

    Examples:
      >>> box, lasso = ou.domains.Box(-1, 1), ou.penalties.L1(1.0)
      >>> print(ou.prox(jnp.array([3.0, 1.5, -0.5]), domain=box, penalty=lasso))
      [1.  0.5 0. ]
    """
    domain = Unconstrained() if domain is None else domain
    step = _checks.number("step", step, _checks.NON_NEGATIVE)
    _composite.check(domain, penalty, mirror=False)
    x = _tree.as_floats(x)
    if penalty is not None:
        penalty._checked(x)
    y = _composite.prox(domain, penalty, _tree.working(x), _tree.scalar(step, x))
    return _tree.cast_like(y, x)
