"""The estimator: a given count, the default choice, or a choice among given lambdas."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._problem.floors import Floors
from .._problem.penalties import Penalty
from .._problem.problem import AnyProblem, Problem
from .._problem.scaling import with_positive_unit
from .._problem.smoothing import EXACT
from .._progress import tick
from .._solvers import admm
from .._solvers.continuation import refine
from .._solvers.fits import Solution
from .._solvers.linear import ROUGH_TOL, fit_line
from .._solvers.polish import Precision, polish
from .._solvers.programme import MET, shortfalls
from .._types import Array
from .choice import Choice, choose, search, with_count
from .count import Candidate, Contest, Rule, winner
from .directions import even_start
from .evidence import Evidence
from .ladder import KEPT, Ladder, Rung, climb_to
from .listed_knots import listed_knot_starts
from .path import best_penalised, penalty_cost, unshrunk_lambdas
from .restarts import settle
from .settings import Settings, default_width, room_for_knots, smoothing_for

_ADMM = Precision(maxiter=5000, tol=1e-5)
_ROUGH_ADMM = Precision(maxiter=25, tol=1e-3)  # enough to rank the lambdas of a path
_ADMM_LAMBDAS = 16
_TUNINGS, _TUNING_STEPS = 3, 20  # of a smoothed loss, to a fit that the search did not provide
_BARE_FLOOR = 2  # rows, for a given count that no default floor has room for


class PathPoint(NamedTuple):
    """One fit that was tried: lambda (NaN without a penalty), the fit, and how it fared."""

    lam: float
    fit: Candidate
    bic: float
    contest: Contest = Contest()
    chosen: bool = True


@dataclass(frozen=True)
class Estimate:
    """The chosen fit of a standardised problem, with the path that led to each curve."""

    problem: AnyProblem
    solution: Solution
    penalty: Penalty | None
    paths: list[list[PathPoint]]

    @property
    def counts(self) -> list[int]:
        return [lay.n_knots for _, lay in self.problem.design.layout(self.solution.theta).parts]

    @classmethod
    def of(
        cls,
        problem: AnyProblem,
        solution: Solution,
        penalty: Penalty | None,
        paths: list[list[PathPoint]],
    ) -> "Estimate":
        """Return the estimate as it is reported, or raise if it has no finite loss."""
        if not np.isfinite(solution.objective):
            raise ValueError(
                "The best fit puts a mean on the edge of the family's range, where standard "
                "errors do not hold. Use a link that enforces the range, such as Log or Logit."
            )
        theta = with_positive_unit(solution.theta, problem)
        for curve, block, lay in problem.parts(problem.design.layout(theta)):
            if curve.constraints.is_inert(theta[block], lay):  # any direction would do
                theta[block][lay.slopes] = 0
                theta[block][lay.direction] = curve.axes.first_alone
        if not np.array_equal(theta, solution.theta):
            solution = replace(solution, theta=theta, information=None)
        return cls(problem.pooling(False), solution, penalty, paths)


@dataclass(frozen=True)
class _Task:
    """The arguments of `estimate`."""

    problem: Problem
    settings: Settings
    rule: Rule
    start: Array | None
    like: Array | None
    thorough: bool
    polished: bool

    @property
    def room(self) -> int:
        return room_for_knots(self.problem)

    @property
    def most(self) -> int:
        known, most = self.settings.n_knots, self.settings.max_knots
        if known is not None:
            most = max(most, known) if self.thorough else known
        return min(most, self.room)

    @property
    def starts(self) -> list[Array]:
        return [theta for theta in (self.start, self.like) if theta is not None]


def estimate(
    problem: Problem,
    settings: Settings,
    rule: Rule,
    start: Array | None = None,
    *,
    like: Array | None = None,
    thorough: bool = True,
    polished: bool = True,
) -> Estimate:
    """Fit a constrained, standardised problem.

    `like` is an estimate from a similar problem, which joins the search's starts. Unless
    `thorough`, a doubtful count is not restarted. Unless `polished`, the search's best fit
    is returned as it is.
    """
    task = _Task(problem, settings, rule, start, like, thorough, polished)
    if start is not None or not problem.constraints.has_inequalities:
        return _estimate(task)
    # A free fit that happens to obey the inequalities is the answer, and any other is a start.
    relaxed = replace(problem, constraints=problem.constraints.without_inequalities())
    try:
        free = _estimate(replace(task, problem=relaxed))
    except ValueError:  # the bounds may be what makes room for the knots
        return _estimate(task)
    theta, bound = (
        free.solution.theta,
        replace(free.problem.curves[0], constraints=problem.constraints),
    )
    if shortfalls(bound.conditions(theta[None]))[0] <= MET:
        return replace(free, problem=bound)
    return _estimate(replace(task, like=theta if like is None else like))


def _estimate(task: _Task) -> Estimate:
    settings = task.settings
    if settings.n_knots is not None:
        return _known_count(task, settings.n_knots)
    lams = None if settings.lam is None else sorted(settings.lam, reverse=True)
    if settings.solver == "admm":
        return _admm_path(task, lams)
    return _default_path(task) if lams is None else _given_path(task, lams)


def _no_room(problem: Problem, count: int) -> ValueError:
    assert problem.floors is not None
    floors = problem.lowest_floors if problem.floors.soft else problem.floors
    return ValueError(
        f"There is no room for {count} knot(s): each segment needs at least "
        f"{floors.end} rows and two distinct index values, and the model needs "
        f"more rows than parameters ({problem.n} rows, {problem.n_free(count)} "
        "parameters). Ask for fewer knots (n_knots), or lower min_segment."
    )


def precision_for(settings: Settings) -> Precision:
    default = _ADMM if settings.solver == "admm" else Precision()
    return Precision(settings.maxiter or default.maxiter, settings.tol or default.tol)


def _solve(
    task: _Task, problem: Problem, starts: Array, penalty: Penalty | None = None, local: bool = True
) -> Solution:
    settings, starts = task.settings, np.atleast_2d(starts)
    smoothing, precision = smoothing_for(problem, settings), precision_for(settings)
    if not task.polished:
        return Solution(starts[0], EXACT, float(problem.values(starts[:1])[0]), False, 0)
    tick("polishing")
    if settings.solver == "admm":
        return admm.solve(problem, starts[0], smoothing, penalty, **vars(precision))
    if len(starts) == 1 and not problem.oriented:  # as it will be reported, to reuse its Hessian
        starts = with_positive_unit(starts[0], problem)[None]
    return polish(problem, starts, smoothing, precision, penalty, local=local)


def _candidate(problem: Problem, theta: Array) -> Candidate:
    count = problem.design.layout(theta).n_knots
    return Candidate(count, theta, float(problem.values(theta[None])[0]))


def _finish(task: _Task, problem: Problem, solution: Solution, path: list[PathPoint]) -> Estimate:
    lam, fit = next(point[:2] for point in path if point.chosen)
    if fit.n_knots and not np.isfinite(solution.objective):  # no floor rules out a straight line
        raise _no_room(problem, fit.n_knots)
    penalty = None if np.isnan(lam) else task.settings.penalty_at(lam)
    return Estimate.of(problem, solution, penalty, [path])


def tuned_to(problem: AnyProblem, starts: Array, width: float) -> tuple[Any, Array]:
    """Tune a smoothed loss to a fit that the search did not provide."""
    for _ in range(0 if problem.loss.is_exact else _TUNINGS):
        if (
            isinstance(problem, Problem)
            and problem.is_plain
            and not problem.design.layout(starts).n_knots
        ):
            starts = fit_line(problem, tol=ROUGH_TOL, start=starts[0])[0][None]
        else:
            starts = refine(problem, starts, [width], steps=_TUNING_STEPS, keep=KEPT).thetas
        problem = problem.tuned(starts[0])
    return problem, starts


def _tuned(task: _Task, starts: Array) -> tuple[Problem, Array]:
    return tuned_to(task.problem, starts, default_width(task.problem, task.settings))


def _with_room(task: _Task, count: int) -> _Task:
    """Lower default floors as far as a count needs that no search will place."""
    problem, floors = task.problem, task.problem.floors
    assert floors is not None
    if not floors.soft or floors.capacity(problem.n_counted) > count:
        return task
    rows = max(
        problem.n_counted // (count + 1) * 2 // 3, _BARE_FLOOR
    )  # two thirds of an equal share
    floors = Floors(min(floors.end, rows), min(floors.inner, rows), floors.ties)
    return replace(task, problem=replace(problem, floors=floors))


def _known_count(task: _Task, count: int) -> Estimate:
    searched = task.start is None and task.settings.solver == "newton"
    if count and (count > task.room or not searched):
        task = _with_room(task, count)
    problem = task.problem
    if count > task.room and problem.constraints.lower is None:
        raise _no_room(problem, count)
    if problem.n_free(count) >= problem.size:
        raise _no_room(problem, count)
    if task.start is not None:
        problem, starts = _tuned(_allowing_start(task), task.start[None])
    elif not count and problem.is_plain:
        problem, starts = _tuned(task, fit_line(problem)[0][None])
    elif problem.constraints.lower is not None:
        width, lenient = default_width(problem, task.settings), task.settings.min_segment is None
        problem, starts = listed_knot_starts(problem, width, task.starts, lenient)
        problem, starts = _tuned(replace(task, problem=problem), starts)
    elif task.settings.solver == "admm":
        starts = even_start(problem, count)[None]
    else:

        def finish(ladder: Ladder) -> tuple[Rung | None, Rung | None]:
            return (
                rung := with_count(ladder, count, task.rule, task.most, task.room, task.thorough)
            ), rung

        if (rung := search(problem, task.most, task.starts, finish)) is None:
            raise _no_room(problem, count)
        problem, starts = rung.problem, rung.leaders
    solution = _solve(task, problem, starts, local=task.start is not None)
    fit = _candidate(problem, solution.theta)
    point = PathPoint(np.nan, fit, task.rule.bic(problem, count, fit.value))
    return _finish(task, problem, solution, [point])


def _allowing_start(task: _Task) -> _Task:
    """Let default floors give way to a start that the user has placed inside them."""
    problem, floors = task.problem, task.problem.floors
    assert floors is not None and task.start is not None
    count = problem.design.layout(task.start).n_knots
    if not (
        floors.soft and count and (problem.segment_sizes(task.start) < floors.required(count)).any()
    ):
        return task
    return replace(task, problem=replace(problem, floors=problem.lowest_floors))


def _default_path(task: _Task) -> Estimate:
    """Choose among the counts, each at a lambda that leaves its best fit unshrunk.

    A shrunk fit with the same count has a larger loss, so no criterion would prefer it.
    """
    rule = task.rule

    def finish(ladder: Ladder) -> tuple[Choice, Rung]:
        choice = choose(ladder, rule, task.most, task.room, task.thorough)
        return choice, choice.rungs[choice.n_knots]

    if task.most < task.problem.fewest_knots:
        raise _no_room(task.problem, task.problem.fewest_knots)
    choice = search(task.problem, task.most, task.starts, finish)
    rungs, problem = list(choice.rungs.values()), choice.evidence.problem
    fits = [rung.candidate for rung in rungs]
    solutions: dict[int, Solution] = {}
    # Polishing moves the loss a little, which can change a close choice.
    while (best := winner(contests := rule.contests(choice.evidence, fits))) not in solutions:
        solutions[best] = _solve(task, rungs[best].problem, rungs[best].leaders, local=False)
        if problem.loss.is_exact:  # a smoothed loss is sharpened too, unlike the other counts'
            fits[best] = fits[best]._replace(value=_candidate(problem, solutions[best].theta).value)
    fits[best] = fits[best]._replace(theta=solutions[best].theta)
    lams = [np.nan] * len(fits)
    if task.settings.is_papers:
        lams = unshrunk_lambdas(problem, fits, task.settings.penalty_at(1.0))
    path = [
        PathPoint(lam, fit, rule.bic(problem, fit.n_knots, fit.value), contest, position == best)
        for position, (lam, fit, contest) in enumerate(zip(lams, fits, contests, strict=True))
    ]
    return _finish(task, rungs[best].problem, solutions[best], path)


def _given_path(task: _Task, lams: list[float]) -> Estimate:
    """Minimise the penalised objective at each lambda, from the best fit of each count."""
    penalties = [task.settings.penalty_at(lam) for lam in lams]
    if task.start is not None:
        problem, start = _tuned(_allowing_start(task), task.start[None])
        solutions = [_solve(task, problem, start, penalty) for penalty in penalties]
        return _among(task, problem, lams, solutions)

    def finish(ladder: Ladder) -> tuple[list[Rung], Rung]:
        ladder = climb_to(ladder, task.most)
        counts = [k for k in ladder.rungs if k >= task.settings.fewest_knots]
        rungs = {k: settle(ladder, k, thorough=False) for k in counts}
        leaders: set[int] = set()
        for penalty in penalties if task.thorough and rungs else ():
            costs = {
                k: rung.fits.value + penalty_cost(ladder.problem, rung.fits.theta, penalty)
                for k, rung in rungs.items()
            }
            least = min(costs.values())
            leaders |= {k for k in costs if costs[k] <= least + ladder.problem.noise(least)}
        rungs |= {k: settle(ladder, k) for k in leaders}
        return list(rungs.values()), ladder.highest

    if not (rungs := search(task.problem, task.most, [], finish)):
        raise _no_room(task.problem, task.settings.fewest_knots)
    unshrunk = [
        (_solve(task, r.problem, r.leaders, local=False), partial(_solve, task, r.problem))
        for r in rungs
    ]
    problem = rungs[0].problem
    solutions = [best_penalised(problem, unshrunk, penalty, task.most) for penalty in penalties]
    found = _among(task, problem, lams, solutions)
    return replace(
        found,
        problem=_allowing_start(replace(task, problem=problem, start=found.solution.theta)).problem,
    )


def _admm_path(task: _Task, lams: list[float] | None) -> Estimate:
    """Run the paper's algorithm at each lambda, always from the same start."""
    problem, penalty_at = task.problem, task.settings.penalty_at
    assert problem.floors is not None
    most = min(task.most, problem.floors.capacity(problem.n_counted))
    start = even_start(problem, most) if task.start is None else task.start
    if lams is not None:
        solutions = [_solve(task, problem, start, penalty_at(lam)) for lam in lams]
        return _among(task, problem, lams, solutions)
    rough = replace(task, settings=replace(task.settings, **vars(_ROUGH_ADMM)))
    value = _candidate(problem, _solve(rough, problem, start).theta).value
    # From a lambda that removes every knot, to one that keeps those of noise.
    largest, smallest = (
        np.sqrt(np.mean(problem.y**2)),
        np.sqrt(problem.noise(value) / problem.n) / 2,
    )
    lams = np.geomspace(max(1.0, largest), smallest, _ADMM_LAMBDAS).tolist()
    solutions = [_solve(rough, problem, start, penalty_at(lam)) for lam in lams]
    # Only a fit that the rule picks is run to convergence; that may change the pick.
    finished: set[int] = set()
    while (best := _pick(_judged(task, problem, lams, solutions))) not in finished:
        solutions[best] = _solve(task, problem, solutions[best].theta, penalty_at(lams[best]))
        finished.add(best)
    return _among(task, problem, lams, solutions)


def _judged(
    task: _Task, problem: Problem, lams: Sequence[float], solutions: Sequence[Solution]
) -> list[PathPoint]:
    """Let the best fit of each count compete; the others get no contest."""
    rule, fits = task.rule, [_candidate(problem, solution.theta) for solution in solutions]
    by_count: dict[int, int] = {}
    for position in sorted(range(len(fits)), key=lambda j: (fits[j].n_knots, fits[j].value)):
        by_count.setdefault(fits[position].n_knots, position)
    entrants = list(by_count.values())
    contests = rule.contests(Evidence(problem, rule.clusters), [fits[j] for j in entrants])
    best, outcomes = entrants[winner(contests)], dict(zip(entrants, contests, strict=True))
    return [
        PathPoint(
            lam,
            fit,
            rule.bic(problem, fit.n_knots, fit.value),
            outcomes.get(j, Contest()),
            j == best,
        )
        for j, (lam, fit) in enumerate(zip(lams, fits, strict=True))
    ]


def _pick(path: Sequence[PathPoint]) -> int:
    return [point.chosen for point in path].index(True)


def _among(
    task: _Task, problem: Problem, lams: Sequence[float], solutions: Sequence[Solution]
) -> Estimate:
    path = _judged(task, problem, lams, solutions)
    return _finish(task, problem, solutions[_pick(path)], path)
