"""Knots and their intervals in the user's units: on the index, or read along its variables.

A knot at the means is the value of the first index variable at which the index reaches
the knot, with the other index variables at their means.
"""

from dataclasses import replace

import numpy as np

from ..._analysis.allowances import slope_errors
from ..._analysis.curve import FittedCurve
from ..._checks import number
from ..._inference.covariance import covariance
from ..._inference.knot_intervals import KnotTests, limit_from_a_bound
from ..._inference.step_intervals import Ratios, accepted, ratios
from ..._problem.curve import pooled
from ..._problem.min_segment import TIE_TOLERANCE
from ..._progress import reporting
from ..._search.conditional import cov_along
from ..._solvers.two_stage import reduced_form
from ..._types import Array
from .points import Estimates
from .wald import critical_value

TESTS = "calibrated", "trimmed", "score", "profile"
TRIMMING_SHARE = 0.1  # of alpha, that the calibrated test gets when it trims a score interval
_LONG = 1.5  # times the Wald interval; a shorter score interval is inside the trimming one


# How a knot is read. False: on the index. True: at the means. ALL: as the value that all the
# variables then have. A number as text: on that variable, with the others at their means.
# A leading minus reverses the axis. Saved intervals go by these values.
Reading = bool | str
ALL = "all"


def reading_of_column(position: int) -> Reading:
    return str(position) if position else True


def line_of(curve: FittedCurve, reading: Reading) -> tuple[Array, Array]:
    """Return the base and the direction of the line of points on which knots are read."""
    name = reading if isinstance(reading, str) else "0"
    ray = np.ones(curve.d) if name.endswith(ALL) else np.eye(curve.d)[abs(int(name))]
    return curve.means * (1 - ray) * bool(reading), -ray if name.startswith("-") else ray


def place_on_line(curve: FittedCurve, reading: Reading, index: Array) -> Array:
    """Return how far along that line the index has these values."""
    base, ray = line_of(curve, reading)
    return (index - base @ curve.beta) / (ray @ curve.beta)


def other_means(curve: FittedCurve, at_means: bool = True) -> Array:
    """Return the point from which a knot is read along the first index variable."""
    return line_of(curve, at_means)[0]


def knot_estimates(curve: FittedCurve, reading: Reading) -> Estimates:
    (base, ray), lay = line_of(curve, reading), curve.layout
    knots, gradients = place_on_line(curve, reading, curve.knots), np.eye(lay.size)[lay.knots]
    gradients[:, lay.direction] = curve.origin - base - np.outer(knots, ray)
    return Estimates(knots, curve.padded(gradients / (ray @ curve.beta)))


def knots_at(curve: FittedCurve, reading: Reading) -> tuple[Array, Array]:
    """Return the knots and their standard errors."""
    knots, gradients = knot_estimates(curve, reading)
    errors = np.where(curve.fit.sets(gradients), 0, curve.fit.errors(gradients))
    errors[curve.sharp_knots] = np.nan
    return knots, errors


def knot_tests(curve: FittedCurve, method: str, reading: Reading, alpha: float) -> KnotTests:
    dependence = curve.dependence(f"A {method} interval for a knot")
    if method == "calibrated" and curve.settings.degree > 1:
        raise ValueError(
            "Calibrated and trimmed intervals are for straight segments. With degree=2 or 3, "
            "use method='profile' or 'score'."
        )
    if method == "calibrated" and curve.settings.share:
        raise ValueError(
            "Calibrated and trimmed intervals are for the knots of one curve. With share='knots', "
            "use method='profile' or 'score'."
        )
    if curve.has_own_rows:
        cov = covariance(curve.fitted, dependence)
    else:
        cov = cov_along(curve.fit.fitted, curve.fitted, curve.position, curve.fit.uncertainty.cov)
    alpha = number("alpha", alpha, 0, 1)
    return KnotTests(curve.fitted, dependence, cov, _line(curve, reading), method, alpha)


def _line(curve: FittedCurve, reading: Reading) -> tuple[Array, Array]:
    """Return the line for `curve.fitted`. On a group's own rows, the index is a variable."""
    return (np.zeros(1), np.ones(1)) if curve.has_own_rows else line_of(curve, reading)


def widened(curve: FittedCurve, reading: Reading, places: Array, z: Array | float) -> Array:
    """Turn places that `curve.fitted` rejects with statistics z into those of the whole fit.

    They are in a row for each knot. On a group's own rows, the index and the other terms were
    held, whose part of the error is added here.
    """
    if not curve.has_own_rows:
        return places
    fit, group, (knots, gradients) = curve.fit, curve.own_rows, knot_estimates(curve, reading)
    rate = line_of(curve, reading)[1] @ curve.beta
    share = group.shared_share(fit.fitted, fit.standardised(rate * gradients))
    shared = share * slope_errors(fit, gradients) ** 2
    gaps = (places - curve.knots[:, None]) / rate
    lengths = np.sqrt(group.own.dilution * gaps**2 + shared[:, None] * z**2)
    return knots[:, None] + np.copysign(lengths, gaps)


def knot_limits(curve: FittedCurve, method: str, reading: Reading, alpha: float) -> Array:
    """Return the lower and upper limit of each knot, in rows."""
    curve = curve.with_its_knots
    if line_of(curve, reading)[1] @ curve.beta < 0:  # the tests need the index to rise
        return -knot_limits(curve, method, f"-{reading}", alpha)[:, ::-1]
    knots, errors = knots_at(curve, reading)
    wald = knots[:, None] + np.outer(errors, [-1, 1]) * critical_value(alpha, curve.fit.df)
    if method == "wald" or (curve.fit.is_exact and not curve.steps.any()):
        return wald
    key = curve.position, method, curve.d > 1 and reading, number("alpha", alpha, 0, 1)
    held = _from_bounds(curve, wald, *key[2:])
    if curve.sharp_knots.any():
        held = np.where(curve.sharp_knots[:, None], _of_steps(curve, alpha), held)
    if curve.held_knots.all():
        return held
    if key not in curve.fit.intervals:
        with reporting("finding knot intervals"):
            if method == "trimmed":
                curve.fit.intervals[key] = _trimmed(curve, *key[2:])
            else:
                tests = knot_tests(curve, *key[1:])
                curve.fit.intervals[key] = widened(curve, key[2], tests.intervals(), tests.critical)
    return np.where(curve.held_knots[:, None], held, curve.fit.intervals[key])


def step_ratios(curve: FittedCurve, knot: int, alpha: float) -> Ratios:
    """Return the likelihood ratio of a sharp knot, at the values of the data that it could take."""
    fit, what = curve.fit, "An interval for a jump's place"
    errors, stage = fit.require_data(what), fit.fitted.first_stage
    if stage is not None and not stage.roles.controls:  # its noise differs between the regimes
        errors = replace(errors, kind="HC1") if errors.kind == "nonrobust" else errors
        fit = replace(fit, known=reduced_form(fit.fitted, stage), dependence=errors)
        curve = FittedCurve(fit, curve.position)
    dependence, fitted = curve.dependence(what), curve.fitted
    places, found = ratios(fitted, dependence, knot, alpha, curve.settings.min_segment is not None)
    whole = pooled(fitted.problem.curves, fitted.problem.n)
    index = whole.index[0, whole.order] * np.sign(whole.unit[0])
    values = curve.fit.sample.columns[curve.span.start, curve.rows if curve.has_own_rows else ...]
    above = index.searchsorted(places + TIE_TOLERANCE / 2, "right")
    nearest = np.minimum(above - (not curve.closed_left), len(index) - 1)
    return Ratios(values[whole.order[nearest]], found)


def _of_steps(curve: FittedCurve, alpha: float) -> Array:
    if (key := (curve.position, "steps", False, alpha)) not in curve.fit.intervals:
        limits = np.full((curve.n_knots, 2), np.nan)
        with reporting("finding knot intervals"):
            for m in np.flatnonzero(curve.sharp_knots).tolist():
                bounds = curve.settings.knot_limits[m] if curve.settings.knots else [np.nan] * 2
                low, high = accepted(step_ratios(curve, m, alpha), alpha)
                limits[m] = np.fmax(low, bounds[0]), np.fmin(high, bounds[1])
        curve.fit.intervals[key] = limits
    return curve.fit.intervals[key]


def checked_method(curve: FittedCurve, method: str | None) -> str:
    """Return the method for a curve's intervals, or raise if it does not hold for its steps."""
    usual = usual_interval(curve)[0]
    if method not in (None, usual) and curve.steps.any() and curve.has_free_knots:
        raise ValueError(
            f"method={method!r} does not hold for the place of a jump or a switch. Leave method "
            f"out, which here is {usual!r}."
        )
    return method or usual


def _from_bounds(curve: FittedCurve, wald: Array, reading: Reading, alpha: float) -> Array:
    """Extend the interval of each knot that is on a bound, inwards, by the likelihood ratio."""
    fit, key = curve.fit, (curve.position, "bounds", reading, alpha)
    saved_without = fit.dependence is None and not fit.uncertainty.makes_allowances
    if saved_without or not curve.bound_knots.any():
        return wald
    if key not in fit.intervals:
        dependence, limits = curve.dependence("An interval for a knot on its bound"), wald.copy()
        line, critical = _line(curve, reading), critical_value(alpha, fit.df)
        for m in np.flatnonzero(curve.bound_knots).tolist():
            low, high = curve.settings.knot_limits[m]
            side = int(curve.knots[m] == low)
            limit = limit_from_a_bound(curve.fitted, dependence, line, alpha, m, side)
            limit = widened(curve, reading, np.full((curve.n_knots, 1), limit), critical)[m, 0]
            if not reading:  # the bounds are on the index
                limit = np.fmin(np.fmax(limit, low), high)
            limits[m, side] = max(limit, wald[m, 1]) if side else min(limit, wald[m, 0])
        fit.intervals[key] = limits
    return fit.intervals[key]


def _trimmed(curve: FittedCurve, reading: Reading, alpha: float) -> Array:
    """Cut the score interval where it runs on, since its statistic falls far from the knot."""
    limits = knot_limits(curve, "score", reading, alpha)
    (knots, errors) = knots_at(curve, reading)
    wald = critical_value(alpha, curve.fit.uncertainty.df) * errors
    if not (long := np.abs(limits - knots[:, None]) > _LONG * wald[:, None]).any():
        return limits
    if curve.by is not None:
        outer = knot_limits(curve, "calibrated", reading, TRIMMING_SHARE * alpha)
    else:
        tests = knot_tests(curve, "calibrated", reading, TRIMMING_SHARE * alpha)
        outer = tests.intervals(np.where(long, limits, np.nan))
    return limits.clip(outer[:, :1], outer[:, 1:])


def usual_interval(curve: FittedCurve) -> tuple[str, bool]:
    """Return the method of the summary's interval, and whether that is read at the means.

    The calibrated test is exact, or nearly, with one index variable. With more it falls
    short where the bend is weak, and the score test does not. Polynomial segments have no
    calibration, and a smooth curve needs none. A group's knots are tested along the index that
    all groups have settled, and shared knots have no calibration. A fit saved in format 1
    without its data has only score intervals on the index.
    """
    method = "calibrated" if curve.d == 1 or curve.by is not None else "trimmed"
    if curve.steps.any() and curve.d > 1:  # smoothing has made the estimate normal
        return "wald", True
    if curve.steps.any() and curve.steps.all():
        return "profile", True
    if curve.settings.degree > 1:
        return "profile" if curve.settings.smooth else "score", True
    if curve.settings.share:
        return "profile", True
    if (
        curve.fit.dependence is None
        and not curve.held_knots.all()
        and method not in (key[1] for key in curve.fit.intervals)
    ):
        return "score", False
    return method, True
