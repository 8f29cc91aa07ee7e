"""Improving the fits that have one number of knots."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._problem.effort import KEPT, PLACES, batch_size
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._solvers.continuation import DROP_CHI2
from .._solvers.linear import fit_slopes
from .._solvers.trials import Trials, distinct
from .._types import Array
from .count import Rule
from .directions import equally_spaced_start, seeds
from .evidence import Evidence
from .partition import best_partition
from .placement import best_starts, deletions, insertions, relocations
from .shared_knots import refined
from .subsample import split

UNSMOOTHED = (0.0,)  # the bandwidths of a descent with the exact hinge
LEAST_SHORTFALL = 0.5  # penalties for a short segment, or every fit would give some rows to noise
_LARGEST_ERROR = 0.1  # index standard deviations; a wider bandwidth blurs neighbouring knots
_WIDEST_STEP = 0.5
_WEAK = 3  # a knot is weak if it gains less than this many times its penalty
_MIGHT_PAY = 0.7  # the share of its penalty that a missing knot must promise
_LEAST_GAIN = 0.5  # chi-squared units, for another round of exchanges


def bandwidths(problem: Problem) -> list[float]:
    """Return falling bandwidths. Minima within a knot's standard error are smoothed away first."""
    error = min(problem.size**-0.5, _LARGEST_ERROR)
    widths = [width * error for width in problem.effort.widths]
    # A step is felt only by the rows within its bandwidth, so one that turns starts wide.
    turning = any(curve.form.has_steps and curve.d > 1 for curve in problem.curves)
    return [*np.geomspace(_WIDEST_STEP, widths[0], 3)[:-1].tolist(), *widths] if turning else widths


def improved(fits: Trials, starts: Array, widths: Sequence[float]) -> Trials:
    """Descend from some starts, and return the best distinct fits, old or new."""
    if not len(starts):
        return fits
    found = refined(fits.problem, starts, widths)
    return distinct(fits.joined(found), bandwidths(fits.problem)[-1], DROP_CHI2, KEPT)


def at_least_as_good(fits: Trials, smaller: Trials, starts: Array) -> Trials:
    """Return fits no worse than the `smaller`, which the `starts` equal with idle knots added.

    Smoothing can lead away from a start, but with the exact hinge no step loses ground.
    """
    if fits.value <= smaller.value:
        return fits
    return replace(improved(fits, starts, UNSMOOTHED), rough=fits.rough)


def in_doubt(fits: Trials, penalty: float, larger: Trials | None = None) -> bool:
    """Whether a converged fit has a weak knot, or room for one that might pay, as in a `larger`.

    Otherwise the loss has one deep minimum. Looking for others makes Case 2 up to 30% slower.
    """
    problem = fits.problem
    if any(problem.gain(p.predicted, fits.value) <= _WEAK * penalty for p in deletions(fits)):
        return True
    if larger is not None:
        return problem.gain(fits.value, larger.value) > _MIGHT_PAY * penalty
    sketched = split(problem, fits.n_knots)[0]
    added = insertions(sketched, fits.theta, depth=1, keep=1, reached=fits.value)
    return any(problem.gain(fits.value, p.predicted) > _MIGHT_PAY * penalty for p in added)


def with_knots_exchanged(fits: Trials) -> Trials:
    """Move each knot to its best places, while that helps.

    Along one variable a descent alone can miss the least squares by a row. Along several, three
    knots on RAND's visits to the doctor fit worse without this, and the count changes.
    """
    problem, count, curve = fits.problem, fits.n_knots, fits.problem.lead
    for _ in range(problem.effort.rounds):
        before, starts = fits.value, best_starts(relocations(fits), count, batch_size(problem.n))
        if problem.effort.fine and curve.d == 1:  # the grid's places are close to exact minima
            fits = improved(fits, starts, UNSMOOTHED)
        # With the best fit among them, starts that head for it or fall behind it stop early.
        fits = improved(fits, np.vstack([fits.theta, *starts]), bandwidths(problem)[-2:])
        if problem.gain(before, fits.value) < _LEAST_GAIN:
            break
    return fits


def with_steps_partitioned(fits: Trials) -> Trials:
    """Place all the steps anew, given the coefficients that do not change at them."""
    if not fits.problem.lead.is_sharp or fits.n_knots < 2 or fits.problem.design.has_groups:
        return fits
    problem, lay = fits.problem, fits.problem.layout(fits.theta)
    if (knots := best_partition(problem, fits.theta)) is None:
        return fits
    blank = problem.design.blank(fits.thetas[:1, lay.direction], knots[None])
    start = fit_slopes(problem.linearised(fits.theta, EXACT)[0], blank, EXACT)[0]
    return improved(fits, start, UNSMOOTHED)


def segments_at_minimum_size(fits: Trials) -> Array:
    """Flag the segments that have hardly more rows than they must."""
    curve, sizes = fits.problem.lead, fits.problem.segment_sizes(fits.theta)
    return sizes <= curve.min_segment.required(fits.n_knots) + curve.d


def with_shorter_segments(fits: Trials, smaller: Trials, penalty: float) -> Trials:
    """Retry with a smaller min_segment, if that is the default, and keep a fit that pays for it.

    It pays a knot's penalty for each halving. Without this, Ames's prices lose 52 in chi-squared.
    """
    problem, count, curve = fits.problem, fits.n_knots, fits.problem.lead
    # Segments that were shortened for fewer knots must not make more knots fit worse.
    needed = fits.value > smaller.value
    anew = needed or problem.effort.every_count
    idle = fits.rough and problem.gain(smaller.value, fits.value) < penalty
    held_back = not (anew or idle) and segments_at_minimum_size(fits).any()
    if not (curve.min_segment.soft and (anew or held_back)):
        return fits
    loose, added = problem.with_lead(min_segment=curve.lowest_min_segment), []
    starts = [fits.theta] if np.isfinite(fits.value) else []
    if anew:
        added = insertions(loose, smaller.theta, depth=count - smaller.n_knots, keep=PLACES)
        # Without knots placed afresh, shared ones in 130 rows can fit worse by a sixth.
        fresh = seeds(loose, smaller.theta, EXACT, count) if problem.effort.every_count else []
        starts += list(best_starts([*added, *fresh], count, problem.effort.starts))
    starts = starts or list(equally_spaced_start(loose, smaller.theta, count))
    found = refined(loose, np.array(starts), bandwidths(problem)[-2:])
    found = at_least_as_good(found, smaller, best_starts(added, count, 1)).best()
    if found.value >= fits.value:
        return fits
    sizes = problem.segment_sizes(found.theta)
    if not (shortfall := curve.min_segment.shortfall(sizes)):
        return found.under(problem)
    lowered = curve.min_segment.below(sizes, curve.freedom)
    lowered = replace(lowered, halvings=max(shortfall, LEAST_SHORTFALL))
    found = found.under(problem.with_lead(min_segment=lowered))
    pays = needed or Rule().weigh(Evidence(problem), fits, found, 0.0).margin > 0
    return found if pays else fits
