"""Promising index directions, found without placing any knot."""

from dataclasses import replace
from functools import cache

import numpy as np

from .._problem.constraints import UNCONSTRAINED
from .._problem.losses import robust_sd
from .._problem.problem import Problem
from .._problem.smoothing import Smoothing
from .._problem.spline import blocks
from .._solvers.descent import descend
from .._solvers.linear import fit_line, fit_slopes
from .._types import Array

FLEXIBLE = Smoothing(0.25)
_SHARES = np.array([0.08, 0.28, 0.5, 0.72, 0.92])


@cache
def spread(d: int, count: int) -> Array:
    """Return `count` fixed unit vectors, each far from the others and their opposites."""
    if d == 1:
        return np.ones((1, 1))
    if d == 2:
        angles = np.pi * (np.arange(count) + 0.5) / count
        return np.column_stack([np.cos(angles), np.sin(angles)])
    # NumPy keeps the stream of RandomState fixed across versions.
    pool = np.random.RandomState(0).standard_normal((20 * count, d))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    chosen, nearest = [0], np.zeros(len(pool))
    for _ in range(count - 1):
        nearest = np.maximum(nearest, np.abs(pool @ pool[chosen[-1]]))
        chosen.append(int(nearest.argmin()))
    return pool[chosen]


def _from_moments(problem: Problem, resid: Array) -> Array:
    """Return directions along which the mean or spread of x varies with the residual.

    These are the principal Hessian directions and smooth forms of inverse regression.
    """
    x, d = problem.design.index, problem.design.d
    bounded = np.tanh((resid - np.median(resid)) / (2 * robust_sd(resid) + 1e-300))
    features = np.cumprod(np.broadcast_to(bounded, (4, problem.n)), axis=0)
    features -= features.mean(axis=1, keepdims=True)
    root = np.linalg.cholesky(features @ features.T + 1e-8 * problem.n * np.eye(4))
    features = np.linalg.inv(root) @ features
    first, second = features @ x.T, np.zeros((4, d, d))
    for rows in blocks(problem.n, 4 * d):
        second += (features[:, None, rows] * x[:, rows]) @ x[:, rows].T
    means, spreads = first.T @ first, second @ second
    vectors = np.linalg.eigh(
        [means, spreads[0], spreads[1], spreads.sum(axis=0), means + spreads.sum(axis=0) / 4]
    )[1]
    return np.vstack([vectors[:, :, -1], vectors[:, :, -2]])


def _distinct(directions: Array, closeness: float) -> list[int]:
    """Return the positions of the directions that are not near an earlier one."""
    near = np.abs(directions @ directions.T) > closeness
    kept: list[int] = []
    for i in range(len(directions)):
        if not near[i, kept].any():
            kept.append(i)
    return kept


def signed(problem: Problem, directions: Array) -> Array:
    """Scale directions to length one, with a sign that does not depend on their source."""
    directions = directions / np.linalg.norm(directions, axis=1, keepdims=True)
    if problem.oriented:
        axis = problem.unit / np.linalg.norm(problem.unit)
        directions = directions * np.where(directions @ axis < 0, -1, 1)[:, None]
        return directions + np.maximum(1e-3 - directions @ axis, 0)[:, None] * axis
    reference = 1 / np.arange(1, problem.design.d + 1) ** np.e
    return directions * np.where(directions @ reference < 0, -1, 1)[:, None]


def evenly_spaced(problem: Problem, theta: Array, n_knots: int) -> Array:
    """Return a blank fit along theta's direction, with knots at equal shares of the rows."""
    design = problem.design
    direction = signed(problem, theta[None, design.layout(theta).direction])
    knots = np.quantile(direction @ design.index, np.arange(1, n_knots + 1) / (n_knots + 1))
    return design.blank(direction, knots[None])[0]


def leading_fits(problem: Problem, line: Array) -> tuple[Array, Array]:
    """Return `flexible_fits` with the effort that a first search deserves."""
    d = problem.design.d
    return flexible_fits(problem, line, min(6 * (d - 1), 24), min(2 + d, 10))


def flexible_fits(
    problem: Problem, line: Array, n_spread: int, n_kept: int, *, turn: bool = True
) -> tuple[Array, Array]:
    """Return smooth fixed-knot fits along the best distinct directions, and their losses.

    Candidates come from the straight-line fit, moments of its residuals, the axes
    and a fixed spread. With `turn`, the best are then turned to their nearest optimum.
    """
    design = problem.design
    lay = design.layout(line)
    local = problem.linearised(line, FLEXIBLE)[0]
    directions = line[None, lay.direction]
    if design.d > 1:
        moments = _from_moments(problem, local.y - design.fitted(line, FLEXIBLE))
        others = [np.eye(design.d), spread(design.d, n_spread)] if n_spread else []
        directions = np.vstack([directions, moments, *others])
    directions = signed(problem, directions)
    directions = directions[_distinct(directions, 0.995)]
    shares = _SHARES if problem.n > design.p + design.d + 20 else _SHARES[1::2]
    ranks = (shares * problem.n).astype(int)
    knots = np.array([np.partition(np.dot(b, design.index), ranks)[ranks] for b in directions])
    thetas, values = fit_slopes(local, design.blank(directions, knots), FLEXIBLE)
    best = np.argsort(values, kind="stable")[:n_kept]
    if not turn:
        return thetas[best], values[best]
    thetas = thetas[best]

    lay = design.layout(thetas)
    frozen = np.zeros(lay.size, bool)
    frozen[lay.knots] = True
    loose = replace(problem, floors=None, constraints=UNCONSTRAINED)
    ends = descend(loose, thetas, FLEXIBLE, maxiter=8 + design.d, tol=0.3, frozen=frozen)
    ends = ends.take(np.argsort(ends.values, kind="stable"))
    ends = ends.take(np.array(_distinct(ends.thetas[:, lay.direction], 0.995)))
    return ends.thetas, ends.values


def even_start(problem: Problem, n_knots: int) -> Array:
    """Return a start with knots at equal shares of the rows. The paper names none."""
    return evenly_spaced(problem, leading_fits(problem, fit_line(problem)[0])[0][0], n_knots)
