"""Fixed effects before a fit: the rows that they leave, and dummies that can join them."""

from dataclasses import replace

import numpy as np
import pandas as pd

from .._data.groups import Grouping, without_singletons
from .._data.sample import Sample
from .._formula.parse import as_factor
from .._outcomes.base import Outcome
from .._problem.effects import Effects
from .._types import Array

_WIDE = 50  # dummies, from which a term is quicker to absorb than to carry


def usable_rows(sample: Sample, outcome: Outcome) -> Sample:
    """Drop the rows that the effects would fit without error, as pyfixest does."""
    shared = without_singletons(sample.groups)
    kept = shared & ~_all_zero(sample, shared) if outcome.discrete else shared
    if not kept.any():
        raise ValueError(
            "No rows are left: each is alone in its level of an absorbed factor, or has only "
            "zero counts there. Absorb a coarser factor."
        )
    if kept.all():
        return sample
    singletons, zeros = int((~shared).sum()), int((shared & ~kept).sum())
    return replace(sample.only(kept), n_singletons=singletons, n_all_zero=zeros)


def _all_zero(sample: Sample, rows: Array) -> Array:
    """Flag, among these rows, the zero counts that the effects predict without error."""
    totals = [np.bincount(codes, sample.y * rows)[codes] for codes in sample.codes]
    flags = np.min(totals, axis=0) == 0
    if (rest := rows & ~flags).any():
        flags[rest] = Effects(sample.codes[:, rest], None).separated(sample.y[rest] > 0)
    return flags


def slimmed(sample: Sample, outcome: Outcome) -> tuple[Sample, Array] | None:
    """Return the sample with its wide sets of dummies as effects, and the columns that stay.

    Returns None if there are none, or if the outcome could not absorb them.
    """
    switching = [j for columns in sample.switches for j in columns]
    # The products of the groups' curves are sparse, which absorbing their dummies would undo.
    names = [index.by.name for index in sample.indices if index.by is not None]
    of_groups = [*names, *map(as_factor, names)]
    wide = {
        term: found
        for term, found in sample.linear_terms.items()
        if len(found) >= _WIDE and found[0] not in switching and term not in of_groups
    }
    if not wide or sample.groups or not outcome.can_absorb:
        return None
    groups, kept = [], np.ones(len(sample.names), bool)
    for term, found in wide.items():
        dummies = sample.columns[found[0] : found[-1] + 1]
        chosen, codes = dummies.sum(axis=0), dummies.argmax(axis=0)
        ones = np.isin(chosen, (0, 1)).all() and np.count_nonzero(dummies) == chosen.sum()
        if ones:
            codes = np.where(chosen > 0, codes + 1, 0)
            groups.append(Grouping(term, codes, pd.RangeIndex(len(found) + 1)).compact())
            kept[found] = False
    intercept = sample.terms.get("Intercept", [])
    full = any(len(group.levels) == len(wide[group.name]) for group in groups)
    if not groups or not (intercept or full):
        return None
    kept[intercept] = False
    linear = [
        name for name, stays in zip(sample.linear_names, kept[sample.d :], strict=True) if stays
    ]
    slim = replace(
        sample, columns=sample.columns[kept], linear_names=linear, terms={}, groups=groups
    )
    if outcome.discrete and _all_zero(slim, np.ones(slim.n, bool)).any():
        return None
    return slim, kept
