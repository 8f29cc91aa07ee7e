"""The checked arrays that a model is fitted to, and where their rows came from."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._limits import MAX_CELLS
from .._problem.first_stage import Roles
from .._problem.scaling import spans
from .._problem.standardise import CollinearError, Moments
from .._types import Array
from .dates import Clock
from .groups import Grouping

_ROUNDING = 1e-12  # of a sum of shares


class IndexTerm(NamedTuple):
    """An index: its name, its number of variables, the options written inside it, and its dates.

    It has a curve for each level of `by`, or else one.
    """

    name: str
    width: int
    options: dict[str, Any]
    clock: Clock | None = None
    by: Grouping | None = None

    def regrouped(self, change: Callable[[Grouping], Grouping]) -> "IndexTerm":
        return self if self.by is None else self._replace(by=change(self.by))


class Auxiliary(NamedTuple):
    """Columns that are no part of the predictor: those of random effects, or instruments."""

    names: list[str]
    columns: Array

    def take(self, rows: Array) -> "Auxiliary":
        return self._replace(columns=self.columns[:, rows])


class CurveTerm(NamedTuple):
    """A curve: its name, the position of its index, that one's columns, and its level of `by`."""

    name: str
    position: int
    span: slice
    level: int | None


@dataclass(frozen=True)
class Sample:
    """Complete rows, as float arrays that the user's data does not share.

    `columns` has one row for each variable, those of each of the `indices` first. `terms` maps each
    formula term to its variables. `rows` are the positions, among `n_input` input
    rows with labels `input_labels`, of the observations kept. `sources` names the
    columns that weights, offset and exposure were read from, if any. With frequency weights,
    rows are repeated, and `firsts` are the positions of their first copies. `groups` are
    the absorbed factors, which have no use for a row that is alone in its level, or for
    counts in a level where all are zero. `status`, `entry` and `strata` go with survival times.
    `incomplete` are the positions of the rows that were dropped only for missing values.
    `subjects` are the groups of a mixed model. With instruments, the columns have `roles`.
    """

    y: Array
    columns: Array
    response: str
    indices: list[IndexTerm]
    index_names: list[str]
    linear_names: list[str]
    terms: dict[str, list[int]]
    rows: Array
    n_input: int
    input_labels: pd.Index | None
    n_missing: int = 0
    n_zero_weight: int = 0
    weights: Array | None = None
    offset: Array | None = None
    sources: dict[str, str | None] = field(default_factory=dict)
    firsts: Array | None = None
    groups: list[Grouping] = field(default_factory=list)
    n_singletons: int = 0
    n_all_zero: int = 0
    status: Array | None = None
    entry: Array | None = None
    strata: Grouping | None = None
    incomplete: Array | None = None
    subjects: Grouping | None = None
    auxiliary: Auxiliary | None = None
    roles: Roles | None = None

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def d(self) -> int:
        return len(self.index_names)

    @property
    def names(self) -> list[str]:
        return self.index_names + self.linear_names

    @property
    def controls(self) -> list[int]:
        """The columns of a control function, which no prediction has."""
        return [] if self.roles is None else self.roles.controls

    @property
    def mean_weight(self) -> float:
        return 1.0 if self.weights is None else float(self.weights.mean())

    @property
    def widths(self) -> list[int]:
        return [index.width for index in self.indices]

    @property
    def spans(self) -> list[slice]:
        """Where each index's variables lie among the columns."""
        return spans(self.widths)

    @cached_property
    def curves(self) -> list[CurveTerm]:
        found = []
        for j, (index, span) in enumerate(zip(self.indices, self.spans, strict=True)):
            if index.by is None:
                found.append(CurveTerm(index.name, j, span, None))
            for code, label in enumerate(() if index.by is None else index.by.levels):
                found.append(CurveTerm(f"{index.name}[{label}]", j, span, code))
        return found

    @property
    def members(self) -> list[Array | None]:
        """For each index, each row's level of its `by`, if it has one."""
        return [None if index.by is None else index.by.codes for index in self.indices]

    @property
    def switches(self) -> list[list[int]]:
        """For each index, the columns whose coefficients switch at its knots."""
        names = (index.options.get("switch") or () for index in self.indices)
        return [[self.d + self.linear_names.index(name) for name in switches] for switches in names]

    def terms_in(self, span: slice) -> dict[str, list[int]]:
        """Return the terms of one index, or the linear ones, with their columns there."""
        inside = range(len(self.names))[span]
        found = {term: [j for j in places if j in inside] for term, places in self.terms.items()}
        return dict(sorted((item for item in found.items() if item[1]), key=lambda item: item[1]))

    @property
    def linear_terms(self) -> dict[str, list[int]]:
        return self.terms_in(slice(self.d, None))

    @property
    def linear(self) -> Array:
        return self.columns[self.d :]

    @property
    def labels(self) -> pd.Index | None:
        if self.input_labels is None or np.array_equal(self.rows, np.arange(self.n_input)):
            return self.input_labels
        return self.input_labels[self.rows]

    def take(self, rows: Array) -> "Sample":
        weights, offset, status, entry = (
            None if values is None else values[rows]
            for values in (self.weights, self.offset, self.status, self.entry)
        )
        columns = self.columns.take(rows, axis=1)
        return replace(
            self,
            y=self.y[rows],
            columns=columns,
            rows=self.rows[rows],
            weights=weights,
            offset=offset,
            status=status,
            entry=entry,
            strata=None if self.strata is None else self.strata.take(rows),
            subjects=None if self.subjects is None else self.subjects.take(rows),
            auxiliary=None if self.auxiliary is None else self.auxiliary.take(rows),
            firsts=None,
            indices=[index.regrouped(lambda by: by.take(rows)) for index in self.indices],
            groups=[group.take(rows) for group in self.groups],
        )

    def only(self, flags: Array) -> "Sample":
        """Return the flagged rows, which are all the copies of a row or none."""
        counts, taken = self.frequencies[self.once(flags)], self.take(np.flatnonzero(flags))
        firsts = None if self.firsts is None else counts.cumsum() - counts
        indices = [index.regrouped(Grouping.compact) for index in taken.indices]
        groups = [group.compact() for group in taken.groups]
        return replace(taken, firsts=firsts, indices=indices, groups=groups)

    @property
    def codes(self) -> Array:
        """The codes of the `groups`, in rows."""
        return np.array([group.codes for group in self.groups])

    @property
    def n_dropped(self) -> int:
        return self.n_missing + self.n_zero_weight + self.n_singletons + self.n_all_zero

    def repeated(self, counts: Array | None) -> "Sample":
        """Return the sample with each row as many times as its frequency weight says."""
        if counts is None:
            return self
        if (total := counts.sum()) * len(self.columns) > MAX_CELLS:
            raise ValueError(
                f"freq_weights add up to {total:,.0f} rows, each of which is held in memory; the "
                f"limit is {MAX_CELLS:,} cells. For the same estimates, pass them as weights."
            )
        counts = counts.astype(np.intp)
        return replace(
            self.take(np.repeat(np.arange(self.n), counts)), firsts=counts.cumsum() - counts
        )

    @property
    def distinct(self) -> "Sample":
        """The rows as the user gave them, without repeats."""
        return self if self.firsts is None else self.take(self.firsts)

    def once(self, values: Array) -> Array:
        """Return a value for each distinct row, given one for each row."""
        return values if self.firsts is None else values[self.firsts]

    def totals(self, values: Array) -> Array:
        """Return the sum for each distinct row, given a value for each row."""
        return values if self.firsts is None else np.add.reduceat(values, self.firsts)

    @property
    def frequencies(self) -> Array:
        return self.totals(np.ones(self.n, np.intp))

    def median(self, values: Array) -> float:
        """Return the median of a value for each row, as if the weights repeated the rows."""
        if self.weights is None:
            return float(np.median(values))
        order = values.argsort()
        shares = self.weights[order].cumsum() / self.weights.sum()
        return float(values[order[shares.searchsorted(0.5 + _ROUNDING * np.array([-1, 1]))]].mean())

    def emptied(self) -> "Sample":
        labels = None if self.input_labels is None else pd.RangeIndex(0)
        return replace(self.take(np.arange(0)), n_input=0, input_labels=labels, incomplete=None)

    def moments(self, coupled: bool) -> Moments:
        """Summarise the columns, or explain why they cannot be fitted."""
        if self.n <= len(self.columns):
            dropped = (
                f" after dropping {self.n_missing} with missing values" if self.n_missing else ""
            )
            raise ValueError(
                f"Too few rows: {self.n}{dropped}, for {len(self.columns)} columns. Even a "
                "straight line needs more rows than columns; add data or drop variables."
            )
        if np.ptp(self.y, axis=0).max() == 0 and self.offset is None and self.status is None:
            raise ValueError(
                f"The response {self.response!r} is constant, so there is nothing to fit. Check "
                "the column and any subset."
            )
        try:
            return Moments.of(
                self.columns, self.widths, self.weights, coupled=coupled, may_overlap=True
            )
        except CollinearError as error:
            raise ValueError(self._explain(error.columns.tolist())) from None

    def _explain(self, columns: list[int]) -> str:
        names = ", ".join(repr(self.names[j]) for j in columns[:8]) + (
            ", ..." if len(columns) > 8 else ""
        )
        if all(np.ptp(self.columns[j]) == 0 for j in columns):
            return (
                f"Constant column(s) {names} carry no information beyond an intercept. Remove them."
            )
        return (
            f"The columns {names} are collinear: one is a linear combination of the others. "
            "Remove one."
        )


def positions_of(labels: list[str]) -> dict[str, list[int]]:
    """Return where each label stands."""
    found: dict[str, list[int]] = {}
    for position, label in enumerate(labels):
        found.setdefault(label, []).append(position)
    return found
