"""The choice between the iterate and the incumbent, as the point that a run returns."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from optax_universal._trees import _flat, _tree
from optax_universal._trees._tree import Tree
from optax_universal.drivers.solution import Status
from optax_universal.solver.specification import Setup, narrowed
from optax_universal.solver.state import Request, State


class Answer(NamedTuple):
    """The fields of a `Result` that a state holds, with the multipliers as one vector.

    `request` asks for an evaluation there.
    """

    params: Tree
    value: jax.Array
    violation: jax.Array
    multipliers: Any
    steps: jax.Array
    status: jax.Array
    request: Request


def from_state(setup: Setup, state: State, like: Tree, *, latest: bool = False) -> Answer:
    """The iterate if it has a certificate, and otherwise the incumbent if there is one.

    A history with constraints follows the `latest` iterate.
    """
    certified = (state.status == Status.CONVERGED) | (state.status == Status.UNBOUNDED)
    prefer_iterate = certified | ~jnp.isfinite(state.incumbent.value)
    x, value, multipliers, violation = setup.strategy.answer(state, prefer_iterate, latest)
    params = _tree.cast_like(_flat.unflatten(x, like), like)
    value, violation, multipliers, request = narrowed(
        (value, violation, multipliers, setup.strategy.final_request(state, x)), setup.plan
    )
    return Answer(params, value, violation, multipliers, state.steps, state.status, request)
