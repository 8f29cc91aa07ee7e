"""Drawing a resample that keeps together the rows that depend on each other."""

from typing import NamedTuple

import numpy as np

from .._problem.dependence import Dependence, within_one
from .._solvers.solution import Solution
from .._types import Array
from .covariance import adjusted


class Resample(NamedTuple):
    """The rows that were drawn, with their codes in each factor of effects or strata.

    A survey's rows are not repeated, and get `multipliers` for their weights instead.
    """

    rows: Array
    factors: Array
    multipliers: Array | None = None


def _blocks(periods: int, length: int, rng: np.random.Generator) -> Array:
    """Return how often each period is drawn, in blocks that wrap round the end."""
    starts = rng.integers(periods, size=-(-periods // length))
    drawn = ((starts[:, None] + np.arange(length)) % periods).ravel()[:periods]
    return np.bincount(drawn, minlength=periods)


def resample(dependence: Dependence, factors: Array, rng: np.random.Generator) -> Resample:
    """Draw rows, clusters or blocks. Each copy of a whole level becomes a level of its own."""
    n = factors.shape[1]
    if not dependence.correlated:
        rows: Array = rng.integers(n, size=[n])
        return Resample(rows, factors[:, rows])
    ways, sizes = dependence.groups, dependence.n_groups
    if ways is not None and dependence.design is not None:
        multipliers = dependence.design.resampled_weights(rng)[ways[0]]
        rows = np.flatnonzero(multipliers)
        return Resample(rows, factors[:, rows], multipliers[rows])
    if ways is None:
        ways, sizes = np.arange(n)[None], [n]
    if dependence.lag_weights is None:
        drawn = [np.bincount(rng.integers(size, size=size), minlength=size) for size in sizes]
    else:
        drawn = [_blocks(sizes[0], len(dependence.lag_weights), rng)]
    # With two ways of clustering, each is resampled and a row's counts multiply.
    counts = np.array([times[codes] for times, codes in zip(drawn, ways, strict=True)])
    repeats = counts.prod(axis=0)
    rows = np.repeat(np.arange(n), repeats)
    number, taken = np.arange(len(rows)) - (repeats.cumsum() - repeats)[rows], factors[:, rows]
    for codes, times in zip(ways, counts, strict=True):
        number, copy = np.divmod(number, times[rows])
        for copied, levels in zip(taken, factors, strict=True):
            copied += copy * within_one(levels, codes)[levels[rows]] * (copied.max(initial=0) + 1)
    return Resample(rows, taken)


def n_independent(dependence: Dependence, n: int) -> int:
    """Return how many clusters, blocks or rows a resample is drawn from."""
    lags, count = dependence.lag_weights, dependence.group_df + 1 if dependence.n_groups else n
    return count // (1 if lags is None else len(lags))


def signs(dependence: Dependence, n: int, rng: np.random.Generator) -> Array:
    """Draw a sign for each row: one for each cluster, or for each block of a series."""
    codes, *_ = dependence.clusters(n) or [np.arange(n)]
    return 1 - 2 * rng.integers(2, size=codes.max() + 1)[codes]


def error_scale(fitted: Solution, dependence: Dependence, factors: Array) -> Array | float:
    """Return how much larger than its residual each error is, for the wild bootstrap."""
    n = fitted.problem.n
    if dependence.correlated or fitted.problem.is_iterative:
        return float(np.sqrt(n / max(n - dependence.levels_apart(factors), 1)))
    return adjusted(fitted, np.ones(n), Dependence("HC2"))
