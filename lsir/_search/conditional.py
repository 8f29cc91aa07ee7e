"""One index of several, as a problem of its own.

The other curves enter as linear variables: their derivatives in their free parameters.
So to first order they adapt to whatever this one does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from .._problem.curve import pooled
from .._problem.design import Design
from .._problem.effort import narrowing_rows
from .._problem.problem import Problem
from .._problem.products import whitening
from .._problem.smoothing import EXACT, Smoothing
from .._solvers.solution import Solution
from .._types import Array
from .directions import hinges_along, stand_in
from .narrowing import narrowed, worth_narrowing
from .subsample import chooser

_COLUMNS_PER_INDEX = 6  # about so many stand for a curve


def alone(fitted: Solution, index: range) -> Solution:
    """Return the curves of one index without linear variables, for handling their own blocks."""
    problem, lay, part = fitted.problem, fitted.layout, slice(index.start, index.stop)
    design = Design(problem.design.linear[:0], problem.curves[part], lay.counts[part])
    smoothing = Smoothing.joined(list(map(fitted.smoothing.of, index)))
    block = fitted.theta[lay.block_of(index)]
    return Solution(replace(problem, design=design), block, smoothing, paths=fitted.paths[part])


def _tangent(fit: Solution) -> Array:
    """Return columns that span an index `alone`, with its exact hinges, and how it can move."""
    design = fit.problem.design
    jacobian = design.jacobian(fit.theta, fit.smoothing)
    if fit.smoothing is not EXACT:
        exact = design.derivatives(fit.theta[None], EXACT, slice(None), geometry=False)[1][:-1, 0]
        jacobian[fit.layout.slopes] = exact
    return fit.basis.T @ jacobian


def _given(problem: Problem, others: Sequence[Array]) -> Problem:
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


@dataclass
class ByIndex:
    """A fit taken apart: `each` index alone, the `columns` that stand for it, and the predictor."""

    problem: Problem
    each: list[Solution]
    columns: list[Array]
    eta: Array

    @classmethod
    def of(cls, fitted: Solution) -> "ByIndex":
        each = [alone(fitted, index) for index in fitted.problem.design.indices]
        return cls(fitted.problem, each, list(map(_tangent, each)), fitted.own_eta)

    @classmethod
    def smooth(cls, problem: Problem, order: Sequence[int]) -> "ByIndex":
        """Return no fit yet, with columns that can imitate each curve. The first gets them last."""
        problem = problem.with_curves(problem.curves, [0] * len(problem.curves))
        blocks = [np.append(np.zeros(c.form.degree), np.eye(c.d)[0]) for c in problem.curves]
        blank = Solution(problem, np.concatenate([np.zeros(problem.design.p), *blocks]))
        each = [alone(blank, index) for index in problem.design.indices]
        whole = [pooled(fit.problem.curves, problem.n) for fit in each]
        parts = cls(problem, each, [curve.variables() for curve in whole], blank.own_eta)
        for j in *order[1:], order[0]:
            beside = parts.along(j, exact=False).problem if whole[j].d > 1 else problem
            parts.columns[j] = stand_in(beside.with_curves([whole[j]]), len(order))
        return parts

    @cached_property
    def _subsample(self) -> Array:
        problem = self.problem.with_curves([pooled(self.each[0].problem.curves, self.problem.n)])
        size = narrowing_rows(problem.n, problem.size, _COLUMNS_PER_INDEX * len(self.each))
        return np.arange(size) if size == problem.n else np.sort(chooser(problem, self.eta)(size))

    def along(self, j: int, exact: bool) -> Solution:
        """Return the fit as one of index j. Unless `exact`, many other curves may be narrowed."""
        fit, others = self.each[j], self.columns[:j] + self.columns[j + 1 :]
        problem = self.problem.with_curves(fit.problem.curves, fit.layout.counts)
        if not exact and worth_narrowing(problem, others):
            heights = sum(other.own_eta for other in self.each) - fit.own_eta
            rows, direction = self._subsample, fit.theta[fit.layout.direction]
            hinges = hinges_along(problem, direction @ problem.curve.index[:, rows], len(self.each))
            ours = np.vstack([self.columns[j][:, rows], hinges])
            others = [heights[None], narrowed(problem, rows, ours, others)]
        problem = _given(problem, others)
        linear = linear_coefficients(problem, self.eta - fit.own_eta)
        return Solution(problem, np.append(linear, fit.theta), fit.smoothing)

    def put(self, j: int, found: Solution) -> None:
        """Take the curves of index j from a fit `along` it."""
        self.each[j] = alone(found, range(len(found.problem.curves)))
        self.columns[j], self.eta = _tangent(self.each[j]), found.own_eta

    def together(self) -> Solution:
        curves = [curve for fit in self.each for curve in fit.problem.curves]
        counts = [count for fit in self.each for count in fit.layout.counts]
        linear = linear_coefficients(self.problem, self.eta - sum(fit.own_eta for fit in self.each))
        theta = np.concatenate([linear, *(fit.theta for fit in self.each)])
        paths = [path for fit in self.each for path in fit.paths]
        return Solution(self.problem.with_curves(curves, counts), theta, paths=paths)


def along(fitted: Solution, position: int, *, exact: bool = True) -> Solution:
    """Return a fit as one of a single index, that of the curve at `position`, given the others."""
    fitted = fitted.slim or fitted
    design, memo = fitted.problem.design, fitted.memo
    if len(design.indices) == 1:
        return fitted
    if "by index" not in memo:
        memo["by index"] = ByIndex.of(fitted)
    wanted = design.indices.index(design.index_of(position)), exact
    if memo.get("position") != wanted:  # only one is kept, as each is as large as the joint fit
        memo.update(along=memo["by index"].along(*wanted), position=wanted)
    return memo["along"]


def cov_along(fitted: Solution, single: Solution, position: int, cov: Array) -> Array:
    """Lay out an index's block of a covariance for the fit `along` it, with zeros elsewhere."""
    if single is fitted:
        return cov
    block = fitted.layout.block_of(fitted.problem.design.index_of(position))
    return np.pad(cov[block, block], (single.problem.design.p, 0))
