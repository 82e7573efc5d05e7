"""Convergence plots. They need matplotlib, which is imported only when one is drawn."""

from collections.abc import Iterator, Mapping, Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from optax_universal.drivers.result import Result
from optax_universal.drivers.solution import Solution, Status
from optax_universal.drivers.sweep_result import SweepResult

__all__ = ["convergence"]

Runs = Solution | Result | SweepResult


def _curves(runs: Any, label: str | None, metric: str) -> Iterator[tuple[str | None, Any, Any]]:
    """For each curve: its label, the steps, and the metric with a row for each seed."""
    if isinstance(runs, Mapping):
        for name, item in runs.items():
            yield from _curves(item, str(name), metric)
        return
    if isinstance(runs, list | tuple) and not isinstance(runs, Solution | Result):
        for item in runs:
            yield from _curves(item, label, metric)
        return
    solution = runs.results if isinstance(runs, SweepResult) else runs
    if not isinstance(solution, Solution | Result):
        raise TypeError(
            "`runs` must be a Solution or a Result, a sweep of them, or a dict or list of those, "
            f"got {type(solution).__name__}."
        )
    steps, values = solution.history.get("step"), solution.history.get(metric)
    if steps is None or values is None or not steps.size or np.shape(values) != steps.shape:
        raise ValueError(
            f"`runs` has no history of the scalar `metric` {metric!r}; it has "
            f"{list(solution.history)}. Run with `record_every`, and `record` for other metrics."
        )
    steps, values = np.asarray(steps), np.array(values, float)
    # A failed run is drawn up to its failure, not as a plateau after it.
    failed = (np.asarray(solution.status) == Status.NON_FINITE)[..., None]
    values[failed & (steps >= np.asarray(solution.steps)[..., None])] = np.nan
    grid = list(runs.axes.items())[:-1] if isinstance(runs, SweepResult) else []
    for index in np.ndindex(*(len(axis) for _, axis in grid)):
        parts = [f"{name}={axis[i]:.3g}" for (name, axis), i in zip(grid, index, strict=True)]
        name = ", ".join([label, *parts] if label else parts) or None
        rows = steps.shape[-1]
        yield name, steps[index].reshape(-1, rows).max(0), values[index].reshape(-1, rows)


def _draw_slopes(ax: Any, slopes: Sequence[float], steps: np.ndarray, errors: np.ndarray) -> None:
    """Reference lines from the first point of a curve, which leave the limits as they are."""
    from matplotlib.lines import Line2D

    styles: list[Any] = ["--", ":", "-."]
    for slope, dashes in zip(slopes, styles * len(slopes), strict=False):
        power = -abs(slope)
        line = errors[0] * (steps / steps[0]) ** power
        exponent = Fraction(power).limit_denominator(12)
        label = f"$T^{{{exponent}}}$"
        ax.add_artist(Line2D(steps, line, linestyle=dashes, color="0.45", lw=1, label=label))


def convergence(
    runs: Runs | Mapping[str, Runs] | Sequence[Runs],
    *,
    ax: Any = None,
    optimum: float = 0.0,
    metric: str = "value",
    slopes: Sequence[float] = (),
    band: tuple[float, float] = (0.25, 0.75),
    label: str | None = None,
    **style: Any,
) -> Any:
    """Draws `metric - optimum` against the number of gradients, on log axes.

    Each grid point of a sweep is a curve: the median over its seeds, with a band. The
    batch elements of a vmapped `Solution` count as seeds. Points at or below `optimum` are left
    out. The legend goes under the axes, and a figure with no layout engine gets the tight one.

    Args:
      runs: solutions or sweeps with a history. The keys of a dict are their labels.
      ax: the matplotlib axes to draw on; by default the current ones.
      optimum: the value to subtract.
      metric: the entry of the history to draw.
      slopes: convergence rates to draw for reference, as log-log slopes, such as `(-0.5, -2)` for
        1/√T and 1/T².
      band: the quantiles at the edges of the band.
      label: the label of a single solution or sweep.
      **style: passed to `ax.plot`.

    Returns:
      The axes.

    Examples:
      >>> opt = ou.unixgrad(ou.domains.L2Ball(5.0))
      >>> sol = ou.minimize(lambda x: jnp.abs(x - 3), 0.0, opt, record_every=10)
      >>> ou.plot.convergence({"UniXGrad": sol}, slopes=[-0.5]).get_xlabel()
      'gradients'
    """
    curves = list(_curves(runs, label, metric))
    try:
        from optax_universal.plot import _axes
    except ImportError as error:
        raise ImportError("Plots need matplotlib: run `pip install matplotlib`.") from error
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.gca()
    ax.set(xscale="log", xlabel="gradients", ylabel=f"{metric} − optimum" if optimum else metric)
    ax.set_yscale("log", nonpositive="mask")
    _axes.label_steps(ax)
    anchor = None
    for name, steps, values in curves:
        shown = np.isfinite(values).any(0) & (steps > 0)
        errors = np.where(np.isfinite(values), values - float(optimum), np.nan)[:, shown]
        steps = steps[shown]
        quantiles = [band[0], 0.5, band[1]]
        low, median, high = np.nanquantile(errors, quantiles, axis=0) if steps.size else [steps] * 3
        (line,) = ax.plot(steps, np.where(median > 0, median, np.nan), label=name, **style)
        if len(errors) > 1:
            ax.fill_between(steps, low, high, low > 0, color=line.get_color(), alpha=0.2, lw=0)
        if anchor is None and np.any(median > 0):
            first = np.argmax(median > 0)
            anchor = steps[first:], median[first:]
    if anchor is not None:
        _draw_slopes(ax, slopes, *anchor)
    if ax.get_legend_handles_labels()[0]:
        _axes.legend_below(ax)
    return ax
