"""Drawing, from arrays. Matplotlib is imported on first use."""

import textwrap
from typing import Any

import numpy as np
import pandas as pd

from .._types import Array

_MOST_POINTS = 5_000  # beyond this a scatter is drawn as a density


def _axes(ax: Any) -> Any:
    if ax is not None:
        return ax
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it, or lsir's 'plot' extra.") from error
    return pyplot.subplots(layout="constrained")[1]


def _finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    # Names are data, not TeX.
    ax.set_xlabel(textwrap.fill(xlabel, 56, max_lines=2, placeholder=" ..."), parse_math=False)
    ax.set_ylabel(ylabel, parse_math=False)
    ax.legend(fontsize="small", framealpha=0.8)
    return ax.figure


def fit(
    ax: Any,
    points: tuple[Array, Array],
    curve: Array,
    knots: Array,
    level: float,
    labels: tuple[str, str],
) -> Any:
    """Draw `curve` (x, line, lower, upper) and `knots` (place, lower, upper) over `points`."""
    ax, (x, y) = _axes(ax), points
    if len(x) <= _MOST_POINTS:
        ax.scatter(x, y, s=np.clip(4000 / len(x), 5, 18), color="0.45", alpha=0.5, linewidths=0)
    else:
        from matplotlib.colors import LinearSegmentedColormap, LogNorm

        low, high = np.quantile(y, [1e-4, 1 - 1e-4])
        span = [(x.min(), x.max()), (min(low, curve[1].min()), max(high, curve[1].max()))]
        counts, across, up = np.histogram2d(x, y, (160, 120), span)
        greys = LinearSegmentedColormap.from_list("greys", ["0.9", "0.45"])
        ax.pcolormesh(
            across, up, np.ma.masked_equal(counts.T, 0), cmap=greys, norm=LogNorm(), rasterized=True
        )
    ax.fill_between(
        curve[0], curve[2], curve[3], color="C0", alpha=0.3, linewidth=0, label=f"{level:.0%} band"
    )
    ax.plot(curve[0], curve[1], color="C0", linewidth=2, label="fit")
    for m, (knot, low, high) in enumerate(np.clip(knots, x.min(), x.max())):
        ax.axvline(knot, color="C1", linestyle="--", linewidth=1, label=None if m else "knot")
        if high > low:
            ax.axvspan(
                low,
                high,
                color="C1",
                alpha=0.18,
                linewidth=0,
                label=None if m else f"{level:.0%} knot interval",
            )
    return _finish(ax, *labels)


def selection(ax: Any, table: pd.DataFrame) -> Any:
    ax, best = _axes(ax), table.loc[table["bic"].idxmin()]
    lowest = table.groupby("n_knots")["bic"].min()
    ax.plot(lowest.index, lowest, color="C0")
    ax.scatter(table["n_knots"], table["bic"], color="C0", label="fits on the path")
    ax.scatter(
        best["n_knots"],
        best["bic"],
        s=180,
        facecolors="none",
        edgecolors="C1",
        linewidths=2,
        label="chosen",
    )
    ax.set_xticks(lowest.index)
    return _finish(ax, "number of knots", "BIC")


def profiles(
    ax: Any,
    curves: dict[str, tuple[float, Array, Array]],
    cutoff: float,
    level: float,
    labels: tuple[str, str],
) -> Any:
    ax = _axes(ax)
    spans = np.array([places[[0, -1]] for _, places, _ in curves.values()])
    # Curves too narrow to read side by side are drawn on top of each other.
    centred = np.ptp(spans) > 8 * np.ptp(spans, axis=1).max()
    if centred:
        labels = "distance from the estimate, in units of the index", labels[1]
    for name, (knot, places, statistic) in curves.items():
        label = f"{name} = {knot:.6g}" if centred else name
        (line,) = ax.plot(places - knot * centred, statistic, label=label)
        ax.axvline(0 if centred else knot, color=line.get_color(), linestyle="--", linewidth=1)
    ax.axhline(cutoff, color="0.3", linestyle=":", label=f"{level:.0%} cutoff")
    ax.set_ylim(-0.05 * cutoff, 3.5 * cutoff)
    return _finish(ax, *labels)


def score_process(ax: Any, process: pd.Series, critical_values: pd.Series, pvalue: float) -> Any:
    ax = _axes(ax)
    ax.plot(
        process.index,
        process,
        color="C0",
        label=f"p = {pvalue:.4f}" if pvalue >= 1e-4 else "p < 0.0001",
    )
    for (level, value), style in zip(critical_values.items(), (":", "--", "-"), strict=True):
        ax.axhline(
            value, color="0.3", linestyle=style, linewidth=1, label=f"{level:.0%} critical value"
        )
    return _finish(ax, "place of a knot along the index", "squared score")
