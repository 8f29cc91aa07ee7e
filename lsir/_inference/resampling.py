"""Bootstrap resamples, each refitted by the whole estimator."""

import importlib.util
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._options import Settings
from .._problem.coupling import Coupling, has_free
from .._problem.dependence import Dependence
from .._problem.first_stage import FirstStage
from .._problem.layout import Layout, layout_for
from .._problem.losses import Loss
from .._problem.nuisance import Nuisance
from .._problem.scaling import spans
from .._problem.standardise import CollinearError, Moments, standardise
from .._progress import is_wanted, reporting, tick
from .._search.count import Rule
from .._search.setup import constrain
from .._search.turns import estimate_in_turns
from .._types import Array
from .draws import resample, signs

_QUIET_SECONDS = 2  # before the progress bar shows
_TASK = 10  # resamples sent to a worker at a time


class _Usable(NamedTuple):
    """Columns of full rank, with flags on all columns for the coefficients that are lost.

    A variable is `shifted` if it has taken a part of the index's origin with it.
    """

    columns: Array
    widths: list[int]
    moments: Moments
    lost: Array
    shifted: Array


class Wild(NamedTuple):
    """The fitted values, and the errors whose signs the wild bootstrap flips."""

    fitted: Array
    errors: Array


class Draw(NamedTuple):
    """A resample's estimate, with the number of knots on each curve.

    `nuisance` is its loss, if that has a nuisance parameter.
    """

    theta: Array
    counts: list[int]
    nuisance: Loss | None


def _full_rank(
    columns: Array, widths: Sequence[int], weights: Array | None, coupled: bool, overlaps: bool
) -> _Usable | None:
    """Drop the columns that a resample leaves redundant, as when it misses a rare level.

    Returns None if the first variable of an index is among them.
    """
    kept, d = np.arange(len(columns)), sum(widths)
    lost, shifted = np.zeros((2, len(columns)), bool)
    while True:
        try:
            left = [
                int(((kept >= span.start) & (kept < span.stop)).sum()) for span in spans(widths)
            ]
            moments = Moments.of(
                columns[kept], left, weights, coupled=coupled, may_overlap=overlaps
            )
            return _Usable(kept, left, replace(moments, overlaps=overlaps), lost, shifted)
        except CollinearError as error:
            tied = kept[error.columns]
        if any(span.start in tied for span in spans(widths)):
            return None
        lost[tied] = True
        if columns[tied].any():  # they add up to a constant, so the origin has moved as well
            lost |= (np.ptp(columns, axis=1) == 0) & (np.arange(len(columns)) >= d)
            shifted[tied] = True
        kept = kept[kept != tied[-1]]


def _narrowed(lay: Layout, widths: Sequence[int], p: int) -> Layout:
    """Return the layout of the same curves with other numbers of variables, and p linear ones."""
    return layout_for(
        p, *(shape._replace(d=d) for shape, d in zip(lay.shapes, widths, strict=True))
    )


def _by_column(lay: Layout) -> Array:
    """Return the positions in theta of each curve's weights, and then of the linear terms."""
    return np.append(np.arange(lay.size)[lay.direction], np.arange(lay.size)[lay.linear])


@dataclass(frozen=True)
class Resampler:
    """Everything a worker needs to draw and refit a resample, in the user's units.

    `units` says which rows are drawn together.
    """

    columns: Array
    widths: list[int]
    switches: list[list[int]]
    members: list[Array | None]
    y: Array
    weights: Array | None
    offset: Array | None
    coupling: Coupling | None
    factors: Array
    wild: Wild | None
    units: Dependence
    loss: Loss
    settings: list[Settings]
    rule: Rule
    theta: Array
    layout: Layout
    overlaps: bool
    first_stage: FirstStage | None

    def refit(self, seed: np.random.SeedSequence) -> Draw | str:
        """Return one resample's estimate, or the reason that there is none."""
        rng, y, n = np.random.default_rng(seed), self.y, len(self.y)
        if self.wild is None:
            rows, factors, multipliers = resample(self.units, self.factors, rng)
        else:
            rows, factors, multipliers = np.arange(n), self.factors, None
            y = self.wild.fitted + self.wild.errors * signs(self.units, n, rng)
        if len(rows) <= len(self.columns):
            return "too few rows"
        weights, offset = (
            None if values is None else values[rows] for values in (self.weights, self.offset)
        )
        if multipliers is not None:
            weights = multipliers if weights is None else weights * multipliers
        columns = self.columns.take(rows, axis=1)
        coupling, stage = None if self.coupling is None else self.coupling.take(rows, factors), None
        y = y[rows]
        if self.first_stage is not None:
            coupling = None if coupling is None else coupling.weighted(weights)
            stage = self.first_stage.on_rows(rows, weights, coupling)
            columns, y = stage.second_stage
        members = [None if codes is None else codes[rows] for codes in self.members]
        for codes in (codes for codes in self.members if codes is not None):
            if np.bincount(codes[rows], minlength=codes.max() + 1).min() < 2:
                return "a group has too few rows"
        usable = _full_rank(columns, self.widths, weights, has_free(self.coupling), self.overlaps)
        if usable is None or any(usable.lost[columns].any() for columns in self.switches):
            return "collinear columns"
        if stage is not None and usable.lost.any():
            return "collinear columns"
        kept, widths = usable.columns, usable.widths
        switches = [kept.searchsorted(columns).tolist() for columns in self.switches]
        like = np.delete(self.theta, _by_column(self.layout)[~np.isin(self._sources, kept)])
        lay = _narrowed(self.layout, [widths[j] for j in self._owners], len(kept) - sum(widths))
        assert self.rule.within is not None
        try:
            problem = standardise(
                columns[kept],
                widths,
                switches,
                members,
                usable.moments,
                y,
                self.loss,
                weights,
                offset,
                coupling,
            )
            found = estimate_in_turns(
                constrain(problem.with_curves(problem.curves, lay.counts), self.settings),
                self.settings,
                self.rule.within(rows),
                like=problem.scaling.to_standard(like, lay),
                stage=stage,
            )
        except ValueError:
            return "no admissible fit"
        if not found.converged:
            return "no convergence"
        theta = problem.scaling.to_user(found.theta, found.layout)[0]
        theta = self._with_gaps(theta, found.layout, usable)
        loss = found.problem.loss
        return Draw(theta, list(found.layout.counts), loss if isinstance(loss, Nuisance) else None)

    @cached_property
    def _owners(self) -> list[int]:
        """The index of each curve."""
        sizes = [1 if codes is None else codes.max() + 1 for codes in self.members]
        return np.repeat(np.arange(len(sizes)), sizes).tolist()

    @cached_property
    def _sources(self) -> Array:
        """The column that each entry of `_by_column` is the coefficient of."""
        every, places = np.arange(len(self.columns)), spans(self.widths)
        return np.concatenate([*(every[places[j]] for j in self._owners), every[places[-1].stop :]])

    def _with_gaps(self, theta: Array, lay: Layout, usable: _Usable) -> Array:
        """Lay an estimate out for all the columns, with NaN for what its resample cannot tell."""
        widths, places = [self.widths[j] for j in self._owners], spans(self.widths)
        whole = _narrowed(lay, widths, len(self.columns) - sum(self.widths))
        found, weights = np.zeros(whole.size), _by_column(whole)
        found[
            np.delete(np.arange(whole.size), weights[~np.isin(self._sources, usable.columns)])
        ] = theta
        found[weights[usable.lost[self._sources]]] = np.nan
        for j, (block, inner) in zip(self._owners, whole.parts, strict=True):
            if usable.shifted[places[j]].any():
                found[block][inner.knots] = np.nan
        return found

    def refit_all(self, seeds: list[np.random.SeedSequence]) -> list[Draw | str]:
        return [self.refit(seed) for seed in seeds]


def run(
    resampler: Resampler, n_boot: int, rng: np.random.Generator, n_jobs: int | None, progress: bool
) -> list[Draw | str]:
    """Refit `n_boot` resamples. Each has its own seed, so the workers do not affect the draws."""
    seeds = np.random.SeedSequence(rng.integers(2**32, size=4).tolist()).spawn(n_boot)
    tasks = [seeds[start : start + _TASK] for start in range(0, n_boot, _TASK)]
    batches: Iterable[list[Draw | str]]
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
    draws: Iterator[Draw | str] = (draw for batch in batches for draw in batch)
    bar, finished = progress and is_wanted() and importlib.util.find_spec("tqdm") is not None, []
    if bar:
        from tqdm import tqdm

        draws = iter(tqdm(draws, total=n_boot, desc="bootstrap", delay=_QUIET_SECONDS, leave=False))
    with reporting("bootstrap", show=progress and not bar):
        for draw in draws:
            finished.append(draw)
            tick(f"{len(finished)} of {n_boot} resamples")
    return finished
