"""Mini-batch losses. Released pickles name `Minibatch` in this module."""

from collections.abc import Callable
from typing import Any

from optax_universal._problem.minibatch import Minibatch


def minibatch(loss: Callable[..., Any], batch_size: int) -> Callable[..., Any]:
    """Makes `fun(params, key, *data)`, the loss on `batch_size` random rows of the data.

    Rows are drawn with replacement, so a loss that is a mean over rows gets unbiased
    gradients. Drivers report the value and the gap of such a function on the full data.
    It serves `minimax` as well, for `loss(u, v, *data)`, and `solve_vi`.

    Args:
      loss: `loss(params, *data)`. Every array in `data` is cut along its first axis and
        scalars pass through. Sparse data stays sparse. Under your own `jit`, or in a
        hand-written loop, convert it with `sparse_matrix` first, or cutting it is slow.
      batch_size: the number of rows in a batch.

    Returns:
      The stochastic function, to be given to a driver along with a `key`.

    Examples:
      >>> fun = ou.minibatch(lambda m, y: jnp.mean((m - y) ** 2), batch_size=10)
      >>> sol = ou.minimize(fun, 0.0, args=(jnp.linspace(1, 3, 101),), key=jax.random.key(0))
      >>> print(f"{sol.params:.0f}")
      2
    """
    return Minibatch(loss, batch_size)
