"""The package with other values of its constants."""

import contextlib
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any
from unittest import mock

import jax
import numpy as np

Changes = Mapping[tuple[ModuleType, str], float]


def each(run: Callable[[], Any], variants: Mapping[str, Changes]) -> list[Any]:
    """What `run` returns under each of the `variants`, which are traced so as to compile once."""
    shipped = {key: getattr(*key) for changes in variants.values() for key in changes}

    @jax.jit
    def changed(values: jax.Array) -> Any:
        with contextlib.ExitStack() as patches:
            for key, value in zip(shipped, values, strict=True):
                patches.enter_context(mock.patch.object(*key, value))
            return run()

    rows = [np.array([*(shipped | dict(row)).values()], float) for row in variants.values()]
    # The package's own `jit` must neither hide the traced constants nor keep them.
    jax.clear_caches()
    results = jax.device_get([changed(row) for row in rows])
    jax.clear_caches()
    return results
