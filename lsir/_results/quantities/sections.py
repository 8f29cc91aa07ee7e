"""A section of the fit: one variable moves, or all of an index, and the rest are averaged."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize

from ..._analysis.curve import FittedCurve
from ..._checks import number, numbers, warn
from ..._data.dates import Clock
from ..._formula.rebuilding import CannotRebuildError
from ..._limits import MAX_CELLS
from ..._types import Array
from .knot_limits import ALL, Reading, knots_at, line_of, place_on_line, reading_of_column
from .points import companions, group_of, typical_columns

_ROUNDING = 1e-14
_PROBES = 25  # values at which a column is seen to move, and to rise or fall throughout


def check_all(curve: FittedCurve) -> None:
    """Raise if the index's variables cannot all take one value."""
    ranges = curve.fit.column_ranges
    if curve.d > 1 and ranges is not None and (dummies := ranges[2, curve.span] == 1).any():
        raise ValueError(
            "along='all' gives the index's variables one value, but "
            f"{curve.variables[dummies.argmax()]} is only 0 or 1. Name one variable instead."
        )


class Section:
    """The predictor of a `curve`'s group, as the variables in `names` take one value after another.

    By default the first index variable moves, as far as it takes to cover the range of the index.
    """

    def __init__(self, curve: FittedCurve, along: str | None = None) -> None:
        self.curve, self.fit, self.rebuilder = curve, curve.fit, curve.fit.rebuilder
        self.is_all = along == ALL and curve.d > 1
        if self.is_all:
            check_all(curve)
        of_index = along in (None, ALL)
        moved = curve.variables[: curve.d if self.is_all else 1] if of_index else [str(along)]
        self.names = [self.rebuilder.name_of(name) for name in moved]
        self.title = ALL if self.is_all else moved[0]
        self._moved = self.rebuilder.moved(self.names)
        self._stuck = self.rebuilder.left_behind(self.names)
        shared = self.rebuilder.count_moved(self.names) > 1
        self.covers_index = of_index and (self.is_all or curve.d == 1 or not shared)

    @cached_property
    def clock(self) -> Clock | None:
        sample = self.fit.sample
        firsts = (self.rebuilder.name_of(sample.names[span.start]) for span in sample.spans)
        clocks = zip(firsts, sample.indices, strict=True)
        return next((index.clock for name, index in clocks if [name] == self.names), None)

    def columns(self, values: Any) -> Array:
        setting = dict.fromkeys(self.names, values)
        columns, stuck = self.rebuilder.averaged(
            typical_columns(self.curve), setting, group_of(self.curve)
        )
        self._stuck += [term for term in stuck if term not in self._stuck]
        return columns

    def _read(self, index: Any) -> Any:
        """Turn values of the index into places on the section."""
        return place_on_line(self.curve, ALL if self.is_all else True, index)

    @cached_property
    def rows(self) -> pd.Series:
        """The place of each of the curve's rows."""
        self.fit.require_data(f"The range of {self.title}, for a default at= or reference=,")
        return self._places_of_rows.iloc[self.curve.rows]

    @property
    def _places_of_rows(self) -> pd.Series:
        if self.covers_index:
            return pd.Series(self._read(self.curve.index(self.fit.sample.columns)))
        try:
            return self.rebuilder.values(self.names[0])
        except CannotRebuildError:
            raise ValueError(
                f"An earlier version saved this fit without {self.title} itself. Fit it again."
            ) from None

    @cached_property
    def _column(self) -> int | None:
        """The column that is the variable itself, if there is one."""
        names = enumerate(self.fit.sample.names)
        return next((j for j, name in names if self.rebuilder.name_of(name) == self.names[0]), None)

    @cached_property
    def levels(self) -> list[Any] | None:
        """The values of a variable that is no number, or that enters only as a factor."""
        if self.covers_index or self._column is not None:
            return None
        listed = self.rebuilder.listed_levels(self.names[0])
        if listed is None and self.fit.dependence is not None and self.rows.dtype.kind not in "iuf":
            return sorted(self.rows.unique())
        return listed

    @cached_property
    def ends(self) -> Array:
        if self.covers_index:
            return np.sort(self._read(np.array(self.curve.record.index_range)))
        ranges = self.fit.column_ranges
        if self.fit.dependence is None and self._column is not None and ranges is not None:
            return ranges[:2, self._column]
        return np.array([self.rows.min(), self.rows.max()], dtype=float)

    def grid(self, count: int) -> Array:
        """Return values over the range of the data: among the data's, if a factor may need that."""
        if self.levels is not None:
            return np.array(self.levels, dtype=object)
        places, ranges = np.linspace(self.ends[0], self.ends[1], count), self.fit.column_ranges
        if not self.covers_index and self._column is not None and ranges is not None:
            places = self.ends if ranges[2, self._column] else places  # only 0 or 1
        if not (self.fit.sample.n and self.rebuilder.moves_a_factor(self.names)):
            return places
        values = np.unique(self.rebuilder.values(self.names[0])).astype(float)
        return np.unique(values[values.searchsorted(places).clip(max=len(values) - 1)])

    @cached_property
    def _probed(self) -> tuple[Array, Array]:
        probes = self.grid(_PROBES)
        return probes, self.columns(probes)

    def moves(self, other: FittedCurve) -> bool:
        """Whether a curve's index, or a column that switches along it, changes on the section."""
        switches = self.fit.sample.switches[other.index_position]
        return bool(self._moved[other.span].any() or self._moved[switches].any())

    def knotted(self) -> Iterator[tuple[FittedCurve, Reading]]:
        """Yield the curves whose knots have a place on the section, with the way to read them."""
        for other, weight in companions(self.curve) if self.levels is None else ():
            if weight < 1 or not other.n_knots:
                continue
            if self._moved[other.span].sum() == 1:
                yield other, reading_of_column(int(self._moved[other.span].argmax()))
            elif {*map(self.rebuilder.name_of, other.variables)} <= {*self.names}:
                yield other, ALL

    def placed(self, other: FittedCurve, reading: Reading, values: Array) -> Array:
        """Return where a column of an index has these values; NaN if it both rises and falls."""
        column = other.span.start + int(line_of(other, reading)[1].argmax())
        if self.rebuilder.name_of(self.fit.sample.names[column]) in self.names:
            return values
        probes, heights = self._probed[0], self._probed[1][column]
        if not ((rises := np.diff(heights)) > 0).all() and not (rises < 0).all():
            return np.full(values.shape, np.nan)

        def gap(place: float, value: float) -> float:
            return float(self.columns([place])[column, 0] - value)

        found = np.copysign(np.inf, (values - heights[0]) * rises[0])
        inside = (values >= heights.min()) & (values <= heights.max())
        found[inside] = [optimize.brentq(gap, *probes[[0, -1]], (v,)) for v in values[inside]]
        return found

    def knots(self) -> Array:
        """Return the places of the knots within the range of the data."""
        each = [self.placed(*pair, knots_at(*pair)[0]) for pair in self.knotted()]
        found = np.concatenate([[], *each])
        return found[self.covers(found)]

    def covers(self, places: Array) -> Array:
        (low, high), slack = self.ends, _ROUNDING * np.abs(self.ends).max()
        return (places >= low - slack) & (places <= high + slack)

    def given(self, name: str, values: Any) -> Array:
        """Check the user's values, and turn any dates into numbers."""
        if self.levels is None:
            values = values if self.clock is None else self.clock.knots(values)
            return np.array(numbers(name, values, MAX_CELLS))
        values = list(values) if pd.api.types.is_list_like(values) else [values]
        if unknown := [value for value in values if value not in self.levels]:
            raise ValueError(
                f"{name}: {self.title} has no level {unknown[0]!r}, but {self.levels}."
            )
        return np.array(values, dtype=object)

    def reference(self, given: Any) -> Any:
        """Check a reference. A hazard has no level, so without one it takes the median."""
        if given is None and self.fit.record.baseline is None:
            return None
        if self.levels is not None:
            return self.levels[0] if given is None else self.given("reference", [given])[0]
        if given is None:
            self.fit.require_data("The default reference")
            return self.fit.sample.median(self._places_of_rows.to_numpy(dtype=float))
        if isinstance(given, str) and given == "knot":
            return self._first_knot()
        if isinstance(given, str) and self.clock is None:
            raise TypeError(f"reference must be a number or 'knot', not {given!r}.")
        return number(
            "reference", given if self.clock is None else self.clock.knots(given), -np.inf
        )

    def _first_knot(self) -> float:
        for other, reading in self.knotted():
            if np.isfinite(
                places := self.placed(other, reading, knots_at(other, reading)[0])
            ).any():
                return float(places[np.isfinite(places)].min())
        raise ValueError(
            f"reference='knot', but {self.curve.name} has no knot along {self.title}. Give a "
            "number, or fit with n_knots=1."
        )

    def warn_if_partial(self, absorbed: bool = True) -> None:
        """Warn of terms that could not follow, and if wanted of an `absorbed` overall slope."""
        if self._stuck:
            others = [name for name in self.rebuilder.sources(self.names) if name not in self.names]
            cure = f"use along={others[0]!r}" if others else "call get_prediction on new rows"
            warn(
                f"{', '.join(self._stuck)} stayed at the mean while {self.title} moved, though "
                f"made from the same data. For the whole effect, {cure}."
            )
        factors = [*self.fit.sample.groups, self.fit.sample.strata]
        effects = [
            factor.name for factor in factors if factor is not None and factor.name in self.names
        ]
        if absorbed and effects and not self.covers_index:
            warn(
                f"The effects or strata of {effects[0]} stayed at their mean while it moved. For "
                f"the whole effect, put C({effects[0]}) in the formula instead."
            )
        lost = self._moved[list(self.fit.record.absorbed_variables)]
        if absorbed and (self.fit.analysis.overlap.confounded or any(lost)):
            warn(
                "The effects or other terms span some index variables, whose overall slopes are "
                "therefore not identified. Only the bends of these curves are."
            )


def curves_along(curves: Sequence[FittedCurve], along: Any) -> list[FittedCurve]:
    """Return the curves whose sections show a variable: one, or one for each group."""
    if along is None or (isinstance(along, str) and along == ALL):
        return list(curves)
    fit, rebuilder = curves[0].fit, curves[0].fit.rebuilder
    known = rebuilder.variable_names or fit.sample.names
    if not isinstance(along, str) or along not in (*known, *fit.sample.names):
        raise ValueError(f"along must be 'all' or one of the variables {known}, not {along!r}.")
    if any(
        curve.by is not None and along in rebuilder.sources([curve.by.name]) for curve in curves
    ):
        raise ValueError(f"Each level of {along} has a curve of its own. Leave along out.")

    def aptness(curve: FittedCurve) -> tuple[bool, bool, int]:
        return curve.by is not None, bool(rebuilder.moved([along])[curve.span].any()), -curve.d

    best = max((curve for curve in curves if not curve.level or len(curves) == 1), key=aptness)
    return [curve for curve in curves if curve.index_name == best.index_name]


def for_each_index(curves: Sequence[FittedCurve], name: str, value: Any) -> dict[str, Any]:
    """Read an argument that is about the only index, or is a dict by the names of several."""
    names = list(dict.fromkeys(curve.index_name for curve in curves))
    if value is None:
        return {}
    if not isinstance(value, Mapping) and len(names) == 1:
        return {names[0]: value}
    if name == "reference" and isinstance(value, str) and value == "knot":
        return dict.fromkeys(names, value)
    if not (isinstance(value, Mapping) and set(value) <= set(names)):
        raise ValueError(
            f"{name} must be a dict with keys among {names}. Or call this on one of indices."
        )
    return dict(value)
