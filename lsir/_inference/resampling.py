"""Bootstrap resamples, each refitted by the whole estimator."""

import importlib.util
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._problem.losses import Loss
from .._problem.scaling import CollinearError, Moments, standardise
from .._problem.spline import Design
from .._progress import reporting, tick
from .._search.count import Rule
from .._search.estimator import estimate
from .._search.settings import Settings, constrain
from .._types import Array
from .dependence import Dependence

_QUIET_SECONDS = 2  # before the progress bar shows
_TASK = 10  # resamples sent to a worker at a time


class _Usable(NamedTuple):
    """Columns of full rank, with flags on all columns for the coefficients that are lost."""

    columns: Array
    moments: Moments
    lost: Array
    knots_lost: bool


def _full_rank(columns: Array, d: int, weights: Array | None) -> _Usable | None:
    """Drop the columns that a resample leaves redundant, as when it misses a rare level.

    Returns None if the first index variable is among them.
    """
    kept, lost, knots_lost = np.arange(len(columns)), np.zeros(len(columns), bool), False
    while True:
        try:
            moments = Moments.of(columns[kept], int((kept < d).sum()), weights)
            return _Usable(kept, moments, lost, knots_lost)
        except CollinearError as error:
            tied = kept[error.columns]
        if tied[0] == 0:
            return None
        lost[tied] = True
        if columns[tied].any():  # they add up to a constant, so the origin has moved as well
            lost |= (np.ptp(columns, axis=1) == 0) & (np.arange(len(columns)) >= d)
            knots_lost |= bool(tied[0] < d)
        kept = kept[kept != tied[-1]]


def _with_gaps(theta: Array, design: Design, usable: _Usable, d: int) -> Array:
    """Lay an estimate out for all the columns, with NaN for what its resample cannot tell."""
    lay, coefficients = design.layout(theta), np.zeros(len(usable.lost))
    coefficients[usable.columns] = np.append(theta[lay.direction], theta[lay.linear])
    coefficients[usable.lost] = np.nan
    knots = theta[lay.knots] * (np.nan if usable.knots_lost else 1)
    return np.concatenate([coefficients[d:], theta[lay.slopes], knots, coefficients[:d]])


@dataclass(frozen=True)
class Resampler:
    """Everything a worker needs to draw and refit a resample, in the user's units."""

    method: str
    columns: Array
    d: int
    y: Array
    weights: Array | None
    offset: Array | None
    resid: Array
    dependence: Dependence
    loss: Loss
    settings: Settings
    rule: Rule
    theta: Array

    def _rows(self, rng: np.random.Generator) -> Array:
        n = len(self.y)
        if self.method == "pairs":
            return rng.integers(n, size=n)
        if self.method == "block":
            assert self.dependence.lag_weights is not None
            length = len(self.dependence.lag_weights)
            return (
                (rng.integers(n, size=-(-n // length))[:, None] + np.arange(length)) % n
            ).ravel()[:n]
        assert self.dependence.groups is not None
        # With two ways of clustering, each is resampled and a row's counts multiply.
        repeats = np.ones(n, int)
        for codes, count in zip(self.dependence.groups, self.dependence.n_groups, strict=True):
            repeats *= np.bincount(rng.integers(count, size=count), minlength=count)[codes]
        return np.repeat(np.arange(n), repeats)

    def _estimate_for(self, kept: Array) -> Array:
        """Return the fit's estimate with the coefficients of only the columns `kept`."""
        theta, p, inside = self.theta, len(self.columns) - self.d, kept < self.d
        return np.concatenate(
            [theta[kept[~inside] - self.d], theta[p : -self.d], theta[-self.d :][kept[inside]]]
        )

    def refit(self, seed: np.random.SeedSequence) -> Array | str:
        """Return one resample's estimate, or the reason that there is none."""
        rng, y, rows = np.random.default_rng(seed), self.y, np.arange(len(self.y))
        if self.method == "wild":
            codes = rows if self.dependence.groups is None else self.dependence.groups[0]
            y = y - 2 * self.resid * rng.integers(2, size=codes.max() + 1)[codes]
        else:
            rows = self._rows(rng)
        if len(rows) <= len(self.columns):
            return "too few rows"
        weights, offset = (
            None if values is None else values[rows] for values in (self.weights, self.offset)
        )
        columns = self.columns.take(rows, axis=1)
        if (usable := _full_rank(columns, self.d, weights)) is None:
            return "collinear columns"
        d = int((usable.columns < self.d).sum())
        design = Design(columns[usable.columns[:d]], columns[usable.columns[d:]])
        rule = replace(self.rule, clusters=tuple(codes[rows] for codes in self.rule.clusters))
        try:
            problem, scaling = standardise(
                design, usable.moments, y[rows], self.loss, weights, offset
            )
            problem = constrain(problem, scaling, self.settings)
            like = scaling.to_standard(self._estimate_for(usable.columns), design)
            solution = estimate(problem, self.settings, rule, like=like).solution
        except ValueError:
            return "no admissible fit"
        if not solution.converged:
            return "no convergence"
        return _with_gaps(scaling.to_user(solution.theta, design)[0], design, usable, self.d)

    def refit_all(self, seeds: list[np.random.SeedSequence]) -> list[Array | str]:
        return [self.refit(seed) for seed in seeds]


def run(
    resampler: Resampler, n_boot: int, rng: np.random.Generator, n_jobs: int | None, progress: bool
) -> list[Array | str]:
    """Refit `n_boot` resamples. Each has its own seed, so the workers do not affect the draws."""
    seeds = np.random.SeedSequence(rng.integers(2**32, size=4).tolist()).spawn(n_boot)
    tasks = [seeds[start : start + _TASK] for start in range(0, n_boot, _TASK)]
    batches: Iterable[list[Array | str]]
    if importlib.util.find_spec("joblib"):
        from joblib import Parallel, delayed

        try:
            parallel = Parallel(n_jobs=n_jobs, return_as="generator")
        except ValueError:  # a backend that cannot stream its results
            parallel = Parallel(n_jobs=n_jobs)
        batches = parallel(delayed(resampler.refit_all)(task) for task in tasks)
    elif n_jobs in (None, 1):
        batches = map(resampler.refit_all, tasks)
    else:
        raise ImportError(f"n_jobs={n_jobs} needs joblib. Install it, or lsir's 'parallel' extra.")
    draws: Iterator[Array | str] = (draw for batch in batches for draw in batch)
    bar, finished = progress and importlib.util.find_spec("tqdm") is not None, []
    if bar:
        from tqdm import tqdm

        draws = iter(tqdm(draws, total=n_boot, desc="bootstrap", delay=_QUIET_SECONDS, leave=False))
    with reporting("bootstrap", show=progress and not bar):
        for draw in draws:
            finished.append(draw)
            tick(f"{len(finished)} of {n_boot} resamples")
    return finished
