"""Groups that share their knots, which the stepwise search places as it does one curve's."""

from dataclasses import replace

import numpy as np

from .._options import Settings
from .._problem.effort import STEPS
from .._problem.min_segment import TIE_TOLERANCE
from .._problem.problem import Problem
from .._problem.restrictions import with_positive_unit
from .._problem.smoothing import EXACT
from .._solvers.continuation import refine
from .._solvers.linear import fit_slopes
from .._solvers.solution import Solution
from .._solvers.trials import Trials
from .._types import Array
from .count import Rule, winner
from .evidence import Evidence
from .improvement import bandwidths
from .listed_knots import with_listed_knots
from .placement import insertions
from .selection import choose, with_count
from .starts import proposed
from .stepwise import Stepwise
from .task import Task, exactly, no_room, tabulated

_FEWEST_VALUES = 2  # of a group, in a segment that has a slope of its own


def with_shared_knots(
    problem: Problem, settings: Settings, rule: Rule, guide: Solution, is_start: bool, search: bool
) -> Solution:
    """Fit along the `guide`. If it `is_start`, that joins the starts, or is the only one."""
    loss, lay, eta = guide.problem.tuned(guide.theta).loss, guide.layout.lead, guide.own_eta
    problem = replace(problem.with_curves(problem.curves, ()), loss=loss)
    task = Task(problem, settings, replace(rule, test=None), None, None, True, False)
    direction, known = guide.theta[None, lay.direction], settings.n_knots

    def start_with(knots: Array) -> Array:
        blank = problem.design.blank(direction, knots[None])
        return fit_slopes(problem.linearised_at(eta)[0], blank, EXACT)[0][0]

    def converged(start: Array) -> Trials:
        return refine(problem, start[None], bandwidths(problem), steps=STEPS, keep=1)

    starts, fits = [start_with(guide.theta[lay.knots])] if is_start else [], list[Trials]()
    evidence = Evidence(problem, rule.dependence)
    if not search:
        fits = [converged(starts[0])]
    elif problem.lead.constraints.lower is not None:
        fits = [with_listed_knots(problem, eta, direction, starts, settings.min_segment is None)]
    elif (known or problem.lead.fewest_knots) <= task.room:
        # The straight lines may not show the direction, so the first scan is along the guide's.
        lines = start_with(np.empty(0))
        proposals = insertions(problem, lines, depth=task.most, keep=problem.effort.starts)
        proposals += [proposed(problem, start) for start in starts]
        stepwise = Stepwise(converged(lines), proposals, task.rule)
        if known is None:
            choice = choose(stepwise, task.most, task.room, True)
            fits, evidence = list(choice.fits.values()), choice.evidence
        elif (found := with_count(stepwise, known, task.most, task.room, True)) is not None:
            fits = [found]
    if not fits or np.isinf(fits[0].value):
        raise no_room(problem, known or problem.lead.fewest_knots)
    # Each count competes as it would be reported, without the bends that a group cannot tell.
    solutions = [_without_empty_segments(own) for own in fits]
    fits = [exactly(own) for own in solutions]
    best = winner(contests := task.rule.contests(evidence, fits))
    path = tabulated(task.rule, [np.nan] * len(fits), fits, contests, best)
    return replace(solutions[best], paths=[path] * len(problem.curves))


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
    form = problem.lead.form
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
