"""Knots and their intervals in the user's units: on the index, or read at the means.

A knot at the means is the value of the first index variable at which the index reaches
the knot, with the other index variables at their means.
"""

import numpy as np

from .._analysis.fit import Fit
from .._checks import number
from .._inference.knot_intervals import KnotTests
from .._progress import reporting
from .._types import Array
from .wald import critical_value

TESTS = "calibrated", "trimmed", "score", "profile"
TRIMMING_SHARE = 0.1  # of alpha, that the calibrated test gets when it trims a score interval
_LONG = 1.5  # times the Wald interval; a shorter score interval is inside the trimming one


def other_means(fit: Fit, at_means: bool = True) -> Array:
    """Return the point from which a knot is read along the first index variable."""
    return np.append(0, fit.record.means[1 : fit.sample.d]) * at_means


def knots_at(fit: Fit, at_means: bool) -> tuple[Array, Array]:
    """Return the knots and their standard errors."""
    lay, base = fit.parameters.layout, other_means(fit, at_means)
    gradients = np.eye(lay.size)[lay.knots]
    gradients[:, lay.direction] = -base
    return fit.knots - base @ fit.beta, fit.errors(gradients)


def knot_tests(fit: Fit, method: str, at_means: bool, alpha: float) -> KnotTests:
    dependence = fit.require_data(f"A {method} interval for a knot")
    base, alpha = other_means(fit, at_means), number("alpha", alpha, 0, 1)
    return KnotTests(fit.fitted, dependence, fit.uncertainty.cov, base, method, alpha)


def knot_limits(fit: Fit, method: str, at_means: bool, alpha: float) -> Array:
    """Return the lower and upper limit of each knot, in rows."""
    if method == "wald" or not fit.has_free_knots:
        knots, errors = knots_at(fit, at_means)
        return knots[:, None] + np.outer(errors, [-1, 1]) * critical_value(alpha, fit.df)
    key = method, at_means and fit.sample.d > 1, number("alpha", alpha, 0, 1)
    if key not in fit.intervals:
        with reporting("finding knot intervals"):
            fit.intervals[key] = (
                _trimmed(fit, *key[1:])
                if method == "trimmed"
                else knot_tests(fit, *key).intervals()
            )
    return fit.intervals[key].copy()


def _trimmed(fit: Fit, at_means: bool, alpha: float) -> Array:
    """Cut the score interval where it runs on, since its statistic falls far from the knot."""
    limits, (knots, errors) = knot_limits(fit, "score", at_means, alpha), knots_at(fit, at_means)
    wald = critical_value(alpha, fit.uncertainty.df) * errors
    if not (long := np.abs(limits - knots[:, None]) > _LONG * wald[:, None]).any():
        return limits
    outer = knot_tests(fit, "calibrated", at_means, TRIMMING_SHARE * alpha).intervals(
        np.where(long, limits, np.nan)
    )
    return limits.clip(outer[:, :1], outer[:, 1:])


def usual_interval(fit: Fit) -> tuple[str, bool]:
    """Return the method of the summary's interval, and whether that is read at the means.

    The calibrated test is exact, or nearly, with one index variable. With more it falls
    short where the bend is weak, and the score test does not. A fit saved in format 1
    without its data has only score intervals on the index.
    """
    method = "calibrated" if fit.sample.d == 1 else "trimmed"
    if (
        fit.dependence is None
        and fit.has_free_knots
        and method not in (key[0] for key in fit.intervals)
    ):
        return "score", False
    return method, True
