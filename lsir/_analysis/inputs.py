"""A model's data, and how to read more of it: values for its rows, and new rows."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._checks import flag, warn
from .._data.arrays import new_columns
from .._data.groups import Grouping
from .._data.rows import RowArguments
from .._data.sample import Sample
from .._data.user_frame import UserFrame, align
from .._formula.formula import Formula, Variables, bind
from .._formula.parse import Term, as_factor
from .._types import Array


class NewRows(NamedTuple):
    """Rows to predict at. `table` is the frame that they came from, if any.

    `codes` are their levels of the sample's `groups`, in rows, with -1 for none. `members`
    are the same for the `by` of each index.
    """

    columns: Array
    offset: Array | None = None
    labels: pd.Index | None = None
    table: UserFrame | None = None
    codes: Array | None = None
    members: Sequence[Array | None] = ()

    @property
    def n(self) -> int:
        return int(self.columns.shape[1])

    def levels_in(self, factor: Grouping, argument: str, given: Any, own_rows: bool) -> Array:
        """Return each row's code in a fit's factor: as `given`, or from the column of its name."""
        if given is None and own_rows:
            return factor.codes
        if given is None and (self.table is None or factor.name not in self.table.names):
            raise ValueError(
                f"Each level of {factor.name!r} has its own curve. Pass {argument}= for these rows."
            )
        given, every = factor.name if given is None else given, np.arange(self.n)
        return factor.find(align(given, argument, self.table, self.labels, self.n, every))


@dataclass(frozen=True)
class Inputs:
    """The checked sample, with the formula and the frame that it came from, if any.

    If `fit_structure` chose its columns among those of arrays, new arrays have the `given_names`:
    of the index, and then linear. `auxiliary` gives the sample's auxiliary columns.
    """

    sample: Sample
    formula: Formula | None = None
    table: UserFrame | None = None
    given_names: tuple[list[str], list[str]] | None = None
    variables: Variables | None = None
    auxiliary: Formula | None = None

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        namespace: Mapping[str, Any],
        subset: Any,
        missing: str,
        auxiliary: Sequence[Term] = (),
        **row_arguments: Any,
    ) -> "Inputs":
        table = UserFrame(data)
        levelled = row_arguments.get("absorb") is not None or "status" in row_arguments
        bound, sample, variables, second = bind(
            formula, table, namespace, subset, row_arguments, missing, levelled, auxiliary
        )
        return cls(sample, bound, table, variables=variables, auxiliary=second)

    def per_row(self, value: Any, name: str) -> pd.Series:
        """Match a column name, a Series or a sequence to the rows of the sample."""
        sample = self.sample
        values = align(
            value, name, self.table, sample.input_labels, sample.n_input, sample.once(sample.rows)
        )
        return values if sample.firsts is None else values.repeat(sample.frequencies)

    def per_input_row(self, value: Any, name: str) -> pd.Series:
        """Do the same for all rows of the data, those that the sample lacks included."""
        n = self.sample.n_input
        return align(value, name, self.table, self.sample.input_labels, n, np.arange(n))

    def new_rows(
        self, exog: Any, exog_linear: Any = None, transform: bool = True, **given: Any
    ) -> NewRows:
        """Read the rows to predict at. `given` may hold an offset and an exposure."""
        sample, table = self.sample.distinct, None
        members = sample.members
        if exog is None:
            if not sample.n or exog_linear is not None:
                raise ValueError(
                    "Pass the rows to predict at as exog."
                    + " remove_data() has discarded the fit's own." * (not sample.n)
                )
            columns, labels = sample.columns, sample.labels
            if sample.controls:
                columns = columns.copy()
                columns[sample.controls] = 0
            if all(value is None for value in given.values()):
                return NewRows(columns, sample.offset, labels, None, sample.codes, members)
        elif flag("transform", transform) and self.formula is not None:
            if exog_linear is not None:
                raise ValueError(
                    "exog_linear is for models built from arrays. Put every variable of the "
                    "formula in exog."
                )
            table = UserFrame(exog, "exog")
            (columns, levels), labels = self.formula.new_columns(table), table.labels
            members = [self._members(index.by, levels) for index in sample.indices]
        elif any(codes is not None for codes in members):
            raise ValueError(
                "Design columns do not say which group's curve a row is on. Use the results' "
                "predict, with a frame that has the variables of the formula."
            )
        elif self.given_names is None or not transform:
            columns, labels = new_columns(sample, exog, exog_linear)
        else:
            index, linear = self.given_names
            whole = replace(sample, index_names=index, linear_names=linear)
            columns, labels = new_columns(whole, exog, exog_linear)
            columns = columns[[whole.names.index(name) for name in sample.names]]
        for name in given:
            if given[name] is None and name in sample.sources:
                if table is not None and sample.sources[name] in table.names:
                    given[name] = sample.sources[name]
                else:
                    warn(
                        f"The model has an {name}, but these predictions leave it out. Pass "
                        f"{name}=."
                    )
        n = columns.shape[1]
        offset = RowArguments(given, table, labels, n, np.arange(n)).offset(slice(None))
        codes = sample.codes if exog is None else self._levels(exog if table is None else table)
        return NewRows(columns, offset, labels, table, codes, members)

    def _members(self, by: Grouping | None, levels: dict[str, Array]) -> Array | None:
        if by is None or self.formula is None:
            return None
        labels, positions = (
            self.formula.factors[as_factor(by.name)].levels,
            levels[as_factor(by.name)],
        )
        codes = np.append(by.levels.get_indexer(pd.Index(labels, tupleize_cols=False)), -1)[
            positions
        ]
        if labels and (lost := positions[(codes < 0) & (positions >= 0)]).size:
            raise ValueError(
                f"by={by.name} has the level {labels[lost[0]]!r}, of which no row was left for the "
                "fit, so it has no curve. Drop those rows."
            )
        return codes

    def _levels(self, exog: Any) -> Array | None:
        if not (groups := self.sample.groups):
            return None
        if not (isinstance(exog, UserFrame | Mapping | pd.Series) or hasattr(exog, "columns")):
            raise ValueError(
                f"Predictions need each row's level of {[group.name for group in groups]}. Pass "
                "exog as a frame that has those columns too."
            )
        table = exog if isinstance(exog, UserFrame) else UserFrame(exog, "exog")
        return np.array([group.find(table.column(group.name)) for group in groups])
