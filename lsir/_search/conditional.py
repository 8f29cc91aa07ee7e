"""One index of several, or one group, as a problem of its own.

The other curves enter as linear variables: their derivatives in their free parameters.
So to first order they adapt to whatever this one does.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._problem.design import Design
from .._problem.problem import Problem
from .._problem.smoothing import EXACT, Smoothing
from .._solvers.solution import Solution
from .._types import TINY, Array

_REDUNDANT = 1e-11  # share of a column's sum of squares that the others leave unexplained
# A group fits a shared term anew if it holds this share of the information on it. Holding the
# others overstates a knot's gain by no more than that.
_OWN_SHARE = 0.1


def whitening(gram: Array, squares: Array) -> Array:
    """Return rows that mix columns into orthonormal ones, less those that are redundant.

    `gram` has their products once other columns are taken out, and `squares` their own before.
    """
    size = np.sqrt(squares) + TINY
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    kept = values > _REDUNDANT
    return (vectors[:, kept] / np.sqrt(values[kept])).T / size


class SharedTerms:
    """Columns that all groups have in common, less each group's mean, and orthonormal."""

    def __init__(self, problem: Problem, columns: Array) -> None:
        self.weights = np.ones(problem.n) if problem.weights is None else problem.weights
        squares, centred = np.square(columns) @ self.weights, columns.T.copy()
        for curve in problem.curves:
            own, weights = centred[curve.rows], self.weights[curve.rows]
            centred[curve.rows] = own - weights @ own / weights.sum()
        self.columns = whitening((centred.T * self.weights) @ centred, squares) @ centred.T

    def free_on(self, rows: Array) -> Array:
        """Return the combinations that a group on these rows holds enough of to move."""
        own, weights = self.columns[:, rows], self.weights[rows]
        shares, vectors = np.linalg.eigh((own * weights) @ own.T)
        free = np.flatnonzero(shares > _OWN_SHARE)[::-1][: len(rows) // 3]
        return (vectors[:, free] * np.sqrt(len(rows) / shares[free])).T @ own


def alone(fitted: Solution, index: range) -> Solution:
    """Return the curves of one index without linear variables, for handling their own blocks."""
    problem, lay, part = fitted.problem, fitted.layout, slice(index.start, index.stop)
    design = Design(problem.design.linear[:0], problem.curves[part], lay.counts[part])
    smoothing = Smoothing.joined(list(map(fitted.smoothing.of, index)))
    block = fitted.theta[lay.block_of(index)]
    return Solution(replace(problem, design=design), block, smoothing, paths=fitted.paths[part])


def tangent(own: Solution) -> Array:
    """Return columns that span an index `alone`, with its exact hinges, and how it can move."""
    design = own.problem.design
    jacobian = design.jacobian(own.theta, own.smoothing)
    if own.smoothing is not EXACT:
        exact = design.derivatives(own.theta[None], EXACT, slice(None), geometry=False)[1][:-1, 0]
        jacobian[own.layout.slopes] = exact
    return own.basis.T @ jacobian


def given(problem: Problem, others: Sequence[Array]) -> Problem:
    """Return the problem with these columns among its linear variables, still orthonormal."""
    every, p = np.vstack([problem.design.linear, *others]), problem.design.p
    weighted = every[p:] if problem.weights is None else every[p:] * problem.weights
    cross, gram = np.hsplit(weighted @ every.T / problem.n, [p])
    mix = whitening(gram - cross @ cross.T, gram.diagonal())
    linear = np.empty((p + len(mix), problem.n))
    linear[:p] = problem.design.linear
    np.matmul(np.hstack([-mix @ cross, mix]), every, out=linear[p:])
    return problem.with_linear(linear)


def linear_coefficients(problem: Problem, values: Array) -> Array:
    """Write values as a combination of the linear variables, which are orthonormal."""
    weighted = values if problem.weights is None else values * problem.weights
    return problem.design.linear @ weighted / problem.n


def along(fitted: Solution, position: int) -> Solution:
    """Return a fit as one of a single index, that of the curve at `position`, given the others."""
    fitted = fitted.slim or fitted
    joint, memo = fitted.problem, fitted.memo
    if len(joint.design.indices) == 1:
        return fitted
    if "tangents" not in memo:
        memo["tangents"] = {each: tangent(alone(fitted, each)) for each in joint.design.indices}
    if memo.get("index") != (index := joint.design.index_of(position)):  # one is memory enough
        part = alone(fitted, index)
        others = [columns for each, columns in memo["tangents"].items() if each != index]
        problem = given(joint.with_curves(part.problem.curves, part.layout.counts), others)
        theta = np.append(linear_coefficients(problem, fitted.own_eta - part.own_eta), part.theta)
        memo.update(along=Solution(problem, theta, part.smoothing), index=index)
    return memo["along"]


def cov_along(fitted: Solution, own: Solution, position: int, cov: Array) -> Array:
    """Lay out an index's block of a covariance for the fit `along` it, with zeros elsewhere."""
    if own is fitted:
        return cov
    block = fitted.layout.block_of(fitted.problem.design.index_of(position))
    return np.pad(cov[block, block], (own.problem.design.p, 0))
