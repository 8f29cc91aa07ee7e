"""The bandwidth of a step along an estimated index, after Seo and Linton (2007).

The estimate is normal if the step's place is uncertain by much less than the bandwidth. A
weaker step, or more variables, needs more rows inside for that.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem.problem import Problem
from .._problem.smoothing import EXACT, Smoothing
from .._types import TINY, Array
from .linear import fit_slopes

# The bandwidth holds this many rows for each variable and unit of log n, over the step's squared
# size in units of the noise. That leaves the place an error of about a third of it.
_ROWS_PER_LOG_N = 6.5
_BLUR = 1 / 12  # the noise that smoothing adds inside, in squared steps
_NEAR_RATE = 0.25  # a step's size is measured on the nearest n^(1 - this) rows
_MOST_INSIDE = 0.5  # of all rows
# With its steps exact again, a fit may lose this many times the cost of smoothing them, and
# these chi-squared units for each of its places and weights.
_TIMES_THE_COST, _FOR_EACH = 4, 8


class _Need(NamedTuple):
    """The bandwidth that one step needs, and what smoothing it so costs in chi-squared units."""

    curve: int
    width: float
    cost: float


def _needs(problem: Problem, theta: Array) -> Iterator[_Need]:
    local = problem.local(problem.design.fitted(theta))
    noise = problem.noise(local.value)
    for j, (curve, block, lay) in enumerate(problem.parts(theta)):
        part, n = theta[block], curve.index.shape[1]
        curvature = 1 if local.curvature is None else local.curvature[curve.rows]
        for knot in curve.stepping(lay.n_knots) if curve.d > 1 else ():
            gaps = np.abs(np.dot(part[lay.direction], curve.index) - part[lay.knots][knot])
            squares = curvature * curve.step_sizes(part[lay.by_knot[:, knot]]) ** 2
            signal = squares[gaps <= np.quantile(gaps, n**-_NEAR_RATE)].mean() / noise
            size = problem.size * n / problem.n
            rows = _ROWS_PER_LOG_N * np.log(size) * curve.d * (1 / (signal + TINY) + _BLUR)
            share = min(rows / n, _MOST_INSIDE)
            yield _Need(j, float(np.quantile(gaps, share)), share * n * signal * _BLUR)


def wanted_widths(problem: Problem, theta: Array) -> dict[int, float]:
    """Return the bandwidth of each curve that has steps that turn: what its weakest needs."""
    found: dict[int, float] = {}
    for need in _needs(problem, theta):
        found[need.curve] = max(found.get(need.curve, 0), need.width)
    return found


def for_steps(problem: Problem, theta: Array, smoothing: Smoothing) -> Smoothing:
    """Give such curves that bandwidth, as far as their knots are apart, unless the user has one."""
    each, parts = list(map(smoothing.of, range(len(problem.curves)))), problem.layout(theta).parts
    for j, width in wanted_widths(problem, theta).items():
        if each[j].unit is None:
            room = np.diff(theta[parts[j][0]][parts[j][1].knots]).min(initial=np.inf) / 2
            each[j] = Smoothing(max(min(width, room), each[j].default_width), settled=True)
    return Smoothing.joined(each)


def halved(smoothing: Smoothing) -> Smoothing:
    each = smoothing.each or [smoothing]
    return Smoothing.joined(
        [replace(part, width=part.width / 2) if part.settled else part for part in each]
    )


def has_strayed(problem: Problem, start: Array, end: Array, smoothing: Smoothing) -> bool:
    """Whether a descent has used the smoothed steps as ramps, which exact steps cannot follow."""
    if not any(part.settled for part in smoothing.each or [smoothing]):
        return False
    eta = problem.design.fitted(start)
    local, gaps = problem.local(eta), eta - problem.design.fitted(start, smoothing)
    cost = gaps @ (gaps if local.curvature is None else gaps * local.curvature)
    # A weak step's wide bandwidth must not excuse the blurring of a strong one.
    needed = sum(need.cost for need in _needs(problem, start))
    cost = min(cost / problem.noise(local.value), needed)
    placed = sum(
        curve.d * curve.leads + lay.n_knots * (not curve.borrows_knots)
        for curve, _, lay in problem.parts(start)
    )
    exact = problem.values(end[None])[0]
    if not problem.gain(exact, local.value) <= _TIMES_THE_COST * cost + _FOR_EACH * placed:
        return True
    # The size of a true step suits its exact form too. That of a ramp does not.
    refitted = fit_slopes(problem.linearised(end, EXACT)[0], end[None], EXACT)[0]
    return problem.gain(exact, problem.values(refitted)[0]) > cost + _FOR_EACH
