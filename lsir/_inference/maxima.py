"""The largest squared score, and its null distribution."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from .._problem.smoothing import Smoothing, hinge
from .._progress import tick
from .._types import TINY, Array
from .score_process import Null, Process

_DRAWS_AT_ONCE = 1_000
_NO_VARIANCE = 1e-9  # share of the largest, at which a hinge is one that the null fit has
_OVERDISPERSED = 0.1  # the level at which the residuals contradict a stated dispersion
_JITTER = 1e-8  # makes a correlation matrix positive definite
# With fewer draws beyond the statistic than this, or than this share, they are too few to count.
_FEW_BEYOND, _SMALL_P = 25, 0.025


class NoTestError(ValueError):
    """The data leave no place, or no residuals, with which to test for a knot."""


class Maxima(NamedTuple):
    """The statistic at the `usable` places, draws of its maximum, and the p-value."""

    usable: Array
    process: Array
    draws: Array
    pvalue: float


def _batches(count: int) -> Iterator[int]:
    for start in range(0, count, _DRAWS_AT_ONCE):
        tick()
        yield min(_DRAWS_AT_ONCE, count - start)


def _usable(variances: Array, scale: Array) -> Array:
    if not (usable := variances > _NO_VARIANCE * scale.max()).any():
        raise NoTestError(
            "No test is possible, as no place on the grid could show a knot: the index needs at "
            "least three distinct values, and grid must lie inside its range. Leave grid=None "
            "for a default."
        )
    return usable


def _counted(draws: Array, statistic: float) -> float:
    return float(((draws >= statistic).sum() + 1) / (len(draws) + 1))


def _square_root(correlation: Array) -> Array:
    try:
        return np.linalg.cholesky(correlation + _JITTER * np.eye(len(correlation)))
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
    if tail * np.finfo(float).eps < np.finfo(float).tiny:
        return 0.0
    correlation = root @ root.T
    for size in _batches(count):
        draws = rng.standard_normal((size, len(root))) @ root.T
        places = rng.integers(len(root), size=size)
        heights = -special.ndtri(tail * (1 - rng.random(size)))
        draws += correlation[places] * (heights - draws[np.arange(size), places])[:, None]
        total += (1 / np.maximum((np.abs(draws) >= bar).sum(axis=1), 1)).sum()
    return float(2 * tail * len(root) * total / count)


def by_multipliers(process: Process, count: int, rng: np.random.Generator) -> Maxima:
    """Draw the paper's multiplier process, which given the data is Gaussian on the grid."""
    scores, cov, scale, parts = process
    usable = _usable(cov.diagonal(), scale)
    sd = np.sqrt(cov.diagonal()[usable])
    squares, draws = (scores[usable] / sd) ** 2, []
    if parts is None:
        root = _square_root(cov[np.ix_(usable, usable)] / np.outer(sd, sd))
    else:
        root = parts[usable] / sd[:, None]
    for size in _batches(count):
        shape = size, root.shape[1]
        # A self-normalised sum of few clusters has lighter tails than a normal, as signs do.
        weights = (
            rng.standard_normal(shape) if parts is None else 2.0 * rng.integers(2, size=shape) - 1
        )
        draws.append(((weights @ root.T) ** 2).max(axis=1))
    maxima, statistic = np.concatenate(draws), squares.max()
    if parts is None and (maxima >= statistic).sum() < min(_FEW_BEYOND, _SMALL_P * count):
        return Maxima(usable, squares, maxima, _small_pvalue(root, statistic, count, rng))
    return Maxima(usable, squares, maxima, _counted(maxima, statistic))


def by_new_residuals(
    null: Null,
    gaps: Array,
    smoothing: Smoothing,
    dispersion: float | None,
    count: int,
    rng: np.random.Generator,
) -> Maxima:
    """Recompute the statistic on normal residuals, which is exact however few the rows.

    Under "nonrobust" it is the F ratio of each hinge, or its squared score over a stated
    `dispersion`, unless the residuals contradict that. `gaps` are the index less each
    place, in rows.
    """
    n, every = null.problem.n, slice(None)
    if (spare := n - null.k - 1) < (dispersion is None):
        raise NoTestError(
            f"No test is possible: {n} rows leave nothing to judge a knot against, after the "
            f"{null.k} other parameters and the slope change. Add data, or drop variables."
        )
    root = np.ones(n) if null.curvature is None else np.sqrt(np.maximum(null.curvature, TINY))
    basis = linalg.orth((null.regressors(every) * root).T)

    def residual(rows: Array) -> Array:
        return rows - rows @ basis @ basis.T

    plain = np.maximum(gaps, 0) * root
    usable = _usable((residual(plain) ** 2).sum(axis=1), (plain**2).sum(axis=1))
    hinges = residual(hinge(gaps[usable], smoothing.kernel, null.width(smoothing))[0] * root)
    hinges /= np.linalg.norm(hinges, axis=1, keepdims=True)

    observed = residual(null.resid[None] / root)
    left = (observed**2).sum() - ((observed @ hinges.T) ** 2).max()
    if dispersion and spare and left > dispersion * special.chdtri(spare, _OVERDISPERSED):
        dispersion = None

    def statistics(errors: Array) -> Array:
        squares = (errors @ hinges.T) ** 2
        if null.dependence.kind != "nonrobust":
            return squares / (errors**2 @ hinges.T**2 + TINY)
        if dispersion:
            return squares / dispersion
        total = (errors**2).sum(axis=1, keepdims=True)
        return spare * squares / np.maximum(total - squares, _NO_VARIANCE * total)

    process, sd = statistics(observed)[0], np.sqrt(dispersion or 1)
    noises = (residual(sd * rng.standard_normal((size, n))) for size in _batches(count))
    maxima = np.concatenate([statistics(noise).max(axis=1) for noise in noises])
    # Rounding must not break a tie, as when every sample gives the same statistic.
    return Maxima(usable, process, maxima, _counted(maxima, process.max() * (1 - _NO_VARIANCE)))
