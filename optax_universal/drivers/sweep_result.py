"""The results of a sweep, with their axes."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax
import numpy as np

from optax_universal._trees._tree import Tree
from optax_universal.drivers.result import Result
from optax_universal.drivers.solution import Solution, Status

# The statuses at which a run's value says nothing of its problem's optimum.
_FAILURES = Status.NON_FINITE, Status.UNBOUNDED, Status.INFEASIBLE


def _is_solution(x: Any) -> bool:
    return isinstance(x, Solution | Result)


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class SweepResult:
    """What `sweep` returns: a pytree.

    Attributes:
      results: what `run` returned, with a leading axis for each entry of `axes`.
      axes: the values along each grid axis, in order, and last `"seed"`.
    """

    results: Tree
    axes: dict[str, np.ndarray]

    @property
    def shape(self) -> tuple[int, ...]:
        """The lengths of the leading axes."""
        return tuple(len(values) for values in self.axes.values())

    @property
    def failed(self) -> np.ndarray:
        """For each run, whether a driver in it ended `NON_FINITE`, `UNBOUNDED` or `INFEASIBLE`."""
        failed = np.zeros(self.shape, bool)
        for solution in filter(_is_solution, jax.tree.leaves(self.results, is_leaf=_is_solution)):
            is_failure = np.isin(solution.status, _FAILURES)
            failed |= is_failure.reshape(*self.shape, -1).any(-1)
        return failed

    def _scores(self, metric: str | Callable[[Tree], Any] | None) -> np.ndarray:
        results = self.results
        if callable(metric):
            scores = metric(results)
        elif metric is None and jax.tree_util.all_leaves([results]):
            scores = results
        else:
            name = metric or "value"
            columns = self._columns()
            if name not in columns:
                raise ValueError(
                    f"`metric` is {name!r}, but the scalar results are {list(columns)}. "
                    "Name one of them, or pass a function of `results`."
                )
            scores = columns[name]
        if np.shape(scores) != self.shape:
            raise ValueError(
                f"`metric` must give one number for each run, shape {self.shape}, but gave "
                f"{np.shape(scores)}. It is called once, on all of `results`."
            )
        return np.asarray(scores, float)

    def best(
        self, metric: str | Callable[[Tree], Any] | None = None, *, maximize: bool = False
    ) -> dict[str, Any]:
        """The grid point with the best median over the seeds that did not fail.

        Args:
          metric: a column of `to_frame`, or a function of `results` that gives a number
            for each run. By default `"value"`, or the result itself if it is one number.
            A run whose metric is not finite counts as failed.
          maximize: whether more is better.

        Returns:
          The point, as keywords for `run`.
        """
        scores = self._scores(metric)
        valid = np.ma.masked_array(scores, self.failed | ~np.isfinite(scores))
        if not valid.count():
            raise ValueError("Every run failed or has no finite `metric`: there is no best point.")
        medians = np.ma.median((-valid if maximize else valid).reshape(-1, self.shape[-1]), axis=1)
        places = np.unravel_index(medians.argmin(), self.shape[:-1])
        return {name: self.axes[name][i].item() for name, i in zip(self.axes, places, strict=False)}

    def _columns(self) -> dict[str, np.ndarray]:
        """The results that are one number for each run, by their dotted paths."""

        def summary(x: Any) -> Any:
            if not _is_solution(x):
                return x
            fields = ("value", "gap", "violation", "steps", "status", "evaluations", "params")
            last = {k: v for k, v in x.history.items() if k not in ("step", "value")}
            ends = jax.tree.map(
                lambda v: np.asarray(v).take(-1, len(self.shape)) if v.size else None, last
            )
            own = (*x._fields, *(["violation"] if x.multipliers else []))
            return ends | {name: getattr(x, name) for name in fields if name in own}

        tree = jax.tree.map(summary, self.results, is_leaf=_is_solution)
        return {
            jax.tree_util.keystr(path, simple=True, separator=".") or "value": np.asarray(x)
            for path, x in jax.tree.leaves_with_path(tree)
            if x.shape == self.shape and not jax.dtypes.issubdtype(x.dtype, jax.dtypes.prng_key)
        }

    def to_frame(self) -> Any:
        """A pandas frame with a row for each run.

        Its columns are the axes and every result that is one number for each run. A
        `Solution` or a `Result` gives its scalar fields and the last row of what `record` recorded.
        """
        try:
            import pandas as pd
        except ImportError as error:
            raise ImportError("`to_frame` needs pandas: run `pip install pandas`.") from error
        places = np.meshgrid(*self.axes.values(), indexing="ij")
        columns: Mapping[str, np.ndarray] = dict(zip(self.axes, places, strict=True)) | {
            f"result.{name}" if name in self.axes else name: values
            for name, values in self._columns().items()
        }
        return pd.DataFrame({name: values.ravel() for name, values in columns.items()})

    def tree_flatten(self) -> tuple[tuple[Tree], Any]:
        """For JAX: the results are the leaves, and the axes are part of the structure."""
        return (self.results,), tuple((k, tuple(v.tolist())) for k, v in self.axes.items())

    @classmethod
    def tree_unflatten(cls, axes: Any, children: Any) -> Self:
        """For JAX: the inverse of `tree_flatten`."""
        return cls(children[0], {name: np.array(values) for name, values in axes})

    def __repr__(self) -> str:
        axes = ", ".join(f"{name}: {len(values)}" for name, values in self.axes.items())
        failed = f", {self.failed.sum()} failed" if self.failed.any() else ""
        return f"SweepResult({axes}{failed})"
