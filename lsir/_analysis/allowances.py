"""What intervals allow for beyond the paper's covariance: the knots' places, and their number.

Each allowance is worked out when it is first needed, and then kept with the fit.
"""

import numpy as np

from .._inference.covariance import covariance, smoothed_covariance, without_inequalities
from .._inference.spare_knots import Alternatives, SpareKnots, spare_knots
from .._problem.dependence import Dependence
from .._problem.min_segment import default_min_segment
from .._types import Array, Rows
from .curve import FittedCurve, curves_of
from .fit import Fit
from .fixed_effects import FixedEffectSensitivity
from .record import errors_of

_PLACES = 24  # of a spare knot, at equal shares of the rows that min_segment allows


def has_moving_kinks(fit: Fit) -> bool:
    """Whether the errors of slopes and of beta differ from the paper's."""
    return fit.uncertainty.makes_allowances and any(
        curve.n_knots
        and not (curve.settings.smooth or curve.settings.form.has_steps)
        and (curve.d > 1 or curve.has_free_knots)
        for curve in (FittedCurve(fit, position) for position in range(len(fit.record.curves)))
    )


def slope_errors(fit: Fit, gradients: Array) -> Array:
    """Return the errors of slopes or of beta, which allow for the knots' places being uncertain."""
    return fit.errors(gradients, _smoothed(fit))


def slope_covariance(fit: Fit, gradients: Array) -> Array:
    """Return the covariance that goes with `slope_errors`."""
    return fit.spread(gradients, _smoothed(fit)) @ fit.standardised(gradients).T


def _smoothed(fit: Fit) -> Array:
    def work(dependence: Dependence) -> list[Array]:
        return [smoothed_covariance(fit.fitted, dependence, fit.uncertainty.cov)]

    return fit.kept("smoothed", work)[0] if has_moving_kinks(fit) else fit.uncertainty.cov


def unbound_errors(fit: Fit, gradients: Array) -> Array:
    """Return the errors that functions of theta would have if no shape or bound held them."""
    if not (fit.uncertainty.makes_allowances and len(fit.record.binding)):
        return fit.errors(gradients)

    def work(dependence: Dependence) -> list[Array]:
        return [covariance(without_inequalities(fit.fitted), dependence)]

    free = fit.standardised_as_if_free(gradients)
    return errors_of(free, free @ fit.kept("unbound", work)[0])


def may_lack_a_knot(curve: FittedCurve) -> bool:
    """Whether the curve's bands allow for a knot that the choice of the count has missed."""
    chosen = curve.settings.n_knots is None and curve.settings.max_knots > 0
    allows = curve.fit.uncertainty.makes_allowances and not curve.fit.is_exact
    return chosen and allows and not curve.settings.form.has_steps


def hinges(curve: FittedCurve, index: Array, places: Array) -> Array:
    """Return the column that a knot at each place would add, as (places, values of the index)."""
    settings = curve.settings
    found = np.maximum(index - places[:, None], 0) ** settings.form.powers[0]
    if curve.n_knots and settings.degree == 1 and {-1, curve.n_knots} & {*settings.flat_segments}:
        found -= np.maximum(index - curve.knots[-1], 0)  # so that the last segment stays flat
    return found


def spare_knots_of(curve: FittedCurve) -> SpareKnots:
    fit = curve.fit

    def work(dependence: Dependence) -> list[Array]:
        fitted, index = fit.fitted, curve.index(fit.sample.columns[:, curve.rows])
        counted = (fitted.slim or fitted).problem.curves[curve.position].counted
        values = np.sort(index if counted is None else index[counted])
        end = (
            default_min_segment(len(values))[0] if curve.settings.share else curve.record.floors[0]
        )
        end = max(min(end, len(values) // 2), 1)
        places = np.unique(values[np.linspace(end - 1, len(values) - end, _PLACES).astype(int)])
        # Right beside a knot, another would only follow the few rows between the two.
        apart = np.abs(values.searchsorted(places) - values.searchsorted(curve.knots)[:, None])
        places = places[(apart >= end).all(axis=0)]

        def columns(rows: Rows) -> Array:
            return hinges(curve, index[rows], places) / fitted.problem.scaling.scale

        if curve.by is None:
            return list(spare_knots(fitted, dependence, places, columns))
        return list(curve.own_rows.spare_knots(fitted, dependence, places, columns(slice(None))))

    return SpareKnots(*fit.kept(f"spare knots {curve.position}", work))


def sensitivity_to_hinges(curve: FittedCurve) -> FixedEffectSensitivity | None:
    """Return how absorbed effects, if there are any, would make way for a spare knot."""
    fit = curve.fit
    if fit.sensitivity is None:
        return None
    index, places = curve.index(fit.sample.columns), spare_knots_of(curve).places
    inside = np.zeros(len(index), bool)
    inside[curve.rows] = True

    def columns(rows: Rows) -> Array:
        return hinges(curve, index[rows], places) * inside[rows]

    return FixedEffectSensitivity(fit.analysis, fit.fitted, columns, len(places))


def alternatives(
    curve: FittedCurve, index: Array, gradients: Array, added: Array, errors: Array
) -> Alternatives:
    """Return what a spare knot makes of predictions at these values of the index.

    Their `gradients` in theta, and what the `hinges` have `added` to them, are in columns.
    """
    standardised, df = curve.fit.standardised(gradients.T), curve.fit.uncertainty.df
    return spare_knots_of(curve).alternatives(index, standardised, added.T, errors, df)


def work_out_all(fit: Fit) -> None:
    """Work out the allowances, so that they outlive the data."""
    none = np.empty((0, len(fit.theta)))
    if fit.dependence is not None and fit.column_ranges is not None:
        fit.rebuilder.keep_means()
    slope_errors(fit, none)
    unbound_errors(fit, none)
    for curve in filter(may_lack_a_knot, curves_of(fit)):
        spare_knots_of(curve)
