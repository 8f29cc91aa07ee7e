"""The sup-score test of a straight line against at least one knot.

    T = sup over places of (sum_i q(w_i - tau) e_i)^2 / sum_i (u_i(tau) e_i)^2,

where e are the straight line's residuals and u is the hinge less its projection on
the line's regressors. Given the data, the multiplier process sum_i G_i u_i e_i is
Gaussian on the grid, so it is drawn from its covariance, without a multiplier per row.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from .._problem.floors import default_floors
from .._problem.problem import Problem
from .._problem.scaling import Scaling
from .._problem.smoothing import REACH, Smoothing, hinge
from .._problem.spline import blocks
from .._search.directions import signed, spread
from .._search.placement import hinge_gram, tail_sums
from .._solvers.linear import fit_line
from .._types import Array, Rows
from .dependence import Dependence, Scores, cluster_sums

LEVELS = (0.1, 0.05, 0.01)
_FEW_CLUSTERS = 500


class _Process(NamedTuple):
    """The score at each place, its covariance, and its variance before projection.

    With few clusters, `parts` holds each cluster's share of the score.
    """

    scores: Array
    cov: Array
    scale: Array
    parts: Array | None = None


@dataclass(frozen=True)
class SupScore:
    """The test's outcome. The process is shown along `direction`, where it peaks."""

    statistic: float
    pvalue: float
    critical_values: Array
    direction: Array
    places: Array
    process: Array
    linear_direction: Array
    linear_error: float
    n_directions: int


class _Null:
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

    def along_line(self, grid: Array, smoothing: Smoothing) -> _Process:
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
        return _Process(scores, cov, gram.diagonal())

    def anywhere(
        self, directions: Array, which: Array, grid: Array, smoothing: Smoothing
    ) -> _Process:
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
            return _Process(scores, self._meat(projected, len(grid)), size)
        parts = np.hstack(list(cluster_sums(projected, len(grid), groups[0])))
        return _Process(scores, parts @ parts.T, size, parts)


def _default_grid(null: _Null, direction: Array, size: int, trim: float = 0) -> Array:
    """Return even places where a default fit could put a knot, outside the outer `trim`."""
    index, n = direction @ null.design.index, null.design.n
    margin = min(max(int(trim * n), default_floors(n)[0]), (n - 1) // 2)
    low, high = np.partition(index, [margin, -margin - 1])[[margin, -margin - 1]]
    if null.information is not None:
        # Where events are rare, many rows say little and their scores are far from normal.
        order = index.argsort()
        shares = np.cumsum(null.information[order]) / null.information.sum()
        first, last = index[order[shares[:-1].searchsorted([margin / n, 1 - margin / n])]]
        low, high = max(low, first), min(high, last)
    if high - low < 1e-9:  # nearly all rows share one value
        low, high = index.min(), index.max()
    return np.linspace(low, high, size) if size > 1 else np.array([(low + high) / 2])


def _draws(
    root: Array, count: int, rng: np.random.Generator, signs: bool = False
) -> Iterator[Array]:
    for start in range(0, count, 1000):
        shape = min(1000, count - start), root.shape[1]
        yield (
            2.0 * rng.integers(2, size=shape) - 1 if signs else rng.standard_normal(shape)
        ) @ root.T


def _square_root(correlation: Array) -> Array:
    try:
        return np.linalg.cholesky(correlation + 1e-8 * np.eye(len(correlation)))
    except np.linalg.LinAlgError:  # two-way clustering can give negative eigenvalues
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return root / np.linalg.norm(root, axis=1, keepdims=True)


def _small_pvalue(root: Array, statistic: float, count: int, rng: np.random.Generator) -> float:
    """Estimate a small P(max G^2 > statistic) by importance sampling.

    Each draw is conditioned to exceed the statistic at one random place. The union
    bound times the mean of 1 / (places that exceed it) is then unbiased.
    """
    bar = np.sqrt(statistic)
    tail, total = special.ndtr(-bar), 0.0
    if tail < 1e-300:
        return 0.0
    correlation = root @ root.T
    for draws in _draws(root, count, rng):
        places = rng.integers(len(root), size=len(draws))
        heights = -special.ndtri(tail * (1 - rng.random(len(draws))))
        draws += correlation[places] * (heights - draws[np.arange(len(draws)), places])[:, None]
        total += (1 / np.maximum((np.abs(draws) >= bar).sum(axis=1), 1)).sum()
    return float(2 * tail * len(root) * total / count)


def sup_score_test(
    problem: Problem,
    scaling: Scaling,
    dependence: Dependence,
    smoothing: Smoothing,
    *,
    search: bool,
    grid: int | Array,
    n_draws: int,
    rng: np.random.Generator,
) -> SupScore:
    """Run the test along the least-squares direction and, with `search`, fixed others too.

    An array `grid` is in the units of the least-squares index with beta_1 = 1.
    """
    null, d = _Null(problem, dependence), problem.design.d
    if isinstance(grid, int):
        places = _default_grid(null, null.direction, grid)
    else:
        places = scaling.first_axis(np.sort(grid)) @ null.direction
    directions, which = null.direction[None], np.zeros(len(places), int)
    if search and d > 1:
        others = signed(problem, spread(d, {2: 16, 3: 64, 4: 128}.get(d, 256)))
        size, trim = (9, 0.1) if d == 2 else (5, 0.15) if d <= 4 else (3, 0.22)
        places = np.concatenate([places, *(_default_grid(null, b, size, trim) for b in others)])
        directions, which = (
            np.vstack([directions, others]),
            np.append(which, np.repeat(np.arange(len(others)) + 1, size)),
        )
    if len(directions) == 1 and not dependence.correlated:
        scores, cov, scale, parts = null.along_line(places, smoothing)
    else:
        scores, cov, scale, parts = null.anywhere(directions, which, places, smoothing)

    usable = cov.diagonal() > 1e-9 * scale.max()
    if null.is_perfect:
        scores, cov, usable = 0 * scores, np.eye(len(places)), np.ones(len(places), bool)
    if not usable.any():
        raise ValueError(
            "No place on the grid could show a knot: the index needs at least three distinct "
            "values, and grid must lie inside its range. Leave grid=None for a default."
        )
    sd, places, which = np.sqrt(cov.diagonal()[usable]), places[usable], which[usable]
    process = (scores[usable] / sd) ** 2
    statistic, peak = float(process.max()), which[process.argmax()]
    # A self-normalised sum of few terms has lighter tails than a normal; random signs share that.
    signs = parts is not None
    root = (
        _square_root(cov[np.ix_(usable, usable)] / np.outer(sd, sd))
        if parts is None
        else parts[usable] / sd[:, None]
    )
    maxima = np.concatenate([(draws**2).max(axis=1) for draws in _draws(root, n_draws, rng, signs)])
    exceed = int((maxima >= statistic).sum())
    rare = not signs and exceed < min(25, 0.025 * n_draws)
    pvalue = _small_pvalue(root, statistic, n_draws, rng) if rare else (exceed + 1) / (n_draws + 1)
    return SupScore(
        statistic,
        pvalue,
        np.quantile(maxima, 1 - np.array(LEVELS)),
        directions[peak],
        places[which == peak],
        process[which == peak],
        null.direction,
        null.direction_error(),
        len(directions),
    )
