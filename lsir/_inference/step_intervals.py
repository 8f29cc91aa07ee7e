"""The confidence set for the place of a step along one variable, after Hansen (2000).

That place is not asymptotically normal. Its likelihood ratio has the distribution function
(1 - exp(-x / 2))^2, once it is scaled by the variance of the errors beside the step.
"""

from typing import NamedTuple

import numpy as np

from .._problem.dependence import Dependence
from .._problem.effort import batch_size
from .._problem.problem import Problem
from .._solvers.relocation import profile, refitted
from .._solvers.solution import Solution
from .._types import TINY, Array, Rows
from .covariance import adjusted, meat
from .group_fit import group_fit

_WINDOW_RATE = 0.8  # the variance is that of n to this power rows, half on each side
_WORTH_A_REFIT = 4  # times the cutoff, for a ratio that is only approximate
_FEWEST_REFITS = 40


def cutoff(alpha: float) -> float:
    return float(-2 * np.log(1 - np.sqrt(1 - alpha)))


class Ratios(NamedTuple):
    """The likelihood ratio at each place that a knot could take, on the standardised scale."""

    places: Array
    ratios: Array


def _unit(fitted: Solution, dependence: Dependence, knot: int) -> float:
    """Return the unit of the ratio: under a robust covariance, that of the noisier side."""
    problem, lay = fitted.problem, fitted.layout
    if dependence.kind == "nonrobust":
        return fitted.dispersion
    if problem.design.has_groups:
        having = [j for j, c in enumerate(problem.curves) if knot not in c.constraints.skipped]
        groups = (group_fit(fitted, j) for j in having)
        return max(_unit(group.fitted, group.dependence(dependence), knot) for group in groups)
    knots, curve, resid = fitted.theta[lay.knots], problem.curve, fitted.terms[0]
    sizes = curve.step_sizes(fitted.theta[lay.by_knot[:, knot]])
    edges = [0, *fitted.index[curve.order].searchsorted(knots, "right"), problem.n]
    (first, middle, last), reach = edges[knot : knot + 3], round(problem.n**_WINDOW_RATE / 2)
    units = []
    for side in slice(max(first, middle - reach), middle), slice(middle, min(last, middle + reach)):
        inside = np.zeros((1, problem.n))
        inside[0, curve.order[side]] = sizes[curve.order[side]]

        def column(rows: Rows, inside: Array = inside) -> Array:
            return inside[:, rows]

        information = fitted.information_of(column, 1)[0, 0] + TINY
        for kind in dependence, Dependence("HC1"):
            variance = meat(fitted, column, 1, adjusted(fitted, resid, kind), kind)[0, 0]
            units.append(float(variance / information))
    return max(units)


def ratios(
    fitted: Solution, dependence: Dependence, knot: int, alpha: float, strict: bool
) -> Ratios:
    """Move one knot between its neighbours, and refit the coefficients.

    The default min_segment rules out no place. A `strict` one does, except on a
    side where the confidence set runs up to it.
    """
    problem = fitted.problem.pooling(False)
    lenient = problem.with_lead(min_segment=problem.lead.lowest_min_segment)
    places, found = _ratios(lenient, fitted, dependence, knot, alpha)
    if not strict or not len(allowed := profile(problem, fitted.theta, 0, knot, anywhere=False)[0]):
        return Ratios(places, found)
    ends = np.abs(places - allowed[[0, -1], None]).argmin(axis=1)
    first, last = np.where(found[ends] <= cutoff(alpha), [0, len(places) - 1], ends)
    return Ratios(places[first : last + 1], found[first : last + 1])


def _ratios(
    problem: Problem, fitted: Solution, dependence: Dependence, knot: int, alpha: float
) -> Ratios:
    theta, knots = fitted.theta, fitted.layout.lead.knots
    unit = max(_unit(fitted, dependence, knot), problem.resolution**2)
    places, gains, is_exact = profile(problem, theta, 0, knot, anywhere=False)
    if not len(places):  # its bounds lie between two rows
        return Ratios(theta[knots][[knot]], np.zeros(1))
    nearest = np.abs(places - theta[knots][knot]).argmin()
    found = (gains[nearest] - gains) / unit
    if not is_exact:
        near = np.flatnonzero(found < _WORTH_A_REFIT * cutoff(alpha))
        count = max(_FEWEST_REFITS, 2 * batch_size(problem.n))
        tried = np.union1d(near[np.linspace(0, len(near) - 1, count).astype(int)], [nearest])
        values = refitted(problem, theta, 0, knot, places[tried]).values
        exact = 2 * (values - values[tried.searchsorted(nearest)]) / unit
        found[near] += np.interp(near, tried, np.minimum(exact, 1 / TINY) - found[tried])
    return Ratios(places, np.maximum(found, 0))


def accepted(found: Ratios, alpha: float) -> Array:
    """Return the lowest and the highest place that is not rejected; infinite if it is the last."""
    low, high = np.flatnonzero(found.ratios <= cutoff(alpha))[[0, -1]]
    ends = low == 0, high == len(found.places) - 1
    return np.where(ends, [-np.inf, np.inf], found.places[[low, high]])
