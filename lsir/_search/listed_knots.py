"""Starts for the knots that the user has listed: fixed, bounded or free, in their order."""

from dataclasses import replace

import numpy as np
from scipy.stats import qmc

from .._problem.constraints import UNCONSTRAINED
from .._problem.effort import batch_size
from .._problem.min_segment import MinSegment
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._solvers.linear import fit_slopes
from .._solvers.objective import keep_min_segment
from .._solvers.trials import Trials
from .._types import Array
from .directions import signed, spread
from .improvement import UNSMOOTHED, bandwidths, improved, with_knots_exchanged
from .shared_knots import refined
from .starts import begin
from .subsample import split
from .task import NoRoomError, Task

_SPREAD, _SETS = 48, 32  # fixed directions, and sets of places for the knots that can move
_STARTS, _STEPS = 8, 15
_WIDEST = 0.1  # index standard deviations: the first bandwidth, since fixed knots start far off


def with_listed_knots(task: Task) -> Trials:
    """Return the best fits. A default min_segment gives way to what the user has listed."""
    curve, limits = task.problem.lead, task.problem.lead.constraints
    free, line, guide = begin(task.problem.changed(constraints=UNCONSTRAINED), task.rule, 0)
    problem, eta = replace(task.problem, loss=free.problem.loss), free.problem.design.fitted(line)
    blanks = _placed(problem, np.vstack([guide[-curve.d :], line[-curve.d :]]))
    lowered = [curve.lowest_min_segment, MinSegment(1, 1, curve.min_segment.ties)]
    for min_segment in curve.min_segment, *(lowered if task.settings.min_segment is None else []):
        problem = problem.with_lead(min_segment=min_segment)
        if any(allowed := [keep_min_segment(problem, b[None], b[None])[0][0] for b in blanks]):
            break
    else:
        raise NoRoomError(
            f"The listed knots leave a segment with too few {problem.counted_name} or under two "
            "distinct index values. Give knots inside the range of the index, in the units of "
            "its first variable, or lower min_segment."
        )
    local = problem.linearised_at(eta)[0]
    sample = local if limits.fixes_all else split(local, 0)[1] or local
    thetas, values, _ = fit_slopes(sample, blanks[allowed], EXACT)
    known = [theta for theta in task.starts if len(theta) == thetas.shape[1]]
    starts = np.vstack([thetas[values.argsort(kind="stable")[:_STARTS]], *known])
    if curve.d == 1 and limits.fixes_all:
        return refined(problem, starts[:1], UNSMOOTHED, _STEPS)
    fits = refined(problem, starts, [_WIDEST, *bandwidths(problem)[-2:]], _STEPS)
    if curve.d == 1:  # smoothing can lead away from a minimum that a start had found
        fits = improved(fits, starts, UNSMOOTHED)
    return fits if limits.fixes_all or np.isinf(fits.value) else with_knots_exchanged(fits)


def _placed(problem: Problem, directions: Array) -> Array:
    """Return blank fits along these directions and others, with each knot amid the rows open to it.

    Along the first, the knots that can move are tried at many places.
    """
    limits, d, found = problem.lead.constraints, problem.lead.d, list[Array]()
    assert limits.lower is not None and limits.upper is not None
    even = spread(d, batch_size(problem.n) if problem.effort.sparing else _SPREAD)
    directions = np.vstack([directions, even])
    # Far from the origin few directions put the knots among the data, and without these none may.
    centre = np.nanmean(np.vstack([limits.lower, limits.upper]), axis=0)
    centred = directions - np.outer(directions @ centre, centre) / (centre @ centre + 1)
    directions = signed(problem, np.vstack([directions, centred]) if d > 1 else even)
    if limits.fixes_all:
        return problem.design.blank(directions, directions @ limits.lower.T)
    middle = np.full((1, len(limits.lower)), 0.5)
    scattered = qmc.Halton(len(limits.lower), scramble=False).random(_SETS + 1)[1:]
    for b, shares in [*((b, middle) for b in directions), (directions[0], scattered)]:
        values = np.sort(b @ problem.lead.counted_variables)
        low = np.fmax.accumulate(np.append(values[0], limits.lower @ b))[1:]
        high = np.fmin.accumulate(np.append(limits.upper @ b, values[-1])[::-1])[:0:-1]
        first, last = values.searchsorted(low), values.searchsorted(high)
        places = np.interp(first + shares * (last - first), np.arange(len(values)), values)
        knots = np.sort(np.clip(places, low, high), axis=1)
        found.append(problem.design.blank(np.tile(b, (len(knots), 1)), knots))
    return np.vstack(found)
