"""The estimator: a given count, the default choice, or a choice among given lambdas."""

from dataclasses import replace
from typing import Any

from .._options import Settings
from .._problem.min_segment import LEEWAY, MinSegment
from .._problem.overlap import with_spanned
from .._problem.problem import Problem
from .._problem.restrictions import conditions_on, with_positive_unit
from .._solvers.linear import fit_line
from .._solvers.programme import MET, shortfalls
from .._solvers.solution import Solution
from .._types import Array
from .count import Rule, winner
from .jumps import jumps_pay, with_fewest_jumps
from .listed_knots import with_listed_knots
from .path import unshrunk_lambdas
from .penalised import admm_path, admm_start, given_path
from .selection import search
from .task import (
    Task,
    exactly,
    finished,
    from_start,
    leaders,
    no_room,
    reported,
    solved,
    tabulated,
    tuned,
)

_POLISHED_AWAY = 1.0  # chi-squared units: a count beaten by less is polished too
_FEWEST_ROWS = 2  # in a segment, for a given count that no default min_segment has room for


def estimate(
    problem: Problem,
    settings: Settings,
    rule: Rule,
    start: Array | None = None,
    *,
    like: Array | None = None,
    thorough: bool = True,
    polished: bool = True,
) -> Solution:
    """Fit a constrained, standardised problem.

    `like` is an estimate from a similar problem, which joins the search's starts. Unless
    `thorough`, no larger count is tried. Unless `polished`, the search's best fit
    is returned as it is.
    """
    if problem.lead.shares_knots:  # one design serves all counts, and there is no test
        problem, rule = problem.with_curves(problem.curves, ()), replace(rule, test=None)
    else:
        problem = with_spanned(problem)
    if settings.solver == "admm" and problem.curve.spanned == problem.curve.d:
        raise ValueError(
            "solver='admm' needs a slope along the index that no other term spans. Use "
            "solver='newton'."
        )
    task = Task(problem, settings, rule, start, like, thorough, polished)
    if settings.jump == "auto":
        return _bends_or_jumps(task)
    bounded = problem.lead.constraints.has_inequalities and not problem.design.has_groups
    if start is not None or not bounded or not problem.effort.fine:
        return _estimate(task)
    # A free fit that happens to obey the inequalities is the answer, and any other is a start.
    # With many rows, the two searches have no shallow minima to part at.
    relaxed = problem.changed(constraints=problem.curve.constraints.without_inequalities())
    try:
        free = _estimate(replace(task, problem=relaxed))
    except ValueError:  # the bounds may be what makes room for the knots
        return _estimate(task)
    bound = free.problem.changed(constraints=problem.curve.constraints)
    theta = with_positive_unit(free.theta, bound)
    if shortfalls(conditions_on(bound, theta[None]))[0] <= MET:
        found = replace(free, problem=bound, theta=theta)
        return reported(found) if polished else found
    return _estimate(replace(task, like=theta if like is None else like))


def starting_from(fit: Solution | None, settings: Settings, searching: bool) -> dict[str, Any]:
    """Return the keyword by which an earlier fit joins the starts, or is the only one."""
    if fit is None or settings.chooses_jumps:
        return {}
    if settings.n_knots not in (None, fit.layout.counts[0]):  # as for a group that had no room
        return {}
    return {"like" if searching else "start": fit.theta}


def _bends_or_jumps(task: Task) -> Solution:
    """Search with bends alone and with a jump at every knot, and keep the jumps that pay."""
    found, tasks = {}, {}
    for jump in False, True:
        settings = replace(task.settings, jump=jump)
        problem = task.problem.changed(form=settings.form)
        tasks[jump] = replace(task, problem=problem, settings=settings)
        found[jump] = estimate(problem, settings, task.rule, thorough=task.thorough, polished=False)
    bent, stepped = exactly(found[False]), with_fewest_jumps(exactly(found[True]), task.rule)
    if jumps_pay(bent, stepped, task.rule):
        solution = solved(tasks[True], stepped.problem, stepped.thetas, local=False)
        # A step that turns is smoothed in polishing, and may lose what the search had gained.
        if stepped.problem.curve.is_sharp or jumps_pay(bent, exactly(solution), task.rule):
            return finished(tasks[True], solution, *found[True].paths)
    solution = solved(tasks[False], bent.problem, bent.thetas, local=False)
    return finished(tasks[False], solution, *found[False].paths)


def _estimate(task: Task) -> Solution:
    settings = task.settings
    if settings.n_knots is not None:
        return _known_count(task, settings.n_knots)
    lams = None if settings.lam is None else sorted(settings.lam, reverse=True)
    if settings.solver == "admm":
        return admm_path(task, lams)
    return _default_path(task) if lams is None else given_path(task, lams)


def _with_room(task: Task, count: int) -> Task:
    """Lower the default min_segment as far as a count needs that no search will place."""
    curve, usual = task.problem.lead, task.problem.lead.min_segment
    if not usual.soft or usual.capacity(curve.n_counted) > count:
        return task
    rows = max(int(curve.n_counted // (count + 1) * LEEWAY), _FEWEST_ROWS)
    lowered = MinSegment(min(usual.end, rows), min(usual.inner, rows), usual.ties)
    return replace(task, problem=task.problem.with_lead(min_segment=lowered))


def _known_count(task: Task, count: int) -> Solution:
    searched = task.start is None and task.settings.solver == "newton"
    if count and (count > task.room or not searched):
        task = _with_room(task, count)
    problem = task.problem
    if count > task.room and problem.lead.constraints.lower is None:
        raise no_room(problem, count)
    if problem.n_free(count) >= problem.size:
        raise no_room(problem, count)
    if task.start is not None:
        problem, starts = from_start(task)
    elif not count and problem.lead.is_plain and not problem.design.has_groups:
        problem, starts = tuned(task, fit_line(problem)[0][None])
    elif problem.lead.constraints.lower is not None:
        listed = with_listed_knots(task)
        problem, starts = tuned(replace(task, problem=listed.problem), listed.thetas)
    elif task.settings.solver == "admm":
        starts = admm_start(problem, count)[None]
    else:
        fits = search(task).fits[count]
        problem, starts = fits.problem, leaders(fits)
    solution = solved(task, problem, starts, local=task.start is not None)
    return finished(task, solution, tabulated(task.rule, [exactly(solution)]))


def _default_path(task: Task) -> Solution:
    """Choose among the counts, each at a lambda that leaves its best fit unshrunk.

    A shrunk fit with the same count has a larger loss, so no criterion would prefer it.
    """
    if task.most < task.problem.lead.fewest_knots:
        raise no_room(task.problem, task.problem.lead.fewest_knots)
    rule, choice = task.rule, search(task)
    fits, problem = list(choice.fits.values()), choice.evidence.problem
    solutions: dict[int, Solution] = {}
    # Polishing moves the loss a little, which can change a close choice.
    while True:
        best = winner(contests := rule.contests(choice.evidence, fits, choice.untested))
        tested = rule.criterion == "test"  # the fits that are tested must be those of n_knots=
        close = [j for j in range(best) if tested or contests[j].margin < _POLISHED_AWAY]
        if (j := next((j for j in (best, *close) if j not in solutions), None)) is None:
            break
        solutions[j] = solved(task, fits[j].problem, leaders(fits[j]), local=False)
        # A smoothed loss is sharpened too, and a step that turns is blurred, unlike in the rivals.
        if not problem.loss.is_smoothed and (problem.lead.is_sharp or not problem.has_steps):
            fits[j] = replace(fits[j], values=exactly(solutions[j]).values)
        if tested:
            fits[j] = replace(fits[j], thetas=solutions[j].theta[None])
    fits[best] = replace(fits[best], thetas=solutions[best].theta[None])
    path = tabulated(rule, fits, contests, best)
    if task.settings.is_papers:
        path["lam"] = unshrunk_lambdas(problem, fits, task.settings.penalty_at(1.0))
    return finished(task, solutions[best], path)
