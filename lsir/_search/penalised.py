"""Choosing among fits at several lambdas: the user's, or those of the paper's algorithm."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from .._problem.problem import Problem
from .._solvers.linear import fit_line
from .._solvers.polish import Precision
from .._solvers.solution import Path, Solution
from .._types import Array
from .count import Contest, winner
from .directions import equally_spaced, flexible_fit
from .evidence import Evidence
from .path import best_penalised
from .selection import search
from .task import (
    Task,
    allowing_start,
    exactly,
    finished,
    from_start,
    leaders,
    solved,
    tabulated,
)

_ROUGH_ADMM = Precision(maxiter=25, tol=1e-3)  # enough to rank the lambdas of a path
_ADMM_LAMBDAS = 16


def given_path(task: Task, lams: list[float]) -> Solution:
    """Minimise the penalised objective at each lambda, from the best fit of each count."""
    penalties = [task.settings.penalty_at(lam) for lam in lams]
    if task.start is not None:
        problem, start = from_start(task)
        solutions = [solved(task, problem, start, penalty) for penalty in penalties]
        return _among(task, problem, lams, solutions)

    each = list(search(task).fits.values())
    unshrunk = [
        (
            solved(task, fits.problem, leaders(fits), local=False),
            partial(solved, task, fits.problem),
        )
        for fits in each
    ]
    problem = each[0].problem
    solutions = [best_penalised(problem, unshrunk, penalty, task.most) for penalty in penalties]
    found = _among(task, problem, lams, solutions)
    return replace(
        found,
        problem=allowing_start(replace(task, problem=found.problem, start=found.theta)).problem,
    )


def admm_start(problem: Problem, n_knots: int) -> Array:
    """Return a start with knots at equal shares of the rows. The paper names none."""
    return equally_spaced(problem, flexible_fit(problem, fit_line(problem)[0]), n_knots)[0]


def admm_path(task: Task, lams: list[float] | None) -> Solution:
    """Run the paper's algorithm at each lambda, always from the same start."""
    problem, penalty_at = task.problem, task.settings.penalty_at
    most = min(task.most, problem.curve.min_segment.capacity(problem.curve.n_counted))
    start = admm_start(problem, most) if task.start is None else task.start
    if lams is not None:
        solutions = [solved(task, problem, start, penalty_at(lam)) for lam in lams]
        return _among(task, problem, lams, solutions)
    rough = replace(task, settings=replace(task.settings, **vars(_ROUGH_ADMM)))
    value = exactly(solved(rough, problem, start)).value
    # From a lambda that removes every knot, to one that keeps those of noise.
    largest = np.sqrt(np.mean(problem.y**2))
    smallest = np.sqrt(problem.noise(value) / problem.n) / 2
    lams = np.geomspace(max(1.0, largest), smallest, _ADMM_LAMBDAS).tolist()
    solutions = [solved(rough, problem, start, penalty_at(lam)) for lam in lams]
    # Only a fit that the rule picks is run to convergence; that may change the pick.
    converged: set[int] = set()
    while (best := _judged(task, problem, lams, solutions)["chosen"].index(True)) not in converged:
        solutions[best] = solved(task, problem, solutions[best].theta, penalty_at(lams[best]))
        converged.add(best)
    return _among(task, problem, lams, solutions)


def _judged(
    task: Task, problem: Problem, lams: Sequence[float], solutions: Sequence[Solution]
) -> Path:
    """Let the best fit of each count compete; the others get no contest."""
    rule, fits = task.rule, [exactly(solution).under(problem) for solution in solutions]
    by_count: dict[int, int] = {}
    for position in sorted(range(len(fits)), key=lambda j: (fits[j].n_knots, fits[j].value)):
        by_count.setdefault(fits[position].n_knots, position)
    entrants = list(by_count.values())
    contests = rule.contests(Evidence(problem, rule.dependence), [fits[j] for j in entrants])
    best, outcomes = entrants[winner(contests)], dict(zip(entrants, contests, strict=True))
    path = tabulated(rule, fits, [outcomes.get(j, Contest()) for j in range(len(fits))], best)
    return path | {"lam": list(map(float, lams))}


def _among(
    task: Task, problem: Problem, lams: Sequence[float], solutions: Sequence[Solution]
) -> Solution:
    path = _judged(task, problem, lams, solutions)
    return finished(task, replace(solutions[path["chosen"].index(True)], problem=problem), path)
