"""Fits that are linear in every parameter: the model with no knots, and starting slopes."""

import numpy as np

from .._problem.additive import AnyLayout
from .._problem.problem import STIFFNESS, AnyProblem, Problem
from .._problem.smoothing import EXACT, Smoothing
from .._types import TINY, Array

RIDGE = 1e-12  # of the largest diagonal entry: a subsample may lack a rare dummy
GEOMETRY_PRIOR = 9  # a rough step moves knots and direction by about a third of an index sd
ROUGH_TOL = 0.01  # standard errors, for a straight line that only starts a search
_HALVINGS = 50  # of a Newton step, down to rounding
_ROUNDING = 1e-13


def solve(matrix: Array, right: Array) -> Array:
    """Solve stacked normal equations, even where rounding has left one singular."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix, hermitian=True) @ right


def _solve(information: Array, score: Array) -> Array:
    ridge = _ROUNDING * np.trace(information, axis1=-2, axis2=-1)[..., None, None] + TINY
    return solve(information + ridge * np.eye(score.shape[-1]), score[..., None])[..., 0]


def gauges(thetas: Array, lay: AnyLayout, smoothing: Smoothing) -> Array:
    """Return the moves that only rescale an index, as (fits, curves, parameters)."""
    rows = np.zeros((len(thetas), len(lay.parts), lay.size))
    for j, (block, own) in enumerate(lay.parts):
        directions = thetas[:, block][:, own.direction]
        rows[:, j, block][:, own.direction] = smoothing.of(j).gauge(directions)
    return rows


def _forbidden(problem: AnyProblem, theta: Array, smoothing: Smoothing) -> Array:
    gauge = gauges(theta[None], problem.design.layout(theta), smoothing)[0]
    return np.vstack([problem.constraint_rows(theta), gauge])


def free_directions(problem: AnyProblem, theta: Array, smoothing: Smoothing) -> Array:
    """Return an orthonormal basis, in columns, of the ways in which theta may move."""
    p = problem.design.p
    # Constraints do not involve the linear terms, so those keep their own axes.
    rows = _forbidden(problem, theta, smoothing)[:, p:]
    basis = np.zeros((len(theta), len(theta) - len(rows)))
    basis[:p, :p] = np.eye(p)
    basis[p:, p:] = np.linalg.qr(rows.T, mode="complete")[0][:, len(rows) :]
    return basis


def steadied(problem: AnyProblem, theta: Array, information: Array, noise: float) -> Array:
    """Return one fit's information with the constraints and a weak prior, so that it inverts.

    Its inverse times `noise` is a rough, always finite covariance.
    """
    lay, rows = problem.design.layout(theta), _forbidden(problem, theta, EXACT)
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    top = information.diagonal().max() + TINY
    prior = np.diag(GEOMETRY_PRIOR * noise * lay.is_geometry + RIDGE * top)
    return information + prior + STIFFNESS * top * rows.T @ rows


def local_covariance(problem: AnyProblem, theta: Array, information: Array, noise: float) -> Array:
    """Return a rough covariance of one fit, for steering the search."""
    return noise * solve(steadied(problem, theta, information, noise), np.eye(len(theta)))


def fit_line(
    problem: Problem, maxiter: int = 100, tol: float = 1e-6, start: Array | None = None
) -> tuple[Array, bool]:
    """Return the fit with no knots, and whether Newton's method converged."""
    problem, design = problem.pooling(False), problem.design
    # With alpha_0 held at 1 and b of any length, eta is linear in (gamma, b).
    theta = design.blank(np.zeros((1, design.d)), np.empty((1, 0)))[0]
    lay = design.layout(theta)
    theta[lay.slope] = 1
    if start is not None:
        theta[lay.linear] = start[lay.linear]
        theta[lay.direction] = start[lay.slope] * start[lay.direction]
    free = np.arange(lay.size) != lay.slope
    here = problem.expand(theta[None], EXACT)
    if not np.isfinite(here.value[0]) and (rough := problem.loss.start(problem.y)) is not None:
        columns = design.jacobian(theta, EXACT, slice(None))[free].T
        theta[free] = np.linalg.lstsq(
            columns, rough - (0 if problem.offset is None else problem.offset), rcond=None
        )[0]
        here = problem.expand(theta[None], EXACT)
    if not np.isfinite(here.value[0]):
        raise ValueError(
            "No starting fit keeps the mean inside the family's range. Add an intercept, "
            "or use a link that enforces the range, such as Log or Logit."
        )
    converged = False
    for _ in range(maxiter):
        step = np.zeros(lay.size)
        step[free] = _solve(here.information[0][np.ix_(free, free)], here.score[0, free])
        converged = problem.loss.quadratic or step @ here.score[0] <= tol**2 * problem.noise(
            here.value[0]
        )
        if converged:
            theta += step
            break
        for _ in range(_HALVINGS):
            there = problem.expand((theta + step)[None], EXACT)
            if there.value[0] <= here.value[0] * (1 + _ROUNDING):
                break
            step /= 2
        else:
            break
        theta, here = theta + step, there
    theta[lay.slope] = length = np.linalg.norm(theta[lay.direction])
    direction = theta[lay.direction] if length > _ROUNDING else problem.unit
    theta[lay.direction] = direction / np.linalg.norm(direction)
    if problem.unit @ theta[lay.direction] < 0:
        theta[lay.slope :] *= -1
    return theta, bool(converged)


def fit_slopes(
    problem: AnyProblem, thetas: Array, smoothing: Smoothing
) -> tuple[Array, Array, Array]:
    """Return least-squares coefficients for each direction and knots, the loss, and the Hessian."""
    part = problem.design.layout(thetas).coefficients
    value, score, information = problem.expand(thetas, smoothing, geometry=False)
    step = _solve(information, score)
    thetas = thetas.copy()
    thetas[:, part] += step
    return thetas, value - 0.5 * (step * score).sum(axis=1), information
