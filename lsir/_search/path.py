"""The penalty's part: the lambda at which each fit lies, and the best fit at a given lambda."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from .._problem.penalties import HINGE_SD, Penalty
from .._problem.problem import Problem
from .._solvers.solution import Solution
from .._solvers.trials import Trials
from .._types import Array
from .placement import with_shrunk_knot

_JUST_BELOW = 0.999  # keeps a lambda strictly inside its range
_WIDEST_RANGE = 4  # a lambda is taken from the top of its range, within this factor
_SMALLEST_LAMBDA = 1e-12

Solver = Callable[[Array, Penalty], Solution]  # descends from one start under a penalty


def penalised_sizes(problem: Problem, theta: Array) -> Array:
    """Return the quantities that the penalty acts on."""
    return HINGE_SD * np.abs(theta[problem.layout(theta).changes])


def penalty_cost(problem: Problem, theta: Array, penalty: Penalty) -> float:
    return float(problem.n * penalty.value(penalised_sizes(problem, theta)).sum())


def unshrunk_lambdas(problem: Problem, fits: Sequence[Trials], unit: Penalty) -> list[float]:
    """Return a falling lambda for each count, where possible one at which it is the best.

    The penalty is flat beyond t * lambda, so the best fit with k knots is a
    stationary point for every lambda up to its smallest slope change over t.
    `unit` is the penalty at a lambda of 1.
    """
    # What an unshrunk knot adds to the objective, over lambda squared.
    cost = problem.n * float(unit.value(np.array(unit.concavity)))

    def break_even(fewer: Trials, more: Trials) -> float:
        fall = max(fewer.value - more.value, 0) / (more.n_knots - fewer.n_knots)
        return float(np.sqrt(fall / cost))

    lams = [np.inf]
    for position, fit in enumerate(fits):
        low = max((break_even(fit, more) for more in fits[position + 1 :]), default=0)
        high = min((break_even(fewer, fit) for fewer in fits[:position]), default=np.inf)
        unshrunk = penalised_sizes(problem, fit.theta).min(initial=np.inf) / unit.concavity
        high = _JUST_BELOW * min(high, lams[-1], unshrunk)
        if np.isinf(high):
            # Above sqrt(2 loss / n) no knot can pay for itself, even shrunk.
            high = low = max(np.sqrt(2 * fit.value / problem.n), 2 * low, _SMALLEST_LAMBDA)
        lams.append(float(np.sqrt(high * min(high, max(low, high / _WIDEST_RANGE)))))
    return lams[1:]


def best_penalised(
    problem: Problem,
    unshrunk: Sequence[tuple[Solution, Solver]],
    penalty: Penalty,
    most: int,
) -> Solution:
    """Minimise the penalised objective, from each count's best fit and its own solver."""

    def count(fit: Solution) -> int:
        return problem.layout(fit.theta).n_knots

    def scored(fit: Solution) -> Solution:
        value = problem.values(fit.theta[None], fit.smoothing)[0]
        return replace(fit, objective=value + penalty_cost(problem, fit.theta, penalty))

    candidates = []
    for fit, solve in unshrunk:
        if penalty.slope(penalised_sizes(problem, fit.theta)).any():
            fit = solve(fit.theta, penalty)
        if count(fit) >= problem.curve.fewest_knots:
            candidates.append((scored(fit), solve))
    if not candidates:
        raise ValueError(
            f"lam={penalty.lam:g} removes the knots that flat= needs. Use a smaller lam."
        )
    best, solve = min(candidates, key=lambda pair: pair[0].objective)
    # A knot that is only worth a small slope change is in no unshrunk fit.
    for _ in range(most - count(best)):
        start = with_shrunk_knot(problem, best.theta, problem.n * HINGE_SD * penalty.lam)
        if start is None:
            break
        fit = scored(solve(start, penalty))
        if not (fit.converged and fit.objective < best.objective):
            break
        best = fit
    return best
