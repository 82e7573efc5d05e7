"""Checkpoint migration from any release to this one. docs/checkpoints.md has the formats."""

from typing import Any, TypeVar

import jax
import numpy as np

from optax_universal.methods.auto.iterates import AutoIterates, upgrade

Target = TypeVar("Target")
# The key path of a leaf, in names that are the same whether its containers kept their types or not.
Path = tuple[str, ...]

# In version 1 of `auto_train`: the interpolation weight of the gradient's query point between the
# averaged and the base iterate, and the step for which decreases were predicted, as a fraction of a
# matrix's size.
_V1_INTERPOLATION, _V1_STEP = 0.6, 0.064
# It kept the size of the momentum, which under noise is this fraction of the gradient's.
_V1_MOMENTUM_SIZE = 0.28


def _path_names(path: tuple[Any, ...]) -> Path:
    """Flax NNX boxes an array as `value`, and may save it without the box, so that is left out."""
    names = tuple(jax.tree_util.keystr((key,), simple=True) for key in path)
    return names[:-1] if names[-1:] == ("value",) else names


def _upgrade_auto_train(leaves: dict[Path, Any], prefix: Path, columns: int) -> None:
    """Replaces the version 1 variables under `prefix`. The three trees are the same in both."""
    names = "levels", "full_steps", "noise", "pace/fall", "pace/record", "pace/stakes"
    paths = [(*prefix, *name.split("/")) for name in names]
    if not all(path in leaves for path in paths):
        return
    levels, full_steps, _, _, record, stakes = (np.asarray(leaves.pop(path)) for path in paths)
    if levels.shape[-1] != columns:
        # Some leaf has another role now, and so other columns. The largest size is the safe one.
        levels = np.repeat(levels.max(-1, keepdims=True), columns, -1)
    upgraded = {
        "column_rms": levels / _V1_MOMENTUM_SIZE,
        "leaf_rms": np.ones_like(full_steps),
        "decrease": record,
        "predicted": stakes * _V1_MOMENTUM_SIZE / _V1_STEP,
        "interpolation": np.full_like(record, _V1_INTERPOLATION),
    }
    leaves.update({(*prefix, name): np.asarray(x, record.dtype) for name, x in upgraded.items()})


def _upgrade_auto(leaves: dict[Path, Any], prefix: Path, dense: bool) -> None:
    """Replaces the variables of versions 1 and 2 under `prefix`."""
    if not all((*prefix, name) in leaves for name in ("slope", "record")):
        return
    trees: dict[str, dict[Path, Any]] = {name: {} for name in AutoIterates._fields}
    for path in list(leaves):
        if path[: len(prefix)] == prefix and path[len(prefix)] in trees:
            trees[path[len(prefix)]][path[len(prefix) + 1 :]] = leaves.pop(path)
    # A state in float64 keeps its digits.
    with jax.enable_x64():
        old = AutoIterates(*(tree.get((), tree) for tree in trees.values()))
        new = jax.device_get(upgrade(old, dense))
    for name, field in new._asdict().items():
        if not isinstance(field, dict):
            field = {_path_names(path): x for path, x in jax.tree.leaves_with_path(field)}
        leaves.update({(*prefix, name, *path): x for path, x in field.items()})


def _mismatch_error(detail: str) -> ValueError:
    return ValueError(
        f"`saved` does not fit `target`: {detail}. Make `target` with the optimizer, the "
        "parameters and the call that made what was saved."
    )


def _pop_leaf(leaves: dict[Path, Any], path: Path, like: Any) -> Any:
    """Removes and returns the leaf at `path`."""
    if path not in leaves:
        raise _mismatch_error(f"it has nothing at {'/'.join(path)!r}")
    shape, wanted = np.shape(leaves[path]), np.shape(like)
    # A history is as long as its run was.
    if shape != wanted and "history" not in path:
        raise _mismatch_error(f"at {'/'.join(path)!r} it has the shape {shape}, and not {wanted}")
    return leaves.pop(path)


def migrate(saved: Any, target: Target) -> Target:
    """A state, `Solution` or `Result` that any release saved, in the layout of this one.

    What is already in that layout comes back unchanged, so it is safe to call on every restore.

    Args:
      saved: what `flax.serialization.msgpack_restore`, Orbax with no target or `pickle` gives. It
        may be a larger tree, such as the parameters with the state of a chain.
      target: the same tree as this release makes it. Only its structure and shapes are read, so it
        may come from `jax.eval_shape`.

    Returns:
      The saved arrays, in the containers of `target`.

    Raises:
      ValueError: if a leaf of either has no counterpart in the other, or one of another shape.

    Examples:
      >>> optimizer, params = ou.auto_train(), jnp.ones(3)
      >>> saved = jax.device_get(optimizer.init(params))
      >>> state = ou.migrate(saved, jax.eval_shape(optimizer.init, params))
      >>> print(ou.eval_params(state, params))
      [1. 1. 1.]
    """
    if isinstance(saved, bytes):
        raise TypeError(
            "`saved` is still bytes: read it with flax.serialization.msgpack_restore or "
            "pickle.loads first."
        )
    leaves = {_path_names(path): x for path, x in jax.tree.leaves_with_path(saved)}
    wanted = {_path_names(path): x for path, x in jax.tree.leaves_with_path(target)}
    for names, x in wanted.items():
        if names[-1:] == ("column_rms",):
            _upgrade_auto_train(leaves, names[:-1], np.shape(x)[-1])
        elif names[-1:] == ("mapping_norm",):
            factor = wanted[*names[:-1], "whitening", "factor"]
            _upgrade_auto(leaves, names[:-1], dense=np.ndim(factor) > np.ndim(x))
    migrated = jax.tree.map_with_path(
        lambda path, x: _pop_leaf(leaves, _path_names(path), x), target
    )
    if leaves:
        raise _mismatch_error(f"`target` has no place for {'/'.join(next(iter(leaves)))!r}")
    return migrated
