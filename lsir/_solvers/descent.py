"""Damped Gauss-Newton and Newton steps in all parameters at once, for a batch of fits."""

import numpy as np

from .._problem.layout import Layout
from .._problem.penalties import Penalty
from .._problem.problem import Problem
from .._problem.restrictions import sharp_knots
from .._problem.smoothing import Smoothing
from .._progress import tick
from .._types import Array
from .linear import regular
from .objective import Objective, keep_min_segment, unit_directions
from .programme import MET, on_coefficients, restore, shortfalls
from .steps import Steps
from .trials import Trials

# A start this many times worse than no fit at all is shrunk, by this factor, at most this often.
_WILD, _SHRINK, _SHRINKS = 3, 0.6, 14
_GENTLE_SHRINKS = 6  # after these, the factor itself shrinks
_SMALLEST_STEP = 1e-13  # rounding, on the standardised scale
ROUNDING = 1e-14  # the relative rise in a loss that rounding can explain
# Against min_segment, or with a row on the edge of a smoothed jump, the minimum is at a corner,
# where steps do not shrink to zero. There a fit has converged once this many steps together
# gain less than this, in chi-squared units.
_CORNER_STEPS, _CORNER_GAIN = 10, 2e-3
_OUTLOOK = 4  # a fit is taken to have this many times its next step's gain still to come


def _into_range(objective: Objective, thetas: Array) -> tuple[Array, Array, Array]:
    """Expand the objective, after shrinking starts that are far worse than a constant.

    Newton's method cannot start outside a family's range, and crawls down an exponential.
    """
    parts = objective.expand(thetas)
    if objective.problem.loss.quadratic:
        return parts
    for done in range(_SHRINKS):
        if not (outside := parts[0] >= _WILD * objective.problem.blank_value).any():
            break
        factor = _SHRINK ** max(done - _GENTLE_SHRINKS, 1)
        thetas[outside] *= np.where(objective.lay.is_geometry, 1, factor)
        parts = objective.expand(thetas)
    return parts


def _stop_at_zero(theta: Array, trial: Array, lay: Layout) -> Array:
    """Cut each step short where a slope change would first change sign."""
    before, after = theta[:, lay.changes], trial[:, lay.changes]
    crossed = before * after < 0
    reach = np.divide(before, before - after, out=np.ones(before.shape), where=crossed)
    nearest = reach.min(axis=1, keepdims=True)
    trial = unit_directions(theta + nearest * (trial - theta), lay)
    trial[:, lay.changes][crossed & (reach == nearest)] = 0
    return trial


def _following(
    trial: Array, live: Array, thetas: Array, values: Array, lay: Layout, radius: float
) -> Array:
    """Flag the live fits that are about to join a better one."""
    heading = thetas[:, lay.geometry].copy()
    heading[live] = trial[:, lay.geometry]
    near = np.abs(heading[live, None] - heading).max(axis=2) < radius
    rank = values.argsort(kind="stable").argsort()
    return (near & (rank < rank[live, None])).any(axis=1)


def _held_by_steps(problem: Problem, theta: Array) -> Array:
    """Flag the exact steps and their index's weight, whose least change could flip a row."""
    flags = sharp_knots(problem, theta)
    for curve, block, lay in problem.parts(theta):
        flags[block][lay.direction] = curve.is_sharp
    return flags


def descend(
    problem: Problem,
    starts: Array,
    smoothing: Smoothing,
    *,
    maxiter: int,
    tol: float,
    newton: bool = False,
    penalty: Penalty | None = None,
    frozen: Array | None = None,
    held: Array | None = None,
    give_up: float = np.inf,
    radius: float = 0.0,
    objective: Objective | None = None,
) -> Trials:
    """Improve each start until its step is below `tol` standard errors.

    `newton` uses the full Hessian, which settles a knot that sits within a
    bandwidth of an observation. `frozen` flags parameters that stay as they are.
    `held` has one more constraint row for each fit. A fit stops early when it looks
    set to end more than `give_up` chi-squared units above the best, when its next step
    ends within `radius` of a better fit's, and under a penalty, when a slope change
    reaches zero. A start that min_segment does not allow ends with an infinite value.
    `objective` stands in for the problem's own.
    """
    lay, thetas = problem.layout(starts), starts.copy()
    objective = objective or Objective(problem, lay, smoothing, penalty)
    if problem.has_steps and (sharp := _held_by_steps(problem, starts[0])).any():
        frozen = sharp if frozen is None else frozen | sharp
    steps = Steps(objective, starts, newton, frozen, held)
    steps.constrain(thetas, slice(None))
    allowed = keep_min_segment(problem, unit_directions(thetas, lay), thetas)[0]
    if steps.varies and shortfalls(on_coefficients(problem, thetas)).max() > MET:
        metric = regular(problem, problem.expand(thetas, smoothing, geometry=False).information)
        allowed &= restore(problem, thetas, metric)
    values, scores, information = _into_range(objective, thetas)
    values[~allowed] = np.inf
    converged, live = np.zeros(len(starts), bool), np.flatnonzero(np.isfinite(values))
    iteration, earlier, limited = 0, values.copy(), False

    while live.size and (newton or iteration < maxiter):
        tick()
        least = values.min()
        theta, score, noise = thetas[live], scores[live], problem.noise(least)
        trial, step, allowed, stopped = steps.propose(live, theta, score, information[live], noise)
        gain = steps.gains(step, score, information[live])
        done = gain <= tol**2 * noise
        if newton:
            done |= np.abs(step).max(axis=1) < _SMALLEST_STEP
            limited |= stopped or problem.has_steps
            if (iteration + 1) % _CORNER_STEPS == 0:
                done |= limited & (2 * (earlier[live] - values[live]) < _CORNER_GAIN * noise)
                earlier, limited = values.copy(), False
        converged[live] = done
        if give_up < np.inf:
            done |= values[live] - _OUTLOOK * gain > least + 0.5 * give_up * noise
        if radius and len(starts) > 1:
            repeats = _following(trial, live, thetas, values, lay, radius)
            values[live[repeats]], done = np.inf, done | repeats
        if iteration == maxiter or done.all():
            break
        if done.any():
            going = ~done
            live, theta, trial = live[going], theta[going], trial[going]
            step, gain, allowed = step[going], gain[going], allowed[going]
        iteration += 1

        if penalty is not None and (trial[:, lay.changes] * theta[:, lay.changes] < 0).any():
            trial = _stop_at_zero(theta, trial, lay)
            allowed = keep_min_segment(problem, trial, theta)[0]
        trial, allowed = steps.completed(trial, allowed)
        value, score, hessian = objective.expand(trial)
        better = allowed & (value <= values[live] * (1 + ROUNDING))
        progress = steps.progressed(better, values[live] - value, gain)
        won = live[better]
        thetas[won], values[won] = trial[better], value[better]
        scores[won], information[won] = score[better], hessian[better]
        if (stuck := steps.adapt(live, progress, step, gain, noise)).any():
            converged[live[stuck]] = True
            live = live[~stuck]
        if penalty is not None:
            live = live[thetas[live][:, lay.changes].all(axis=1)]
    return Trials(problem, thetas, values, information, converged, iteration)
