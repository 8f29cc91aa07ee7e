"""What each plot of a fit shows. `drawing` puts it on the axes."""

from collections.abc import Callable, Sequence
from functools import partial
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.allowances import (
    alternatives,
    drift_of_hinges,
    hinges,
    may_lack_a_knot,
    spare_knots_of,
)
from ..._analysis.curve import FittedCurve
from ..._analysis.fixed_effects import effects_at
from ..._checks import choice, integer, number
from ..._inference.knot_intervals import KnotTests
from ..._inference.step_intervals import cutoff
from ..._problem.smoothing import EXACT
from ..._progress import reporting
from ..._types import Array
from ..quantities.contrasts import (
    estimates,
    for_each_index,
    place_of,
    ratio_name,
    shares_of,
    shares_of_effects,
    warn_if_partial,
)
from ..quantities.knot_limits import (
    TESTS,
    TRIMMING_SHARE,
    checked_method,
    knot_limits,
    knot_tests,
    knots_at,
    other_means,
    step_ratios,
    usual_interval,
    widened,
)
from ..quantities.wald import critical_value
from . import drawing
from .binning import binned_means, binned_quantiles
from .canvas import axes_for, date_axis, one_legend
from .drawing import Picture
from .labels import axis_label, band_label, plain, response_label

_CURVE_POINTS = 200
_MOST_POINTS = 2_000  # beyond this a scatter hides the curve, and gives way to bins
_BESIDE = 1e-7  # of the range of the index: where the curve is read on either side of a step
_PROFILE_POINTS, _LARGE_PROFILE_POINTS = 16, 4  # refits on each side of a knot
_PROFILE_REACH = 1.3  # times the farther limit, and at least twice the Wald interval


def _rest_at_its_mean(curve: FittedCurve) -> tuple[float, Array]:
    """Return the mean of what the predictor has beside this index, and its gradient."""
    fit, design = curve.fit, curve.fit.own_design
    gradient = np.append(fit.record.means[fit.sample.d :], np.zeros(len(fit.theta) - design.p))
    if len(design.indices) > 1:
        gradient[design.p :] = design.sparse_derivatives(fit.theta, EXACT)[1] @ shares_of(fit)
        gradient[fit.layout.block_of(design.index_of(curve.position))] = 0
    if curve.record.linear_values is not None:
        gradient[: design.p] = curve.record.linear_values[1]
    # The predictor is the Jacobian times the coefficients.
    level = float(gradient @ (fit.theta * ~fit.layout.is_geometry))
    if fit.drift is None:
        return level, gradient
    shares = shares_of_effects(curve)
    level += float(shares @ effects_at(fit.record.effects, fit.sample.codes))
    return level, gradient + fit.drift.mean_gradient(shares)


def _places(curve: FittedCurve) -> Array:
    """Return places along the index, with its knots and both sides of each step."""
    places = np.union1d(np.linspace(*curve.record.index_range, _CURVE_POINTS), curve.knots)
    beside = _BESIDE * np.ptp(curve.record.index_range)
    for step in curve.knots[curve.steps]:  # a row on it lies below
        apart = np.abs(places - step) > 2 * beside
        places = np.append(places[apart], [step - beside * (curve.d > 1), step + beside])
    return np.sort(places)


def _band(curve: FittedCurve, alpha: float) -> Array:
    """Return places along the index, and the predictor and its band there, in rows."""
    fit, places, means = curve.fit, _places(curve), curve.means[:, None]
    # The band follows the line on which the index variables move together in the data.
    centre, gaps = curve.beta @ means, fit.sample.columns[curve.span] - means
    along = gaps @ (curve.beta @ gaps)
    design = curve.design(means + np.outer(along / (curve.beta @ along), places - centre))
    level, gradient = _rest_at_its_mean(curve)
    heights, gradients = design.fitted(curve.theta) + level, np.tile(gradient, (design.n, 1))
    gradients[:, curve.block] += design.jacobian(curve.theta, EXACT).T
    errors = fit.errors(gradients)
    if fit.drift is not None:
        errors = np.hypot(errors, fit.drift.error_of_a_sum(shares_of_effects(curve)))
    below = above = critical_value(alpha, fit.df) * errors
    if may_lack_a_knot(curve):
        added = hinges(curve, places, spare_knots_of(curve).places)
        if (drift := drift_of_hinges(curve)) is not None:
            added += drift.mean_gradient(shares_of_effects(curve))[:, None]
        below, above = alternatives(curve, places, gradients.T, added, errors).reach(alpha).T
    return np.vstack([places, heights, heights - below, heights + above])


def _panels(
    curves: Sequence[FittedCurve], ax: Any, draw: Callable[[FittedCurve, Any], Any]
) -> list[Any]:
    """Draw each curve on axes of its own, and return those."""
    axes = axes_for(ax, len(curves))
    for curve, own in zip(curves, axes, strict=True):
        draw(curve, own)
        if len(curves) > 1:
            own.set_title(plain(curve.name), parse_math=False)
    return axes


def _knots(curve: FittedCurve, alpha: float) -> Array:
    limits = knot_limits(curve, usual_interval(curve)[0], True, alpha)
    return np.column_stack([knots_at(curve, True)[0], limits])


def _picture(curve: FittedCurve, band: Array, alpha: float, ylabel: str, **data: Any) -> Picture:
    """Return the curve with a gap at each step, its band and its knots."""
    knots = _knots(curve, alpha)
    beside = _BESIDE * np.ptp(curve.record.index_range) / 2
    band = np.insert(band, band[0].searchsorted(knots[curve.steps, 0] + beside), np.nan, axis=1)
    knots = np.delete(knots, curve.record.skipped, axis=0)
    labels = axis_label(curve), ylabel
    legend = band_label(curve, alpha, has_level="reference" not in data)
    return Picture(band, knots, 1 - alpha, labels, legend, curve.clock, **data)


def _against(curve: FittedCurve, alpha: float, reference: float) -> Picture:
    """Return the difference from a place on the plot's axis, or the ratio to it."""
    sample, shift, ratio = curve.fit.sample, other_means(curve) @ curve.beta, ratio_name(curve.fit)
    places = np.union1d(_places(curve) - shift, reference)
    band = np.vstack([places, estimates(curve, places, reference, alpha)])
    rug = curve.index(sample.columns[:, curve.rows]) - shift
    if sample.status is not None:
        rug = rug[sample.status[curve.rows] == 1]
    against = f"{reference:.5g}" if curve.clock is None else curve.clock.text(reference)
    what = ratio or f"difference in {plain(sample.response)}"
    ylabel = f"{what} against {plain(curve.variables[0])} = {against}"
    return _picture(
        curve,
        band,
        alpha,
        ylabel,
        reference=reference,
        is_ratio=ratio is not None,
        rug=rug,
        rug_label="rows" if sample.status is None else "events",
    )


def _with_data(curve: FittedCurve, alpha: float, means: bool, crowded: bool) -> Picture:
    """Return partial residuals or their bins, on the link's scale or that of the `means`."""
    fit, shift = curve.fit, other_means(curve) @ curve.beta
    sample, outcome, q = fit.sample, fit.outcome, getattr(fit.outcome, "q", None)
    band, index = _band(curve, alpha), curve.index(sample.columns[:, curve.rows])
    resid = outcome.working_resid(sample.y, fit.fitted.user_predictor(sample.offset))
    residuals = np.interp(index, band[0], band[1]) + resid[curve.rows]

    def shown(rows: Array) -> Array:
        return np.vstack([rows[0] - shift, outcome.mean(rows[1:]) if means else rows[1:]])

    data: dict[str, Any] = {"points": np.array([index - shift, residuals])}
    if crowded and q is not None:
        bins = binned_quantiles(curve, index, residuals, q)
        data = {"bins": shown(bins), "bins_label": f"binned {q:g} quantile ± 1 std err"}
    elif crowded or means or outcome.discrete:
        bins = binned_means(curve, index, band)
        data = {"bins": shown(bins), "bins_label": "binned mean ± 1 std err"}
    return _picture(curve, shown(band), alpha, response_label(curve, means), **data)


def fit_figure(
    curves: Sequence[FittedCurve], ax: Any, alpha: float, reference: Any, means: bool = False
) -> Any:
    """Draw each index on axes of its own, or each of its groups if those are many."""
    curves[0].fit.require_data("plot_fit")
    references, alpha = for_each_index(curves, "reference", reference), number("alpha", alpha, 0, 1)

    def picture(curve: FittedCurve, together: list[FittedCurve]) -> Picture:
        place = place_of(curve, references.get(curve.index_name))
        if place is None:
            rows = sum(sum(own.record.segment_rows) for own in together)
            return _with_data(curve, alpha, means, rows > _MOST_POINTS)
        if curve.index_name in references:
            warn_if_partial(curve)
        return _against(curve, alpha, place)

    indices = [list(own) for _, own in groupby(curves, attrgetter("index_name"))]
    given = None if ax is None else np.size(ax)
    sets: list[list[FittedCurve]] = []
    for own in indices:
        apart = given == len(curves) or (len(own) > drawing.MOST_OVERLAID and given != len(indices))
        sets += [[curve] for curve in own] if apart else [own]
    with reporting("drawing"):
        pictures = [{own.label: picture(own, together) for own in together} for together in sets]
    if ax is None and len(indices) == 1 < len(sets):
        return drawing.small_panels({key: own[key] for own in pictures for key in own})
    axes = axes_for(ax, len(sets))
    for (first, *others), shown, own in zip(sets, pictures, axes, strict=True):
        if others and first.by is not None:
            drawing.overlay(own, shown, plain(first.by.name))
        else:
            drawing.fit(own, shown[first.label])
        if len(sets) > 1:
            own.set_title(plain(first.index_name if others else first.name), parse_math=False)
    if single := [own for own, together in zip(axes, sets, strict=True) if len(together) == 1]:
        one_legend(single, made_here=ax is None and len(single) == len(axes))
    return axes[0].figure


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
    axes = _panels(chosen, ax, lambda curve, own: draw(own, pd.DataFrame(curve.record.selection)))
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
