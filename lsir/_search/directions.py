"""Promising index directions, found without placing any knot."""

from functools import cache, partial

import numpy as np

from .._problem.constraints import SHAPES, UNCONSTRAINED
from .._problem.effort import PLACES
from .._problem.layout import LINEAR
from .._problem.losses import robust_sd
from .._problem.min_segment import NO_MIN_SEGMENT
from .._problem.problem import Problem
from .._problem.products import blocks
from .._problem.smoothing import EXACT, Smoothing
from .._solvers.descent import descend
from .._solvers.linear import ROUGH_TOL, fit_line, fit_slopes
from .._types import TINY, Array
from .placement import Proposal, insertions
from .subsample import split

# A flexible fit has wide smoothing, and knots at these shares of the rows.
FLEXIBLE = Smoothing(0.25)
_SHARES = np.array([0.08, 0.28, 0.5, 0.72, 0.92])
_SPARE_ROWS = 20  # with fewer beyond the columns, it has two knots and not five
_ROWS_PER_COLUMN = 5  # with fewer, a stand-in has one knot
_TURNING_STEPS, _TURNING_TOL = 8, 0.5  # one more step for each variable; in standard errors
_CORRECTED, _CORRECTING_STEPS = 2, 2  # fits, and steps under a loss that is not least squares
_SAME_TURN = 0.15  # fits this close, in knots and direction, turn to the same place
_SAME_DIRECTION = 0.995  # the correlation above which two indexes are one
_POOL = 20  # random vectors drawn for each one of a spread
_POWERS = 4  # of the residuals, whose moments with x suggest directions
_RIDGE = 1e-8  # those powers are collinear when the residuals take few values
_LEAST_FIRST_WEIGHT = 1e-3  # of the first variable, where its sign is part of the model
_MOST_TURNED = 10  # directions in the first look


@cache
def spread(d: int, count: int) -> Array:
    """Return `count` fixed unit vectors, each far from the others and their opposites."""
    if d == 1:
        return np.ones((1, 1))
    if d == 2:
        angles = np.pi * (np.arange(count) + 0.5) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    # NumPy keeps the stream of RandomState fixed across versions.
    pool = np.random.RandomState(0).standard_normal((_POOL * count, d))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    chosen, nearest = [0], np.zeros(len(pool))
    for _ in range(count - 1):
        nearest = np.maximum(nearest, np.abs(pool @ pool[chosen[-1]]))
        chosen.append(int(nearest.argmin()))
    return pool[chosen]


def _from_moments(problem: Problem, resid: Array) -> Array:
    """Return directions along which the mean or spread of x varies with the residual.

    These are the principal Hessian directions and smooth forms of inverse regression. They
    find a bend in a few extreme rows, such as that of Chicago's deaths on its hottest days.
    """
    x, d = problem.curve.index, problem.curve.d
    bounded = np.tanh((resid - np.median(resid)) / (2 * robust_sd(resid) + TINY))
    features = np.cumprod(np.broadcast_to(bounded, (_POWERS, problem.n)), axis=0)
    features -= features.mean(axis=1, keepdims=True)
    root = np.linalg.cholesky(features @ features.T + _RIDGE * problem.n * np.eye(_POWERS))
    features = np.linalg.inv(root) @ features
    first, second = features @ x.T, np.zeros((_POWERS, d, d))
    for rows in blocks(problem.n, _POWERS * d):
        second += (features[:, None, rows] * x[:, rows]) @ x[:, rows].T
    means, spreads = first.T @ first, second @ second
    vectors = np.linalg.eigh(
        [means, spreads[0], spreads[1], spreads.sum(axis=0), means + spreads.sum(axis=0) / _POWERS]
    )[1]
    return np.vstack([vectors[:, :, -1], vectors[:, :, -2]])


def _distinct(directions: Array) -> list[int]:
    """Return the positions of the directions that are not near an earlier one."""
    near = np.abs(directions @ directions.T) > _SAME_DIRECTION
    kept: list[int] = []
    for i in range(len(directions)):
        if not near[i, kept].any():
            kept.append(i)
    return kept


def signed(problem: Problem, directions: Array) -> Array:
    """Scale directions to length one, with a sign that does not depend on their source."""
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    if (curve := problem.lead).oriented or curve.group is not None:
        axis = curve.unit / np.linalg.norm(curve.unit)
        directions = directions * np.where(directions @ axis < 0, -1, 1)[:, None]
        return directions + np.maximum(_LEAST_FIRST_WEIGHT - directions @ axis, 0)[:, None] * axis
    reference = 1 / np.arange(1, curve.d + 1) ** np.e
    return directions * np.where(directions @ reference < 0, -1, 1)[:, None]


def equally_spaced(problem: Problem, theta: Array, n_knots: int) -> Array:
    """Return a blank fit along theta's direction, with knots at equal shares of the rows."""
    direction = signed(problem, theta[None, -problem.lead.d :])
    shares = np.arange(1, n_knots + 1) / (n_knots + 1)
    knots = np.quantile(direction @ problem.lead.counted_variables, shares)
    return problem.design.blank(direction, knots[None])


def equally_spaced_start(
    problem: Problem, theta: Array, n_knots: int, smoothing: Smoothing = EXACT
) -> Array:
    """Return the same with its slopes, in a row. `theta` was fitted under `smoothing`."""
    local = problem.linearised(theta, smoothing)[0]
    return fit_slopes(local, equally_spaced(problem, theta, n_knots), EXACT)[0]


def smooth_direction(problem: Problem) -> Array:
    """Return that of the best smooth fit, which with many rows is to a subsample."""
    if problem.curve.d == 1:
        return np.ones(1)
    sample = split(problem, len(_SHARES))[1] or problem
    return flexible_fit(sample, fit_line(sample, tol=ROUGH_TOL)[0])[-problem.curve.d :]


def stand_in(problem: Problem, n_indices: int) -> Array:
    """Return columns that can imitate this index's curve before any knot has been placed."""
    index = smooth_direction(problem) @ problem.curve.index
    return np.vstack([problem.curve.variables(), hinges_along(problem, index, n_indices)])


def hinges_along(problem: Problem, index: Array, n_indices: int) -> Array:
    """Return hinges at quantiles of an index: only one, if the rows are few for so many indices."""
    many = problem.size > _ROWS_PER_COLUMN * (problem.design.p + n_indices * len(_SHARES))
    return np.maximum(index - np.quantile(index, _SHARES if many else [0.5])[:, None], 0)


def seeds(problem: Problem, guide: Array, smoothing: Smoothing, most: int) -> list[Proposal]:
    """Propose fits with 1, ..., `most` knots along the direction of a fit under `smoothing`."""
    local, shift = problem.linearised(guide, smoothing)
    base = problem.design.blank(signed(problem, guide[None, -problem.lead.d :]), np.empty((1, 0)))
    if problem.sketch is not None or problem.design.has_groups:  # then no scan fits the line
        base = fit_slopes(local, base, EXACT)[0]
    found = insertions(local, base[0], depth=most, keep=PLACES, refit=True)
    return [p._replace(predicted=p.predicted + shift) for p in found]


def flexible_fit(problem: Problem, line: Array, turned: int | None = None) -> Array:
    """Return a smooth fit with fixed knots, along the best direction that it finds.

    The straight line's fails where the link has no trend, so those from moments and the axes are
    candidates too. So many of the best are `turned` to their nearest optimum.
    """
    if problem.curve.form != LINEAR:
        return _in_own_form(problem, line, turned)
    design = problem.design
    lay = design.layout(line)
    local = problem.linearised(line, FLEXIBLE)[0]
    free = local.changed(constraints=UNCONSTRAINED)
    directions = line[None, lay.direction]
    if problem.curve.d > 1:
        resid = local.swept(local.y[None] - design.fitted(line, FLEXIBLE))[0]
        directions = np.vstack([directions, _from_moments(problem, resid), np.eye(problem.curve.d)])
    directions = signed(problem, directions)
    directions = directions[_distinct(directions)]
    shares = _SHARES if problem.size > design.p + problem.curve.d + _SPARE_ROWS else _SHARES[1::2]
    ranks = (shares * problem.n).astype(int)
    knots = np.array([np.sort(np.dot(b, problem.curve.index))[ranks] for b in directions])
    thetas, values, _ = fit_slopes(free, design.blank(directions, knots), FLEXIBLE)
    turned = turned or min(2 + problem.curve.d, _MOST_TURNED)
    thetas = thetas[np.argsort(values, kind="stable")[:turned]]
    if problem.curve.d == 1 and problem.loss.quadratic:
        return thetas[0]

    lay = design.layout(thetas)
    frozen = np.zeros(lay.size, bool)
    frozen[lay.knots] = True
    loose = free.changed(min_segment=NO_MIN_SEGMENT)
    turning = partial(descend, smoothing=FLEXIBLE, tol=_TURNING_TOL, frozen=frozen)
    ends = turning(loose, thetas, maxiter=_TURNING_STEPS + problem.curve.d, radius=_SAME_TURN)
    ends = ends.take(np.isfinite(ends.values))
    if not problem.loss.quadratic:  # so far the fits solve only the approximation at the line
        loose = problem.changed(min_segment=NO_MIN_SEGMENT, constraints=UNCONSTRAINED)
        leaders = ends.thetas[np.argsort(ends.values, kind="stable")[:_CORRECTED]]
        ends = turning(loose, leaders, maxiter=_CORRECTING_STEPS)
    return ends.best().theta


def _in_own_form(problem: Problem, line: Array, turned: int | None) -> Array:
    """Find directions with straight segments, and fit the curve's own form along them."""
    straight, design = problem.straightened(), problem.design
    line = np.delete(line, range(design.p + 1, design.p + problem.curve.form.degree))
    found = flexible_fit(straight, line, turned)[None]
    lay, eta = straight.layout(found), straight.design.fitted(found[0], FLEXIBLE)
    local = problem.linearised_at(eta)[0].changed(constraints=UNCONSTRAINED)
    directions, knots = found[:, lay.direction], found[:, lay.knots][:, 1::2]
    if problem.has_steps:  # which are known by the sign of the first variable
        directions = signed(problem, directions)
        knots = np.quantile(directions @ problem.curve.index, _SHARES[1:-1], axis=1).T
    thetas, values, _ = fit_slopes(local, design.blank(directions, knots), FLEXIBLE)
    return thetas[values.argmin()]


def turned_round(problem: Problem, line: Array) -> Array | None:
    """Return a line along which a monotone curve can slope, if `line` slopes the wrong way.

    The first variable's weight must stay positive, so that variable all but drops out.
    Without this start, such a fit ends flat, and worse by hundreds of chi-squared units.
    """
    lay = problem.layout(line)
    signs = dict(map(SHAPES.__getitem__, problem.lead.constraints.shape))
    if problem.lead.d == 1 or problem.design.has_groups or signs.get(1, 0) * line[lay.slope] >= 0:
        return None
    axis, turned = problem.curve.unit / np.linalg.norm(problem.curve.unit), line.copy()
    b = axis * (axis @ line[lay.direction] + _LEAST_FIRST_WEIGHT) - line[lay.direction]
    turned[lay.slope] = -line[lay.slope] * np.linalg.norm(b)
    turned[lay.direction] = b / np.linalg.norm(b)
    return turned
