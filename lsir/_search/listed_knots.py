"""A fit whose knots the user has listed: fixed, bounded or free, in their order."""

from collections.abc import Sequence

import numpy as np
from scipy.stats import qmc

from .._problem.constraints import UNCONSTRAINED
from .._problem.effort import KEPT, batch_size
from .._problem.min_segment import MinSegment
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._solvers.continuation import refine
from .._solvers.linear import fit_slopes
from .._solvers.objective import keep_min_segment
from .._solvers.trials import Trials
from .._types import Array
from .count import Rule
from .directions import signed, spread
from .improvement import UNSMOOTHED, bandwidths, improved, with_knots_exchanged
from .starts import begin
from .subsample import split
from .task import NoRoomError

_SPREAD = 48  # fixed directions
_STARTS, _STEPS = 8, 15
_WIDEST = 0.1  # index standard deviations: the first bandwidth, since fixed knots start far off
_SETS, _DIRECTIONS = 32, 2  # of places for the knots that can move, along so many directions


def listed_directions(problem: Problem, line: Array) -> Array:
    """Return those of the best free fits, of the line, and an even spread."""
    curve, limits = problem.curve, problem.curve.constraints
    assert limits.lower is not None and limits.upper is not None
    if curve.d == 1:
        return signed(problem, np.ones((1, 1)))
    free = begin(problem.changed(constraints=UNCONSTRAINED), Rule(), len(limits.lower)).search
    free.extend(len(limits.lower))
    found = [fits.thetas[:, -curve.d :] for fits in reversed(free.fits.values())]
    even = spread(curve.d, batch_size(problem.n) if problem.effort.sparing else _SPREAD)
    stacked = np.vstack([*found, line[-curve.d :], even])
    # Far from the origin few directions put the knots among the data: add some that do.
    middle = np.nanmean(np.vstack([limits.lower, limits.upper]), axis=0)
    centred = stacked - np.outer(stacked @ middle, middle) / (middle @ middle + 1)
    return signed(problem, np.vstack([stacked, centred]))


def with_listed_knots(
    problem: Problem, eta: Array, directions: Array, known: Sequence[Array], lenient: bool
) -> Trials:
    """Return the best fits, whose predictors will be near `eta`.

    `known` fits join the starts. If `lenient`, min_segment gives way to what the user has listed.
    """
    curve, limits = problem.lead, problem.lead.constraints
    assert limits.lower is not None
    shares = qmc.Halton(len(limits.lower), scramble=False).random(_SETS + 1)[1:]
    blanks = _placed(problem, directions, np.full((1, len(limits.lower)), 0.5))
    blanks = np.vstack([blanks, *_placed(problem, directions[: not limits.fixes_all], shares)])
    lowered = (
        [curve.lowest_min_segment, MinSegment(1, 1, curve.min_segment.ties)] if lenient else []
    )
    for min_segment in curve.min_segment, *lowered:
        problem = problem.with_lead(min_segment=min_segment)
        local = problem.linearised_at(eta)[0]
        if len(starts := _best(local, blanks)):
            break
    else:
        raise NoRoomError(
            f"The listed knots leave a segment with too few {problem.counted_name} or under two "
            "distinct index values. Give knots inside the range of the index, in the units of "
            "its first variable, or lower min_segment."
        )
    if curve.d > 1 and not limits.fixes_all:
        scattered = _placed(problem, starts[:_DIRECTIONS, -curve.d :], shares)
        starts = _best(local, np.vstack([starts, scattered]))
    starts = np.vstack([starts, *(theta for theta in known if len(theta) == starts.shape[1])])
    if curve.d == 1 and limits.fixes_all:
        return refine(problem, starts[:1], UNSMOOTHED, steps=_STEPS, keep=1)
    fits = refine(problem, starts, [_WIDEST, *bandwidths(problem)[-2:]], steps=_STEPS, keep=KEPT)
    if curve.d == 1:  # smoothing can lead away from a minimum that a start had found
        fits = improved(fits, starts, UNSMOOTHED)
    return fits if limits.fixes_all or np.isinf(fits.value) else with_knots_exchanged(fits)


def _placed(problem: Problem, directions: Array, shares: Array) -> Array:
    """Return a blank fit for each direction, with knots at `shares` of the rows open to them."""
    limits, found = problem.lead.constraints, []
    assert limits.lower is not None and limits.upper is not None
    if limits.fixes_all:
        return problem.design.blank(directions, directions @ limits.lower.T)
    for b in directions:
        values = np.sort(b @ problem.lead.counted_variables)
        low = np.fmax.accumulate(np.append(values[0], limits.lower @ b))[1:]
        high = np.fmin.accumulate(np.append(limits.upper @ b, values[-1])[::-1])[:0:-1]
        first, last = values.searchsorted(low), values.searchsorted(high)
        places = np.interp(first + shares * (last - first), np.arange(len(values)), values)
        knots = np.sort(np.clip(places, low, high), axis=1)
        found.append(problem.design.blank(np.tile(b, (len(knots), 1)), knots))
    return np.vstack(found)


def _best(local: Problem, blanks: Array) -> Array:
    """Fit the blanks that min_segment allows by least squares, and return the best."""
    blanks = blanks[[keep_min_segment(local, theta[None], theta[None])[0][0] for theta in blanks]]
    if not len(blanks):
        return blanks
    sample = local if local.lead.constraints.fixes_all else split(local, 0)[1] or local
    thetas, values, _ = fit_slopes(sample, blanks, EXACT)
    return thetas[np.argsort(values, kind="stable")[:_STARTS]]
