"""Tests whose statistic is worked out again on each set of new errors.

They hold their level with few rows, where the variance in the statistic is itself noisy.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import linalg, special

from .._problem.smoothing import hinge
from .._types import TINY, Array
from .maxima import NO_VARIANCE, Maxima, NoTestError, batches, counted, signs, usable_places
from .score_process import Null, Places

_OVERDISPERSED = 0.1  # the level at which the residuals contradict a stated dispersion
_FEWEST_UNITS = 30  # of a panel, for whole units to be resampled


class NullRegression:
    """The null fit as ordinary least squares, with each row multiplied by the null's `root`."""

    def __init__(self, null: Null) -> None:
        self.null = null
        self.basis = linalg.orth((null.regressors(slice(None)) * null.root).T)
        self.errors = self.residuals(null.resid[None] / null.root)[0]

    def residuals(self, values: Array) -> Array:
        """Return what the regressors and any effects leave of each row of values."""
        null = self.null
        if null.problem.coupling is not None:
            values = null.local.held(values / null.root).swept(slice(None)) * null.root
        return values - values @ self.basis @ self.basis.T


class KnotRegressions:
    """That regression with a knot added at each `usable` place in turn.

    `columns` are (places, columns of a knot, rows). Those of a place are orthonormal.
    """

    def __init__(self, regression: NullRegression, places: Places) -> None:
        self.regression, null, every = regression, regression.null, slice(None)
        exact = null.knot_columns(places, every) * null.root
        left, width = regression.residuals(exact), null.width_of(places)
        self.usable = usable_places((left**2).sum(axis=1), (exact**2).sum(axis=1), width)
        if (smoothing := places.smoothing) is not None:
            hinges = hinge(places.gaps(every), smoothing.kernel, null.bandwidth(smoothing))[0]
            left = regression.residuals(hinges * null.root)
        left = left.reshape(width, len(places.grid), -1).transpose(1, 0, 2)[self.usable]
        left /= np.linalg.norm(left, axis=2, keepdims=True) + TINY
        values, vectors = np.linalg.eigh(left @ left.transpose(0, 2, 1))
        scales = (values > NO_VARIANCE) / np.sqrt(np.maximum(values, NO_VARIANCE))
        self.columns = (vectors * scales[:, None]).transpose(0, 2, 1) @ left
        self.df_resid = null.problem.n - null.problem.absorbed - null.k - width

    def scores(self, errors: Array) -> Array:
        """Return the coefficients of the columns, as (sets of errors, places, columns)."""
        flat = self.columns.reshape(-1, errors.shape[1])
        return (errors @ flat.T).reshape(len(errors), *self.columns.shape[:2])

    def gains(self, errors: Array) -> Array:
        """Return the fall in the sum of squares at each place."""
        return np.square(self.scores(errors)).sum(axis=2)

    def at_best_place(self, errors: Array, scores: Array) -> Array:
        """Return what the knot that gains most leaves of each set of errors."""
        best = np.square(scores).sum(axis=2).argmax(axis=1)
        at_best = scores[np.arange(len(best)), best]
        return errors - sum(
            at_best[:, [c]] * self.columns[best, c] for c in range(at_best.shape[1])
        )

    def f_ratios(self, errors: Array) -> Array:
        """Return the gains over the residual variance, without dividing by the columns."""
        gains, total = self.gains(errors), np.square(errors).sum(axis=1, keepdims=True)
        return self.df_resid * gains / np.maximum(total - gains, NO_VARIANCE * total + TINY)

    def calibrated(
        self,
        process: Array,
        statistics: Callable[[Array], Array],
        draw: Callable[[int], Array],
        count: int,
    ) -> Maxima:
        """Compare the data's `process` with the `statistics` of so many drawn sets of errors."""
        size, width, n = self.columns.shape
        sizes = batches(count, max(n, size * width**2))
        drawn = (self.regression.residuals(draw(size)) for size in sizes)
        maxima = np.concatenate([statistics(errors).max(axis=1) for errors in drawn])
        return Maxima(self.usable, process, maxima, counted(maxima, process.max()))


def _with_spare_rows(null: Null, places: Places, needed: int) -> KnotRegressions:
    n, width = null.problem.n, null.width_of(places)
    if n - null.problem.absorbed - null.k - width < needed:
        raise NoTestError(
            f"No test is possible: {n} rows leave nothing to judge a knot against, after the "
            f"{null.k} other parameters and the knot's own. Add data, or drop variables."
        )
    return KnotRegressions(NullRegression(null), places)


def by_new_errors(
    null: Null, places: Places, dispersion: float | None, count: int, rng: np.random.Generator
) -> Maxima:
    """Calibrate on normal errors, which is exact however few the rows.

    Under "nonrobust" the statistic is the F ratio, or the gain over a stated `dispersion` unless
    the residuals contradict that. Otherwise a bend has the paper's statistic. For a step that one
    cannot exceed the rows of the shorter segment, so it has the F ratio and a wild bootstrap.
    """
    knots = _with_spare_rows(null, places, dispersion is None)
    errors, spare = knots.regression.errors, knots.df_resid
    left = errors @ errors - knots.gains(errors[None]).max()
    if dispersion and spare and left > dispersion * special.chdtri(spare, _OVERDISPERSED):
        dispersion = None
    robust, stepped = null.dependence.kind != "nonrobust", places.smoothing is None

    def statistics(drawn: Array) -> Array:
        if robust and not stepped:
            return knots.gains(drawn) / (drawn**2 @ knots.columns[:, 0].T ** 2 + TINY)
        return knots.gains(drawn) / dispersion if dispersion else knots.f_ratios(drawn)

    def draw(size: int) -> Array:
        if robust and stepped:
            return signs(rng, (size, len(errors))) * errors
        return np.sqrt(dispersion or 1) * rng.standard_normal((size, len(errors)))

    return knots.calibrated(statistics(errors[None])[0], statistics, draw, count)


def by_wild_errors(null: Null, places: Places, count: int, rng: np.random.Generator) -> Maxima:
    """Return the robust score test, with its variance worked out again in each wild draw."""
    knots = _with_spare_rows(null, places, 1)
    errors, (size, width, n) = knots.regression.errors, knots.columns.shape
    products = (knots.columns[:, :, None] * knots.columns[:, None]).reshape(-1, n)
    ridge = NO_VARIANCE * np.mean(errors**2) * np.eye(width)

    def statistics(drawn: Array) -> Array:
        scores, cov = knots.scores(drawn), (drawn**2 @ products.T).reshape(-1, size, width, width)
        return (scores * np.linalg.solve(cov + ridge, scores[..., None])[..., 0]).sum(axis=2)

    def draw(size: int) -> Array:
        return signs(rng, (size, n)) * errors

    return knots.calibrated(statistics(errors[None])[0], statistics, draw, count)


def _units(null: Null) -> Array:
    """Return the rows of each unit of a balanced panel, or else each row as a unit."""
    coupling = null.problem.coupling
    if coupling is not None:
        sizes = np.bincount(coupling.factors[0])
        if len(sizes) >= _FEWEST_UNITS and (sizes == sizes[0]).all():
            return np.argsort(coupling.factors[0], kind="stable").reshape(len(sizes), -1)
    return np.arange(null.problem.n)[:, None]


def _resampled(errors: Array, units: Array, rng: np.random.Generator, size: int) -> Array:
    pool = errors[units] - errors[units].mean(axis=0)
    drawn = np.empty((size, len(errors)))
    drawn[:, units] = pool[rng.integers(len(units), size=(size, len(units)))]
    return drawn


def by_resampled_residuals(
    null: Null, places: Places, count: int, rng: np.random.Generator
) -> Maxima:
    """Return the classical sup-F test, with the bootstrap of Hansen (1999)."""
    knots = _with_spare_rows(null, places, 1)
    errors = knots.regression.errors[None]
    left = knots.at_best_place(errors, knots.scores(errors))[0]
    draw = partial(_resampled, left, _units(null), rng)
    return knots.calibrated(knots.f_ratios(errors)[0], knots.f_ratios, draw, count)
