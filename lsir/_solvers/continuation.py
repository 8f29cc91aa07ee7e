"""From rough starts to local minima, by shrinking the bandwidth in steps."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from .._problem.problem import Problem
from .._problem.smoothing import EXACT, Smoothing
from .._types import TINY, Array
from .descent import descend
from .linear import fit_slopes, steadied
from .objective import keep_min_segment
from .programme import solve
from .relocation import free_steps, relocated
from .trials import Trials, distinct

# A fit is dropped this many chi-squared units behind the best. The margin halves with each
# bandwidth, since less smoothing is left to hide a better fit.
DROP_CHI2, _LEAST_DROP_CHI2 = 8.0, 2.0
_SAME_PLACE = 1 / 3  # fits within this share of a bandwidth end at the same minimum
MOST_SHRINKINGS = 15  # of a bandwidth towards the noise; enough to reach rounding
# Bandwidth times slope change is kept to this share of the residual sd, give or take a tenth.
_SHARE_OF_NOISE, _WORTH_NARROWING = 0.5, 0.9


def narrower(
    problem: Problem, theta: Array, value: float, information: Array, width: float
) -> float | None:
    """Return a smaller bandwidth, if at this one smoothing the sharpest knot rivals the noise."""
    sharpest = 0.0
    for curve, block, lay in problem.parts(theta):
        if len(curve.stepping(lay.n_knots)) == lay.n_knots:
            continue
        curvature, part = information[block.start, block.start] / problem.n, theta[block]
        if curve.group is not None:
            squares = np.square(np.dot(part[lay.direction], curve.index)).sum()
            curvature *= problem.n / squares
        if curve.origin is not None:
            curvature /= 1 + (curve.origin @ part[lay.direction]) ** 2
        sharpest = max(sharpest, np.abs(part[lay.kinks]).max(initial=0) * abs(curvature) ** 0.5)
    cap = _SHARE_OF_NOISE * np.sqrt(problem.noise(value)) / (sharpest + TINY)
    return float(cap) if cap < _WORTH_NARROWING * width else None


def refine(
    problem: Problem,
    starts: Array,
    widths: Sequence[float],
    *,
    steps: int,
    keep: int,
    relocate: bool = True,
) -> Trials:
    """Take `steps` at each bandwidth in turn, and return the `keep` best by their exact loss.

    With little noise the bandwidth shrinks on, until it no longer shows in the residuals.
    With `relocate`, exact steps, which no descent moves, then go to their best places.
    """
    pending, margin = list(widths), DROP_CHI2
    for _ in range(len(widths) + MOST_SHRINKINGS):
        width = pending.pop(0)
        radius = _SAME_PLACE * width
        fits = descend(
            problem,
            starts,
            Smoothing(width),
            maxiter=steps,
            tol=problem.effort.tol,
            give_up=margin,
            radius=radius,
        )
        fits = distinct(fits, radius, margin, keep)
        margin = max(margin / 2, _LEAST_DROP_CHI2)
        if np.isinf(fits.value):
            return fits
        starts = fits.thetas
        if not pending:
            if (
                cap := narrower(problem, fits.theta, fits.value, fits.information[0], width)
            ) is None:
                break
            pending.append(cap)
    values = problem.values(fits.thetas)
    fits = replace(fits, values=values).take(np.argsort(values, kind="stable"))
    if not (relocate and problem.has_steps and free_steps(problem, fits.theta)):
        return fits
    which = range(len(values) if problem.effort.fine and not problem.effort.few_refits else 1)
    each = (relocated(fits.take(slice(i, i + 1))) for i in which)
    return distinct(reduce(Trials.joined, each), 0, margin, keep)


def refit_coefficients(problem: Problem, start: Array) -> Trials:
    """Take one step in the coefficients alone: the least that ranks a start on many rows."""
    thetas = start[None].copy()
    allowed = keep_min_segment(problem, thetas, thetas)[0]
    if problem.is_constrained or not problem.loss.quadratic or not allowed[0]:
        return refine(problem, thetas, [0.0], steps=1, keep=1, relocate=False)
    thetas, values, information = fit_slopes(problem, thetas, EXACT)
    whole, known = np.zeros((len(start), len(start))), ~problem.layout(start).is_geometry
    whole[np.ix_(known, known)] = information[0]  # nothing is learnt of the knots and direction
    return Trials(problem, thetas, values, whole[None], np.zeros(1, bool))


def rough_covariance(fits: Trials) -> Array:
    """Return a covariance of the best fit that is always finite, for steering the search."""
    noise = fits.problem.noise(fits.value)
    information = steadied(fits.problem, fits.theta, fits.information[0], noise)
    return noise * solve(information, np.eye(len(fits.theta)))


def shifts(fits: Trials, sizes: Sequence[float]) -> Array:
    """Return the best fit with each knot moved by `sizes` standard errors, each way."""
    lay, cov = fits.problem.layout(fits.theta), rough_covariance(fits)
    moves = cov[lay.knots] / np.sqrt(np.abs(cov.diagonal()[lay.knots, None]) + TINY)
    steps = np.concatenate([sizes, np.negative(sizes)])[:, None, None] * moves
    starts = fits.theta + steps.reshape(-1, len(fits.theta))
    for block, inner in lay.parts:
        starts = starts[(np.diff(starts[:, block][:, inner.knots], axis=1) > 0).all(axis=1)]
    return starts
