"""Drawing, from arrays."""

from collections.abc import Sequence
from functools import partial
from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from ..._data.dates import Clock
from ..._types import Array
from ..tables.text import figure
from .canvas import (
    date_axis,
    finish,
    label_axes,
    legend_above,
    new_figure,
    shared_legend,
    shown_label,
)

_SMALL_INCHES = 1.7, 1.3
# Okabe and Ito's colours, which stay apart under colour blindness. Dashes do so in grey print.
_COLOURS = "#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9"
_DASHES = "-", (0, (4, 1.5)), (0, (1, 1)), (0, (5, 1, 1, 1)), (0, (8, 1.5)), (0, (3, 1, 1, 1, 1, 1))
_FIT, _KNOT = _COLOURS[:2]
MOST_OVERLAID = len(_COLOURS)
_NARROW_RATIOS, _WIDE_RATIOS = 6, 1e4  # spreads at which a log axis takes longer steps
_LEVEL_LETTERS = 35  # of a factor's levels, that fit side by side
_MOST_TICKS = 1_000
_BAR = 0.014  # the height of a knot's interval, as a share of the axes'
_LOWEST_PVALUE = 1e-4  # that is drawn; a smaller one may be only a bound
_MOST_SPREAD = (
    25  # profiles are drawn side by side while the widest takes one part in so many of the axis
)


class Picture(NamedTuple):
    """A `curve` (x, line, lower, upper in rows) and its `knots` (place, lower, upper in columns).

    With it go `points` (x, y), or `bins` (x, mean, lower, upper), or for a comparison its
    `reference` and a `rug` of the rows' places. The axis may count a factor's `levels`. The
    `lines` of a mixed model's subjects are (x, y), with NaN between two subjects.
    """

    curve: Array
    knots: Array
    level: float
    labels: tuple[str, str]
    band_label: str
    clock: Clock | None
    levels: list[Any] | None
    points: Array | None = None
    bins: Array | None = None
    bins_label: str = ""
    reference: float | None = None
    is_ratio: bool = False
    rug: Array | None = None
    rug_label: str = ""
    lines: Array | None = None


def _scatter(ax: Any, points: Array, colour: str, crowd: int) -> None:
    """Draw points, the smaller and the fainter the larger their `crowd`."""
    size, alpha = np.clip(4000 / crowd, 4, 18), np.clip(600 / crowd, 0.2, 0.5)
    ax.scatter(*points, s=size, color=colour, alpha=alpha, linewidths=0)


def _subjects(ax: Any, lines: Array, colour: str, label: str | None) -> None:
    alpha = np.clip(40 / np.isnan(lines[0]).sum(), 0.25, 0.6)  # the more, the fainter
    ax.plot(*lines, color=colour, alpha=alpha, linewidth=0.7, zorder=1, label=label)


def _bins(ax: Any, bins: Array, colour: str, label: str | None) -> None:
    ax.scatter(*bins[:2], s=11, color=colour, zorder=3, label=label)
    ax.vlines(bins[0], bins[2], bins[3], color=colour, alpha=0.5, linewidth=1)


def _reference(ax: Any, pictures: Sequence[Picture]) -> None:
    """Mark the reference, and give ratios a log scale."""
    from matplotlib import ticker

    level = int(pictures[0].is_ratio)
    ax.axhline(level, color="0.6", linewidth=1)
    places = list({picture.reference: level for picture in pictures})
    ax.scatter(places, [level] * len(places), color="0.2", zorder=3, label="reference")
    if not pictures[0].is_ratio:
        return
    ratios = np.hstack([picture.curve[1:] for picture in pictures])
    spread = np.nanmax(ratios) / np.nanmin(ratios)
    ax.set_yscale("log")
    steps = ticker.LogLocator(subs=(1, 2, 5) if spread < _WIDE_RATIOS else (1,))
    ax.yaxis.set_major_locator(ticker.AutoLocator() if spread < _NARROW_RATIOS else steps)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.yaxis.set_minor_locator(ticker.NullLocator())


def _rug(ax: Any, places: Array, label: str) -> None:
    shown, foot = np.sort(places)[:: len(places) // _MOST_TICKS + 1], ax.get_xaxis_transform()
    ax.plot(shown, 0 * shown + 0.02, "|", color="0.3", alpha=0.4, transform=foot, label=label)


def _line(ax: Any, picture: Picture, shade: float, band_label: str | None, **style: Any) -> None:
    """Draw the fit and its band, or for a factor a mark and a bar at each level."""
    x, line, lower, upper = picture.curve
    band = {"color": style["color"], "alpha": shade, "label": band_label}
    if picture.levels is None:
        ax.fill_between(x, lower, upper, linewidth=0, **band)
    else:
        ax.vlines(x, lower, upper, linewidth=8, **band)
        names = list(map(str, picture.levels))
        ax.set_xticks(
            x, names, parse_math=False, rotation=90 * (len("".join(names)) > _LEVEL_LETTERS)
        )
        style |= {"marker": "o", "linestyle": "none"}
    ax.plot(x, line, linewidth=2, zorder=4, **style)


def _one_curve(ax: Any, picture: Picture) -> None:
    date_axis(ax, picture.clock)
    if picture.reference is not None:
        _reference(ax, [picture])
    if picture.rug is not None:
        _rug(ax, picture.rug, picture.rug_label)
    if picture.lines is not None:
        _subjects(ax, picture.lines, "0.45", "subjects")
    if picture.bins is not None:
        _bins(ax, picture.bins, "0.35", picture.bins_label)
    elif picture.points is not None:
        _scatter(ax, picture.points, "0.45", picture.points.shape[1])
    _line(ax, picture, 0.3, picture.band_label, color=_FIT, label="fit")
    _knots(ax, np.clip(picture.knots, *picture.curve[0, [0, -1]]), picture.level)


def _knots(ax: Any, knots: Array, level: float) -> None:
    """Draw a line at each knot, and its interval as a bar at the top, below any that it meets."""
    ends: list[float] = []
    for knot, low, high in knots:
        ax.axvline(knot, color=_KNOT, linestyle="--", linewidth=1, label="knot")
        if high > low:
            row = next((j for j, end in enumerate(ends) if end < low), len(ends))
            ends[row : row + 1] = [high]
            top = 1 - _BAR * (1 + 2 * row)
            label = f"{level:.0%} knot interval"
            ax.axvspan(low, high, top - _BAR, top, color=_KNOT, linewidth=0, label=label)
    ax.set_ymargin(max(ax.margins()[1], 2.5 * _BAR * (len(ends) + 1)))


def fit(ax: Any, picture: Picture) -> None:
    _one_curve(ax, picture)
    label_axes(ax, *picture.labels)


def overlay(ax: Any, pictures: dict[Any, Picture], title: str) -> None:
    """Draw each group in a colour and a dash of its own, with its knots as marks on its line."""
    first = next(iter(pictures.values()))
    crowd = sum(
        picture.points.shape[1] for picture in pictures.values() if picture.points is not None
    )
    date_axis(ax, first.clock)
    if first.reference is not None:
        _reference(ax, list(pictures.values()))
    for (label, picture), colour, dash in zip(
        pictures.items(), cycle(_COLOURS), cycle(_DASHES), strict=False
    ):
        x, line = picture.curve[:2]
        if picture.lines is not None:
            _subjects(ax, picture.lines, colour, None)
        if picture.bins is not None:
            _bins(ax, picture.bins, colour, None)
        elif picture.points is not None:
            _scatter(ax, picture.points, colour, crowd)
        _line(ax, picture, 0.2, None, color=colour, linestyle=dash, label=shown_label(str(label)))
        knots, drawn = np.clip(picture.knots, x[0], x[-1]), np.isfinite(line)
        heights = np.interp(knots[:, 0], x[drawn], line[drawn])
        ax.hlines(heights, knots[:, 1], knots[:, 2], color="0.1", linewidth=1, zorder=5)
        ax.scatter(knots[:, 0], heights, s=30, color=colour, edgecolors="0.1", zorder=6)
    if first.bins is not None:
        ax.scatter([], [], s=11, color="0.35", label=first.bins_label)
    if any(len(picture.knots) for picture in pictures.values()):
        label = f"knot, {first.level:.0%} interval"
        ax.plot([], [], "o-", color="0.1", markerfacecolor="white", linewidth=1, label=label)
    label_axes(ax, *first.labels)
    legend_above([ax], f"{title}, with {first.level:.0%} bands")


def small_panels(pictures: dict[Any, Picture]) -> Any:
    """Draw each group on small axes of its own, all on the same scales."""
    across = int(np.ceil(np.sqrt(len(pictures))))
    rows, (xlabel, ylabel) = -(-len(pictures) // across), next(iter(pictures.values())).labels
    canvas = new_figure((_SMALL_INCHES[0] * across + 1, _SMALL_INCHES[1] * rows + 1))
    grid = canvas.subplots(rows, across, sharex=True, sharey=True, squeeze=False).ravel()
    for ax, (label, picture) in zip(grid, pictures.items(), strict=False):
        _one_curve(ax, picture)
        ax.set_title(str(label), fontsize="small", pad=2, parse_math=False)
        ax.tick_params(labelsize="small")
    for position in range(len(pictures), len(grid)):
        grid[position].remove()
        grid[position - across].tick_params(labelbottom=True)
    shared_legend(grid[: len(pictures)])
    canvas.supxlabel(xlabel, fontsize="medium", parse_math=False)
    canvas.supylabel(ylabel, fontsize="medium", parse_math=False)
    return canvas


def _ring(ax: Any, x: float, y: float) -> None:
    ax.scatter(x, y, s=180, facecolors="none", edgecolors=_KNOT, linewidths=2, label="chosen")


def bic(ax: Any, table: pd.DataFrame) -> None:
    best = table[table["chosen"]].iloc[0]
    lowest = table.groupby("n_knots")["bic"].min()
    ax.plot(lowest.index, lowest, color=_FIT)
    ax.scatter(table["n_knots"], table["bic"], color=_FIT, label="fits on the path")
    _ring(ax, best["n_knots"], best["bic"])
    ax.set_xticks(lowest.index)
    label_axes(ax, "number of knots", "BIC")


def contests(ax: Any, table: pd.DataFrame) -> None:
    """Draw each count's rival's gain over its charge. Above 1, or by the test, a count loses."""
    chosen = table["n_knots"][table["chosen"]].iloc[0]
    table = table.sort_values("rival").groupby("n_knots").first()
    ratios = (table["gain"] / table["charge"]).fillna(0)  # nothing beats the largest count
    ax.plot(ratios.index, ratios, "o-", color=_FIT, label="gain of a larger count / its charge")
    ax.axhline(1, color="0.3", linestyle=":", label="beaten above this line")
    for count, rival, pvalue in table[["rival", "pvalue"]].itertuples():
        text = "no rival" if np.isnan(rival) else f"vs {rival:.0f}"
        if count < chosen and ratios[count] <= 1:
            text += f", but the test\nrejects: p = {pvalue:.0e}"
        elif count == chosen and ratios[count] > 1:
            text += f", but the test\nhas p = {pvalue:.2f}"
        ax.annotate(text, (count, ratios[count]), xytext=(8, 8), textcoords="offset points")
    _ring(ax, chosen, ratios[chosen])
    ax.set_yscale("symlog", linthresh=2)
    ax.yaxis.set_major_formatter("{x:g}")
    ax.set_yticks([0, 1, *(tick for tick in (2, *10.0 ** np.arange(1, 7)) if tick <= ratios.max())])
    ax.set_xticks(ratios.index)
    ax.set_xlim(ratios.index[0] - 0.3, ratios.index[-1] + 0.7)
    ax.set_ylim(-0.15, 2 * max(ratios.max(), 1))
    label_axes(ax, "number of knots", "evidence for more knots")


def tests(ax: Any, table: pd.DataFrame, alpha: float) -> None:
    """Draw the p-value of each count's test against one more knot, as far as it was needed."""
    tested = table.dropna(subset="pvalue")
    pvalues = tested["pvalue"].clip(lower=_LOWEST_PVALUE).set_axis(tested["n_knots"])
    ax.plot(pvalues.index, pvalues, "o-", color=_FIT, label="test of one more knot")
    ax.axhline(alpha, color="0.3", linestyle=":", label="rejected below this line")
    chosen = table["n_knots"][table["chosen"]].iloc[0]
    _ring(ax, chosen, pvalues.get(chosen, 1))
    ax.set_yscale("log")
    ax.set_xticks(range(chosen + 1))
    label_axes(ax, "number of knots", f"p-value, at least {_LOWEST_PVALUE:g}")


class Profile(NamedTuple):
    """A knot, the test statistic at places around it, and its interval."""

    knot: float
    places: Array
    statistic: Array
    limits: Array


def profiles(
    ax: Any,
    curves: dict[str, Profile],
    cutoff: float,
    level: float,
    labels: tuple[str, str],
    clock: Clock | None,
) -> Any:
    spans = np.array([curve.places[[0, -1]] for curve in curves.values()])
    # Curves too narrow to read side by side are drawn on top of each other.
    centred = clock is None and np.ptp(spans) > _MOST_SPREAD * np.ptp(spans, axis=1).max()
    if centred:
        labels = f"distance from the estimate: {labels[0]}", labels[1]
    for (name, (knot, places, statistic, (low, high))), colour, dash in zip(
        curves.items(), cycle(_COLOURS), cycle(_DASHES), strict=False
    ):
        origin, digits = knot * centred, np.ptp(places) / 10
        text = partial(figure, error=digits) if clock is None else clock.text
        label = f"{name} = {text(knot)} ({text(low)} to {text(high)})"
        ax.plot(places - origin, statistic, color=colour, linestyle=dash, label=label)
        ax.axvline(knot - origin, color=colour, linestyle="--", linewidth=1)
        shown = places[np.isfinite(statistic)]
        limits = np.clip([low, high], shown.min(), shown.max()) - origin
        ax.axvspan(*limits, color=colour, alpha=0.12, linewidth=0)
    ax.axhline(cutoff, color="0.3", linestyle=":", label=f"{level:.0%} cutoff")
    ax.set_ylim(-0.05 * cutoff, 3.5 * cutoff)
    return finish(ax, *labels)


def score_process(ax: Any, process: pd.Series, critical_values: pd.Series, pvalue: float) -> Any:
    ax.plot(
        process.index,
        process,
        color=_FIT,
        label=f"p = {pvalue:.4f}" if pvalue >= 1e-4 else "p < 0.0001",
    )
    for (level, value), style in zip(critical_values.items(), (":", "--", "-"), strict=True):
        ax.axhline(
            value, color="0.3", linestyle=style, linewidth=1, label=f"{level:.0%} critical value"
        )
    return finish(ax, "place of a knot along the index", "squared score")


def drift(ax: Any, points: Array, curve: Array, estimate: float, level: float) -> None:
    """Draw a coefficient's scaled residuals, their smooth with its band, and its estimate."""
    _scatter(ax, points, "0.45", points.shape[1])
    label = f"{100 * level:g}% band"
    ax.fill_between(curve[0], *curve[2:], linewidth=0, color=_FIT, alpha=0.3, label=label)
    ax.plot(*curve[:2], color=_FIT, linewidth=2, label="smooth")
    ax.axhline(estimate, color=_KNOT, linestyle="--", linewidth=1, label="estimate")
