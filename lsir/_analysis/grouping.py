"""What by= asks of the data and of the linear terms: an intercept and a slope for each group."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from .._data.groups import Grouping
from .._data.sample import Sample
from .._formula.formula import Block
from .._formula.parse import as_factor
from .._limits import check_width
from .._problem.dependence import Dependence, within_one
from .._problem.effects import Effects
from .._problem.overlap import SPANNED, beyond, net_products
from .._types import Array
from .inputs import Inputs

FEW_CLUSTERS = 10  # in all, or in a group, whose own parameters only those clusters tell of
_NAMED = 3  # groups, in a message about many


def listed(labels: Sequence[object]) -> str:
    """Name some groups, and count the rest."""
    more = f" and {len(labels) - _NAMED} more" * (len(labels) > _NAMED)
    return ", ".join(map(repr, labels[:_NAMED])) + more


def _groupings(sample: Sample) -> Iterator[tuple[Grouping, slice]]:
    for index, span in zip(sample.indices, sample.spans, strict=True):
        if index.by is not None:
            yield index.by, span


def _ranges(by: Grouping, columns: Array) -> tuple[Array, Array]:
    """Return each column's lowest and highest value in each group, as (columns, groups)."""
    order = np.argsort(by.codes, kind="stable")
    starts, ordered = by.codes[order].searchsorted(np.arange(len(by.levels))), columns[:, order]
    return np.minimum.reduceat(ordered, starts, axis=1), np.maximum.reduceat(
        ordered, starts, axis=1
    )


def constant_within(by: Grouping, columns: Array) -> Array:
    """Flag the columns that have one value in each group."""
    return np.asarray(np.equal(*_ranges(by, columns)).all(axis=1))


def with_intercepts(inputs: Inputs) -> Inputs:
    """Add the dummies of each `by` that the linear terms and any effects do not span already."""
    for by, span in _groupings(inputs.sample):
        _check_variation(inputs.sample, by, span)
        inputs = _with_dummies(inputs, by)
    return inputs


def _check_variation(sample: Sample, by: Grouping, span: slice) -> None:
    low, high = _ranges(by, sample.columns[span])
    if (still := constant_within(by, sample.columns[span])).any():
        raise ValueError(
            f"{sample.names[span][still.argmax()]!r} is constant within each group of "
            f"by={by.name}, whose own curves take up its effect. Remove it from the index."
        )
    if (single := (low == high).all(axis=0)).any():
        raise ValueError(
            f"In the group(s) {listed(by.levels[single].tolist())} of by={by.name}, the index has "
            "one value only, so not even a line can be fitted. Drop them, or merge them."
        )


def _missing_levels(sample: Sample, dummies: Array) -> list[int]:
    """Return the levels that need a dummy. The first is the reference, if one can be."""
    factors = [group.codes for group in [*sample.groups, sample.strata] if group is not None]
    constant = (np.ptp(sample.linear, axis=1) == 0) & sample.linear.any(axis=1)
    if not factors and (sample.status is not None or constant.any()):
        factors = [np.zeros(sample.n, np.intp)]
    columns = np.vstack([sample.linear, dummies])
    if factors:
        columns -= columns.mean(axis=1, keepdims=True)
    columns /= np.sqrt(np.square(columns).mean(axis=1, keepdims=True)) + np.finfo(float).tiny
    gram = net_products(columns, None, Effects(np.array(factors), None) if factors else None)
    left, needed = beyond(gram, slice(len(sample.linear)))[-len(dummies) :, -len(dummies) :], []
    for level in [*range(1, len(dummies)), 0]:
        if left[level, level] > SPANNED**0.5:  # rounding builds up from level to level
            needed.append(level)
            left -= np.outer(left[level], left[level] / left[level, level])
    return sorted(needed)


def _with_dummies(inputs: Inputs, by: Grouping) -> Inputs:
    sample, formula, code = inputs.sample, inputs.formula, as_factor(by.name)
    assert formula is not None
    check_width(sample.n, sample.d, len(sample.names) + len(by.levels), f"by={by.name}")
    dummies = (by.codes == np.arange(len(by.levels))[:, None]).astype(float)
    if not (needed := _missing_levels(sample, dummies)):
        return inputs
    labels, every = by.levels[needed].tolist(), formula.factors[code].levels or []
    names = [f"{code}[{'T.' * (needed[0] > 0)}{label}]" for label in labels]
    contrasts = np.eye(len(every))[:, [every.index(label) for label in labels]]
    formula = replace(formula, blocks=[*formula.blocks, Block(code, names, [(code, contrasts)])])
    sample = replace(
        sample,
        columns=np.vstack([sample.columns, dummies[needed]]),
        linear_names=sample.linear_names + names,
        terms=sample.terms | {code: list(range(len(sample.names), len(sample.names) + len(names)))},
    )
    return replace(inputs, sample=sample, formula=formula)


def linear_values(sample: Sample, by: Grouping, means: Array) -> tuple[Array, Array]:
    """Return two values of each linear column for each group, as (groups, columns).

    The first are those of its intercept: a column's value if it is constant in every group, or
    else 0. The second are typical, at which the groups are compared: the overall `means`, but the
    group's own for a column that some group lacks.
    """
    low, high = _ranges(by, sample.linear)
    weights = np.ones(sample.n) if sample.weights is None else sample.weights
    averages = np.array([np.bincount(by.codes, column * weights) for column in sample.linear])
    averages = averages.reshape(low.shape) / np.bincount(by.codes, weights)
    constant = constant_within(by, sample.linear)[:, None]
    specific = constant | ((low == 0) & (high == 0)).any(axis=1, keepdims=True)
    return (low * constant).T, np.where(specific, averages, means[:, None]).T


def nests_effects(sample: Sample, by: Grouping) -> bool:
    """Whether absorbed effects or strata give the groups their levels."""
    factors = [group for group in [*sample.groups, sample.strata] if group is not None]
    return any(within_one(group.codes, by.codes).all() for group in factors)


def cluster_notes(sample: Sample, dependence: Dependence) -> list[str]:
    """Warn of groups that lie in few clusters, and raise if one lies in a single cluster."""
    notes = []
    for by, _ in _groupings(sample) if dependence.groups is not None else ():
        counts = clusters_in(by, dependence)
        if dependence.design is not None:
            if (few := counts < FEW_CLUSTERS).any():
                note = f"The group(s) {listed(by.levels[few].tolist())} of by={by.name} lie in "
                note += f"under {FEW_CLUSTERS} PSUs, too few for their own errors. Merge groups."
                if counts.min() < 2:
                    raise ValueError(note)
                notes.append(note)
            continue
        if counts.min() < 2:
            raise ValueError(
                f"The group(s) {listed(by.levels[counts < 2].tolist())} of by={by.name} lie in one "
                "cluster or period, so their own curves would get errors of zero. Cluster by "
                "something finer, or use cov_type='HC3' or 'HAC'."
            )
        if (few := counts < FEW_CLUSTERS).any():
            notes.append(
                f"The group(s) {listed(by.levels[few].tolist())} of by={by.name} lie in under "
                f"{FEW_CLUSTERS} clusters, so the errors of their own parameters are unreliable, "
                "and likely too small. Cluster by something finer."
            )
    return notes


def clusters_in(by: Grouping, dependence: Dependence) -> Array:
    """Count the clusters that each group has rows in, in the way that has the fewest."""
    assert dependence.groups is not None
    cells = (np.unique(way * len(by.levels) + by.codes) for way in dependence.groups)
    return np.min([np.bincount(pairs % len(by.levels)) for pairs in cells], axis=0)
