"""The null distribution of the likelihood ratio for the place of a knot.

The ratio is far from chi-squared when the bend is weak or the rows are few. Let u(t) be
the hinge at t, less its projection on the fit's other columns, at length one. With the
knot at t0, the ratio is max over t of (u(t)'y)^2 - (u(t0)'y)^2. Given u(t0)'y and the
length of the residuals, their direction is uniform, so its distribution can be drawn.
That is exact for one variable, one knot and normal errors. Otherwise the direction and
the other knots enter through their derivatives.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy import linalg, special, stats

from .._search.subsample import chooser, sampled
from .._solvers.solution import Solution
from .._types import TINY, Array

_DRAWS = 4_000
_MOST_ROWS = 3_000  # spread along the index; more would not change the correlations
# The places t: this many within so many standard errors, and this many at even ranks.
_NEAR_PLACES, _NEAR_REACH, _FAR_PLACES = 41, 6, 24
_NEGLIGIBLE = 1e-12  # share of a variance


@cache
def _normals() -> Array:
    """Return fixed, stratified normal draws, as (dimensions, draws)."""
    # NumPy keeps the stream of RandomState fixed across versions.
    state, levels = np.random.RandomState(0), special.ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS)
    return np.array([state.permutation(levels) for _ in range(_NEAR_PLACES + _FAR_PLACES + 2)])


def _some_rows(fitted: Solution, order: Array) -> Array:
    """Return rows that are spread along the index, and in a panel are whole units."""
    problem = fitted.problem
    if problem.n <= _MOST_ROWS:
        return order
    if problem.coupling is not None and problem.coupling.units is not None:
        return chooser(problem)(_MOST_ROWS)
    return order[((np.arange(_MOST_ROWS) + 0.5) * problem.n / _MOST_ROWS).astype(int)]


class Calibration:
    """Cutoffs for one knot of a fit.

    `spread` is the knot's standard error and `noise` the unit of the ratio, on the
    standardised scale. `df` is None unless that unit is the residuals' own mean square.
    """

    def __init__(
        self, fitted: Solution, knot: int, spread: float, noise: float, df: int | None
    ) -> None:
        problem, lay, order = fitted.problem, fitted.layout, np.argsort(fitted.index)
        rows = _some_rows(fitted, order)
        size, curvature = len(rows), fitted.terms[1]
        self._index, self._df = fitted.index[rows], df
        weights = np.ones(size) if curvature is None else curvature[rows]
        self._swept: Callable[[Array], Array] = np.asarray
        if problem.coupling is not None:
            sample = sampled(problem, rows, fitted.local).linearised_at(fitted.own_eta[rows])[0]
            self._swept = sample.swept
        self._root_weights = np.sqrt(weights * problem.n / size / noise)

        # Under flat= a slope change drags other slopes along, so this is their joint move.
        change, place, basis = lay.changes.start + knot, lay.knots.start + knot, fitted.basis
        along_change = basis @ basis[change] / (basis[change] @ basis[change] + TINY)
        along_change[lay.geometry] = 0
        others = basis @ linalg.null_space(basis[[change, place]])
        jacobian = self._swept(fitted.columns.columns(rows))
        self._dragged = along_change @ jacobian - jacobian[change]
        self._others = linalg.orth((others.T @ jacobian * self._root_weights).T, _NEGLIGIBLE**0.5)

        columns = self._columns(self._places(fitted, knot, spread))
        lengths = np.linalg.norm(columns, axis=1)
        usable = lengths**2 > _NEGLIGIBLE * lengths.max() ** 2
        columns = columns[usable] / (lengths[usable, None] + TINY)
        values, vectors = np.linalg.eigh(columns @ columns.T)
        rank = min(int((values > _NEGLIGIBLE * values.max(initial=0)).sum()), (df or problem.n) + 1)
        values, vectors = values[::-1][:rank], vectors[:, ::-1][:, :rank]
        vectors = vectors * np.where(vectors.T @ np.arange(len(vectors)) < 0, -1, 1)
        self._loadings = vectors * np.sqrt(values)
        self._axes = (vectors / np.sqrt(values)).T @ columns
        self._draws = _normals()[: rank + 1]
        self._process = self._loadings @ self._draws[:rank]
        self._squares = (self._draws**2).sum(axis=0)
        if df is not None and (rest := df + 1 - rank) > 0:
            self._squares = self._squares + _chi_squared(rest)

    @staticmethod
    def _places(fitted: Solution, knot: int, spread: float) -> Array:
        """Return places where the fit could have put this knot."""
        min_segment, values = fitted.problem.curve.min_segment, np.sort(fitted.counted_index)
        knots = fitted.theta[fitted.layout.knots]
        required, edges = (
            min_segment.required(len(knots)),
            [0, *values.searchsorted(knots), len(values)],
        )
        ranks = edges[knot] + required[knot] - 1, edges[knot + 2] - required[knot + 1]
        far = values[np.clip(np.linspace(*ranks, _FAR_PLACES).astype(int), 0, len(values) - 1)]
        near = knots[knot] + spread * np.linspace(-_NEAR_REACH, _NEAR_REACH, _NEAR_PLACES)
        return np.union1d(far, near.clip(min(far.min(), knots[knot]), max(far.max(), knots[knot])))

    def _columns(self, places: Array) -> Array:
        hinges = np.maximum(self._index - places[:, None], 0)
        columns = self._swept(hinges + self._dragged) * self._root_weights
        return columns - (columns @ self._others) @ self._others.T

    def cutoff(self, place: float, change: float, ratio: float, alpha: float) -> float | None:
        """Return the critical ratio, given the held fit's knot and slope change, and its ratio.

        None means that the fit's other columns can stand in for a knot there.
        """
        column = self._columns(np.array([place]))[0]
        if not (length := float(np.linalg.norm(column))) or not self._loadings.size:
            return None
        along = self._axes @ column / length
        projected = np.append(along, np.sqrt(max(1 - along @ along, 0))) @ self._draws
        signal, correlations = abs(change) * length, (self._loadings @ along)[:, None]
        scale = 1.0
        if self._df is not None:
            scale = np.sqrt((self._df + ratio) / np.maximum(self._squares - projected**2, TINY))
        # The same as correlations * signal + scale * (process - correlations * own).
        heights = correlations * (signal / scale - projected)
        heights += self._process
        best = scale * np.maximum(heights.max(axis=0), -heights.min(axis=0))
        return float(np.quantile(best**2 - signal**2, 1 - alpha))


@cache
def _chi_squared(df: int) -> Array:
    """Return fixed chi-squared draws, by interpolation, which is quicker than inverting each."""
    normals = _normals()[-1]
    nodes = np.linspace(normals.min(), normals.max(), _NEAR_PLACES)
    return np.interp(normals, nodes, np.cbrt(stats.chi2.ppf(special.ndtr(nodes), df))) ** 3
