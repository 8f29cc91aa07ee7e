"""The best places for several steps along one variable, by dynamic programming.

This is the method of Bai and Perron (2003). It is exact where every coefficient changes at a
knot. Other coefficients are held as a fit has them, so its places are only starts.
"""

import numpy as np

from .._problem.min_segment import TIE_TOLERANCE
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._problem.tails import gains
from .._progress import tick
from .._types import TINY, Array

_NO_VARIANCE = 1e-11  # share of the largest, at which a segment's regressor is redundant
_AT_ONCE = 32  # ends of segments


def best_partition(problem: Problem, theta: Array) -> Array | None:
    """Return the best places for as many knots as a fit has, if there is room among those tried."""
    curve, lay, rows = problem.curve, problem.layout(theta), problem.curve.order
    local = problem.linearised(theta, EXACT)[0]
    weights = np.ones(problem.n) if local.weights is None else local.weights
    resid = local.local(local.design.fitted(theta)).resid / weights
    unbroken = theta.copy()
    unbroken[lay.changes] = 0
    target = resid + problem.design.fitted(theta - unbroken * ~lay.is_geometry)
    index = curve.index[0, rows] * theta[lay.direction]
    bases = curve.bases(index, rows)[0 if curve.form.jump or curve.form.bends else 1 :]
    cuts = np.flatnonzero(np.diff(index) > TIE_TOLERANCE) + 1
    cuts = cuts[:: len(cuts) * len(bases) // problem.effort.partition_places + 1]
    edges, places = np.array([0, *cuts, problem.n]), index[cuts - 1] + TIE_TOLERANCE
    counted, distinct = curve.shares(np.array([-np.inf, *places, np.inf]))

    weighted, pieces = bases * weights[rows], list(map(slice, edges[:-1], edges[1:]))
    columns = np.vstack([bases, target[rows]])
    sums = np.array([weighted[:, piece] @ columns[:, piece].T for piece in pieces])
    sums = np.concatenate([0 * sums[:1], sums.cumsum(axis=0)]).transpose(1, 2, 0)
    scores, grams = sums[:, -1], sums[:, :-1]
    negligible, size = _NO_VARIANCE * grams.max() + TINY, len(edges)
    # For so many knots below an edge: the most that the rows below it can gain, and the last knot.
    best, last = np.full((lay.n_knots + 1, size), -np.inf), np.zeros((lay.n_knots + 1, size), int)
    for start in range(1, size, _AT_ONCE):
        tick()
        ends = np.arange(start, min(start + _AT_ONCE, size))
        below = slice(ends[-1])
        needed = np.full((len(ends), ends[-1]), curve.min_segment.inner)
        needed[:, 0] = needed[ends == size - 1] = curve.min_segment.end
        usable = counted[ends, None] - counted[below] >= needed
        usable &= distinct[ends, None] - distinct[below] >= curve.fewest_values
        segment = (each[..., ends, None] - each[..., None, below] for each in (scores, grams))
        gain = np.where(usable, gains(next(segment), next(segment), usable, negligible), -np.inf)
        best[0, ends] = gain[:, 0]
        for count in range(1, lay.n_knots + 1):
            totals = best[count - 1, below] + gain
            best[count, ends], last[count, ends] = totals.max(axis=1), totals.argmax(axis=1)
    chain = [size - 1]
    for knots in last[:0:-1]:
        chain.append(knots[chain[-1]])
    return places[np.array(chain[:0:-1]) - 1] if np.isfinite(best[-1, -1]) else None
