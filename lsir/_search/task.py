"""What every way of estimating shares: the task, polishing a fit, and the outcome."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._options import Settings
from .._problem.min_segment import TIE_TOLERANCE
from .._problem.overlap import identified
from .._problem.penalties import Penalty
from .._problem.problem import Problem
from .._problem.restrictions import with_positive_unit, without_direction
from .._progress import tick
from .._solvers import admm
from .._solvers.linear import ROUGH_TOL, fit_line
from .._solvers.polish import Precision, polish
from .._solvers.solution import Path, Solution
from .._solvers.trials import Trials
from .._types import Array
from .count import CONTEST_COLUMNS, Contest, Rule
from .setup import default_width, room_for_knots, smoothing_for
from .shared_knots import refined, with_skipped_knots

_ADMM = Precision(maxiter=5000, tol=1e-5)
_ALONE = (Contest(),)  # a single fit has no rival
_TUNINGS, _TUNING_STEPS = 3, 20  # of a smoothed loss, to a fit that the search did not provide
_POLISH_GAIN = 2  # chi-squared units: the most that polishing is taken to add
_ROUNDED = 100 * TIE_TOLERANCE  # how far a knot can move on its way through the user's units


@dataclass(frozen=True)
class Task:
    """The arguments of `estimator.estimate`."""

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


class NoRoomError(ValueError):
    """The rows do not allow the knots that were asked for."""


def no_room(problem: Problem, count: int) -> NoRoomError:
    curve = problem.lead
    min_segment = curve.lowest_min_segment if curve.min_segment.soft else curve.min_segment
    rows = problem.counted_name
    return NoRoomError(
        f"There is no room for {count} knot(s): each segment needs at least "
        f"{min_segment.end} {rows} and two distinct index values, and the model needs "
        f"more {rows} than parameters ({problem.size} {rows}, {problem.n_free(count)} "
        "parameters). Ask for fewer knots (n_knots), or lower min_segment."
    )


def precision_for(settings: Settings) -> Precision:
    default = _ADMM if settings.solver == "admm" else Precision()
    return Precision(settings.maxiter or default.maxiter, settings.tol or default.tol)


def leaders(fits: Trials) -> Array:
    """Return the fits that polishing could put first."""
    gains = np.array([fits.problem.gain(value, fits.value) for value in fits.values])
    return fits.thetas[gains < _POLISH_GAIN] if fits.problem.effort.fine else fits.thetas[:1]


def solved(
    task: Task, problem: Problem, starts: Array, penalty: Penalty | None = None, local: bool = True
) -> Solution:
    settings, starts = task.settings, np.atleast_2d(starts)
    if not task.polished:
        objective = float(problem.values(starts[:1])[0])
        return Solution(with_skipped_knots(problem, starts[0]), starts[0], objective=objective)
    tick("polishing")
    smoothing, precision = smoothing_for(problem, [settings]), precision_for(settings)
    if settings.solver == "admm":
        return admm.solve(problem, starts[0], smoothing, penalty, **vars(precision))
    each = [identified(problem, start) for start in starts]
    problem, starts = each[0][0], np.array([start for _, start in each])
    # A single start is written as it will be reported, so that its Hessian can be reused.
    if len(starts) == 1 and not problem.curve.oriented:
        starts = with_positive_unit(starts[0], problem)[None]
    return polish(problem, starts, smoothing, precision, penalty, local=local)


def exactly(fitted: Solution) -> Trials:
    """Return a fit as the rule for the count sees it: with its exact hinges and no penalty."""
    problem, thetas = fitted.problem, fitted.theta[None]
    unknown = np.empty((1, 0, 0))
    return Trials(problem, thetas, problem.values(thetas), unknown, np.ones(1, bool), rough=True)


def tabulated(
    rule: Rule, fits: Sequence[Trials], contests: Sequence[Contest] = _ALONE, best: int = 0
) -> Path:
    """Return the fits that were tried and how they fared, so far without their lambdas."""
    return {
        "lam": [np.nan] * len(fits),
        "n_knots": [fit.n_knots for fit in fits],
        "loss": [fit.value for fit in fits],
        "bic": [rule.bic(fit) for fit in fits],
        **dict(zip(CONTEST_COLUMNS, np.array(contests, float).T.tolist(), strict=False)),
        "chosen": [position == best for position in range(len(fits))],
    }


def chosen(path: Path, column: str) -> Any:
    return path[column][path["chosen"].index(True)]


def finished(task: Task, fitted: Solution, path: Path) -> Solution:
    lam, count = chosen(path, "lam"), chosen(path, "n_knots")
    if count and not np.isfinite(fitted.objective):  # min_segment rules out no straight line
        raise no_room(fitted.problem, count)
    penalty = None if np.isnan(lam) else task.settings.penalty_at(lam)
    fitted = replace(fitted, penalty=penalty, paths=[path] * len(fitted.problem.curves))
    # Until it is polished, what follows must not depend on how the index was written.
    return reported(fitted) if task.polished else fitted


def reported(fitted: Solution) -> Solution:
    """Return the one way of writing a fit that is reported, or raise if it has no finite loss."""
    if not np.isfinite(fitted.objective):
        raise ValueError(
            "The best fit puts a mean on the edge of the family's range, where standard "
            "errors do not hold. Use a link that enforces the range, such as Log or Logit."
        )
    problem, theta = identified(fitted.problem.pooling(False), fitted.theta)
    theta = with_positive_unit(theta, problem)
    aimless = without_direction(problem, theta)
    for (curve, block, lay), any_would_do in zip(problem.parts(theta), aimless, strict=True):
        if curve.constraints.is_inert(theta[block], lay):
            theta[block][lay.slopes] = 0
        if any_would_do:
            theta[block][lay.direction] = curve.axes.first_alone
    information = fitted.solver_information if np.array_equal(theta, fitted.theta) else None
    return replace(fitted, problem=problem, theta=theta, solver_information=information)


def tuned_to(problem: Problem, starts: Array, width: float) -> tuple[Problem, Array]:
    """Tune a smoothed loss to a fit that the search did not provide."""
    for _ in range(_TUNINGS if problem.loss.needs_tuning else 0):
        if problem.is_line(starts):
            starts = fit_line(problem, tol=ROUGH_TOL, start=starts[0])[0][None]
        else:
            starts = refined(problem, starts, [width], _TUNING_STEPS).thetas
        problem = problem.tuned(starts[0])
    return problem, starts


def tuned(task: Task, starts: Array) -> tuple[Problem, Array]:
    return tuned_to(task.problem, starts, default_width(task.problem, task.settings))


def allowing_start(task: Task) -> Task:
    """Let the default min_segment give way to a start that the user has placed inside it.

    An earlier fit that rested against it can be inside by rounding alone, and is moved out.
    """
    problem, min_segment = task.problem, task.problem.lead.min_segment
    assert task.start is not None
    lay = problem.layout(task.start).lead

    def too_short(theta: Array) -> Array:
        return problem.segment_sizes(theta) < min_segment.required(lay.n_knots)

    if not (
        task.settings.min_segment is None and lay.n_knots and (short := too_short(task.start)).any()
    ):
        return task
    moved = task.start.copy()
    moved[lay.knots] -= _ROUNDED * np.diff(short.astype(int))
    if not too_short(moved).any():
        return replace(task, start=moved)
    return replace(task, problem=problem.with_lead(min_segment=problem.lead.lowest_min_segment))


def from_start(task: Task) -> tuple[Problem, Array]:
    """Return the problem as suited to the user's start, and that start in a row."""
    task = allowing_start(task)
    assert task.start is not None
    return tuned(task, task.start[None])
