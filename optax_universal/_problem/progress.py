"""A progress bar that compiled code advances through host callbacks."""

import threading
from typing import Any

import jax


class Bar:
    """A tqdm bar that opens when first advanced and closes when finished.

    It belongs to a compiled executable, and so serves every call of that executable.
    """

    def __init__(self, total: int | None, unit: str) -> None:
        self._total = total
        self._unit = unit
        self._bar: Any = None
        self._lock = threading.Lock()

    def advance_now(self, amount: Any, finished: Any = False, *_: Any) -> None:
        """Adds `amount` to the bar, from the host."""
        # Imported late: in a notebook this import loads the widget machinery.
        from tqdm.auto import tqdm

        with self._lock:
            if self._bar is None:
                self._bar = tqdm(total=self._total, unit=self._unit)
            left = int(amount) if self._total is None else self._total - self._bar.n
            self._bar.update(min(int(amount), left))
            if finished:
                self._bar.close()
                self._bar = None

    def advance(self, amount: Any, *, finished: Any = False, after: Any = ()) -> None:
        """Adds `amount` to the bar, once the arrays in `after` have been computed.

        Under `vmap` the arguments must be the same for all batch elements.
        """
        entries = [x[(0,) * x.ndim] for x in jax.tree.leaves(after) if x.size]
        jax.debug.callback(self.advance_now, amount, finished, *entries[:1])
