"""The state of `auto` in format versions 1 and 2, where pickles name it, and its upgrade."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from optax_universal._trees import _tree
from optax_universal._trees._tree import Tree
from optax_universal.methods.auto.variables import AutoVariables
from optax_universal.methods.auto.whitening import Whitening


class AutoIterates(NamedTuple):
    """What `AutoVariables` was before version 3. `eval_params` can still read its answer."""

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

    def interpolation(self) -> jax.Array:
        """The weight that the leader had in the query."""
        k = _tree.scalar(self.age, self.radius)
        return jnp.where(self.noisy, jnp.maximum(3 / (k + 3), 0.4), 0.8 / (k + 2))


def upgrade(old: AutoIterates, dense: bool) -> AutoVariables:
    """`old` with the same answer and query, and if `dense` a dense preconditioner yet to learn."""
    if np.ndim(old.radius):
        return jax.vmap(lambda one: upgrade(one, dense))(old)
    old = jax.tree.map(jnp.asarray, old)
    new = AutoVariables(
        average=old.average,
        leader=old.leader,
        previous=old.previous,
        # Under noise `previous` held the multiplier.
        memory=_tree.select(old.noisy, old.previous, old.average),
        frame=old.frame,
        whitening=Whitening.identity(old.average, dense),
        radius=old.radius,
        root=old.root,
        mapping_norm=jnp.where(old.noisy, old.root, old.slope),
        reference=jnp.where(old.noisy, old.root, jnp.maximum(old.record, 0)),
        noise_level=jnp.zeros_like(old.root),
        ceiling=old.ceiling,
        age=_tree.scalar(old.age, old.radius),
        rejections=jnp.maximum(-old.record, 0).astype(jnp.int32),
        probe=old.probe,
        noisy=old.noisy,
    )
    shortening = old.interpolation() / new.interpolation()
    return new._replace(leader=_tree.mix(old.average, old.leader, shortening))


def upgrade_within(state: Any, like: Any) -> Any:
    """`state`, in which each `AutoIterates` is upgraded to match its counterpart in `like`."""

    def is_auto(node: Any) -> bool:
        return isinstance(node, AutoIterates | AutoVariables)

    counterparts = filter(is_auto, jax.tree.leaves(like, is_leaf=is_auto))

    def upgraded(node: Any) -> Any:
        new = next(counterparts, None) if is_auto(node) else None
        if new is None or not isinstance(node, AutoIterates):
            return node
        return upgrade(node, new.whitening.is_dense)

    return jax.tree.map(upgraded, state, is_leaf=is_auto)
