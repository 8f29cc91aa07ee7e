"""What each plot of a fit shows. `plots` does the drawing."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.fit import Fit
from .._analysis.inputs import NewRows
from .._inference.knot_intervals import KnotTests
from .._problem.problem import SOME_ROWS
from .._problem.spline import Design
from .._progress import reporting
from .._types import Array
from . import plots
from .knot_limits import (
    TRIMMING_SHARE,
    knot_limits,
    knot_tests,
    knots_at,
    other_means,
    usual_interval,
)
from .prediction import prediction

_CURVE_POINTS = 200
_FEWEST_BINS, _MOST_BINS = 8, 50  # and each value is its own bin if there are no more
_PROFILE_POINTS, _LARGE_PROFILE_POINTS = 16, 4  # refits on each side of a knot
_PROFILE_REACH = 1.3  # times the farther limit, and at least twice the Wald interval


def _axis_label(fit: Fit) -> str:
    first = fit.sample.index_names[0]
    return (
        first if fit.sample.d == 1 else f"index, as {first} with its other variables at their means"
    )


def _curve(fit: Fit, index: Array, alpha: float) -> Array:
    """Return places along the index, and the predictor and its band there, in rows."""
    sample, means = fit.sample, fit.record.means[:, None]
    places = np.union1d(np.linspace(*fit.record.index_range, _CURVE_POINTS), fit.knots)
    # The band follows the line on which the index variables move together in the data.
    centre = fit.beta @ means[: sample.d]
    along = (sample.design.index - means[: sample.d]) @ (index - centre)
    points = means[: sample.d] + np.outer(along / (fit.beta @ along), places - centre)
    line = prediction(
        fit, NewRows(Design(points, np.repeat(means[sample.d :], len(places), axis=1)))
    )
    return np.vstack([places, line.predicted_mean, line.conf_int(alpha=alpha).T])


def _binned_means(fit: Fit, index: Array, curve: Array) -> Array:
    """Return each bin's place, and its mean on the link's scale with a standard error, in rows.

    The mean is moved by what the linear terms and the offset add to the fit in that bin.
    """
    sample, outcome = fit.sample, fit.outcome
    count = int(np.clip(np.sqrt(sample.n), _FEWEST_BINS, _MOST_BINS))
    edges = np.unique(index)
    if len(edges) > _MOST_BINS:
        edges = np.union1d(np.quantile(index, np.arange(1, count) / count), fit.knots)
    bins = np.unique(edges.searchsorted(index), return_inverse=True)[1]
    weights = np.ones(sample.n) if sample.weights is None else sample.weights
    mass, fitted = (
        np.bincount(bins, weights),
        outcome.mean(fit.fitted.user_predictor(sample.offset)),
    )

    def average(values: Array) -> Array:
        return np.bincount(bins, weights * values) / mass

    observed, expected = average(sample.y), average(fitted)
    on_curve = average(outcome.mean(np.interp(index, curve[0], curve[1])))
    # A bin of all zeros, or all ones, has no place on the link's scale. It gets half an event.
    low, high = getattr(outcome.loss, "mean_range", (-np.inf, np.inf))
    whole = fit.outcome.states_dispersion(sample)
    half = 0.5 / ((mass if whole else np.bincount(bins)) + 1)
    observed = np.where(observed <= low, np.minimum(low + half, expected), observed)
    observed = np.where(observed >= high, np.maximum(high - half, expected), observed)
    errors = np.sqrt(np.bincount(bins, (weights * (sample.y - fitted)) ** 2)) / mass
    link = outcome.link
    heights = link(observed) - link(expected) + link(on_curve)
    return np.array([average(index), heights, errors * np.abs(link.deriv(expected))])


def fit_figure(
    fit: Fit, ax: Any, alpha: float, *, binned: bool = False, means: bool = False
) -> Any:
    """Draw partial residuals or `binned` means, on the link's scale or that of the `means`."""
    fit.require_data("plot_fit")
    sample, outcome, shift = fit.sample, fit.outcome, other_means(fit) @ fit.beta
    index = fit.beta @ sample.design.index
    curve = _curve(fit, index, alpha)
    if binned:
        places, heights, errors = _binned_means(fit, index, curve)
        bars = heights + np.outer([0, -1, 1], errors)
        ax = plots.bins(ax, places - shift, outcome.mean(bars) if means else bars)
    else:
        resid = outcome.working_resid(sample.y, fit.fitted.user_predictor(sample.offset))
        ax = plots.scatter(
            ax, index - shift, np.interp(index, curve[0], curve[1]) + resid, curve[1]
        )
    curve = np.vstack([curve[0] - shift, outcome.mean(curve[1:]) if means else curve[1:]])
    limits = knot_limits(fit, usual_interval(fit)[0], True, alpha)
    knots = np.column_stack([knots_at(fit, True)[0], limits])
    ylabel = sample.response + " (link scale)" * (outcome.link is not None and not means)
    ylabel += " without the offset" * (sample.offset is not None)
    ylabel += ", linear terms at their means" * (len(sample.linear_names) > 1)
    return plots.fit(ax, curve, knots, 1 - alpha, (_axis_label(fit), ylabel))


def selection_figure(fit: Fit, ax: Any) -> Any:
    table = pd.DataFrame(fit.record.selection)
    if fit.record.settings.criterion == "robust":
        return plots.contests(ax, table)
    return plots.bic(ax, table)


def profile_figure(fit: Fit, ax: Any, which: Iterable[int], method: str, alpha: float) -> Any:
    with reporting("profiling knots"):
        levels = (
            {"score": alpha, "calibrated": TRIMMING_SHARE * alpha}
            if method == "trimmed"
            else {method: alpha}
        )
        tests = [knot_tests(fit, name, True, level) for name, level in levels.items()]
        limits = knot_limits(fit, method, True, alpha)
        curves = {f"knot[{m + 1}]": _profile(tests, m, limits[m]) for m in which}
    labels = _axis_label(fit), f"{method} test statistic"
    return plots.profiles(ax, curves, tests[0].critical ** 2, 1 - alpha, labels)


def _profile(tests: list[KnotTests], knot: int, limits: Array) -> plots.Profile:
    """Return the statistic that rejects most strongly, on the scale of the first test's."""
    main, bounded = tests[0], np.isfinite(limits)
    estimate, critical = main.estimates[knot], main.critical
    reach = np.abs(limits[bounded] - estimate).max(initial=0) / main.errors[knot]
    reach = max(2 * critical, _PROFILE_REACH * reach)
    points = _PROFILE_POINTS if main.problem.n <= SOME_ROWS else _LARGE_PROFILE_POINTS
    places, z = main.profile(knot, reach, points)
    for test in tests[1:]:
        other = test.profile(knot, reach, points)[1] * critical / test.critical
        z = np.where(np.abs(other) > np.abs(z), other, z)
    # At the limits the statistic is known, and between a few places it is nearly straight.
    places = np.concatenate([places, limits[bounded], [estimate]])
    z = np.concatenate([z, critical * np.array([-1, 1])[bounded], [0]])[places.argsort()]
    dense = np.union1d(places, np.linspace(places.min(), places.max(), _CURVE_POINTS))
    return plots.Profile(estimate, dense, np.interp(dense, np.sort(places), z) ** 2, limits)
