"""The score for a new knot at each place, and its covariance."""

from typing import NamedTuple

import numpy as np

from .._problem.problem import Problem
from .._problem.smoothing import REACH, Smoothing, hinge
from .._problem.spline import blocks
from .._search.placement import hinge_gram, tail_sums
from .._solvers.linear import fit_line
from .._types import Array, Rows
from .dependence import Dependence, Scores, cluster_sums

_FEW_CLUSTERS = 500


class Process(NamedTuple):
    """The score at each place, its covariance, and its variance before projection.

    With few clusters, `parts` holds each cluster's share of the score.
    """

    scores: Array
    cov: Array
    scale: Array
    parts: Array | None = None


class Null:
    """The straight-line fit, with what the test needs of each row."""

    def __init__(self, problem: Problem, dependence: Dependence) -> None:
        theta = fit_line(problem)[0]
        for _ in range(0 if problem.loss.is_exact else 2):
            problem = problem.tuned(theta)
            theta = fit_line(problem)[0]
        self.problem, self.dependence, self.design = problem, dependence, problem.design
        lay = self.design.layout(theta)
        self.slope, self.direction = theta[lay.slope], theta[lay.direction]
        loss, resid, curvature = problem.loss.working(problem.y, problem.predictor(theta))
        self.is_perfect = loss.sum() <= problem.perfect
        self.resid, self.curvature = problem.weigh(resid, curvature)
        self.information = curvature if problem.loss.is_exact else None
        pooled = dependence.kind == "nonrobust"
        self.spread = (
            problem.weigh(problem.loss.pooled_scores(resid, curvature), None)[0]
            if pooled
            else self.resid
        )
        self.k = self.design.p + self.design.d
        gram = sum(self._weighted(rows) @ self.regressors(rows).T for rows in blocks(problem.n, 32))
        self.inverse = np.linalg.pinv(gram, hermitian=True)
        self.meat = self._meat(lambda rows: self.regressors(rows) * self.spread[rows], self.k)

    def _meat(self, scores: Scores, width: int) -> Array:
        return self.dependence.meat(scores, width, self.problem.n, self.k)

    def regressors(self, rows: Rows) -> Array:
        index = self.design.index[:, rows]
        return np.vstack(
            [
                self.design.linear[:, rows],
                index if self.design.origin is None else index + self.design.origin[:, None],
            ]
        )

    def _weighted(self, rows: Rows) -> Array:
        return (
            self.regressors(rows)
            if self.curvature is None
            else self.regressors(rows) * self.curvature[rows]
        )

    def direction_error(self) -> float:
        """Return the standard error, in radians, of the least-squares direction."""
        cov = (self.inverse @ self.meat @ self.inverse)[self.design.p :, self.design.p :]
        across = max(np.trace(cov) - self.direction @ cov @ self.direction, 0)
        return float(np.sqrt(across) / max(abs(self.slope), 1e-100))

    def along_line(self, grid: Array, smoothing: Smoothing) -> Process:
        """Return the process along the line's index for independent rows, from tail sums."""
        index, k = self.direction @ self.design.index, self.k

        def columns(rows: slice) -> Array:
            variance = self.spread[rows] ** 2
            plain = np.vstack(
                [self._weighted(rows), self.regressors(rows) * variance, self.resid[rows], variance]
            )
            return np.vstack([plain, plain * index[rows], variance * index[rows] ** 2])

        sums = tail_sums(columns, 4 * k + 5, index, grid)
        plain, moment = sums[: 2 * k + 2], sums[2 * k + 2 : -1]
        products = moment - grid * plain
        projection = self.inverse @ products[:k]
        gram, cross = (
            hinge_gram(grid, plain[-1], moment[-1], sums[-1]),
            projection.T @ products[k : 2 * k],
        )
        cov = gram - cross - cross.T + projection.T @ self.meat @ projection
        # Smoothing changes the score only through the rows near each place.
        width = float(np.max(smoothing.along(self.direction[None])))
        reach, scores = REACH[smoothing.kernel] * width, products[-2]
        near = np.flatnonzero(grid.searchsorted(index - reach) != grid.searchsorted(index + reach))
        for block in blocks(len(near), len(grid)) if len(near) else ():
            gaps = index[near[block]] - grid[:, None]
            scores += (hinge(gaps, smoothing.kernel, width)[0] - np.maximum(gaps, 0)) @ self.resid[
                near[block]
            ]
        return Process(scores, cov, gram.diagonal())

    def anywhere(
        self, directions: Array, which: Array, grid: Array, smoothing: Smoothing
    ) -> Process:
        """Return the process at places `grid` along `directions[which]`, under any dependence."""
        width = float(np.max(smoothing.along(self.direction[None])))

        def gaps(rows: Rows) -> Array:
            return np.dot(directions, self.design.index[:, rows])[which] - grid[:, None]

        scores, size, cross = (
            np.zeros(len(grid)),
            np.zeros(len(grid)),
            np.zeros((self.k, len(grid))),
        )
        for rows in blocks(self.problem.n, len(grid)):
            part = gaps(rows)
            scores += hinge(part, smoothing.kernel, width)[0] @ self.resid[rows]
            np.maximum(part, 0, out=part)
            cross += self._weighted(rows) @ part.T
            size += part**2 @ self.spread[rows] ** 2
        projection = (self.inverse @ cross).T

        def projected(rows: Rows) -> Array:
            return (np.maximum(gaps(rows), 0) - projection @ self.regressors(rows)) * self.spread[
                rows
            ]

        groups = self.dependence.groups
        if groups is None or len(groups) > 1 or self.dependence.n_groups[0] > _FEW_CLUSTERS:
            return Process(scores, self._meat(projected, len(grid)), size)
        parts = np.hstack(list(cluster_sums(projected, len(grid), groups[0])))
        return Process(scores, parts @ parts.T, size, parts)
