"""The limits of knot intervals, in the user's units."""

import numpy as np

from .._analysis.fit import Fit
from .._checks import number
from .._inference.knot_intervals import KnotTests
from .._types import Array
from .wald import critical_value


def knot_tests(fit: Fit, method: str, at_means: bool) -> KnotTests:
    dependence = fit.require_data(f"A {method} interval for a knot")
    base = fit.record.means[: fit.sample.d] * at_means
    return KnotTests(fit.fitted, dependence, fit.uncertainty.cov, method, base)


def cutoff_of(fit: Fit, alpha: float) -> float:
    # The inverted tests use t whatever use_t says, which matters with few rows or clusters.
    return critical_value(alpha, fit.uncertainty.df)


def knot_limits(fit: Fit, alpha: float, method: str) -> Array:
    alpha, lay = number("alpha", alpha, 0, 1), fit.parameters.layout
    if method == "wald" or not fit.has_free_knots:
        half = critical_value(alpha, fit.df) * fit.errors(np.eye(lay.size)[lay.knots])
        return np.column_stack([fit.knots - half, fit.knots + half])
    if (method, alpha) not in fit.intervals:
        fit.intervals[method, alpha] = knot_tests(fit, method, False).intervals(
            cutoff_of(fit, alpha)
        )
    return fit.intervals[method, alpha].copy()
