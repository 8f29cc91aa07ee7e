"""The best fit with one count: a rung of the ladder, restarted widely if it is in doubt.

Where every knot is strong and none is missing, the loss has one deep minimum, which
the ladder finds. A weak or a missing knot makes for many minima of similar depth.
"""

import numpy as np

from .._problem.effort import KEPT, PLACES, STEPS, restarts
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._progress import tick
from .._solvers.continuation import refine, turns
from .._solvers.linear import fit_slopes
from .._solvers.trials import Trials, fits_at
from .._types import Array
from .count import bic_charge
from .directions import FLEXIBLE, flexible_fits, seeds, spread
from .ladder import SHARP, Ladder, bandwidths, best_starts, merged, no_worse
from .partition import best_partition
from .placement import Proposal, deletions, insertions
from .subsample import split

_WEAK = 3  # a knot is weak if it earns less than this many times its charge
_MIGHT_PAY = 0.7  # the share of its charge that a missing knot must promise
_IDLE_EFFORT = 2  # times the starts, for a knot that does not earn its charge: minima then abound
_SEEN_IN_A_PILOT = 0.005  # the gain for each row that a pilot of 2,000 rows can tell from noise
_SURVIVORS = 12  # fits that go on to the next bandwidth
_DIRECTIONS_PER_START = 1 / 4  # of each kind, since each direction gives several starts
_TURN_SIZES = 1.0, 2.0, 3.5  # standard errors
_SPREAD_PER_VARIABLE, _MOST_SPREAD = 16, 64  # fixed directions to choose those from
_LEAST_GAIN = 0.5  # chi-squared units, for another round to be worth trying


def settle(
    ladder: Ladder, count: int, *, thorough: bool = True, below: Trials | None = None
) -> Trials:
    """Return the best fit with `count` knots, from a ladder that has tried the next count too.

    `below` is what this function returns for one knot fewer, if the caller has it.
    """
    rung, above = ladder.rungs[count], ladder.rungs.get(count + 1)
    problem, fits = rung.problem, rung
    if not count or fits.value <= problem.perfect:
        return rung
    starts = list(fits.thetas) if rung.rough else []
    if above is not None:
        place = problem.layout(fits.theta).geometry
        for fewer in deletions(above):
            elsewhere = np.abs(fewer.theta - fits.theta)[place].max() > bandwidths(problem)[0]
            starts += [fewer.theta] * bool(elsewhere and fewer.predicted < fits.value)
    fits = _improved(fits, np.array(starts), bandwidths(problem))
    if problem.curve.is_sharp and count > 1:
        fits = _partitioned(fits)
    return _resolved(ladder, fits, below) if thorough else fits


def _partitioned(fits: Trials) -> Trials:
    """Place all the steps anew, given the coefficients that do not change at them."""
    problem, lay = fits.problem, fits.problem.layout(fits.theta)
    if (knots := best_partition(problem, fits.theta)) is None:
        return fits
    blank = problem.design.blank(fits.thetas[:1, lay.direction], knots[None])
    start = fit_slopes(problem.linearised(fits.theta, EXACT)[0], blank, EXACT)[0]
    return merged(fits, refine(problem, start, [SHARP], steps=STEPS, keep=1))


def in_doubt(problem: Problem, theta: Array) -> bool:
    """Whether a converged fit has a weak knot, or room for one that might pay."""
    fits, charge = fits_at(problem, theta), bic_charge(problem.size)
    if _weakest(fits) <= _WEAK * charge:
        return True
    problem = split(problem, problem.layout(theta).n_knots)[0]
    grown = insertions(problem, theta, depth=1, keep=1, reached=fits.value)
    return any(problem.gain(fits.value, p.predicted) > _MIGHT_PAY * charge for p in grown)


def _weakest(fits: Trials) -> float:
    """Return the least that any knot of the best fit earns."""
    costs = [fits.problem.gain(fewer.predicted, fits.value) for fewer in deletions(fits)]
    return min(costs, default=np.inf)


def _resolved(ladder: Ladder, fits: Trials, settled: Trials | None) -> Trials:
    """Restart a fit with as much effort as the doubt about it deserves."""
    problem, count = fits.problem, fits.n_knots
    below, above = ladder.rungs.get(count - 1), ladder.rungs.get(count + 1)
    charge, line = bic_charge(problem.size), ladder.line
    missing = 0 if above is None else problem.gain(fits.value, above.value)
    if _weakest(fits) > _WEAK * charge and missing < charge:
        return fits
    tick(f"restarting {count} knot(s)")
    if missing > _SEEN_IN_A_PILOT * problem.n and not problem.effort.fine:
        fits = _improved(fits, _from_a_subsample(fits, line), bandwidths(problem))
    # A knot that does not pay its way could be overtaken by a better fit without it.
    idle = below is not None and problem.gain(below.value, fits.value) < charge
    if idle := idle and problem.effort.fine:
        below = settled or settle(ladder, count - 1)
        if below.shortfall > fits.shortfall and below.value < fits.value:
            problem, fits = below.problem, fits.under(below.problem)
        grown = insertions(problem, below.theta, depth=1, keep=PLACES)
        fits = no_worse(fits, below, best_starts(grown, count, 1))
        for k, other in (ladder.rungs | {count - 1: below}).items():
            for theta in other.thetas if 0 < count - k <= 2 else ():
                grown += insertions(problem, theta, depth=count - k, keep=_IDLE_EFFORT * PLACES)
        grown += [] if above is None else deletions(above)
        starts = best_starts(grown, count, _IDLE_EFFORT * restarts(problem.n))
        fits = _improved(fits, starts, bandwidths(problem)[-2:], _IDLE_EFFORT)
    return _restarted(fits, line, _IDLE_EFFORT if idle else 1)


def _improved(fits: Trials, starts: Array, widths: list[float], effort: int = 1) -> Trials:
    if not len(starts):
        return fits
    problem = fits.problem
    keep = min(_SURVIVORS, max(restarts(problem.n) // 2, KEPT))
    # With the best fit among them, starts that head for it or fall behind it stop early.
    starts = np.vstack([fits.theta, starts])
    return merged(fits, refine(problem, starts, widths, steps=effort * STEPS, keep=effort * keep))


def _restarted(fits: Trials, line: Array, effort: int) -> Trials:
    """Try other directions once, then other places while those help."""
    problem, count, widths = fits.problem, fits.n_knots, bandwidths(fits.problem)
    batch, few = effort * restarts(problem.n), problem.effort.fine
    if few and problem.curve.d > 1:
        starts = best_starts(_other_directions(fits, line, batch), count, batch)
        fits = _improved(fits, starts, widths)
        if effort > 1:  # wide smoothing hides knots that lie close together
            fits = _improved(fits, starts, widths[-2:], effort)
    for _ in range(problem.effort.rounds):
        before = fits.value
        starts = best_starts(_other_places(fits, effort), count, batch)
        if few and problem.curve.d == 1:  # the grid's places are then close to exact minima
            fits = _improved(fits, starts, [SHARP])
        fits = _improved(fits, starts, widths[-2:], effort)
        if problem.gain(before, fits.value) < _LEAST_GAIN:
            break
    return fits


def _from_a_subsample(fits: Trials, line: Array) -> Array:
    """Return the starts that restarting a subsample proposes."""
    if (subsample := split(fits.problem, fits.n_knots)[1]) is None:
        return fits.thetas[:0]
    found = refine(subsample, fits.thetas, bandwidths(subsample), steps=STEPS, keep=KEPT)
    return _restarted(found, line, 1).thetas if np.isfinite(found.value) else fits.thetas[:0]


def _other_directions(fits: Trials, line: Array, batch: int) -> list[Proposal]:
    """Place knots along directions near the best fit's, and along others that suit a smooth fit."""
    problem, count = fits.problem, fits.n_knots
    near = turns(fits, _TURN_SIZES)
    proposals = seeds(problem, _thinned(near, _DIRECTIONS_PER_START * batch), EXACT, count, PLACES)
    d = problem.curve.d
    fixed = spread(d, min(_SPREAD_PER_VARIABLE * (d - 1), _MOST_SPREAD, 3 * batch))
    raw = flexible_fits(
        problem, line, np.vstack([np.eye(d), fixed]), int(_DIRECTIONS_PER_START * batch), turn=False
    )
    proposals += seeds(problem, raw, FLEXIBLE, count, PLACES)
    return proposals


def _thinned(starts: Array, most: float) -> Array:
    return (
        starts[np.unique(np.linspace(0, len(starts) - 1, int(most)).round().astype(int))]
        if len(starts) > most
        else starts
    )


def _other_places(fits: Trials, effort: int) -> list[Proposal]:
    """Take out each knot in turn and put it back elsewhere, and place all knots anew."""
    problem, count = fits.problem, fits.n_knots
    proposals = seeds(problem, fits.thetas[:effort], EXACT, count, PLACES)
    for fewer in deletions(fits) if count > 1 else ():
        proposals += insertions(problem, fewer.theta, depth=1, keep=PLACES)
    return proposals
