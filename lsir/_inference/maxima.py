"""The largest squared score, and its null distribution."""

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from .._problem.survey import SurveyDesign
from .._progress import tick
from .._types import TINY, Array
from .score_process import Process

_DRAWS_AT_ONCE, _NUMBERS_AT_ONCE = 1_000, 2_000_000
NO_VARIANCE = 1e-9  # share of the largest, at which a hinge is one that the null fit has
_TIED = 1e-9  # rounding must not break a tie, as when every sample gives the same statistic
_JITTER = 1e-8  # makes a correlation matrix positive definite
# With fewer draws beyond the statistic than this, or than this share, they are too few to count.
_FEW_BEYOND, _SMALL_P = 25, 0.025
# The data's variance comes from residuals, and that of a draw does not. Fitting a level and a
# slope takes about this many PSUs' worth out of it.
_FITTED_PSUS = 2


class NoTestError(ValueError):
    """The data leave no place, or no residuals, with which to test for a knot."""


class Maxima(NamedTuple):
    """The statistic at the `usable` places, draws of its maximum, and the p-value."""

    usable: Array
    process: Array
    draws: Array
    pvalue: float


def batches(count: int, width: int = 1) -> Iterator[int]:
    """Cut so many draws, of `width` numbers each, into batches."""
    size = min(_DRAWS_AT_ONCE, _NUMBERS_AT_ONCE // width + 1)
    for start in range(0, count, size):
        tick()
        yield min(size, count - start)


def signs(rng: np.random.Generator, shape: tuple[int, int]) -> Array:
    return 2.0 * rng.integers(2, size=shape, dtype=np.int8) - 1


def usable_places(variances: Array, scale: Array, columns: int = 1) -> Array:
    least = NO_VARIANCE * scale.reshape(columns, -1).max(axis=1, keepdims=True)
    if not (usable := (variances.reshape(columns, -1) > least).all(axis=0)).any():
        raise NoTestError(
            "No test is possible, as no place on the grid could show a knot: the index needs at "
            "least three distinct values, and grid must lie inside its range. Leave grid=None "
            "for a default."
        )
    return usable


def counted(draws: Array, statistic: float) -> float:
    return float(((draws >= statistic * (1 - _TIED)).sum() + 1) / (len(draws) + 1))


def _square_root(correlation: Array) -> Array:
    try:
        return np.linalg.cholesky(correlation + _JITTER * np.eye(len(correlation)))
    except np.linalg.LinAlgError:  # two-way clustering can give negative eigenvalues
        values, vectors = np.linalg.eigh(correlation)
        root = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
        return root / (np.linalg.norm(root, axis=1, keepdims=True) + TINY)


def _small_pvalue(
    root: Array, columns: int, statistic: float, count: int, rng: np.random.Generator
) -> float:
    """Estimate a small P(max |G|^2 > statistic) by importance sampling.

    Each draw is conditioned to exceed the statistic at one random place. The union
    bound times the mean of 1 / (places that exceed it) is then unbiased.
    """
    tail, total, width = special.chdtrc(columns, statistic), 0.0, len(root) // columns
    if tail * np.finfo(float).eps < np.finfo(float).tiny:
        return 0.0
    correlation = (root @ root.T).reshape(width, columns, -1)
    for size in batches(count):
        draws = rng.standard_normal((size, len(root))) @ root.T
        places = rng.integers(width, size=size)
        heights = np.sqrt(special.chdtri(columns, tail * (1 - rng.random((size, 1)))))
        chosen = draws.reshape(size, width, columns)[np.arange(size), places]
        heading = 1 if columns == 1 else chosen / np.linalg.norm(chosen, axis=1, keepdims=True)
        draws += np.einsum("dc,dcp->dp", heights * heading - chosen, correlation[places])
        total += (1 / np.maximum((_squares(draws, columns) >= statistic).sum(axis=1), 1)).sum()
    return float(tail * width * total / count)


def _squares(values: Array, columns: int) -> Array:
    squares = values**2
    return squares if columns == 1 else squares.reshape(*values.shape[:-1], -1, columns).sum(-1)


def _standardising(process: Process) -> tuple[Array, Callable[[Array], Array]]:
    """Flag the usable places, and return what makes the scores at each independent and unit."""
    size = len(process.scores) // process.columns
    usable = usable_places(process.cov.diagonal(), process.scale, process.columns)
    rows = np.arange(len(process.scores)).reshape(-1, size).T[usable]
    sd = np.sqrt(process.cov.diagonal()[rows])
    within = process.cov[rows[:, :, None], rows[:, None]] / sd[:, :, None] / sd[:, None]
    values, vectors = np.linalg.eigh(within)
    # A direction without variance gets none, and no score either.
    shares = (values > NO_VARIANCE) / np.sqrt(np.maximum(values, NO_VARIANCE))
    maps = (vectors * shares[:, None]) @ vectors.transpose(0, 2, 1) / sd[:, None]
    return usable, lambda matrix: (maps @ matrix[rows]).reshape(rows.size, -1)


def by_multipliers(process: Process, count: int, rng: np.random.Generator) -> Maxima:
    """Draw the paper's multiplier process, which given the data is Gaussian on the grid."""
    usable, standardised = _standardising(process)
    squares = _squares(standardised(process.scores[:, None])[:, 0], process.columns)
    root = _square_root(standardised(standardised(process.cov).T))
    normals = (rng.standard_normal((size, len(root))) for size in batches(count))
    maxima = np.concatenate([_squares(z @ root.T, process.columns).max(axis=1) for z in normals])
    if (maxima >= squares.max()).sum() < min(_FEW_BEYOND, _SMALL_P * count):
        pvalue = _small_pvalue(root, process.columns, squares.max(), count, rng)
        return Maxima(usable, squares, maxima, pvalue)
    return Maxima(usable, squares, maxima, counted(maxima, squares.max()))


def by_signs(process: Process, count: int, rng: np.random.Generator) -> Maxima:
    """Give each row's or cluster's part of the score a random sign.

    A sum of few parts over its own standard deviation has lighter tails than a normal, and so
    do these draws.
    """
    assert process.parts is not None
    usable, standardised = _standardising(process)
    squares = _squares(standardised(process.scores[:, None])[:, 0], process.columns)
    parts = standardised(process.parts)
    parts = parts[:, np.square(parts).sum(axis=0).argsort()]  # whatever the order of the rows
    drawn = (signs(rng, (size, parts.shape[1])) @ parts.T for size in batches(count))
    maxima = np.concatenate([_squares(batch, process.columns).max(axis=1) for batch in drawn])
    # The draw with no sign changed is the data. It lacks their smoothing, but must still tie.
    unchanged = _squares(parts.sum(axis=1), process.columns).max()
    return Maxima(usable, squares, maxima, counted(maxima, min(squares.max(), unchanged)))


def by_studentised_signs(
    process: Process, design: SurveyDesign, count: int, rng: np.random.Generator
) -> Maxima:
    """Give each PSU's total a random sign, and work out the design's variance again.

    That variance comes from few differences within strata, so the statistic has the long tails of
    Student's t. The draws are independent between PSUs, and so have no finite population.
    """
    assert process.parts is not None
    if (columns := process.columns) > design.df:
        raise NoTestError(
            f"No test is possible: a knot has {columns} parameters, and the design only "
            f"{design.df} degrees of freedom. Switch fewer terms, or widen any subset."
        )
    usable, standardised = _standardising(process)
    squares = _squares(standardised(process.scores[:, None])[:, 0], columns)
    sampled = design.factors[design.strata] > 0
    strata, parts = design.strata[sampled], standardised(process.parts[:, sampled])
    # In an order that the labels of the strata and PSUs do not change.
    sizes = np.square(parts).sum(axis=0)
    order = np.lexsort([sizes, strata, np.bincount(strata, sizes)[strata]])
    strata, parts = strata[order], parts[:, order].reshape(len(squares), columns, -1)
    counts, edges = design.sizes[strata], np.flatnonzero(np.diff(strata, prepend=-1, append=-1))
    products = (parts * counts / (counts - 1)) @ parts.swapaxes(1, 2)
    products += NO_VARIANCE * np.eye(columns)
    flat, maxima = parts.reshape(-1, len(strata)), []
    for size in batches(count, len(squares) * columns**2):
        drawn, totals = signs(rng, (size, len(strata))), np.zeros((size, len(squares), columns))
        cov = np.tile(products, (size, 1, 1, 1))
        for start, stop in pairwise(edges):
            total = (drawn[:, start:stop] @ flat[:, start:stop].T).reshape(totals.shape)
            totals += total
            cov -= total[..., None] * (total / (counts[start] - 1))[..., None, :]
        solved = totals / cov[..., 0] if columns == 1 else np.linalg.solve(cov, totals[..., None])
        maxima.append((totals * solved.reshape(totals.shape)).sum(axis=2).max(axis=1))
    draws = np.concatenate(maxima) * len(strata) / max(len(strata) - _FITTED_PSUS, 1)
    return Maxima(usable, squares, draws, counted(draws, squares.max()))
