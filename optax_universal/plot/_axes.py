"""Tick locators and legend placement for log axes. Importing this needs matplotlib."""

from typing import Any

from matplotlib import ticker, transforms

# The legend starts this many font sizes below the axes, which clears the ticks and the label.
_LEGEND_OFFSET = 3.4


class _AtLeastTwo(ticker.LogLocator):
    """Powers of ten, or finer ticks in a range that holds fewer than two of them."""

    def tick_values(self, vmin: float, vmax: float) -> Any:
        low, high = sorted((vmin, vmax))
        for ticks in (
            super().tick_values(low, high),
            ticker.LogLocator(subs=(1, 3)).tick_values(low, high),
            ticker.MaxNLocator(3).tick_values(low, high),
        ):
            if sum(low <= tick <= high for tick in ticks) > 1:
                break
        return ticks


def label_steps(ax: Any) -> None:
    """Gives the logarithmic x axis two or more labels, and none that collide."""
    ax.xaxis.set_major_locator(_AtLeastTwo())
    always = float("inf"), float("inf")
    ax.xaxis.set_major_formatter(ticker.LogFormatterSciNotation(minor_thresholds=always))
    ax.xaxis.set_minor_formatter(ticker.NullFormatter())


def legend_below(ax: Any) -> None:
    """Puts the legend under the axes, where it can cover no curve, in as many columns as fit."""
    figure, count = ax.figure.figure, len(ax.get_legend_handles_labels()[0])
    offset = _LEGEND_OFFSET * ax.xaxis.label.get_fontsize() / 72
    below = ax.transAxes + transforms.ScaledTranslation(0, -offset, figure.dpi_scale_trans)
    place = dict(loc="upper center", bbox_to_anchor=(0.5, 0), bbox_transform=below)
    style = dict(frameon=False, fontsize="small", borderaxespad=0, columnspacing=1)
    for columns in range(count, 0, -1):
        if ax.legend(ncols=columns, **place, **style).get_window_extent().width <= ax.bbox.width:
            break
    # Without a layout, the legend would be cut off or lie on the axes beneath.
    if figure.get_layout_engine() is None and ax.get_subplotspec() is not None:
        figure.set_layout_engine("tight")
