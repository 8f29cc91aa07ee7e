"""The arguments that have a value for each row, and which rows are complete."""

from typing import Any

import numpy as np
import pandas as pd

from .._checks import choice
from .._types import Array
from .columns import as_floats, is_missing
from .groups import Grouping, named_factors
from .user_frame import UserFrame, align

_WEIGHTS, _OFFSETS = ("weights", "freq_weights"), ("offset", "exposure")
_FACTORS = {"strata": "strata", "groups": "subjects", "absorb": "groups"}  # and their fields


class RowArguments:
    """Weights, offsets, factors and the like, matched to the rows that a subset leaves."""

    def __init__(
        self,
        given: dict[str, Any],
        table: UserFrame | None,
        labels: pd.Index | None,
        n: int,
        rows: Array,
    ) -> None:
        given = {name: value for name, value in given.items() if value is not None}
        self._argument = argument = next((name for name in _FACTORS if name in given), "absorb")
        factors = named_factors(given.pop(argument), argument) if argument in given else {}
        if argument != "absorb" and len(factors) > 1:
            raise ValueError(f"{argument} must be one factor. Join several into one column first.")
        self.factors = {
            name: align(value, f"{argument} ({name})", table, labels, n, rows)
            for name, value in factors.items()
        }
        self.sources = {
            name: value if isinstance(value, str) else None for name, value in given.items()
        }
        self.values, self.titles = {}, {}
        for name, value in given.items():
            column = self.sources[name]
            self.titles[name] = f"{name} ({column})" if column else name
            if name in _OFFSETS and np.ndim(value) == 0 and not isinstance(value, str):
                value = np.full(len(rows), value)
            aligned = align(value, name, table, labels, n, rows)
            self.values[name] = as_floats(aligned, self.titles[name], column)
        for name, bad, rule in (
            ("weights", np.less, "not be negative"),
            ("freq_weights", lambda f, low: (f < low) | (f % 1 > 0), "be whole and not negative"),
            ("exposure", np.less_equal, "be positive"),
            ("entry", np.less, "not be negative"),
        ):
            if name in self.values and (count := int(bad(self.values[name], 0).sum())):
                raise ValueError(
                    f"{self.titles[name]} must {rule}, but {count} value(s) are not valid; the "
                    f"smallest is {np.nanmin(self.values[name]):g}. Correct them, or leave those "
                    "rows out."
                )
        self.zero_weight = np.zeros(len(rows), bool)
        for name in set(_WEIGHTS) & set(self.values):
            self.zero_weight |= self.values[name] == 0
            if len(rows) and self.zero_weight.all():
                raise ValueError(
                    f"{self.titles[name]} are all zero. At least some must be positive."
                )

    def gaps(self) -> dict[str, Array]:
        gaps = {self.titles[name]: np.isnan(values) for name, values in self.values.items()}
        return gaps | {name: is_missing(values) for name, values in self.factors.items()}

    def fields(self, keep: Array) -> dict[str, Any]:
        """Return these arguments as a `Sample` holds them, for the rows that it keeps."""
        groups = [Grouping.of(name, values.iloc[keep]) for name, values in self.factors.items()]
        return {
            **{name: self.column(name, keep) for name in ("weights", "status", "entry")},
            "offset": self.offset(keep),
            "sources": self.sources,
            _FACTORS[self._argument]: groups if self._argument == "absorb" else groups[0],
        }

    def column(self, name: str, keep: Array) -> Array | None:
        return self.values[name][keep] if name in self.values else None

    def offset(self, keep: Array | slice) -> Array | None:
        """Return the offset plus the log of the exposure."""
        parts = [
            np.log(values[keep]) if name == "exposure" else values[keep]
            for name, values in self.values.items()
            if name in _OFFSETS
        ]
        return np.sum(parts, axis=0) if parts else None


def complete_rows(gaps: dict[str, Array], missing: str) -> Array:
    """Flag the rows without gaps, or raise if gaps are not allowed or leave nothing."""
    missing = choice("missing", missing, ("drop", "raise", "none"))
    counts = {name: int(mask.sum()) for name, mask in gaps.items()}
    complete = ~np.logical_or.reduce(list(gaps.values()))
    if not complete.all():
        worst = max(counts, key=lambda name: counts[name])
        if not complete.any():
            raise ValueError(
                f"No complete rows are left: {worst!r} is missing in {counts[worst]} of "
                f"{len(complete)}. Fill it, or leave it out."
            )
        if missing != "drop":
            raise ValueError(
                f"{worst!r} has {counts[worst]} missing value(s). Pass missing='drop' to leave "
                "those rows out."
            )
    return complete
