"""Bootstrap resamples, each refitted by the whole estimator."""

import importlib.util
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._problem.losses import Loss
from .._problem.scaling import Moments, standardise
from .._problem.spline import Design
from .._search.count import Rule
from .._search.estimator import estimate
from .._search.settings import Settings, constrain
from .._types import Array
from .dependence import Dependence

_TASK = 10  # resamples sent to a worker at a time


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
        columns = self.columns.take(rows, axis=1)
        weights, offset = (
            None if values is None else values[rows] for values in (self.weights, self.offset)
        )
        rule = replace(self.rule, clusters=tuple(codes[rows] for codes in self.rule.clusters))
        design = Design(columns[: self.d], columns[self.d :])
        try:
            moments = Moments.of(columns, self.d, weights)
        except ValueError:
            return "collinear columns"
        try:
            problem, scaling = standardise(design, moments, y[rows], self.loss, weights, offset)
            solution = estimate(
                constrain(problem, scaling, self.settings), self.settings, rule, thorough=False
            ).solution
        except ValueError:
            return "no admissible fit"
        return (
            scaling.to_user(solution.theta, design)[0] if solution.converged else "no convergence"
        )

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
    if progress and importlib.util.find_spec("tqdm"):
        from tqdm import tqdm

        return list(tqdm(draws, total=n_boot, desc="bootstrap", delay=2, leave=False))
    return list(draws)
