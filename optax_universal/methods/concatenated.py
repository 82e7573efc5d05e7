"""A method on concatenated leaves, while its saved state keeps the user's tree."""

from collections.abc import Callable

import jax

from optax_universal._proximal._concatenated import Concatenated
from optax_universal._trees._tree import Tree
from optax_universal.methods.base import Method
from optax_universal.methods.state import MethodState


class View(Concatenated):
    """`method` and its state as they are for the concatenated `params`."""

    def __init__(self, method: Method, params: Tree) -> None:
        super().__init__(method.domain, method.penalty, params, apart=method.sees_layers)
        self.method = method._replace(domain=self.domain, penalty=self.penalty)

    def _map_state(self, fn: Callable[[Tree], Tree], state: MethodState) -> MethodState:
        iterates, structures = state.iterates, {jax.tree.structure(state.iterates[0])}
        fields = (fn(x) if jax.tree.structure(x) in structures else x for x in iterates)
        return state._replace(iterates=type(iterates)(*fields)) if self else state

    def join_state(self, state: MethodState) -> MethodState:
        """`state`, with `join` applied to each field that is shaped like the parameters."""
        return self._map_state(self.join, state)

    def split_state(self, state: MethodState) -> MethodState:
        """The inverse of `join_state`."""
        return self._map_state(self.split, state)
