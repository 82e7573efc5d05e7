"""Active set identification: exact zeros and bounds for an answer that is an average.

An average keeps a trace of its early points, so it only tends to the face that the iterates have
found. A proximal gradient step from near the solution lands on that face (Hare and Lewis, 2004).
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._proximal import _composite
from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.domains import Domain, Unconstrained
from optax_universal.methods.state import MethodState
from optax_universal.methods.svrg.state import VarianceReducedState
from optax_universal.penalties import Penalty


class Snapped(NamedTuple):
    """Iterates that hold only an answer, which `eval_params` finds after the inner one."""

    point: Tree

    def answer(self) -> Tree:
        return self.point


def has_faces(domain: Domain, penalty: Penalty | None) -> bool:
    """Whether an answer can rest on a bound or a zero. On an entropic domain it stays inside."""
    return domain.euclidean and not (penalty is None and isinstance(domain, Unconstrained))


def snapped(
    domain: Domain, penalty: Penalty | None, state: VarianceReducedState, point: Tree
) -> Tree:
    """`point`, with the entries that a prox step along the full gradient pins put in place.

    The snapshot's gradient is older than `point`, so the step is undone for the other entries.
    """
    x, gradient = _tree.working(point), state.snapshot.gradient
    step = 1 / _tree.nonzero(state.smoothness)

    def prox_step(start: Tree, size: jax.Array) -> Tree:
        return _composite.prox(domain, penalty, _tree.add_scaled(start, -size, gradient), size)

    def start_entry(x: jax.Array, end: jax.Array, further: jax.Array) -> jax.Array:
        # An entry is pinned if a longer step ends at the same place.
        return jnp.where(end == further, x, x + (x - end))

    start = jax.tree.map(start_entry, x, prox_step(x, step), prox_step(x, 2 * step))
    return _tree.select(state.smoothness > 0, _tree.cast_like(prox_step(start, step), point), point)


def with_answer(state: VarianceReducedState, point: Tree) -> VarianceReducedState:
    """`state`, from which `eval_params` reads `point`."""
    answer = MethodState(jnp.int32(0), Snapped(point), _tree.scalar(0, point), jnp.asarray(False))
    return state._replace(answer=answer)
