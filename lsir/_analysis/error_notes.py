"""Warnings that the covariance does not suit the data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import stats

from .._data.sample import Sample
from .._problem.dependence import Dependence
from .._solvers.solution import Solution
from .._types import TINY, Array
from .analysis import Analysis
from .grouping import FEW_CLUSTERS, cluster_notes, listed

_DISORDER = 0.3  # the share of steps in time that go the other way; a shuffle has one half
_REGULAR, _EVEN = 0.75, 1e-6  # this share of the steps between times are equal, to this precision
# Dispersions are reported beyond this ratio to the common one, if they differ at this level.
_UNEQUAL, _SURE = 2.0, 1e-3
_TAIL, _WIDER = 0.025, 1.05  # lost degrees of freedom matter if they widen a 95% interval so much


def error_notes(analysis: Analysis, fitted: Solution, dependence: Dependence) -> list[str]:
    sample = analysis.sample
    return [
        *_small_levels(analysis, dependence),
        *(cluster_notes(sample, dependence) or _few_clusters(dependence)),
        *_psus_without_values(dependence),
        *_out_of_order(sample, dependence),
        *_unequal_groups(sample, fitted, dependence),
    ]


def _small_levels(analysis: Analysis, dependence: Dependence) -> list[str]:
    """Warn of a robust covariance that makes no allowance for many effects or strata."""
    sample, kind = analysis.sample, dependence.kind
    if sample.strata is not None:
        allows, name = kind == "nonrobust", sample.strata.name
        cure = f"Pass groups={name!r}"
    else:
        allows = kind in ("nonrobust", "HC1", "HC2", "HC3") or bool(dependence.use_correction)
        cure = "Use use_correction=True" if dependence.correlated else "Use cov_type='HC1'"
    if dependence.design is not None:
        cure = "Keep each level within one PSU, or merge levels"
    if allows or not dependence.takes_apart(analysis.factors):
        return []
    return [
        f"cov_type={kind!r} takes the rows of small levels or strata as independent, though their "
        f"residuals are not, so the standard errors are too small. {cure}."
    ]


def _few_clusters(dependence: Dependence) -> list[str]:
    if dependence.groups is None or (count := dependence.group_df + 1) >= FEW_CLUSTERS:
        return []
    if dependence.design is not None:
        return [
            f"The design has only {count - 1} degree(s) of freedom on these rows, so the standard "
            "errors are unreliable, and the tests have little power. Give any strata that the "
            "PSUs are numbered within, or widen any subset."
        ]
    if not dependence.clustered:
        return [
            f"There are only {count} periods, so Driscoll and Kraay's errors are unreliable, and "
            "likely too small. Cluster by unit."
        ]
    return [
        f"There are only {count} clusters, so the standard errors are unreliable, and likely too "
        "small, and the tests have little power. If clusters are numbered within strata, give "
        "each a label of its own. Otherwise cluster by something finer."
    ]


def _psus_without_values(dependence: Dependence) -> list[str]:
    """Warn if a domain's degrees of freedom rest on PSUs whose rows all have gaps."""
    if (design := dependence.design) is None:
        return []
    df = design.of_psus(np.arange(len(design.strata))).df
    return [
        f"The domain has {design.df} degrees of freedom, but its complete rows only {df}, so the "
        "intervals are too short. Leave the rows with missing values out of subset=."
    ] * bool(stats.t.isf(_TAIL, df) > _WIDER * stats.t.isf(_TAIL, design.df))


def _times(sample: Sample) -> Iterator[tuple[str, Array]]:
    """Yield what may be the time of each row: dates, or a column of distinct, even values."""
    if isinstance(labels := sample.distinct.labels, pd.DatetimeIndex | pd.PeriodIndex):
        yield "the dates that label them", labels.asi8
    dated = [
        span.start for index, span in zip(sample.indices, sample.spans, strict=True) if index.clock
    ]
    copies = max(1 if index.by is None else len(index.by.levels) for index in sample.indices)
    for j, (name, values) in enumerate(zip(sample.names, sample.columns, strict=True)):
        steps = np.diff(np.unique(values))
        usual = np.isclose(steps, np.median(steps), _EVEN, 0).mean() if len(steps) else 0
        if j in dated or (usual > _REGULAR and copies * (len(steps) + 1) >= sample.n):
            yield repr(name), values


def _is_in_order(times: Array) -> bool:
    steps = np.diff(times)
    forward, backward = np.count_nonzero(steps > 0), np.count_nonzero(steps < 0)
    return bool(min(forward, backward) <= _DISORDER * (forward + backward))


def _out_of_order(sample: Sample, dependence: Dependence) -> list[str]:
    times = dict(_times(sample)) if dependence.serial else {}
    if not times or any(map(_is_in_order, times.values())):
        return []
    return [
        f"cov_type='HAC' takes the rows as a series in their own order, which is not that of "
        f"{next(iter(times))}. If that is the time, sort the rows by it, or the errors allow for "
        "no autocorrelation."
    ]


def _unequal_groups(sample: Sample, fitted: Solution, dependence: Dependence) -> Iterator[str]:
    """Warn where one estimated dispersion serves groups whose own differ."""
    loss = fitted.problem.loss
    groupings = [index.by for index in sample.indices if index.by is not None]
    if dependence.kind != "nonrobust" or loss.dispersion or not groupings or fitted.is_perfect:
        return
    errors = fitted.local.resid / fitted.problem.root_weights(fitted.local)
    for by in groupings:
        sizes = np.bincount(by.codes)
        ratios = np.bincount(by.codes, errors**2) / sizes / (np.mean(errors**2) + TINY)
        if not (far := (ratios > _UNEQUAL) | (ratios < 1 / _UNEQUAL)).any():
            continue
        each = np.split(errors[np.argsort(by.codes, kind="stable")], sizes.cumsum()[:-1])
        with np.errstate(all="ignore"):
            differ = stats.levene(*each).pvalue < _SURE
        if differ:
            yield (
                f"One dispersion serves all groups of by={by.name}, but theirs run from "
                f"{ratios.min():.2g} to {ratios.max():.2g} times it, so the standard errors of the "
                f"group(s) {listed(by.levels[far].tolist())} are off. Use cov_type='HC1'."
            )
