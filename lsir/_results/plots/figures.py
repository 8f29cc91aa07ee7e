"""What each plot of a fit shows. `drawing` puts it on the axes."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby, product
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.curve import FittedCurve
from ..._checks import choice, integer, number
from ..._inference.knot_intervals import KnotTests
from ..._inference.step_intervals import cutoff
from ..._progress import reporting
from ..._types import Array
from ..quantities.knot_limits import (
    TESTS,
    TRIMMING_SHARE,
    checked_method,
    knot_limits,
    knot_tests,
    knots_at,
    step_ratios,
    usual_interval,
    widened,
)
from ..quantities.sections import Section, curves_along, for_each_index
from . import drawing
from .canvas import axes_for, date_axis, one_legend
from .drawing import Picture
from .labels import axis_label, plain
from .pictures import Panel

_CURVE_POINTS = 200
_MOST_POINTS = 2_000  # beyond this a scatter hides the curve, and gives way to bins
_PROFILE_POINTS, _LARGE_PROFILE_POINTS = 16, 4  # refits on each side of a knot
_PROFILE_REACH = 1.3  # times the farther limit, and at least twice the Wald interval


def _panels(
    curves: Sequence[FittedCurve], ax: Any, draw: Callable[[FittedCurve, Any], Any]
) -> list[Any]:
    """Draw each curve on axes of its own, and return those."""
    axes = axes_for(ax, len(curves))
    for curve, panel in zip(curves, axes, strict=True):
        draw(curve, panel)
        if len(curves) > 1:
            panel.set_title(plain(curve.name), parse_math=False)
    return axes


def _topics(curve: FittedCurve) -> list[str | None]:
    """Return the coefficients that switch, and then None for the curve, unless that is level."""
    switch, form = curve.settings.switch or (), curve.settings.form
    return [*switch, None] if form.jump or form.bends or not switch else [*switch]


def fit_figure(
    curves: Sequence[FittedCurve],
    ax: Any,
    alpha: float,
    reference: Any,
    along: Any,
    means: bool = False,
    subjects: bool = False,
) -> Any:
    """Draw each index on axes of its own, or each of its groups if those are many."""
    curves[0].fit.require_data("plot_fit")
    curves, alpha = curves_along(curves, along), number("alpha", alpha, 0, 1)
    references = for_each_index(curves, "reference", reference)

    def picture(curve: FittedCurve, topic: str | None, crowd: int) -> Picture:
        section, given = Section(curve, along), references.get(curve.index_name)
        panel = Panel(section, alpha)
        if topic is not None:
            return panel.coefficient(topic)
        if (place := section.reference(given)) is None:
            crowded = crowd > _MOST_POINTS
            found = panel.with_subjects() if subjects else panel.with_rows(means, crowded)
        else:
            found = panel.against(place, isinstance(given, str) and given == "knot" != place)
        section.warn_if_partial(absorbed=given is not None or along is not None)
        return found

    indices = [list(group) for _, group in groupby(curves, attrgetter("index_name"))]
    given = None if ax is None else np.size(ax)
    sets: list[tuple[list[FittedCurve], str | None]] = []
    for group in indices:
        apart = given == len(curves) or (
            len(group) > drawing.MOST_OVERLAID and given != len(indices)
        )
        default = along is None and group[0].index_name not in references and not means
        topics = _topics(group[0]) if default and not subjects else [None]
        topics = topics[:1] if apart or given == len(indices) else topics
        sets += product([[curve] for curve in group] if apart else [group], topics)
    with reporting("drawing"):
        pictures = [
            {curve.label: picture(curve, topic, _rows_of(together)) for curve in together}
            for together, topic in sets
        ]
    if ax is None and len(indices) == 1 and len(sets[0][0]) < len(curves):
        return drawing.small_panels({key: picture[key] for picture in pictures for key in picture})
    axes, single = axes_for(ax, len(sets)), []
    for ((first, *others), _), shown, group in zip(sets, pictures, axes, strict=True):
        if others and first.by is not None:
            drawing.overlay(group, shown, plain(first.by.name))
        else:
            drawing.fit(group, shown[first.label])
            single.append(group)
        if len(others) + 1 < len(curves):
            group.set_title(plain(first.index_name if others else first.name), parse_math=False)
    if single:
        one_legend(single, made_here=ax is None and len(single) == len(axes))
    return axes[0].figure


def _rows_of(curves: list[FittedCurve]) -> int:
    return sum(sum(curve.record.segment_rows) for curve in curves)


def selection_figure(curves: Sequence[FittedCurve], ax: Any) -> Any:
    if not (chosen := [curve for curve in curves if curve.settings.n_knots is None]):
        raise ValueError(
            "The number of knots was given, so there is no selection to plot. Fit without "
            "n_knots or knots."
        )
    settings = chosen[0].settings
    by_tests = partial(drawing.tests, alpha=settings.alpha)
    draws: dict[str, Any] = {"robust": drawing.contests, "bic": drawing.bic, "test": by_tests}
    draw = draws[settings.criterion]
    axes = _panels(
        chosen, ax, lambda curve, panel: draw(panel, pd.DataFrame(curve.record.selection))
    )
    one_legend(axes, made_here=ax is None)
    return axes[0].figure


def profile_figure(
    curves: Sequence[FittedCurve], ax: Any, knot: int | None, method: str | None, alpha: float
) -> Any:
    if not (free := [curve for curve in curves if curve.has_free_knots]):
        raise ValueError("This fit has no estimated knot to profile. Fit with n_knots=1 or more.")
    if knot is not None and len(curves) > 1:
        raise ValueError("Each index counts its own knots. Use indices[name].plot_knot_profile.")
    alpha = number("alpha", alpha, 0, 1)
    return _panels(free, ax, partial(_profiles, knot=knot, method=method, alpha=alpha))[0].figure


def _profiles(
    curve: FittedCurve, ax: Any, knot: int | None, method: str | None, alpha: float
) -> Any:
    curve = curve.with_its_knots
    which: Sequence[int] = (
        range(curve.n_knots) if knot is None else [integer("knot", knot, 1, curve.n_knots) - 1]
    )
    date_axis(ax, curve.clock)
    method = checked_method(curve, method and choice("method", method, TESTS))
    if sharp := [m for m in which if curve.sharp_knots[m]]:
        return _step_profiles(curve, ax, sharp, alpha)
    if method == "wald":
        raise ValueError("A smoothed step has a Wald interval, and no profile to plot.")
    if not (which := [m for m in which if not curve.held_knots[m]]):
        raise ValueError("A knot that is fixed, or on its bound, has no profile.")
    with reporting("profiling knots"):
        levels = (
            {"score": alpha, "calibrated": TRIMMING_SHARE * alpha}
            if method == "trimmed"
            else {method: alpha}
        )
        tests = [knot_tests(curve, name, True, level) for name, level in levels.items()]
        limits = knot_limits(curve, method, True, alpha)
        curves = {f"knot[{m + 1}]": _profile(curve, tests, m, limits[m]) for m in which}
    labels = axis_label(curve), f"{method} test statistic"
    return drawing.profiles(ax, curves, tests[0].critical ** 2, 1 - alpha, labels, curve.clock)


def _step_profiles(curve: FittedCurve, ax: Any, knots: list[int], alpha: float) -> Any:
    limits = knot_limits(curve, usual_interval(curve)[0], True, alpha)
    curves = {
        f"knot[{m + 1}]": drawing.Profile(curve.knots[m], *step_ratios(curve, m, alpha), limits[m])
        for m in knots
    }
    labels = axis_label(curve), "likelihood ratio"
    return drawing.profiles(ax, curves, cutoff(alpha), 1 - alpha, labels, curve.clock)


def _profile(
    curve: FittedCurve, tests: list[KnotTests], knot: int, limits: Array
) -> drawing.Profile:
    """Return the statistic that rejects most strongly, on the scale of the first test's."""
    main, bounded = tests[0], np.isfinite(limits)
    estimate, critical = knots_at(curve, True)[0][knot], main.critical
    reach = np.abs(limits[bounded] - estimate).max(initial=0) / main.errors[knot]
    reach = max(2 * critical, _PROFILE_REACH * reach)
    points = _PROFILE_POINTS if main.problem.effort.fine else _LARGE_PROFILE_POINTS
    places, z = main.profile(knot, reach, points)
    for test in tests[1:]:
        other = test.profile(knot, reach, points)[1] * critical / test.critical
        z = np.where(np.abs(other) > np.abs(z), other, z)
    places = widened(curve, True, np.tile(places, (curve.n_knots, 1)), np.nan_to_num(z))[knot]
    # At the limits the statistic is known, and between a few places it is nearly straight.
    places = np.concatenate([places, limits[bounded], [estimate]])
    z = np.concatenate([z, critical * np.array([-1, 1])[bounded], [0]])[places.argsort()]
    dense = np.union1d(places, np.linspace(places.min(), places.max(), _CURVE_POINTS))
    return drawing.Profile(estimate, dense, np.interp(dense, np.sort(places), z) ** 2, limits)
