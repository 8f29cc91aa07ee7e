"""One index of several, as a problem of its own.

The other curves enter as linear variables: their derivatives in their free parameters.
So to first order they adapt to whatever this one does.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._problem.design import Design
from .._problem.problem import Problem
from .._problem.products import whitening
from .._problem.smoothing import EXACT, Smoothing
from .._solvers.solution import Solution
from .._types import Array
from .narrowing import at_a_fit, some_rows, worth_narrowing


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


def along(fitted: Solution, position: int, *, exact: bool = True) -> Solution:
    """Return a fit as one of a single index, that of the curve at `position`, given the others.

    Unless `exact`, many other curves on many rows are narrowed to a few columns.
    """
    fitted = fitted.slim or fitted
    if len(fitted.problem.design.indices) == 1:
        return fitted
    position = fitted.problem.design.index_of(position).start
    if fitted.memo.get("position") != (position, exact):  # each is as large as the joint fit
        fitted.memo.update(along=_along(fitted, position, exact), position=(position, exact))
    return fitted.memo["along"]


def _along(fitted: Solution, position: int, exact: bool) -> Solution:
    joint, eta, memo = fitted.problem, fitted.own_eta, fitted.memo
    if "tangents" not in memo:
        memo["tangents"] = [tangent(alone(fitted, index)) for index in joint.design.indices]
    index = joint.design.index_of(position)
    own, others = alone(fitted, index), list(memo["tangents"])
    problem = joint.with_curves(own.problem.curves, own.layout.counts)
    rest, moves = eta - own.own_eta, others.pop(joint.design.indices.index(index))
    if not exact and worth_narrowing(problem, others):
        if "rows" not in memo:
            memo["rows"] = some_rows(problem, sum(map(len, memo["tangents"])), eta)
        direction = own.theta[own.layout.direction]
        others = [rest[None], at_a_fit(problem, memo["rows"], eta, direction, moves, others)]
    problem = given(problem, others)
    return Solution(
        problem, np.append(linear_coefficients(problem, rest), own.theta), own.smoothing
    )


def cov_along(fitted: Solution, own: Solution, position: int, cov: Array) -> Array:
    """Lay out an index's block of a covariance for the fit `along` it, with zeros elsewhere."""
    if own is fitted:
        return cov
    block = fitted.layout.block_of(fitted.problem.design.index_of(position))
    return np.pad(cov[block, block], (own.problem.design.p, 0))
