"""Fits that are linear in every parameter: the model with no knots, and starting slopes."""

import numpy as np

from .._problem.layout import LINEAR
from .._problem.problem import STIFFNESS, Expansion, Problem
from .._problem.restrictions import binding_rows, equality_rows, sharp_rows, tie_rows
from .._problem.smoothing import EXACT, Smoothing
from .._types import TINY, Array
from .programme import best_move, obeying, on_coefficients, restore, solve

RIDGE = 1e-12  # of the largest diagonal entry: a subsample may lack a rare dummy
_POLYNOMIAL_RIDGE = 1e-15  # powers beyond a low knot differ little from those of the index
GEOMETRY_PRIOR = 9  # a rough step moves knots and direction by about a third of an index sd
ROUGH_TOL = 0.01  # standard errors, for a straight line that only starts a search
_TOL = 1e-6
_TUNINGS, _NUISANCE_TURNS = 2, 30  # to a straight line
_ROUGHLY_SETTLED = 1.0  # chi-squared units that the last such turn may gain, for a start
_HALVINGS = 50  # of a Newton step, down to rounding
_ROUNDING = 1e-13
_UNSEEN = 1e-6  # chi-squared units: a rise that rounding explains, in a deviance of large counts
_REDUNDANT = 1e-6  # constraints that differ by less are one


def ridge(problem: Problem) -> float:
    """Return the share of the largest diagonal entry that keeps normal equations regular."""
    return _POLYNOMIAL_RIDGE if problem.is_polynomial else RIDGE


def regular(problem: Problem, information: Array) -> Array:
    top = np.einsum("...ii->...i", information).max(axis=-1)[..., None, None]
    return information + (ridge(problem) * top + TINY) * np.eye(information.shape[-1])


def _solve(problem: Problem, information: Array, score: Array) -> Array:
    return solve(regular(problem, information), score[..., None])[..., 0]


def gauges(problem: Problem, thetas: Array, smoothing: Smoothing) -> Array:
    """Return the moves that only rescale an index, as (fits, moves, parameters)."""
    # The direction of any other curve is tied to that of its leader.
    untied = [j for j, curve in enumerate(problem.curves) if curve.leads or curve.d == 1]
    rows, parts = (
        np.zeros((len(thetas), len(untied), thetas.shape[1])),
        problem.layout(thetas).parts,
    )
    for row, j in enumerate(untied):
        block, lay = parts[j]
        directions = thetas[:, block][:, lay.direction]
        rows[:, row, block][:, lay.direction] = smoothing.of(j).gauge(directions)
    return rows


def _forbidden(problem: Problem, theta: Array, smoothing: Smoothing) -> Array:
    gauge = gauges(problem, theta[None], smoothing)[0]
    if problem.design.has_groups:
        gauge = np.vstack([tie_rows(problem, theta), gauge])
    if problem.has_steps:
        gauge = np.vstack([sharp_rows(problem, theta), gauge])
    if not problem.is_constrained:
        return gauge
    return np.vstack([equality_rows(problem, theta), binding_rows(problem, theta), gauge])


def free_directions(problem: Problem, theta: Array, smoothing: Smoothing) -> Array:
    """Return an orthonormal basis, in columns, of the ways in which theta may move."""
    rows = _forbidden(problem, theta, smoothing)
    involved = rows.any(axis=0)  # the others, such as the linear terms, keep their own axes
    rows, p = rows[:, involved], np.count_nonzero(~involved)
    _, sizes, axes = np.linalg.svd(rows / np.linalg.norm(rows, axis=1, keepdims=True))
    rank = np.count_nonzero(sizes > _REDUNDANT)
    basis = np.zeros((len(theta), len(theta) - rank))
    basis[~involved, np.arange(p)], basis[involved, p:] = 1, axes[rank:].T
    return basis


def steadied(problem: Problem, theta: Array, information: Array, noise: float) -> Array:
    """Return one fit's information with the constraints and a weak prior, so that it inverts.

    Its inverse times `noise` is a rough, always finite covariance.
    """
    lay, rows = problem.layout(theta), _forbidden(problem, theta, EXACT)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    top = information.diagonal().max() + TINY
    prior = np.diag(GEOMETRY_PRIOR * noise * lay.is_geometry + ridge(problem) * top)
    return information + prior + STIFFNESS * top * rows.T @ rows


def fit_line(
    problem: Problem, maxiter: int = 100, tol: float = _TOL, start: Array | None = None
) -> tuple[Array, bool]:
    """Return the straight line, without any constraint, and whether Newton's method converged."""
    if problem.curve.form != LINEAR:
        after, higher = problem.design.p + 1, problem.curve.form.degree - 1
        start = None if start is None else np.delete(start, range(after, after + higher))
        theta, converged = fit_line(problem.straightened(), maxiter, tol, start)
        return np.insert(theta, after, np.zeros(higher)), converged
    problem, design = problem.pooling(False), problem.design
    # With alpha_0 held at 1 and b of any length, eta is linear in (gamma, b).
    theta = design.blank(np.zeros((1, problem.curve.d)), np.empty((1, 0)))[0]
    lay = design.layout(theta)
    theta[lay.slope] = 1
    if start is not None:
        theta[lay.linear] = start[lay.linear]
        theta[lay.direction] = start[lay.slope] * start[lay.direction]
    free = np.arange(lay.size) != lay.slope
    here = problem.expand(theta[None], EXACT)
    if not np.isfinite(here.value[0]) and (rough := problem.loss.start(problem.y)) is not None:
        columns = design.jacobian(theta, EXACT)[free].T
        theta[free] = np.linalg.lstsq(
            columns, rough - (0 if problem.offset is None else problem.offset), rcond=None
        )[0]
        here = problem.expand(theta[None], EXACT)
    if not np.isfinite(here.value[0]):
        raise ValueError(
            "No starting fit keeps the mean inside the family's range. Add an intercept, "
            "or use a link that enforces the range, such as Log or Logit."
        )
    in_one_step, converged = problem.loss.quadratic and not problem.is_iterative, False
    for _ in range(maxiter):
        step = np.zeros(lay.size)
        step[free] = _solve(problem, here.information[0][np.ix_(free, free)], here.score[0, free])
        converged = in_one_step or step @ here.score[0] <= tol**2 * problem.noise(here.value[0])
        if converged:
            theta += step
            break
        for _ in range(_HALVINGS):
            there = problem.expand((theta + step)[None], EXACT)
            if problem.gain(there.value[0], here.value[0]) < _UNSEEN:
                break
            step /= 2
        else:
            break
        theta, here = theta + step, there
    theta[lay.slope] = length = np.linalg.norm(theta[lay.direction])
    direction = theta[lay.direction] if length > _ROUNDING else problem.curve.unit
    theta[lay.direction] = direction / np.linalg.norm(direction)
    if problem.curve.unit @ theta[lay.direction] < 0:
        theta[lay.slope :] *= -1
    return theta, bool(converged)


def settled_line(problem: Problem, *, rough: bool = False) -> tuple[Problem, Array]:
    """Return the straight line, with the problem whose tuning or nuisance parameters suit it."""
    tol = ROUGH_TOL if rough else _TOL
    theta = fit_line(problem, tol=tol)[0]
    turns = _NUISANCE_TURNS if problem.is_profiled else _TUNINGS * problem.loss.needs_tuning
    for _ in range(turns):
        if problem.is_profiled:
            before = problem.misfit_at(eta := problem.design.fitted(theta))
            problem = problem.refitted(eta)
            if before - problem.misfit_at(eta) < (_ROUGHLY_SETTLED if rough else _UNSEEN):
                break
        problem = problem.tuned(theta)
        theta = fit_line(problem, tol=tol, start=theta)[0]
    return problem, theta


def fit_slopes(
    problem: Problem,
    thetas: Array,
    smoothing: Smoothing,
    *,
    precise: bool = False,
    expansion: Expansion | None = None,
) -> tuple[Array, Array, Array]:
    """Return the best allowed coefficients of a quadratic loss, that loss, and its Hessian.

    Unless `precise`, those of a monotone cubic are allowed, but only near the best. An `expansion`
    in the coefficients gives another quadratic loss than the problem's.
    """
    part = problem.layout(thetas).coefficients
    value, score, information = expansion or problem.expand(thetas, smoothing, geometry=False)
    step = _solve(problem, information, score)
    start, thetas = thetas[:, part], thetas.copy()
    if any(curve.constraints.holds_slopes for curve in problem.curves):
        metric = regular(problem, information)
        if precise:
            thetas[:, part] += best_move(problem, thetas, metric, step)
        else:
            thetas[:, part] += obeying(metric, step, on_coefficients(problem, thetas))
        value[~restore(problem, thetas, metric)] = np.inf
        step = thetas[:, part] - start
        fall = step * (score - 0.5 * (information @ step[..., None])[..., 0])
        return thetas, value - fall.sum(axis=1), information
    thetas[:, part] += step
    return thetas, value - 0.5 * (step * score).sum(axis=1), information
