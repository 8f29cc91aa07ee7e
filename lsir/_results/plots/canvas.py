"""Figures, axes, labels and legends. Matplotlib is imported on first use."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..._data.dates import Clock

_PANELS_ACROSS, _PANEL_INCHES = 3, (4.4, 3.8)
_DATE_TICKS = 5
_LETTERS_PER_INCH, _SMALL_LETTERS_PER_INCH, _NARROWEST_LABEL = 13, 16, 30
_HANDLE_LETTERS = 7  # the room that a legend's symbol and spacing take
_POINTS = 72  # in an inch


def new_figure(size: tuple[float, float] | None) -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it, or lsir's 'plot' extra.") from error
    return pyplot.figure(layout="constrained", figsize=size)


def axes_for(ax: Any, count: int) -> list[Any]:
    """Return the axes for `count` panels: those given, or those of a new figure."""
    if ax is not None:
        if len(axes := list(np.ravel(ax))) != count:
            raise ValueError(f"This plot has {count} panel(s), so ax must hold as many axes.")
        return axes
    rows = -(-count // _PANELS_ACROSS)
    across = -(-count // rows)
    size = None if count == 1 else (_PANEL_INCHES[0] * across, _PANEL_INCHES[1] * rows)
    canvas = new_figure(size)
    return [canvas.add_subplot(rows, across, panel + 1) for panel in range(count)]


def label_axes(ax: Any, xlabel: str, ylabel: str) -> None:
    # Names are data, not TeX.
    for label, text, inches in zip(
        (ax.set_xlabel, ax.set_ylabel), (xlabel, ylabel), ax.bbox.size / ax.figure.dpi, strict=True
    ):
        width = max(int(inches * _LETTERS_PER_INCH), _NARROWEST_LABEL)
        parts = text.replace(", ", ",\n", len(text) > width).split("\n")
        lines = (textwrap.fill(part, width, max_lines=2, placeholder=" ...") for part in parts)
        label("\n".join(lines), parse_math=False)


def shown_label(text: str) -> str:
    """Return a label that matplotlib does not leave out of legends, as it does "_control"."""
    return "\N{ZERO WIDTH SPACE}" * (not text or text.startswith("_")) + text


def _columns(labels: list[str], inches: float) -> int:
    """Return how many columns a legend needs for the fewest rows that fit in this width."""
    lengths = np.array([max(map(len, label.splitlines() or [""])) for label in labels])
    for rows in range(1, len(labels)):
        columns = np.array_split(lengths, -(-len(labels) // rows))
        if (
            sum(widths.max() + _HANDLE_LETTERS for widths in columns)
            <= inches * _SMALL_LETTERS_PER_INCH
        ):
            return len(columns)
    return 1


def _legend(owner: Any, axes: Sequence[Any], title: str | None, **place: Any) -> Any:
    entries: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    legend = owner.legend(
        list(entries.values()),
        list(entries),
        ncols=_columns(list(entries), owner.bbox.width / axes[0].figure.dpi),
        title=title,
        frameon=False,
        fontsize="small",
        title_fontsize="small",
        columnspacing=1.2,
        **place,
    )
    for text in [*legend.get_texts(), legend.get_title()]:
        text.set_parse_math(False)
    return legend


def shared_legend(axes: Sequence[Any]) -> None:
    """Put one legend above all the panels of a figure that was made here."""
    _legend(axes[0].figure, axes, None, loc="outside upper center")


def legend_above(axes: Sequence[Any], title: str | None = None) -> None:
    """Put the legend of these axes above the first of them, where it can hide no data."""
    ax = axes[0]
    legend = _legend(ax, axes, title, loc="lower center", bbox_to_anchor=(0.5, 1), borderaxespad=0)
    # A title, even one that is set later, makes way for an axis at the top but not for a legend.
    spacer = ax.secondary_xaxis("top", functions=(np.positive, np.positive))  # these can be pickled
    spacer.set_xticks([])
    spacer.spines["top"].set_visible(False)
    spacer.set_xlabel(
        " ", fontsize=1, labelpad=legend.get_window_extent().height * _POINTS / ax.figure.dpi
    )


def one_legend(axes: Sequence[Any], made_here: bool) -> None:
    (shared_legend if made_here and len(axes) > 1 else legend_above)(axes)


def finish(ax: Any, xlabel: str, ylabel: str) -> Any:
    label_axes(ax, xlabel, ylabel)
    legend_above([ax])
    return ax.figure


def date_axis(ax: Any, clock: Clock | None) -> None:
    """Label the horizontal axis with dates, if its numbers stand for them."""
    if clock is None:
        return
    from matplotlib import dates, ticker

    # Matplotlib counts days as a clock does, unless the user has moved its epoch.
    if clock.has_periods or dates.date2num(np.datetime64(0, "D")):
        ax.xaxis.set_major_locator(ticker.MaxNLocator(_DATE_TICKS, integer=clock.whole_days))
        ax.xaxis.set_major_formatter(lambda value, _: clock.text(value))
        return
    locator = dates.AutoDateLocator(clock.kind.tz)
    ax.xaxis.set_major_locator(locator)
    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator, clock.kind.tz))
