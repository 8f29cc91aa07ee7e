"""The fit along a section, or against a reference on it, with its intervals."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.genmod.families import links

from ..._analysis.allowances import (
    alternatives,
    hinges,
    may_lack_a_knot,
    sensitivity_to_hinges,
    spare_knots_of,
)
from ..._analysis.curve import FittedCurve
from ..._analysis.fit import Fit
from ..._analysis.grouping import listed
from ..._checks import number, warn
from ..._problem.dependence import within_one
from ..._problem.smoothing import EXACT
from ..._types import Array
from .points import Estimates, companions, gradients_at, shares_of, typical_columns
from .sections import Section, curves_along, for_each_index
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


def _as_in_the_data(section: Section, columns: Array) -> tuple[Array, list[int]]:
    """Return gradients for a plot with the rows in it, and the curves that stay at a point.

    The index's variables move together as the data's do, and other curves count by their means.
    """
    curve, fit = section.curve, section.fit
    if section.covers_index and curve.d > 1 and not section.is_all:
        means = curve.means[:, None]
        gaps = fit.sample.columns[curve.span] - means
        together, distances = gaps @ (curve.beta @ gaps), columns[curve.span.start] - means[0]
        columns[curve.span] = means + np.outer(together / (curve.beta @ together), distances)
    gradients, at_a_point, mean = gradients_at(curve, columns), [], None
    for other, weight in companions(curve):
        if other is curve or section.moves(other) or (other.by is not None and weight == 1):
            at_a_point.append(other.position)
            continue
        if mean is None:
            mean = fit.own_design.sparse_derivatives(fit.theta, EXACT)[1] @ shares_of(fit)
        gradients[:, other.block] = np.pad(mean, (fit.own_design.p, 0))[other.block]
    return gradients, at_a_point


def _estimable(section: Section, columns: Array) -> Array:
    """Flag the points at which every term has a value, in a segment that the group has rows in."""
    curve, flags = section.curve, np.isfinite(columns).all(axis=0)
    if curve.record.skipped:
        seen, index = np.array(curve.record.segment_rows) > 0, curve.index(columns)
        below, above = (seen[curve.knots.searchsorted(index, side)] for side in ("left", "right"))
        flags &= (above if curve.closed_left else below) if curve.steps.any() else below | above
    return np.asarray(flags)


def _shares_of_effects(curve: FittedCurve) -> Array:
    """Return the rows' shares for each absorbed factor: in the group, if it is nested in that."""
    fit, by = curve.fit, curve.by
    nested = (
        by is not None and within_one(factor.codes, by.codes).all() for factor in fit.sample.groups
    )
    return np.array(
        [shares_of(fit, curve.rows if is_nested else slice(None)) for is_nested in nested]
    )


def _is_on_a_bend(curve: FittedCurve, point: Array) -> bool:
    return not np.array_equal(gradients_at(curve, point), gradients_at(curve, point, above=True))


def band(
    section: Section, values: Array, reference: Any, alpha: float, with_rows: bool = False
) -> Array:
    """Return the predictor, or the mean's difference from or ratio to the `reference`.

    Its lower and upper limits follow, in rows.
    """
    curve, fit, relative = section.curve, section.fit, reference is not None
    columns = section.columns(np.append(values, reference) if relative else values)
    known = _estimable(section, columns)
    columns[:, ~known] = typical_columns(curve)[:, None]
    if with_rows:
        gradients, parts = _as_in_the_data(section, columns)
    else:
        gradients, parts = gradients_at(curve, columns), [*range(len(fit.record.curves))]
    eta, own_error = Estimates.of_contrasts(fit, gradients).values, 0.0
    ratio = relative and ratio_name(fit) is not None
    link = None if ratio or not relative else fit.outcome.link
    levelled = bool(fit.record.effects) and (link is not None or not relative)
    if levelled and (sensitivity := fit.sensitivity) is not None:
        shares = _shares_of_effects(curve)
        each = zip(shares, fit.record.effects, fit.sample.groups, strict=True)
        eta += sum(share @ effects[factor.codes] for share, effects, factor in each)
        gradients += sensitivity.mean_gradient(shares)
        own_error = 0.0 if relative else sensitivity.error_of_a_sum(shares)
    heights, slopes = (eta, 1) if link is None else (link.inverse(eta), link.inverse_deriv(eta))

    def compared(found: Array) -> Array:
        return found[..., :-1] - found[..., -1:] if relative else found

    gradients = compared(gradients.T * slopes)
    errors = np.hypot(fit.errors(gradients.T), own_error)
    if relative and _is_on_a_bend(curve, columns[:, -1:]):
        # The true bend may lie on either side of the reference, so the larger error holds.
        turn = gradients_at(curve, columns, above=True) - gradients_at(curve, columns)
        errors = np.maximum(errors, fit.errors((gradients + compared(turn.T * slopes)).T))
    reach = np.outer(errors, [1, 1]) * critical_value(alpha, fit.df)
    for other, weight in companions(curve):
        matters = other.position in parts and (section.moves(other) or not relative)
        if weight == 1 and may_lack_a_knot(other) and matters:
            index = other.index(columns)
            added = hinges(other, index, spare_knots_of(other).places)
            if levelled and (sensitivity := sensitivity_to_hinges(other)) is not None:
                added += sensitivity.mean_gradient(shares)[:, None]
            points = np.array([index[:-1], 0 * index[:-1] + index[-1]]) if relative else index
            spare = alternatives(other, points, gradients, compared(added * slopes), errors)
            reach = np.maximum(reach, spare.reach(alpha))
    found = fit.cleaned(compared(heights), gradients.T) + np.array(
        [0 * errors, -reach[:, 0], reach[:, 1]]
    )
    found[:, ~(known[:-1] & known[-1] if relative else known)] = np.nan
    return np.exp(found.clip(-_LARGEST_LOG_RATIO, _LARGEST_LOG_RATIO)) if ratio else found


def _table(section: Section, at: Any, reference: Any, alpha: float) -> pd.DataFrame:
    clock, reference = section.clock, section.reference(reference)
    values = section.grid(_DEFAULT_POINTS) if at is None else section.given("at", at)
    if at is None and section.levels is None:
        if not section.rebuilder.moves_a_factor(section.names):
            values = np.union1d(values, section.knots())
        values = values if clock is None else clock.rounded(values)
    found = band(section, values, reference, alpha)
    if reference is None:
        found = section.fit.outcome.mean(found)
        found[1:].sort(axis=0)  # a link may fall
    labels = pd.Index(values.tolist() if clock is None else clock.dates(values))
    return pd.DataFrame(found.T, labels.rename(section.title), ["estimate", "lower", "upper"])


def curve_table(
    curves: Sequence[FittedCurve], at: Any, reference: Any, alpha: float, along: Any
) -> pd.DataFrame:
    curves, alpha = curves_along(curves, along), number("alpha", alpha, 0, 1)
    places = for_each_index(curves, "at", at)
    references = for_each_index(curves, "reference", reference)
    tables, gaps = {}, []
    for curve in curves:
        if (name := curve.index_name) in (places or references or [name]):
            section = Section(curve, along)
            tables[curve.name] = _table(section, places.get(name), references.get(name), alpha)
            section.warn_if_partial()
            gaps += [curve.name] * bool(tables[curve.name]["estimate"].isna().any())
    if gaps:
        shared = ", or beyond a shared knot that the group's rows do not reach"
        skips = any(curve.record.skipped for curve in curves)
        warn(f"The curve of {listed(gaps)} is NaN where a term has no value{shared * skips}.")
    if len(curves) == 1:
        return next(iter(tables.values()))
    one_index = curves[0].index_name == curves[-1].index_name
    return pd.concat(tables, names=["index", section.title if one_index else "at"])
