"""Fits that are linear in every parameter: the model with no knots, and starting slopes."""

import numpy as np

from .._problem.problem import Problem
from .._problem.smoothing import EXACT, Smoothing
from .._types import Array


def solve(matrix: Array, right: Array) -> Array:
    """Solve stacked normal equations, even where rounding has left one singular."""
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix, hermitian=True) @ right


def _solve(information: Array, score: Array) -> Array:
    """Solve with a tiny ridge, since a subsample may lack a rare dummy."""
    ridge = 1e-13 * np.trace(information, axis1=-2, axis2=-1)[..., None, None] + 1e-100
    return solve(information + ridge * np.eye(score.shape[-1]), score[..., None])[..., 0]


def fit_line(problem: Problem, maxiter: int = 100, tol: float = 1e-6) -> tuple[Array, bool]:
    """Return the fit with no knots, and whether Newton's method converged."""
    design = problem.design
    # With alpha_0 held at 1 and b of any length, eta is linear in (gamma, b).
    theta = design.blank(np.zeros((1, design.d)), np.empty((1, 0)))[0]
    lay = design.layout(theta)
    theta[lay.slope] = 1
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
        converged = problem.loss.quadratic or step @ here.score[0] <= tol**2 * problem.dispersion(
            here.value[0]
        )
        if converged:
            theta += step
            break
        for _ in range(50):
            there = problem.expand((theta + step)[None], EXACT)
            if there.value[0] <= here.value[0] * (1 + 1e-13):
                break
            step /= 2
        else:
            break
        theta, here = theta + step, there
    theta[lay.slope] = length = np.linalg.norm(theta[lay.direction])
    direction = theta[lay.direction] if length > 1e-13 else problem.unit
    theta[lay.direction] = direction / np.linalg.norm(direction)
    if problem.unit @ theta[lay.direction] < 0:
        theta[lay.slope :] *= -1
    return theta, bool(converged)


def fit_slopes(problem: Problem, thetas: Array, smoothing: Smoothing) -> tuple[Array, Array]:
    """Return least-squares coefficients for each fit's direction and knots, and the loss."""
    part = problem.design.layout(thetas).coefficients
    value, score, information = problem.expand(thetas, smoothing)
    step = _solve(information[:, part, part], score[:, part])
    thetas = thetas.copy()
    thetas[:, part] += step
    return thetas, value - 0.5 * (step * score[:, part]).sum(axis=1)
