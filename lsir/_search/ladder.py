"""A good fit for each number of knots in turn, each grown from the one before.

A ladder is a value. `begin` makes one that holds the fit without knots, and `climb`
returns it with one more rung. Gains are in chi-squared units, in which a knot must
earn about 13 at n = 1,000.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._problem.effort import GLANCE_STARTS, GLANCE_STEPS, KEPT, PLACES, STEPS
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._progress import tick
from .._solvers.continuation import DROP_CHI2, refine, refit_coefficients
from .._solvers.linear import ROUGH_TOL, fit_line, fit_slopes
from .._solvers.trials import Trials, distinct, fits_at
from .._types import Array
from .count import Rule, bic_charge
from .directions import (
    FLEXIBLE,
    evenly_spaced,
    flexible_fits,
    leading_fit,
    seeds,
    turned_round,
    unbent,
)
from .evidence import Evidence
from .placement import Proposal, deletions, insertions
from .subsample import split

_FORECAST_ERROR = 0.1  # the share of a predicted gain that may not come true
_WITHIN_REACH = 0.5  # a count could win if it is predicted to earn this share of its charge
_SPARE = 1.5  # a knot may be spare if deleting it costs less than this many charges
_OUTDONE = 3  # a count is hopeless if a higher one is predicted to beat it by this many charges
_LOOKAHEAD = 2  # knots added at once, since a bump needs two before either pays
_CLEAR_BEND = 4  # knots' worth of gain, above which a pilot has surely seen the direction
LEAST_SHORTFALL = 0.5  # knots; or every floor would give a row or two to noise
_POLISH_GAIN = 2  # the most that polishing is taken to add
_LARGEST_ERROR = 0.1  # index standard deviations; a wider bandwidth blurs neighbouring knots
_WIDEST_STEP = 0.5
SHARP = 0.0  # the bandwidth of the exact hinge


@dataclass(frozen=True)
class Ladder:
    """The rungs up to count `top`, and starts that wait for higher ones.

    A count for which there is no room has no rung. `line` is the straight line, and `guide`
    a smooth fit along the best direction.
    """

    problem: Problem
    line: Array
    guide: Array
    rungs: dict[int, Trials]
    waiting: tuple[Proposal, ...]
    top: int = 0

    @property
    def highest(self) -> Trials:
        return self.rungs[max(self.rungs)]


def bandwidths(problem: Problem) -> list[float]:
    """Return falling bandwidths. Minima within a knot's standard error are smoothed away first."""
    error = min(problem.size**-0.5, _LARGEST_ERROR)
    widths = [width * error for width in problem.effort.widths]
    # A step is felt only by the rows within its bandwidth, so one that turns starts wide.
    turning = any(curve.form.has_steps and curve.d > 1 for curve in problem.curves)
    return [*np.geomspace(_WIDEST_STEP, widths[0], 3)[:-1].tolist(), *widths] if turning else widths


def merged(fits: Trials, others: Trials) -> Trials:
    return distinct(fits.joined(others), bandwidths(fits.problem)[-1], DROP_CHI2, KEPT)


def leaders(fits: Trials) -> Array:
    """Return the fits that polishing could put first."""
    if not fits.problem.effort.fine:
        return fits.thetas[:1]
    gains = np.array([fits.problem.gain(value, fits.value) for value in fits.values])
    return fits.thetas[gains < _POLISH_GAIN]


def no_worse(fits: Trials, below: Trials, grown: Array) -> Trials:
    """Make sure that `fits` are as good as `below`, which `grown` equal with idle knots added.

    Smoothing can lead away from a start, but with the exact hinge no step loses ground.
    """
    if fits.value <= below.value or not len(grown):
        return fits
    return merged(fits, refine(fits.problem, grown, [SHARP], steps=STEPS, keep=1))


def best_starts(proposals: Iterable[Proposal], count: int, most: int) -> Array:
    """Return the most promising starts with `count` knots, in rows."""
    ranked = sorted((p for p in proposals if p.n_knots == count), key=lambda p: p.predicted)
    return np.array([proposal.theta for proposal in ranked[:most]])


def begin(
    problem: Problem, most: int, starts: Iterable[Array] = (), guide: Array | None = None
) -> Ladder:
    """Fit the straight line, find directions, and propose up to `most` knots along them.

    A smoothed loss is tuned to `guide`, by default the best smooth fit.
    """
    tick("finding directions")
    problem, subsample = split(problem.pooling(True), most)
    starts, proposals = list(starts), []
    if subsample is None:
        line = fit_line(problem, tol=ROUGH_TOL)[0]
        smooth = leading_fit(problem, line)
        guide = smooth if guide is None else guide
        if not problem.loss.is_exact:
            problem = problem.tuned(guide)
            line = fit_line(problem, tol=ROUGH_TOL, start=line)[0]
        proposals += seeds(problem, smooth[None], FLEXIBLE, most, PLACES)
    else:
        pilot = climb_while_promising(
            begin(subsample, most, starts, guide), Rule(), most, listing=False
        )
        guide, first = pilot.guide, pilot.rungs[0]
        problem = problem.tuned(guide)
        line = fit_line(problem, tol=ROUGH_TOL, start=pilot.line)[0]
        reach = _WITHIN_REACH * bic_charge(subsample.size)
        top = min(pilot.rungs, key=lambda k: subsample.misfit(pilot.rungs[k].value) + k * reach)
        top = max(top, problem.curve.fewest_knots)
        carried = [rung.theta for count, rung in pilot.rungs.items() if 0 < count <= top]
        proposals += [_proposal(problem, theta, problem.n / subsample.n) for theta in carried]
        bend = subsample.gain(first.value, pilot.highest.value)
        if problem.curve.d > 1 and bend < _CLEAR_BEND * bic_charge(subsample.size):
            proposals += seeds(
                problem, flexible_fits(problem, line, None, 1), FLEXIBLE, most, PLACES
            )
    proposals += [_proposal(problem, theta, 1) for theta in starts]
    if problem.curve.is_plain:
        fits = fits_at(problem, line)
    else:
        guides = [line, guide]
        if (turned := turned_round(problem, line)) is not None:
            guides.append(turned)
            proposals += seeds(problem, turned[None], EXACT, most, PLACES)
        bases = [unbent(problem, theta[None], FLEXIBLE) for theta in guides]
        fits = refine(problem, np.vstack(bases), [SHARP], steps=2 * STEPS, keep=1)
    return Ladder(problem, line, guide, {0: fits}, tuple(proposals))


def _proposal(problem: Problem, theta: Array, excess: float) -> Proposal:
    """Propose a fit that is expected to gain `excess` for each parameter, as a pilot's does."""
    count, value = problem.layout(theta).n_knots, problem.values(theta[None])[0]
    fall = 0.5 * problem.noise(value) * excess * problem.n_free(count)
    fall = min(fall, value / 2)
    return Proposal(value - fall, count, theta, fall)


def climb(ladder: Ladder) -> Ladder:
    """Return the ladder with the next count tried."""
    problem, below, count = ladder.problem, ladder.highest, ladder.top + 1
    tick(f"trying {count} knot(s)")
    if count < problem.curve.fewest_knots:
        return replace(ladder, top=count)
    depth = count - below.n_knots + _LOOKAHEAD - 1
    reached = None if below.rough else below.value
    grown = insertions(problem, below.theta, depth=depth, keep=PLACES, reached=reached)
    proposals = [*ladder.waiting, *grown]
    rung = _rung(ladder, count, proposals, best_starts(grown, count, 1))
    if problem.curve.floors.soft:
        rung = _give_way(ladder, count, rung)
    waiting = [proposal for proposal in proposals if proposal.n_knots > count]
    if rung is not None and not rung.rough:
        # Hopes are dropped, as scans of all rows now forecast better, and so is the optimism
        # that the older forecasts showed for this count.
        older = [p.predicted + p.hoped for p in ladder.waiting if p.n_knots == count]
        bias = max(rung.value - min(older, default=np.inf), 0)
        waiting = [
            Proposal(p.predicted + p.hoped + bias, p.n_knots, p.theta) for p in ladder.waiting
        ]
        waiting = [proposal for proposal in [*waiting, *grown] if proposal.n_knots > count]
    rungs = ladder.rungs if rung is None else _pruned(ladder.rungs | {count: rung}, count)
    return replace(ladder, rungs=rungs, waiting=tuple(waiting), top=count)


def _pruned(rungs: dict[int, Trials], top: int) -> dict[int, Trials]:
    """Improve lower rungs by deleting knots from a new one, while some knot of it is spare.

    Otherwise a fit that is the first to find the right knots would win with extra ones.
    """
    rungs, count = dict(rungs), top
    while (
        count > rungs[top].problem.curve.is_plain and count - 1 in rungs and not rungs[count].rough
    ):
        above, below = rungs[count], rungs[count - 1]
        problem = below.problem
        charge, apparent = bic_charge(problem.size), problem.gain(below.value, above.value)
        if apparent < charge:  # the lower count wins already
            break
        fewer = min(deletions(above), key=lambda p: p.predicted)
        if problem.gain(fewer.predicted, above.value) > min(apparent / 2, _SPARE * charge):
            break
        found = refine(problem, fewer.theta[None], bandwidths(problem)[-2:], steps=STEPS, keep=1)
        if found.value >= below.value:
            break
        count -= 1
        rungs[count] = merged(below, found)
        if problem.gain(found.value, above.value) > _SPARE * charge:
            break
    return rungs | regrown(rungs, count)


def regrown(rungs: dict[int, Trials], count: int) -> dict[int, Trials]:
    """Return new rungs for the counts above `count` that fit worse than one below them."""
    new: dict[int, Trials] = {}
    for k in range(count + 1, max(rungs) + 1):
        below = new.get(k - 1, rungs.get(k - 1))
        if below is None or k not in rungs or rungs[k].value <= below.value:
            continue
        problem = below.problem
        grown = best_starts(insertions(problem, below.theta, depth=1, keep=1), k, 1)
        if len(grown):
            new[k] = no_worse(rungs[k].under(problem), below, grown).best()
    return new


def climb_to(ladder: Ladder, count: int) -> Ladder:
    while ladder.top < count:
        ladder = climb(ladder)
    return ladder


def climb_while_promising(ladder: Ladder, rule: Rule, most: int, *, listing: bool) -> Ladder:
    """Climb while a higher count could win.

    For `listing` the counts to the user, one beyond the leader is tried too, or with few rows all.
    """
    problem = ladder.problem

    def score(value: float, count: int, share: float = 1) -> float:
        return rule.misfit(problem, value) + share * rule.charge(problem, 0, count)

    while True:
        values = {k: rung.value for k, rung in ladder.rungs.items()}
        leader = min(values, key=lambda k: score(values[k], k))
        hope = ladder.top < most
        if hope and ladder.top >= problem.curve.fewest_knots:
            ahead = [(p.predicted, p.n_knots) for p in ladder.waiting if p.n_knots <= most]
            ahead.append((values[max(values)], ladder.top + 1))
            bar = score(values[leader], leader, _WITHIN_REACH)
            hope = any(score(value, k, _WITHIN_REACH) < bar for value, k in ahead)
            hope |= listing and (problem.effort.lists_all or leader == ladder.top)
            hope &= values[max(values)] > problem.perfect
        if hope:
            ladder = climb(ladder)
        elif ladder.rungs[leader].rough:
            ladder = _with_effort(ladder, leader)
        else:
            return ladder


def _with_effort(ladder: Ladder, count: int) -> Ladder:
    """Refine a rung that has come to lead after only a glance."""
    rung = ladder.rungs[count]
    found = refine(rung.problem, rung.thetas, bandwidths(rung.problem), steps=STEPS, keep=KEPT)
    rung = merged(rung, found)
    return replace(ladder, rungs=_pruned(ladder.rungs | {count: rung}, count))


def _deserves_effort(ladder: Ladder, count: int, proposals: Sequence[Proposal]) -> bool:
    """Whether the count is predicted to come near its charge, and not to be far outdone."""
    problem, below = ladder.problem, ladder.highest
    own = min(p.predicted for p in proposals if p.n_knots == count)
    charge = bic_charge(problem.size)
    if below.n_knots < problem.curve.fewest_knots:
        return True
    if problem.gain(below.value, own) < _WITHIN_REACH * charge:
        return False
    for higher in (p for p in proposals if p.n_knots > count):
        doubted = higher.predicted + _FORECAST_ERROR * (below.value - higher.predicted)
        if problem.gain(own, doubted) > (_OUTDONE + higher.n_knots - count) * charge:
            return False
    return True


def _rung(ladder: Ladder, count: int, proposals: list[Proposal], grown: Array) -> Trials | None:
    """Refine the proposals for one count, with as much effort as it deserves."""
    problem, below = ladder.problem, ladder.highest
    widths, large = bandwidths(problem), problem.effort.sparing
    own = [proposal for proposal in proposals if proposal.n_knots == count]
    if large and own:
        best = min(proposal.predicted for proposal in own)
        bar = (
            best
            + _FORECAST_ERROR / 2 * (below.value - best)
            + 0.5 * DROP_CHI2 * problem.noise(best)
        )
        own = [proposal for proposal in own if proposal.predicted <= max(bar, best)]
    starts = best_starts(own, count, problem.effort.starts)
    rough = (
        len(starts) > 0
        and not problem.effort.every_count
        and not _deserves_effort(ladder, count, proposals)
    )
    if rough and large:
        fits = refit_coefficients(problem, starts[0])
    elif rough:
        fits = refine(
            problem, starts[:GLANCE_STARTS], widths[-2:][:1], steps=GLANCE_STEPS, keep=KEPT
        )
    elif len(starts):
        fits = refine(problem, starts, widths, steps=problem.effort.steps, keep=KEPT)
    if not len(starts) or np.isinf(fits.value):
        fits = refine(
            problem, _even_start(problem, below.theta, count), widths, steps=STEPS, keep=1
        )
    # With next to no noise, smoothing the hinges can undo a quantile's start that was right.
    checked = len(starts) > 0 and not problem.loss.is_exact
    if checked and problem.gain(fits.value, problem.values(starts[:1])[0]) > DROP_CHI2:
        fits = merged(fits, refine(problem, starts[:1], [SHARP], steps=STEPS, keep=1))
    fits = no_worse(fits, below, grown)
    return replace(fits, rough=rough) if np.isfinite(fits.value) else None


def _even_start(problem: Problem, theta: Array, count: int) -> Array:
    """Return knots at equal shares of the rows, for when the best places leave no room."""
    local = problem.linearised(theta, EXACT)[0]
    return fit_slopes(local, evenly_spaced(problem, theta, count)[None], EXACT)[0]


def _give_way(ladder: Ladder, count: int, rung: Trials | None) -> Trials | None:
    """Return a fit with shorter segments if its gain over `rung` pays for them."""
    problem, below = ladder.problem, ladder.highest
    floors, few = problem.curve.floors, problem.effort.every_count
    # A floor that gave way for fewer knots cannot make more knots fit worse.
    forced = rung is None or rung.value > below.value
    if rung is not None and not (forced or few):
        weak = rung.rough and problem.gain(below.value, rung.value) < bic_charge(problem.size)
        if (
            weak
            or (problem.segment_sizes(rung.theta) - floors.required(count)).min() > problem.curve.d
        ):
            return rung
    loose = problem.changed(floors=problem.curve.lowest_floors)
    starts = [] if rung is None else [rung.theta]
    grown = []
    if forced or few:
        grown = insertions(loose, below.theta, depth=count - below.n_knots, keep=PLACES)
        fresh = seeds(loose, below.thetas[:1], EXACT, count, PLACES) if few else []
        starts += list(best_starts([*grown, *fresh], count, problem.effort.starts))
    starts = starts or list(_even_start(loose, below.theta, count))
    fits = refine(loose, np.array(starts), bandwidths(problem)[-2:], steps=STEPS, keep=KEPT)
    fits = no_worse(fits, below, best_starts(grown, count, 1))
    if fits.value >= (np.inf if rung is None else rung.value):
        return rung
    sizes = problem.segment_sizes(fits.theta)
    if not (shortfall := floors.shortfall(sizes)):
        return fits.best().under(problem)
    lowered = floors.below(sizes, problem.curve.freedom)
    lowered = replace(lowered, owed=max(shortfall, LEAST_SHORTFALL))
    short = fits.best().under(problem.changed(floors=lowered))
    if rung is None or forced:
        return short
    contest = Rule().weigh(Evidence(problem), rung, short)
    return short if contest.margin > 0 else rung
