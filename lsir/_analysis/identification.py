"""What the other terms and the effects leave of each index, and errors for what they do not."""

from itertools import combinations
from typing import NamedTuple

import numpy as np

from .._data.sample import Sample
from .._problem.coupling import Coupling, has_free
from .._problem.overlap import SPANNED, beyond, n_spanned, net_products
from .._problem.standardise import Moments
from .._types import Array

_WIGGLES = 5  # for each standard deviation, in a curve that no smooth term can imitate


class Overlap(NamedTuple):
    """`absorbed` lists the index columns that the effects span, and `unsigned` the indices whose
    first variable the other columns do. If the columns are `confounded`, more of them are
    spanned than are plain repeats.
    """

    exists: bool = False
    absorbed: tuple[int, ...] = ()
    unsigned: tuple[int, ...] = ()
    confounded: bool = False


NO_OVERLAP = Overlap()


def _factors(sample: Sample) -> str:
    if sample.strata is not None:
        return f"the strata of {sample.strata.name!r}"
    return "the effects of " + " and ".join(repr(group.name) for group in sample.groups)


def overlap_of(sample: Sample, moments: Moments, coupling: Coupling | None) -> Overlap:
    """Say how the terms overlap, or raise if that leaves a term without an estimate."""
    has_factors, d, names = bool(sample.groups) or sample.strata is not None, sample.d, sample.names
    if not (has_factors or moments.overlaps):
        return NO_OVERLAP
    used = np.append(np.arange(d), moments.varying)
    columns = sample.columns[used]
    if has_free(coupling) or moments.constant is not None:
        columns -= moments.mean[used, None]
    columns /= np.sqrt(np.einsum("ij,ij->i", columns, columns) / sample.n)[:, None]
    gram = net_products(columns, sample.weights, coupling)
    if coupling is not None and has_factors:
        _check_effects(sample, gram, coupling.linearised(sample.weights))
    if not (spanned := n_spanned(gram)):
        return Overlap(moments.overlaps)
    _check_bends(sample, columns, coupling)
    every, firsts = np.arange(len(gram)), [span.start for span in sample.spans]
    unsigned = [beyond(gram, np.delete(every, j))[j, j] < SPANNED for j in firsts]
    return Overlap(
        exists=True,
        absorbed=tuple(np.flatnonzero(gram.diagonal() < SPANNED).tolist()),
        unsigned=tuple(np.flatnonzero(unsigned).tolist()),
        confounded=spanned > len(names) - len(set(names)),
    )


def _check_effects(sample: Sample, gram: Array, effects: Coupling) -> None:
    """Raise if the effects leave too little of the linear terms, or of the rows."""
    names, gram = sample.linear_names, gram[sample.d :, sample.d :]
    if (gone := np.flatnonzero(gram.diagonal() < SPANNED)).size:
        raise ValueError(
            f"{names[gone[0]]!r} is absorbed by {_factors(sample)}, so its coefficient "
            "cannot be estimated. Remove it, or use fewer factors."
        )
    size = np.sqrt(gram.diagonal())
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    if values.min(initial=1) < SPANNED:
        tied = ", ".join(repr(names[j]) for j in np.flatnonzero(vectors[:, 0] ** 4 > SPANNED))
        raise ValueError(
            f"The columns {tied} are collinear once {_factors(sample)} are absorbed. Remove one."
        )
    if effects.size <= len(sample.names):
        raise ValueError(
            f"Too few rows: {sample.n}, for {effects.absorbed} effects and {len(sample.names)} "
            "columns. Absorb fewer factors, or add data."
        )


def _check_bends(sample: Sample, columns: Array, coupling: Coupling | None) -> None:
    """Raise if the other terms span not just an index's straight part, but any bend in it."""
    firsts = np.array([columns[span.start] for span in sample.spans])
    wiggles = np.abs(np.sin(_WIGGLES * firsts + 1))
    probes = np.vstack([firsts, wiggles, np.ones(sample.n), columns[sample.d :]])
    gram, count = net_products(probes, sample.weights, coupling), len(firsts)
    left = beyond(gram, slice(2 * count, None)).diagonal()
    for j, span in enumerate(sample.spans):
        if max(left[j], left[count + j]) > SPANNED or sample.switches[j]:
            continue
        name = sample.names[span.start]
        if max(gram[j, j], gram[count + j, count + j]) < SPANNED:
            raise ValueError(
                f"{name!r} is absorbed by {_factors(sample)}, and so is any bend in it. Write a "
                "variable that varies within them first, or use fewer factors."
            )
        raise ValueError(
            f"The linear terms {list(sample.linear_terms)} fit any curve in {name!r} already, so "
            f"the index {sample.indices[j].name!r} is not identified. Write another variable "
            f"first in it, or remove the terms that stand for {name!r}."
        )
    alone = [j for j, index in enumerate(sample.indices) if index.width == 1]
    for i, j in combinations(alone, 2):
        if 1 - np.corrcoef(firsts[i], firsts[j])[0, 1] ** 2 < SPANNED:
            raise ValueError(
                f"The indices {sample.indices[i].name!r} and {sample.indices[j].name!r} lie along "
                "the same variable, so a knot could belong to either. Keep one of them."
            )
