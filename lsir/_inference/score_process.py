"""The score for a new knot at each place, and its covariance."""

from functools import cached_property, partial
from typing import NamedTuple

import numpy as np

from .._problem.coupling import Columns
from .._problem.dependence import INDEPENDENT, Dependence, Scores
from .._problem.design import Design
from .._problem.layout import LINEAR
from .._problem.problem import Problem
from .._problem.products import blocks
from .._problem.smoothing import EXACT, REACH, Smoothing, hinge
from .._problem.tails import gram_of, loadings, tail_sums
from .._progress import tick
from .._solvers.linear import free_directions, settled_line
from .._types import TINY, Array, Rows

_FEW_CLUSTERS = 500
_BASELINE_CLUSTERS = 2  # what fitting a baseline hazard takes out of the clusters' own variation
# Rows are few below this many for each column of a knot, unless that is over so many in all.
_FEW_ROWS_PER_COLUMN, _MOST_FEW_ROWS = 400, 4_000
# The covariance of several columns is noisy below this many rows for each. Beyond so many
# columns, inverting it in every draw would take too long.
_NOISY_ROWS_PER_COLUMN, _MOST_NOISY_COLUMNS = 40, 10
_FEW_RESIDUALS = 30  # degrees of freedom
_SINGULAR = 1e-13
_LEAST_ROOM = 1e-6  # of one less a leverage
# The score's variance is that of the exact hinge. So smoothing may add only this share of
# it, which binds where tied rows at an end leave the exact hinge almost a straight line.
_SMOOTHING_SHARE = 0.01


class Process(NamedTuple):
    """The score at each place, its covariance, and its variance before projection.

    Several `columns` of a knot are listed one after the other.
    With few rows or clusters, `parts` holds what each would add to the score of new errors.
    """

    scores: Array
    cov: Array
    scale: Array
    parts: Array | None = None
    columns: int = 1


class Places(NamedTuple):
    """Where a knot is tried: at each place of `grid`, along its own direction among `variables`.

    It is a hinge with this `smoothing`, or without one it has the curve's exact steps.
    """

    variables: Array
    directions: Array
    grid: Array
    smoothing: Smoothing | None

    def take(self, which: Array) -> "Places":
        return self._replace(directions=self.directions[which], grid=self.grid[which])

    def gaps(self, rows: Rows) -> Array:
        """Return the index less each place, as (places, rows)."""
        tick()
        index = self.variables[:, rows]
        affine = np.column_stack([self.directions, -self.grid])
        return affine @ np.vstack([index, np.ones(index.shape[1])])


def _of_a_line(design: Design, rows: Rows) -> Array:
    return np.vstack([design.linear[:, rows], design.curves[0].variables(rows)])


def _of_a_fit(
    design: Design, theta: Array, smoothing: Smoothing, basis: Array, rows: Rows
) -> Array:
    return basis.T @ design.jacobian(theta, smoothing, rows)


class Null:
    """The fit under the null hypothesis, with what the test needs of each row.

    That is the straight line, or the fit `theta` if the question is whether it lacks a knot.
    """

    def __init__(
        self,
        problem: Problem,
        dependence: Dependence,
        theta: Array | None = None,
        smoothing: Smoothing = EXACT,
    ) -> None:
        self.is_line = theta is None
        # A bound method here would make a cycle, and keep the rows in memory after the test.
        self._raw_regressors: Columns
        if theta is None:
            self._raw_regressors = partial(_of_a_line, problem.design)
            self.k = problem.design.p + problem.curve.d
            problem, theta = settled_line(problem)
        else:
            basis = free_directions(problem, theta, smoothing)
            self._raw_regressors = partial(_of_a_fit, problem.design, theta, smoothing, basis)
            self.k = basis.shape[1]
        self.problem, self.dependence, self.design = problem, dependence, problem.design
        lay, self.curve = problem.layout(theta).lead, problem.lead
        self.slope, self.direction = theta[lay.slope], theta[lay.direction]
        self.knots = theta[lay.knots]
        self.local = local = problem.local(self.design.fitted(theta))
        self.is_perfect = local.value <= problem.perfect
        self.resid, self.curvature = local.resid, local.curvature
        weights = 1 if problem.weights is None else problem.weights
        plain = problem.loss.quadratic or self.curvature is None
        curvature = None if plain else np.asarray(self.curvature) / weights
        self.information = None if problem.loss.needs_tuning else curvature
        self.spread = self.resid
        if dependence.kind == "nonrobust":
            self.spread = weights * problem.loss.pooled_scores(self.resid / weights, curvature)
        if not dependence.correlated:
            self.spread = self.spread * np.sqrt(problem.dilution)
        self._centred = centred = local.centred(self._raw_regressors, self.k)
        self.regressors = centred.swept
        gram, self.gradient = np.zeros((self.k, self.k)), np.zeros(self.k)
        for rows in blocks(problem.n, self.k):
            regressors = self._raw_regressors(rows)
            gram += self._weighted(regressors, rows) @ regressors.T
            self.gradient += regressors @ self.resid[rows]
        self.inverse = np.linalg.pinv(
            gram - local.lost(centred, centred), _SINGULAR, hermitian=True
        )
        self.meat = self._meat(partial(centred.scores, resid=self.spread), self.k)

    @cached_property
    def root(self) -> Array:
        return self.problem.root_weights(self.local)

    def width_of(self, places: Places) -> int:
        """Return how many columns a knot has."""
        return self.curve.form.columns if places.smoothing is None else 1

    def knot_columns(self, places: Places, rows: Rows, gaps: Array | None = None) -> Array:
        """Return the exact columns, by column and then by place. Any `gaps` are overwritten."""
        gaps = places.gaps(rows) if gaps is None else gaps
        if places.smoothing is None:
            return self.curve.columns_at(gaps, rows)
        return np.maximum(gaps, 0, out=gaps)

    @property
    def has_few_residuals(self) -> bool:
        """Whether rows are independent, and too few to estimate a variance for each place."""
        few = self.problem.n - self.k < _FEW_RESIDUALS and self.problem.coupling is None
        return few and not self.problem.loss.needs_tuning and not self.dependence.correlated

    def has_few_rows(self, columns: int) -> bool:
        """Whether rows are independent, and so few that their squared scores are noisy."""
        pooled = self.dependence.kind == "nonrobust" and not self.problem.loss.quadratic
        few = self.problem.size < _FEW_ROWS_PER_COLUMN * columns and self.problem.n < _MOST_FEW_ROWS
        return few and not (pooled or self.dependence.correlated)

    def has_noisy_covariance(self, columns: int) -> bool:
        """Whether they are so few for a knot's columns that draws must estimate that again."""
        few = self.problem.n < _NOISY_ROWS_PER_COLUMN * columns and self.has_few_rows(columns)
        few &= self.problem.coupling is None or self.problem.coupling.is_free
        return few and 1 < columns <= _MOST_NOISY_COLUMNS and self.problem.loss.has_variances

    def _meat(self, scores: Scores, width: int) -> Array:
        return self.dependence.meat(scores, width, self.problem.n, self.k)

    def _weighted(self, columns: Array, rows: Rows) -> Array:
        return columns if self.curvature is None else columns * self.curvature[rows]

    def bandwidth(self, smoothing: Smoothing) -> float:
        return float(np.max(smoothing.along(self.direction[None])))

    def direction_error(self) -> float:
        """Return the standard error, in radians, of the straight line's direction."""
        cov = (self.inverse @ self.meat @ self.inverse)[self.design.p :, self.design.p :]
        across = max(np.trace(cov) - self.direction @ cov @ self.direction, 0)
        return float(np.sqrt(across) / max(abs(self.slope), TINY))

    def _smoothing_terms(self, gaps: Array, rows: Rows, smoothing: Smoothing) -> Array:
        """Return what smoothing adds to each place's score, and to its variance."""
        width = self.bandwidth(smoothing)
        near = np.flatnonzero(np.abs(gaps) < REACH[smoothing.kernel] * width)
        size, (places, which) = len(gaps), np.divmod(near, gaps.shape[1])
        gaps = gaps.ravel()[near]
        extra = hinge(gaps, smoothing.kernel, width)[0] - np.maximum(gaps, 0)
        terms = extra * self.resid[rows][which], (extra * self.spread[rows][which]) ** 2
        return np.array([np.bincount(places, term, size) for term in terms])

    def _smoothed(self, scores: Array, projection: Array, cov: Array, added: Array) -> Array:
        share = np.sqrt(_SMOOTHING_SHARE * np.maximum(cov.diagonal(), 0) / (added[1] + TINY))
        return scores - self.gradient @ projection + added[0] * np.minimum(share, 1)

    def along_index(self, grid: Array, smoothing: Smoothing) -> Process:
        """Return the process along the fit's own index for independent rows, from tail sums."""
        index, k = self.direction @ self.curve.index, self.k

        def columns(rows: slice) -> Array:
            variance, regressors = self.spread[rows] ** 2, self.regressors(rows)
            plain = np.vstack(
                [
                    self._weighted(regressors, rows),
                    regressors * variance,
                    self.resid[rows],
                    variance,
                ]
            )
            return np.vstack([plain, plain * index[rows], variance * index[rows] ** 2])

        sums = tail_sums(columns, 4 * k + 5, index, grid)
        plain, moment = sums[: 2 * k + 2], sums[2 * k + 2 : -1]
        products = moment - grid * plain
        projection = self.inverse @ products[:k]
        gram = gram_of(
            loadings(LINEAR, grid), np.array([[plain[-1], moment[-1]], [moment[-1], sums[-1]]])
        )
        cross = projection.T @ products[k : 2 * k]
        cov = gram - cross - cross.T + projection.T @ self.meat @ projection
        reach, added = REACH[smoothing.kernel] * self.bandwidth(smoothing), np.zeros((2, len(grid)))
        near = np.flatnonzero(grid.searchsorted(index - reach) != grid.searchsorted(index + reach))
        for block in blocks(len(near), len(grid)):
            added += self._smoothing_terms(
                index[near[block]] - grid[:, None], near[block], smoothing
            )
        return Process(self._smoothed(products[-2], projection, cov, added), cov, gram.diagonal())

    def anywhere(self, places: Places, errors: Array | None = None) -> Process:
        """Return the process at any places, under any dependence.

        Its covariance in a series is that of an autoregression of the `errors`.
        """
        columns, smoothing = self.width_of(places), places.smoothing
        size, dependence = columns * len(places.grid), self.dependence
        sums, scale, added = np.zeros((self.k + 1, size)), np.zeros(size), np.zeros((2, size))
        for rows in blocks(self.problem.n, size):
            part = places.gaps(rows)
            added += 0 if smoothing is None else self._smoothing_terms(part, rows, smoothing)
            part = self.knot_columns(places, rows, part)
            sums += (
                np.vstack([self._weighted(self.regressors(rows), rows), self.resid[rows]]) @ part.T
            )
            scale += np.square(part, out=part) @ self.spread[rows] ** 2
        projection = self.inverse @ sums[:-1]

        def projected(rows: Rows) -> Array:
            part = self.knot_columns(places, rows)
            part -= projection.T @ self._raw_regressors(rows)
            return part

        centred = self.local.centred(projected, size)
        scores: Scores = partial(centred.scores, resid=self.spread)
        ways, parts = () if dependence.serial else dependence.clusters(self.problem.n), None
        if errors is not None:
            scores = dependence.innovation_scores(
                lambda rows: centred.swept(rows) * self.root[rows], errors
            )
            cov = INDEPENDENT.meat(scores, size, self.problem.n, self.k)
        elif dependence.kind == "nonrobust" and not self.problem.loss.has_variances:
            cov = np.zeros((size, size)) - self.local.lost(centred, centred)
            for rows in blocks(self.problem.n, size):
                part = projected(rows)
                cov += self._weighted(part, rows) @ part.T
        elif ways and min(map(np.max, ways)) < _FEW_CLUSTERS:
            cov, parts = dependence.cluster_parts(scores, size, self.problem.n)
            if not self.problem.loss.has_variances:
                parts *= np.sqrt(parts.shape[1] / max(parts.shape[1] - _BASELINE_CLUSTERS, 1))
        elif self.has_few_rows(columns):
            parts = scores(slice(None))
            cov = parts @ parts.T
            # The score has the errors' variance, and `cov` only that of the residuals.
            leverages = self.local.leverages(self._centred, self.inverse, slice(None))
            parts /= np.sqrt(np.maximum(1 - leverages, _LEAST_ROOM))
        else:
            cov = self._meat(scores, size)
        return Process(self._smoothed(sums[-1], projection, cov, added), cov, scale, parts, columns)
