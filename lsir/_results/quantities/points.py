"""The predictor at chosen points, of which every report is a contrast.

A point is a value for each column: some variables are set, and the columns are averaged over the
rows. The predictor there is its gradient times the coefficients, so a gradient stands for both.
"""

from collections.abc import Collection, Iterator
from typing import NamedTuple

import numpy as np

from ..._analysis.curve import FittedCurve, curves_of
from ..._analysis.fit import Fit
from ..._checks import warn
from ..._formula.rebuilding import Group
from ..._problem.smoothing import EXACT
from ..._types import Array, Rows

_ON_A_KNOT = 1e-10  # of the range of the index


class Estimates(NamedTuple):
    """Functions of theta, with their gradients in rows."""

    values: Array
    gradients: Array

    @classmethod
    def of_contrasts(cls, fit: Fit, gradients: Array) -> "Estimates":
        """Return sums and differences of the predictor at some points."""
        return cls(gradients @ (fit.theta * ~fit.layout.is_geometry), gradients)

    @classmethod
    def stacked(cls, parts: Collection["Estimates"]) -> "Estimates":
        return cls(*map(np.concatenate, zip(*parts, strict=True)))

    def plus(self, other: "Estimates", times: float = 1) -> "Estimates":
        return Estimates(
            self.values + times * other.values, self.gradients + times * other.gradients
        )

    def take(self, rows: Rows | list[int]) -> "Estimates":
        return Estimates(self.values[rows], self.gradients[rows])


def shares_of(fit: Fit, rows: Rows = slice(None)) -> Array:
    """Return each row's share in a mean over some of them."""
    shares = np.zeros(fit.sample.n)
    shares[rows] = 1 if fit.sample.weights is None else fit.sample.weights[rows]
    return shares / shares.sum()


def group_of(curve: FittedCurve) -> Group | None:
    return None if curve.by is None or curve.level is None else Group(curve.by, curve.level)


def typical_columns(curve: FittedCurve) -> Array:
    """Return the mean of each column, with every row put in the curve's group."""
    means = curve.fit.record.means.copy()
    if curve.record.linear_values is not None:
        means[curve.fit.sample.d :] = curve.record.linear_values[1]
    return means


def companions(curve: FittedCurve) -> Iterator[tuple[FittedCurve, float]]:
    """Yield the curves that add up to this one's predictor, each with its weight.

    Groups of another variable count by their shares of the rows.
    """
    yield curve, 1.0
    for other in curves_of(curve.fit) if len(curve.fit.sample.indices) > 1 else ():
        if other.index_position == curve.index_position:
            continue
        if other.by is not None and (curve.by is None or other.by.name != curve.by.name):
            yield other, sum(other.record.segment_rows) / curve.fit.record.nobs
        elif other.level in (None, curve.level):
            yield other, 1.0


def gradients_at(curve: FittedCurve, columns: Array, above: bool = False) -> Array:
    """Return those of the predictor of this curve's group, with a row for each point.

    A point on a bend counts as below it or as `above` it, whatever the rounding.
    """
    fit = curve.fit
    gradients = np.zeros((columns.shape[1], len(fit.theta)))
    gradients[:, fit.layout.linear] = columns[fit.sample.d :].T
    for other, weight in companions(curve):
        design = other.design(columns[other.span], columns)
        jacobian, lay = design.jacobian(other.theta, EXACT), other.layout
        if other.n_knots and not other.steps.any():
            moved = other.theta.copy()
            moved[lay.knots] += (-1) ** above * _ON_A_KNOT * np.ptp(other.record.index_range)
            jacobian[lay.geometry] = design.jacobian(moved, EXACT)[lay.geometry]
        gradients[:, other.block] = weight * jacobian.T
    return gradients


def in_each_segment(curve: FittedCurve) -> Array:
    """Return the typical columns, with this index alone moved into each of its segments."""
    low, high = curve.edges[[0, -1]]
    edges = np.array([2 * low - high, *curve.knots, 2 * high - low])
    columns = np.repeat(typical_columns(curve)[:, None], curve.n_knots + 1, axis=1)
    columns[curve.span.start] += (edges[:-1] + edges[1:]) / 2 - curve.beta @ curve.means
    return columns


def rates_of(curve: FittedCurve, columns: Collection[int]) -> Array:
    """Return how each column rises with one more unit of these, if its term is straight in them."""
    return np.nan_to_num(_rates(curve, columns))


def _rates(curve: FittedCurve, columns: Collection[int]) -> Array:
    fit, means, group = curve.fit, typical_columns(curve), group_of(curve)
    first, rebuilder, ranges = min(columns), fit.rebuilder, fit.column_ranges
    if first >= fit.sample.d and (levels := rebuilder.levels_of(first)):
        sides, stuck = rebuilder.averaged(means, levels, group)
        return np.eye(len(means))[first] if stuck else sides[:, 1] - sides[:, 0]
    ends = means[first] * np.array([1, 2]) + [0, 1e-3] if ranges is None else ranges[:2, first]
    names = [rebuilder.name_of(fit.sample.names[j]) for j in columns]
    return rebuilder.rates(means, names, ends, group)


def _bends(curve: FittedCurve) -> bool:
    return bool(curve.n_knots or curve.settings.degree > 1)


def rises_beside(curve: FittedCurve, rates: Array) -> Estimates:
    """Return what the other straight terms add, in each segment, as the columns rise at `rates`."""
    fit, low = curve.fit, in_each_segment(curve)
    moving = rates != 0
    for other, _ in companions(curve):
        if other is curve or _bends(other):
            moving[other.span] = False
    if not moving.any():
        return Estimates.of_contrasts(fit, np.zeros((curve.n_knots + 1, len(fit.theta))))
    low[moving] = 0
    high = low + (moving * rates)[:, None]
    return Estimates.of_contrasts(fit, gradients_at(curve, high) - gradients_at(curve, low))


def warn_of_terms_left_behind(fit: Fit, columns: Collection[int], what: str) -> None:
    """Warn of interactions that hold the data of these columns, and cannot move with them."""
    rebuilder = fit.rebuilder
    for name in dict.fromkeys(rebuilder.name_of(fit.sample.names[j]) for j in columns):
        if terms := [
            term for term in rebuilder.left_behind([name]) if term in rebuilder.interactions
        ]:
            warn(
                f"{what} of {name} leaves out {', '.join(terms)}, which is made from the same "
                "data. Compute the variable as one column, and use that in both terms."
            )


def bends_elsewhere(curve: FittedCurve) -> bool:
    """Whether other terms hold the index's first variable, and are not straight in it."""
    rebuilder = curve.fit.rebuilder
    names = [rebuilder.name_of(curve.variables[0])]
    bending = (other for other, _ in companions(curve) if other is not curve and _bends(other))
    if any(rebuilder.moved(names)[other.span].any() for other in bending):
        return True
    if rebuilder.left_behind(names) or rebuilder.moves_a_factor(names):
        return True
    return rebuilder.count_moved(names) > 1 and bool(
        np.isnan(_rates(curve, [curve.span.start])).any()
    )
