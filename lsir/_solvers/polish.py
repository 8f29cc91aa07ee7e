"""From a good fit to a stationary point, under the user's kernel and bandwidth."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._problem.layout import without_knots
from .._problem.own_rows import OwnRows, with_block, with_effects
from .._problem.penalties import Penalty
from .._problem.problem import Problem
from .._problem.restrictions import with_positive_unit
from .._problem.smoothing import EXACT, Smoothing
from .._types import Array
from .continuation import MOST_SHRINKINGS, narrower, shifts
from .descent import ROUNDING, descend
from .linear import fit_line
from .objective import LocalObjective, Objective
from .relocation import free_steps, relocated
from .solution import Solution
from .step_smoothing import for_steps, halved, has_strayed
from .trials import Trials

# A few steps rank nearby minima: how many, to within how many standard errors, and how
# many chi-squared units behind a fit may fall.
_RANKING_STEPS, _RANKING_TOL, _RANKING_MARGIN = 4, 0.03, 0.1
_HOP_SIZES = 0.5, 1.5  # standard errors
_MOST_HOPS = 3
_LEAST_HOP_GAIN = 0.1  # chi-squared units
_NEAR = 5  # how far a knot may move in polishing, in units of 1 / sqrt(n)
_LOCAL_ROUNDS = 6
_STEPS_TOGETHER, _STEPS_IN_A_TURN = 20, 30  # of several curves, and then of each alone
# With more curves, a joint step costs as much as moving each alone, and the tolerance is for each.
_MANY_CURVES = 100
_NARROWINGS = 1e-1, 1e-3, 1e-6  # shares of the bandwidth, on the way to the exact hinge
_SHARPENING_TOL = 0.05  # standard errors, for a fit that may only show what the loss could gain
_CHECK_LOSS_SLACK = 5e-4  # a quantile fit may be this share above the least check loss
_CHECK_LOSS_PROGRESS = 2e-4  # sharpening stops once it gains a smaller share than this


@dataclass(frozen=True)
class Precision:
    """The most Newton steps, and the step in standard errors that counts as converged."""

    maxiter: int = 200
    tol: float = 1e-6


def polish(
    problem: Problem,
    starts: Array,
    smoothing: Smoothing,
    precision: Precision,
    penalty: Penalty | None = None,
    *,
    local: bool = False,
) -> Solution:
    """Polish the best of `starts`.

    Unless `local`, a fit with one index of one variable is compared with the minima next to it.
    """
    lay = problem.layout(starts)
    bends = lay.n_knots > 0
    # The curves of one variable, whose knots can move.
    simple = [
        j
        for j, (curve, _, inner) in enumerate(problem.parts(starts))
        if curve.d == 1
        and inner.n_knots > len(curve.stepping(inner.n_knots))
        and not curve.constraints.fixes_all
    ]
    local = local or len(lay.parts) > 1
    hop = bool(simple) and not local and penalty is None
    if problem.has_steps:
        solution = _with_steps(problem, starts[0], smoothing, precision)
    else:
        start = _best_start(problem, starts, smoothing, penalty, hop) if bends else starts[0]
        solution = _newton(problem, start, smoothing, precision, penalty)
    if problem.loss.is_smoothed:
        return _sharpened(problem, solution, precision, penalty)
    simple = [
        j for j in simple if smoothing.of(j).default_width and not lay.parts[j][1].form.smooth
    ]
    affordable = problem.effort.fine if len(lay.parts) > 1 else not problem.effort.sparing
    if simple and affordable and penalty is None and solution.converged:
        return _unsmoothed(
            problem,
            solution,
            simple,
            starts[:0] if local or problem.has_steps else starts,
            precision,
        )
    return solution


def _with_steps(
    problem: Problem, start: Array, smoothing: Smoothing, precision: Precision
) -> Solution:
    """Put exact steps in their best places, and smooth the others as far as they remain steps."""
    if free_steps(problem, start):
        start = relocated(_ranked(problem.pooling(False), start[None], EXACT, None)).theta
    smoothing = for_steps(problem, start, smoothing)
    for _ in range(MOST_SHRINKINGS):
        solution = _newton(problem, start, smoothing, precision, None)
        if not has_strayed(problem, start, solution.theta, smoothing):
            break
        smoothing = halved(smoothing)
    return solution


def _ranked(
    problem: Problem, starts: Array, smoothing: Smoothing, penalty: Penalty | None
) -> Trials:
    return descend(
        problem,
        starts,
        smoothing,
        maxiter=_RANKING_STEPS,
        tol=_RANKING_TOL,
        give_up=_RANKING_MARGIN,
        penalty=penalty,
    ).best()


def _best_start(
    problem: Problem, starts: Array, smoothing: Smoothing, penalty: Penalty | None, hop: bool
) -> Array:
    """Pick a start. With `hop`, try the shallow minima that rows near a knot create too."""
    if not hop or not problem.effort.fine:
        return starts[0] if len(starts) == 1 else _ranked(problem, starts, smoothing, penalty).theta
    fits = descend(problem, starts, smoothing, maxiter=0, tol=0).best()
    for _ in range(_MOST_HOPS if np.isfinite(fits.value) else 0):
        before, around = fits, shifts(fits, _HOP_SIZES)
        fits = _ranked(problem, np.vstack([starts, around]), smoothing, None)
        starts = fits.thetas
        if problem.gain(before.value, fits.value) < _LEAST_HOP_GAIN:
            break
    return fits.theta


def _newton(
    problem: Problem,
    theta: Array,
    smoothing: Smoothing,
    precision: Precision,
    penalty: Penalty | None,
) -> Solution:
    """Converge, dropping knots that the penalty zeroes and narrowing a bandwidth that shows."""
    lay, maxiter, tol = problem.layout(theta), precision.maxiter, precision.tol
    if problem.is_line(theta):
        theta, converged = fit_line(problem, maxiter, tol, theta)
        return Solution(
            problem, theta, smoothing, penalty, float(problem.values(theta[None])[0]), converged, 1
        )
    problem, iterations = problem.pooling(False), 0
    for _ in range(MOST_SHRINKINGS):
        fits = _converge(Objective(problem, lay, smoothing, penalty), theta, precision)
        theta, iterations = fits.theta, iterations + fits.iterations
        if penalty is not None and (removed := np.flatnonzero(theta[lay.changes] == 0)).size:
            rest = without_knots(theta, lay, removed)
            return _newton(problem, rest, smoothing, precision, penalty)
        if np.isinf(fits.value):
            break
        cap = narrower(problem, theta, fits.value, fits.information[0], smoothing.default_width)
        if cap is None:
            break
        smoothing = smoothing.capped(cap)
    converged = bool(fits.converged[0])
    return Solution(
        problem, theta, smoothing, penalty, fits.value, converged, iterations, fits.information[0]
    )


def _converge(objective: Objective, theta: Array, precision: Precision) -> Trials:
    """Take Newton steps. With many rows, most are taken on those near the knots alone."""
    problem, smoothing = objective.problem, objective.smoothing
    newton = partial(
        descend,
        problem,
        smoothing=smoothing,
        tol=precision.tol,
        newton=True,
        penalty=objective.penalty,
    )
    spent, best = 0, np.inf
    smooth = not problem.loss.needs_tuning and objective.penalty is None
    smooth &= not problem.design.has_groups
    if smooth and problem.effort.sparing and not (problem.is_polynomial or problem.has_steps):
        near, centre = problem.near_knots(theta, smoothing, _NEAR * problem.n**-0.5), theta
        far_curvature = problem.curvature(theta, EXACT) - near.curvature(theta, EXACT)
        for _ in range(_LOCAL_ROUNDS):
            local = LocalObjective(objective, near, centre, far_curvature)
            if (value := local.expand(centre[None])[0][0]) > best * (1 + ROUNDING):
                break
            theta, best = centre, value
            fits = newton(theta[None], maxiter=precision.maxiter - spent, objective=local)
            if not fits.iterations:  # at its centre the local objective is exact
                return replace(fits, information=fits.information + far_curvature, iterations=spent)
            centre, spent = fits.theta, spent + fits.iterations
    if len(objective.lay.parts) > _MANY_CURVES:
        newton = partial(newton, tol=precision.tol * len(objective.lay.parts))
        if not problem.lead.shares_knots:
            theta = _in_turn(objective, theta, precision)
    while len(objective.lay.parts) > 1 and spent + _STEPS_TOGETHER < precision.maxiter:
        fits = newton(theta[None], maxiter=_STEPS_TOGETHER)
        if fits.converged[0] or np.isinf(fits.value):
            return replace(fits, iterations=spent + fits.iterations)
        theta, spent = _in_turn(objective, fits.theta, precision), spent + fits.iterations
    fits = newton(theta[None], maxiter=precision.maxiter - spent)
    return replace(fits, iterations=spent + fits.iterations)


def _in_turn(objective: Objective, theta: Array, precision: Precision) -> Array:
    """Move the knots and direction of one curve at a time.

    Steps share their damping, so a curve that min_segment stops slows all others to a crawl.
    """
    problem, lay = objective.problem, objective.lay
    for index in problem.design.indices:
        lead = problem.curves[index[0]]
        if lead.group is not None and not lead.shares_knots:
            theta = group_by_group(problem, theta, index, objective.smoothing, precision.tol)
        elif lay.counts[index[0]]:
            theta = _beside_the_others(problem, theta, index, objective.smoothing, precision.tol)
    return theta


def _beside_the_others(
    problem: Problem, theta: Array, index: range, smoothing: Smoothing, tol: float
) -> Array:
    """Move one index's curves and the linear terms, with the other curves held."""
    lay, part = problem.layout(theta), slice(index.start, index.stop)
    alone = problem.with_curves(problem.curves[part], lay.counts[part])
    places, width = (
        np.r_[lay.linear, lay.block_of(index)],
        Smoothing.joined(list(map(smoothing.of, index))),
    )
    rest = problem.predictor(theta, smoothing) - alone.design.fitted(theta[places], width)
    alone, theta = replace(alone, offset=rest), theta.copy()
    found = descend(
        alone, theta[None, places], width, maxiter=_STEPS_IN_A_TURN, tol=tol, newton=True
    )
    theta[places] = found.theta
    return theta


def own_smoothing(smoothing: Smoothing, alone: OwnRows) -> Smoothing:
    """Return the smoothing of a group's curve, for the problem on its own rows."""
    if smoothing.unit is not None:
        return replace(smoothing, unit=alone.problem.curve.unit)
    return replace(smoothing, width=smoothing.width / alone.sd)


def group_by_group(
    problem: Problem, theta: Array, index: range, smoothing: Smoothing, tol: float
) -> Array:
    """Move each group's knots on its own rows. Steps that are smoothed stay as they are."""
    if problem.curves[index[0]].form.has_steps and problem.curves[index[0]].d > 1:
        return theta
    theta = with_positive_unit(theta, problem)
    eta, counts = with_effects(problem, theta), problem.layout(theta).counts
    for j in (j for j in index if counts[j]):
        alone = OwnRows.of(problem, theta, j, eta)
        width = own_smoothing(smoothing.of(j), alone)
        found = descend(
            alone.problem, alone.theta[None], width, maxiter=_STEPS_IN_A_TURN, tol=tol, newton=True
        )
        if np.isfinite(found.value):
            theta = with_block(problem, theta, j, *alone.block(alone.problem, found.theta))
    return theta


def _unsmoothed(
    problem: Problem, solution: Solution, simple: list[int], rivals: Array, precision: Precision
) -> Solution:
    """Follow the bandwidth down to nothing on the `simple` curves, where that is cheap.

    This gives ordinary segmented regression exactly. The bandwidth stays for inference.
    `rivals` are other fits that smoothing may have ranked too low.
    """
    theta, reached = solution.theta, solution.smoothing
    for share in _NARROWINGS:
        each = [solution.smoothing.of(j) for j in range(len(problem.curves))]
        for j in simple:
            each[j] = replace(each[j], width=each[j].width * share)
        narrow = Smoothing.joined(each)
        if share == _NARROWINGS[0]:
            start = _best_start(problem, np.vstack([theta, rivals]), narrow, None, len(rivals) > 0)
        else:
            start = _closing_in(problem, theta, simple, reached, narrow)
        found = _newton(problem, start, narrow, precision, None)
        # Many knots against min_segment can stop a descent short of where it began.
        before, after = problem.values(np.array([theta, found.theta]))
        if found.converged and after <= before * (1 + ROUNDING):
            theta, reached = found.theta, narrow
    if len(rivals) and np.diff(problem.values(np.array([rivals[0], theta])))[0] > 0:
        theta = _newton(problem, rivals[0], narrow, precision, None).theta
    return replace(solution, theta=theta, solver_information=None)


def _closing_in(
    problem: Problem, theta: Array, simple: list[int], wide: Smoothing, narrow: Smoothing
) -> Array:
    """Keep a knot that is within a bandwidth of a row, and so held by it, within the next."""
    start, parts = theta.copy(), list(problem.parts(theta))
    for j in simple:
        (curve, block, lay), width = parts[j], wide.of(j).width
        part = start[block]
        values = curve.counted_variables[0] if curve.shares_knots else curve.index[0]
        gaps = part[lay.knots, None] - part[lay.direction] * values
        gaps = gaps[np.arange(lay.n_knots), np.abs(gaps).argmin(axis=1)]
        part[lay.knots] -= gaps * (np.abs(gaps) < width) * (1 - narrow.of(j).width / width)
    return start


def _sharpened(
    problem: Problem, solution: Solution, precision: Precision, penalty: Penalty | None
) -> Solution:
    """Return the smoothest fit whose unsmoothed loss is close to the least.

    Smoothing a check loss makes the estimate steadier, so no more is taken away than need be.
    """
    problems, fits = [problem], [solution]
    losses = [problem.total(problem.predictor(solution.theta))]
    rough = replace(precision, tol=_SHARPENING_TOL)
    while losses[-1] > problem.n * problem.resolution and (
        len(fits) < 2 or losses[-1] < losses[-2] * (1 - _CHECK_LOSS_PROGRESS)
    ):
        problems.append(replace(problem, loss=problems[-1].loss.sharpened()))
        fits.append(_newton(problems[-1], fits[-1].theta, fits[-1].smoothing, rough, penalty))
        losses.append(problem.total(problem.predictor(fits[-1].theta)))
    first = int(np.argmax(np.array(losses) <= min(losses) * (1 + _CHECK_LOSS_SLACK)))
    if not first:
        return solution
    found = _newton(problems[first], fits[first].theta, fits[first].smoothing, precision, penalty)
    return replace(found, problem=solution.problem)
