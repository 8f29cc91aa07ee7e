"""The tables of a curve's segments: their slopes, their equations and their regimes.

A slope or a switching coefficient includes the other terms that are straight in its variable.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg

from ..._analysis.allowances import slope_errors, unbound_errors
from ..._analysis.curve import FittedCurve
from ..._analysis.grouping import listed
from ..._analysis.parameters import POWERS
from ..._analysis.record import errors_of, without_round_off
from ..._checks import choice, warn
from ..._problem.layout import derivative, evaluated, pieces
from ..._problem.products import times
from ..._types import TINY, Array
from .knot_limits import ALL, line_of, place_on_line
from .points import Estimates, rates_of, rises_beside, warn_of_terms_left_behind
from .sections import check_all
from .wald import critical_value, wald_columns

SIDES = "start", "end"
TOO_FEW = "a segment in which a group has no rows has no estimates, and shows NaN."
_MERGE = "Merge rare levels, or raise min_segment."
_COLLINEAR = 1e-10  # a share of the largest singular value


class Slopes(NamedTuple):
    """Slopes with their standard errors. Those that constraints have set have errors of 0."""

    values: Array
    errors: Array
    binding: Array  # flags for those that an inequality has set
    leeway: Array  # for those, the error downwards and upwards without it, in two rows

    def columns(self, alpha: float, df: float | None, percent: bool) -> dict[str, Array]:
        found = {"slope": self.values} | wald_columns(self.values, self.errors, alpha, df)
        below, above = critical_value(alpha, df) * self.leeway
        found |= {"lower": found["lower"] - below, "upper": found["upper"] + above}
        if percent:
            with np.errstate(over="ignore", invalid="ignore"):
                found["std_err"] = 100 * np.exp(self.values) * self.errors
                found |= {name: 100 * np.expm1(found[name]) for name in ("slope", "lower", "upper")}
        return found


def _edges(curve: FittedCurve, blocks: Array, together: bool) -> Array:
    """Return the segments' ends from the origin. The outer two are points that move with beta."""
    lay, ends = curve.layout, np.array(curve.record.index_range)
    reading = ALL if together else True
    base, ray = line_of(curve, reading)
    points = base + np.outer(place_on_line(curve, reading, ends), ray)
    outer = blocks[..., lay.direction] @ (points - curve.origin).T
    return np.concatenate([outer[..., :1], blocks[..., lay.knots], outer[..., 1:]], axis=-1)


def moves_all(curves: Sequence[FittedCurve], along: str | None) -> bool:
    """Check `along`, where it can only be "all"."""
    if along is None:
        return False
    choice("along", along, [ALL])
    for curve in curves:
        check_all(curve)
    return True


def straight_rest(curve: FittedCurve, together: bool = False) -> Estimates:
    """Return what other terms add to each slope: along the first variable, or all `together`."""
    moved = range(curve.span.start, curve.span.stop if together else curve.span.start + 1)
    return rises_beside(curve, rates_of(curve, moved))


def _measured(
    curve: FittedCurve, function: Callable[[Array], Array], rest: Estimates, together: bool
) -> Slopes:
    def scaled(blocks: Array) -> Array:
        weights = blocks[..., curve.layout.direction]
        return function(blocks) * (weights.sum(axis=-1, keepdims=True) if together else 1)

    fit = curve.fit
    values, gradients = rest.plus(
        Estimates(scaled(curve.theta), curve.padded(derivative(scaled, curve.theta)))
    )
    held = fit.sets(gradients)
    binding = held & ~fit.sets(gradients, always=True)
    shape = curve.settings.shape or ()
    sides = [["increasing" not in shape], ["decreasing" not in shape]]
    return Slopes(
        np.where(held, 0, fit.cleaned(values, gradients)),
        np.where(held, 0, slope_errors(fit, gradients)),
        binding,
        np.where(binding & sides, unbound_errors(fit, gradients) if binding.any() else 0, 0),
    )


def slopes_at(curve: FittedCurve, side: str, together: bool = False) -> Slopes:
    """Return each segment's slope at its "start" or its "end"."""

    def slopes(blocks: Array) -> Array:
        edges = _edges(curve, blocks, together)
        places = edges[..., :-1] if side == "start" else edges[..., 1:]
        return evaluated(pieces(blocks, curve.layout), places, 1)

    found = _measured(curve, slopes, straight_rest(curve, together), together)
    found.values[~curve.is_reported] = found.errors[~curve.is_reported] = np.nan
    return found


def _average(curve: FittedCurve, together: bool) -> Slopes:
    """Return the rise over the whole range, divided by its length."""

    def average(blocks: Array) -> Array:
        ends = _edges(curve, blocks, together)[..., [0, -1]]
        heights = evaluated(pieces(blocks, curve.layout)[..., [0, -1], :], ends)
        return np.diff(heights) / np.diff(ends)

    (low, high), rest = curve.record.index_range, straight_rest(curve, together)
    first, last = rest.take([0]), rest.take([-1])
    return _measured(
        curve, average, first.plus(last.plus(first, -1), high / (high - low)), together
    )


def _equations(curve: FittedCurve) -> tuple[Array, Array]:
    """Return each segment's coefficients in the index, and their gradients in `params`."""
    fit, polynomials = curve.fit, pieces(curve.reported, curve.layout)
    polynomials[:, 0] += fit.record.params[fit.layout.linear] @ curve.intercept
    gradients = curve.padded(derivative(lambda block: pieces(block, curve.layout), curve.reported))
    gradients[:, 0, fit.layout.linear] = curve.intercept
    gradients = fit.parameters.gathered(gradients)
    polynomials = without_round_off(polynomials, times(gradients, fit.record.jacobian))
    polynomials[:, 1:][fit.holds(gradients)[:, 1:]] = 0
    polynomials[~curve.is_reported] = np.nan
    return polynomials, gradients


def _places(curve: FittedCurve, rate: float = 1) -> dict[str, Array]:
    edges = curve.edges / rate
    return {"start": edges[:-1], "end": edges[1:], "rows": np.array(curve.record.segment_rows)}


def segment_table(
    curve: FittedCurve, alpha: float, percent: bool, curved: bool, together: bool
) -> pd.DataFrame:
    """If `curved`, each slope is given at both ends of its segment."""
    suffixes = {side: f"_{side}" for side in SIDES} if curved else {"start": ""}

    def columns_of(slopes: Callable[[str], Slopes]) -> dict[str, Array]:
        return {
            name + suffix: values
            for side, suffix in suffixes.items()
            for name, values in slopes(side).columns(alpha, curve.fit.df, percent).items()
        }

    rate, polynomials = curve.beta.sum() if together else 1, _equations(curve)[0]
    polynomials *= rate ** np.arange(polynomials.shape[1])
    polynomials[:, 1] += straight_rest(curve, together).values
    names = ("intercept", "linear", *POWERS[1:]) if curved else ("intercept",)
    places, equations = _places(curve, rate), dict(zip(names, polynomials.T, strict=False))
    table = pd.DataFrame(
        places | columns_of(lambda side: slopes_at(curve, side, together)) | equations
    )
    if percent:
        whole = {"start": places["start"][0], "end": places["end"][-1], "rows": sum(places["rows"])}
        average = pd.DataFrame(whole | columns_of(lambda _: _average(curve, together)), ["average"])
        table = pd.concat([table, average])
    return curve.dated(table, "start", "end").rename_axis("segment")


def _confounded(curve: FittedCurve) -> Array:
    """Flag, by segment, the level and the switching terms that its rows cannot tell apart."""
    sample, form = curve.fit.sample, curve.settings.form
    flags = np.zeros((curve.n_knots + 1, 1 + form.switches), bool)
    # A group that passes straight through a knot has one regime on both sides.
    if not (form.switches and sample.n) or curve.record.skipped:
        return flags
    data = sample.columns[:, curve.rows]
    switches = data[sample.switches[curve.index_position]]
    columns = np.vstack([np.full(data.shape[1], float(form.jump)), switches])
    columns /= np.abs(columns).max(axis=1, keepdims=True) + TINY
    order = np.split(curve.index(data).argsort(), np.cumsum(curve.record.segment_rows)[:-1])
    for segment, rows in enumerate(order):
        unseen = linalg.null_space(np.linalg.qr(columns[:, rows].T, "r"), _COLLINEAR)
        flags[segment] = np.square(unseen).sum(axis=1) > _COLLINEAR
    flags[:, 0] &= form.jump
    return flags


def regime_table(curve: FittedCurve, alpha: float) -> pd.DataFrame:
    """Return a row for each segment and term, with the segment's ends as numbers."""
    fit, terms = curve.fit, ["level", *(curve.settings.switch or ())]
    levels, gradients = (array[:, 0] for array in _equations(curve))
    lifted = times(gradients, fit.lift)
    values, errors = [levels], [errors_of(lifted, lifted @ fit.uncertainty.cov)]
    for column in (columns := fit.sample.switches[curve.index_position]):
        rates = rates_of(curve, [column])
        rates[columns], rates[column] = 0, 1  # the others have rows of their own
        found = rises_beside(curve, rates)
        values.append(fit.cleaned(*found))
        errors.append(fit.errors(found.gradients))
    if (confounded := _confounded(curve)).any():
        names = listed([terms[j] for j in np.flatnonzero(confounded.any(axis=0))])
        warn(f"{names} cannot be estimated in some segment, and show NaN there. {_MERGE}")
    known = curve.is_reported & ~confounded.T
    estimates, spreads = (np.where(known, table, np.nan).T.ravel() for table in (values, errors))
    return pd.DataFrame(
        {name: np.repeat(values, len(terms)) for name, values in _places(curve).items()}
        | {"estimate": estimates}
        | wald_columns(estimates, spreads, alpha, fit.df),
        pd.MultiIndex.from_product([range(curve.n_knots + 1), terms], names=["segment", "term"]),
    )


def warn_of_gaps(curves: Sequence[FittedCurve]) -> None:
    if names := [curve.name for curve in curves if not curve.is_reported.all()]:
        warn(f"{listed(names)}: {TOO_FEW}")
    firsts = [curve.span.start for curve in curves if curve.settings.degree]
    warn_of_terms_left_behind(curves[0].fit, firsts, "The slope")
