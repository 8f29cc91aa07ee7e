"""The fit at chosen values of one variable, or against a reference, the rest at their means."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ..._analysis.allowances import (
    alternatives,
    drift_of_hinges,
    hinges,
    may_lack_a_knot,
    spare_knots_of,
)
from ..._analysis.curve import FittedCurve, curves_of
from ..._analysis.fit import Fit
from ..._analysis.fixed_effects import effects_at
from ..._analysis.grouping import nests_effects
from ..._checks import number, numbers, warn
from ..._limits import MAX_CELLS
from ..._problem.smoothing import EXACT
from ..._types import Array, Rows
from .knot_limits import knots_at, other_means
from .wald import critical_value

_DEFAULT_POINTS = 50
_LARGEST_LOG_RATIO = 50


def ratio_name(fit: Fit) -> str | None:
    """Name the ratio that a difference of two predictors is the log of, if it is one."""
    if fit.record.baseline is not None:
        return "hazard ratio"
    if type(fit.outcome.link) in (links.Logit, getattr(links, "logit", None)):
        return "odds ratio"
    if isinstance(fit.outcome.link, links.Log):
        rate = fit.outcome.loss.log_scale is not None or fit.sample.offset is not None
        return "rate ratio" if rate else "ratio of means"
    return None


def shares_of(fit: Fit, rows: Rows = slice(None)) -> Array:
    """Return each row's share in a mean over some of them."""
    shares = np.zeros(fit.sample.n)
    shares[rows] = 1 if fit.sample.weights is None else fit.sample.weights[rows]
    return shares / shares.sum()


def shares_of_effects(curve: FittedCurve) -> Array:
    """Return those of the rows over which a curve's absorbed effects are averaged."""
    nested = curve.by is not None and nests_effects(curve.fit.sample, curve.by)
    return shares_of(curve.fit, curve.rows if nested else slice(None))


def median_place(curve: FittedCurve) -> float:
    """Return the median of the index, as its first variable with the others at their means."""
    curve.fit.require_data("The default reference")
    sample = curve.fit.sample
    return sample.median(curve.index(sample.columns)) - float(other_means(curve) @ curve.beta)


def _companions(curve: FittedCurve) -> Iterator[tuple[FittedCurve, float]]:
    """Yield the curves that add up to this one's predictor, each with its weight.

    Groups of another variable count by their shares of the rows.
    """
    for other in curves_of(curve.fit):
        if other.by is None:
            yield other, 1.0
        elif curve.by is None or other.by.name != curve.by.name:
            yield other, sum(other.record.segment_rows) / curve.fit.record.nobs
        elif other.level == curve.level:
            yield other, 1.0


def _columns_at(curve: FittedCurve, values: Array) -> Array:
    """Return the means of all columns, with the first variable at `values` wherever it stands."""
    fit, means = curve.fit, curve.fit.record.means.copy()
    if curve.record.linear_values is not None:
        means[fit.sample.d :] = curve.record.linear_values[1]
    is_first = np.array(fit.sample.names) == curve.variables[0]
    return np.where(is_first[:, None], values, means[:, None])


def estimates(curve: FittedCurve, values: Array, reference: float | None, alpha: float) -> Array:
    """Return the mean, or its difference from or ratio to the `reference`, and limits, in rows."""
    fit, relative = curve.fit, reference is not None
    columns = _columns_at(curve, values if reference is None else np.append(values, reference))
    gradients, parts = np.zeros((len(fit.theta), columns.shape[1])), list(_companions(curve))
    gradients[fit.layout.linear] = columns[fit.sample.d :]
    for other, weight in parts:
        design = other.design(columns[other.span], columns)
        gradients[other.block] = weight * design.jacobian(other.theta, EXACT)
    # The predictor is the Jacobian times the coefficients.
    eta, own_error = (fit.theta * ~fit.layout.is_geometry) @ gradients, 0.0
    ratio = relative and ratio_name(fit) is not None
    link = None if ratio or not relative else fit.outcome.link
    levelled = bool(fit.record.effects) and not relative
    if levelled and (drift := fit.drift) is not None:
        shares = shares_of_effects(curve)
        eta += shares @ effects_at(fit.record.effects, fit.sample.codes)
        gradients += drift.mean_gradient(shares)[:, None]
        own_error = drift.error_of_a_sum(shares)
    heights, slopes = (eta, 1) if link is None else (link.inverse(eta), link.inverse_deriv(eta))

    def compared(found: Array) -> Array:
        return found[..., :-1] - found[..., -1:] if relative else found

    gradients = compared(gradients * slopes)
    errors = np.hypot(fit.errors(gradients.T), own_error)
    reach = np.outer(errors, [1, 1]) * critical_value(alpha, fit.df)
    for other, weight in parts:
        moves = curve.variables[0] in other.variables
        if weight == 1 and may_lack_a_knot(other) and (moves or not relative):
            index = other.index(columns)
            added = hinges(other, index, spare_knots_of(other).places)
            if levelled and (drift := drift_of_hinges(other)) is not None:
                added += drift.mean_gradient(shares)[:, None]
            points = np.array([index[:-1], 0 * index[:-1] + index[-1]]) if relative else index
            spare = alternatives(other, points, gradients, compared(added * slopes), errors)
            reach = np.maximum(reach, spare.reach(alpha))
    found = fit.cleaned(compared(heights), gradients.T) + np.array(
        [0 * errors, -reach[:, 0], reach[:, 1]]
    )
    if ratio:
        return np.exp(found.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO))
    if not relative:
        found = fit.outcome.mean(found)
        found[1:].sort(axis=0)  # a link may fall
    return found


def for_each_index(curves: Sequence[FittedCurve], name: str, value: Any) -> dict[str, Any]:
    """Read an argument that is about the only index, or is a dict by the names of several."""
    names = list(dict.fromkeys(curve.index_name for curve in curves))
    if value is None:
        return {}
    if not isinstance(value, Mapping) and len(names) == 1:
        return {names[0]: value}
    if not (isinstance(value, Mapping) and set(value) <= set(names)):
        raise ValueError(
            f"{name} must be a dict with keys among {names}. Or call this on one of indices."
        )
    return dict(value)


def place_of(curve: FittedCurve, reference: Any) -> float | None:
    """Check a reference. A hazard has no level, so without one it takes the median."""
    if reference is None:
        return None if curve.fit.record.baseline is None else median_place(curve)
    given = reference if curve.clock is None else curve.clock.knots(reference)
    return number("reference", given, -np.inf)


def warn_if_partial(curve: FittedCurve) -> None:
    """Warn where the curve is not the whole effect of its first variable."""
    fit, first = curve.fit, curve.variables[0]
    formula = fit.analysis.inputs.formula
    if formula is not None and (akin := formula.terms_akin_to(first)):
        warn(
            f"{', '.join(akin)} stayed at the mean while {first} moved, though made from the same "
            "data. For the whole effect, call get_prediction on new rows."
        )
    if fit.analysis.overlap.confounded or curve.span.start in fit.record.absorbed_variables:
        warn(
            "The effects or other terms span some index variables, whose overall slopes are "
            "therefore not identified. Only the bends of these curves are."
        )


def curve_table(curve: FittedCurve, at: Any, reference: Any, alpha: float) -> pd.DataFrame:
    if at is None:
        low, high = np.array(curve.record.index_range) - other_means(curve) @ curve.beta
        values = np.union1d(np.linspace(low, high, _DEFAULT_POINTS), knots_at(curve, True)[0])
    else:
        values = np.array(
            numbers("at", at if curve.clock is None else curve.clock.knots(at), MAX_CELLS)
        )
    found = estimates(curve, values, place_of(curve, reference), number("alpha", alpha, 0, 1))
    labels = pd.Index(values if curve.clock is None else curve.clock.dates(values))
    return pd.DataFrame(found.T, labels.rename(curve.variables[0]), ["estimate", "lower", "upper"])
