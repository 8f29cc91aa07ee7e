"""Groups that share their knots: their scans are added up, and their knots move together."""

import contextlib
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import stats

from .._options import Settings
from .._problem.curve import pooled
from .._problem.effort import KEPT, PLACES, STEPS
from .._problem.floors import TIE_TOLERANCE, rows_below
from .._problem.own_rows import OwnRows, with_effects
from .._problem.problem import Problem
from .._problem.restrictions import with_positive_unit
from .._problem.smoothing import EXACT
from .._progress import tick
from .._solvers.continuation import refine
from .._solvers.linear import fit_slopes
from .._solvers.solution import Solution
from .._solvers.trials import Trials
from .._types import Array
from .count import Contest, Rule, winner
from .estimator import estimate
from .evidence import Evidence
from .group_guide import SharedTerms, along_direction
from .ladder import SHARP, bandwidths
from .placement import greedy_chains
from .scan import grid_along, scan_at
from .task import NoRoomError, exactly, no_room, tabulated

_WITHIN_REACH = 0.5  # more knots are tried if they are predicted to earn this share of their charge
_LOOKAHEAD = 2  # knots added at once, since a bump needs two before either pays
_FEWEST_VALUES = 2  # of a group, in a segment that has a slope of its own


@dataclass(frozen=True)
class _SharedRule(Rule):
    """A shared knot has coefficients in every group. Noise earns its charge as seldom as one's."""

    def charge(self, problem: Problem, fewer: int, more: int) -> float:
        usual, each = super().charge(problem, fewer, more), problem.curves[0].form.columns
        if more == fewer:
            return 0.0
        one, many = each + 1, each * len(problem.curves) + 1
        if self.criterion == "bic":
            return usual * many / one
        tail = stats.chi2.sf(usual / (more - fewer), one)
        return float((more - fewer) * stats.chi2.isf(max(tail, np.finfo(float).tiny), many))


def with_shared_knots(
    problem: Problem,
    settings: Settings,
    rule: Rule,
    guide: Solution,
    hint: Array | None,
    search: bool,
) -> Solution:
    """Fit along the `guide`. A `hint` joins the starts, or without `search` is the only one."""
    problem = replace(
        problem.with_curves(problem.curves, ()), loss=guide.problem.tuned(guide.theta).loss
    )
    shared = _SharedRule(**{own.name: getattr(rule, own.name) for own in fields(rule)})
    rule, known = replace(shared, test=None), settings.n_knots
    b, eta = guide.theta[guide.layout.lead.direction], guide.own_eta
    starts = [] if hint is None else [hint[guide.layout.lead.knots]]
    if problem.curves[0].constraints.lower is not None and search:
        starts += _listed_places(problem, settings, guide)
    if problem.curves[0].constraints.lower is not None or not search:
        rungs = {len(starts[0]): _refined(problem, b, starts, eta)} if starts else {}
    else:
        rungs = _climbed(problem, rule, settings, b, starts, eta)
    fewest = problem.curves[0].fewest_knots
    counts = [k for k in sorted(rungs) if k == known or (known is None and not 0 < k < fewest)]
    if not (fits := [rungs[k] for k in counts if np.isfinite(rungs[k].value)]):
        raise no_room(problem, known or fewest)
    contests = (
        rule.contests(Evidence(problem, rule.dependence), fits) if known is None else [Contest()]
    )
    best = winner(contests)
    found = _without_empty_segments(fits[best])
    fits[best] = exactly(found)
    path = tabulated(rule, [np.nan] * len(fits), fits, contests, best)
    return replace(found, paths=[path] * len(problem.curves))


def _refined(problem: Problem, b: Array, places: list[Array], eta: Array) -> Trials:
    """Descend from each set of places along a direction. The fits will be near `eta`."""
    blanks = np.array([along_direction(problem, b, [own] * len(problem.curves)) for own in places])
    starts = fit_slopes(problem.linearised_at(eta)[0], blanks, EXACT)[0]
    fits = refine(problem, starts, bandwidths(problem), steps=STEPS, keep=KEPT)
    if problem.curves[0].d == 1 and problem.effort.fine:  # the places are near exact minima already
        fits = fits.joined(refine(problem, starts, [SHARP], steps=STEPS, keep=1))
    return fits.best()


def _climbed(
    problem: Problem, rule: Rule, settings: Settings, b: Array, given: list[Array], eta: Array
) -> dict[int, Trials]:
    """Return a fit with each count, as far as one is given or more knots could pay."""
    lead, known = problem.curves[0], settings.n_knots
    most = min(settings.max_knots if known is None else known, lead.floors.capacity(lead.n_counted))
    rungs = {0: _refined(problem, b, [np.empty(0)], eta)}
    # The straight lines may not show the direction, so the first scan is along the guide's.
    blank = along_direction(problem, b, [np.empty(0)] * len(problem.curves))
    lines = fit_slopes(problem.linearised_at(eta)[0], blank[None], EXACT)[0][0]
    waiting = _proposals(problem, lines, most) + [(-np.inf, own, b) for own in given]
    for count in range(1, most + 1):
        tick(f"trying {count} knot(s)")
        if problem.n_free(count) >= problem.size:
            break
        below = rungs[max(rungs)]
        if known is None and count > lead.fewest_knots:
            hopes = [
                problem.gain(below.value, max(value, 0)) / rule.charge(problem, count - 1, len(own))
                for value, own, _ in waiting
                if len(own) >= count
            ]
            if count > 1 and max(hopes, default=0) < _WITHIN_REACH:
                break
        ready = sorted((own for own in waiting if len(own[1]) == count), key=lambda own: own[0])
        found = [
            _refined(problem, way, [own], eta) for _, own, way in ready[: problem.effort.starts]
        ]
        if found and np.isfinite((best := min(found, key=lambda fits: fits.value)).value):
            rungs[count] = best
            waiting += _proposals(problem, best.theta, min(_LOOKAHEAD, most - count))
    return rungs


def _proposals(problem: Problem, theta: Array, depth: int) -> list[tuple[float, Array, Array]]:
    """Return the predicted loss, the knots and the direction of fits with up to `depth` more."""
    theta = with_positive_unit(theta, problem)
    lead, lay = problem.curves[0], problem.layout(theta).lead
    b, knots = theta[lay.direction], theta[lay.knots]
    index = b @ lead.floor_variables
    if depth < 1 or not len(grid := grid_along(problem.with_curves([lead]), index)):
        return []
    eta, shared, scans = (
        with_effects(problem, theta),
        SharedTerms(problem, problem.design.linear),
        [],
    )
    for j, curve in enumerate(problem.curves):
        own = OwnRows.of(problem, theta, j, eta, shared.free_on(np.asarray(curve.rows)))
        scans.append(scan_at(own.problem, own.theta, own.own_places(grid), 0))
    ranks = np.sort(index).searchsorted(grid, "right")
    apart = np.abs(ranks - rows_below(index, knots)[:, None])
    allowed = apart.min(axis=0, initial=len(index)) >= lead.floors.inner
    scans[0] = scans[0]._replace(ranks=ranks, allowed=allowed)
    value = float(problem.values(theta[None])[0])
    chains = greedy_chains(scans, lead.floors.inner, depth, PLACES, lead.is_sharp)
    return [(value - gain / 2, np.sort(np.append(knots, grid[own])), b) for gain, own in chains]


def _listed_places(problem: Problem, settings: Settings, guide: Solution) -> list[Array]:
    """Return where all rows together, and the largest groups, would put knots that have limits."""
    whole = pooled(problem.curves, problem.n)
    eta, found = with_effects(guide.problem, guide.theta), []
    largest = np.argsort([-curve.index.shape[1] for curve in problem.curves], kind="stable")
    b = guide.theta[guide.layout.lead.direction]
    if whole.constraints.fixes_all and whole.constraints.lower is not None:
        return [whole.constraints.lower @ b]
    together = estimate(problem.with_curves([whole]), settings, Rule(), polished=False)
    found.append(together.theta[together.layout.knots])
    for j in largest[:PLACES].tolist():
        own = OwnRows.of(guide.problem, guide.theta, j, eta)
        limited = own.like(replace(guide.problem.curves[j], constraints=whole.constraints))
        with contextlib.suppress(NoRoomError):
            fit = estimate(limited.changed(floors=whole.floors), settings, Rule(), polished=False)
            found.append(own.joint_places(fit.theta[fit.layout.knots]))
    return found


def _skipped(values: Array, knots: Array, fewest: int) -> tuple[int, ...]:
    """Return the knots that leave a group too few distinct values to fit a segment."""
    values = values[np.diff(values, prepend=-np.inf) > TIE_TOLERANCE]
    start, skipped = 0, []
    for m, below in enumerate(values.searchsorted(knots + TIE_TOLERANCE / 2, "right").tolist()):
        if min(below - start, len(values) - below) < fewest:
            skipped.append(m)
        else:
            start = below
    return tuple(skipped)


def _without_empty_segments(fits: Trials) -> Solution:
    """Let each group pass straight through the knots at which it could not tell a change."""
    problem, theta = fits.problem, with_positive_unit(fits.theta, fits.problem)
    lay, curves = problem.layout(theta).lead, []
    form = problem.curves[0].form
    fewest = max(_FEWEST_VALUES, form.columns) if form.bends else 1
    for curve in problem.curves:
        own = curve.index if curve.counted is None else curve.index[:, curve.counted]
        skipped = _skipped(np.sort(theta[lay.direction] @ own), theta[lay.knots], fewest)
        curves.append(replace(curve, constraints=replace(curve.constraints, skipped=skipped)))
    held = problem.with_curves(curves, problem.layout(theta).counts)
    if any(curve.constraints.skipped for curve in curves):
        start = fit_slopes(held.linearised(theta, EXACT)[0], theta[None], EXACT)[0]
        theta = refine(held, start, bandwidths(held)[-1:], steps=STEPS, keep=1).theta
    return Solution(held, theta, objective=float(held.values(theta[None])[0]))
