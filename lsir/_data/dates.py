"""Dates as the numbers of an index: days since 1970-01-01 in UTC, or periods since that day's."""

import datetime
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .._types import Array

_DAY = 86_400_000_000  # microseconds
_FARTHEST = 2e6  # days, or longer periods, from 1970 that can still be shown
_FEW_SECONDS = 100 / 86_400  # in days: times that span less are written to the microsecond
_DATES = datetime.date, np.datetime64, pd.Period


class _Period(NamedTuple):
    offset: Any
    aliases: str  # in any version of pandas
    anchor: str = ""


PERIODS = {
    "year": _Period(pd.offsets.YearEnd, "A Y", "month"),
    "quarter": _Period(pd.offsets.QuarterEnd, "Q", "startingMonth"),
    "month": _Period(pd.offsets.MonthEnd, "M"),
    "week": _Period(pd.offsets.Week, "W", "weekday"),
    "business day": _Period(pd.offsets.BusinessDay, "B"),
    "day": _Period(pd.offsets.Day, "D"),
    "hour": _Period(pd.offsets.Hour, "H h"),
    "minute": _Period(pd.offsets.Minute, "T min"),
    "second": _Period(pd.offsets.Second, "S s"),
    "millisecond": _Period(pd.offsets.Milli, "L ms"),
    "microsecond": _Period(pd.offsets.Micro, "U us"),
    "nanosecond": _Period(pd.offsets.Nano, "N ns"),
}


def period_unit(offset: Any) -> str:
    return next(name for name, period in PERIODS.items() if type(offset) is period.offset)


def _as_index(values: Any, name: str) -> pd.Index | None:
    """Return dates as a DatetimeIndex or PeriodIndex, or None if they are something else."""
    series = pd.Series(values)
    kind = pd.api.types.infer_dtype(series)
    if kind != "period" and series.dtype.kind != "M" and not kind.startswith("date"):
        return None
    try:
        return pd.PeriodIndex(series) if kind == "period" else pd.DatetimeIndex(series.to_numpy())
    except (ValueError, TypeError) as error:
        raise ValueError(
            f"{name!r} mixes time zones or kinds of period ({error}). Convert it, for example "
            "with pd.to_datetime(..., utc=True)."
        ) from None


def _described(dates: pd.Index) -> str:
    if isinstance(dates, pd.PeriodIndex):
        return f"periods of frequency {dates.freqstr!r}"
    return "dates without a time zone" if dates.tz is None else "dates with a time zone"


class Clock(NamedTuple):
    """`kind` is an empty index of the dates' type. With `whole_days`, all are at midnight."""

    kind: pd.Index
    whole_days: bool

    @classmethod
    def of(cls, values: Any, name: str) -> "Clock | None":
        if (dates := _as_index(values, name)) is None:
            return None
        local = None if isinstance(dates, pd.PeriodIndex) else dates.dropna().tz_localize(None)
        return cls(dates[:0].rename(None), local is None or bool(local.is_normalized))

    @property
    def has_periods(self) -> bool:
        return isinstance(self.kind, pd.PeriodIndex)

    @property
    def unit(self) -> str:
        if self.has_periods:
            return f"{period_unit(self.kind.freq)}s since {self.text(0)}"
        return "days since 1970-01-01" + " UTC" * (self.kind.tz is not None)

    def numbers(self, values: Any, name: str) -> Array:
        """Return dates of this kind as numbers, with NaN in the gaps."""
        dates = _as_index(values, name)
        if dates is None or _described(dates) != _described(self.kind):
            found = "text or numbers" if dates is None else _described(dates)
            raise ValueError(
                f"{name!r} held {_described(self.kind)} in the fit, but here it has {found}. "
                "Convert it with pd.to_datetime, .dt.tz_localize or pd.PeriodIndex."
            )
        counts = dates.asi8 if self.has_periods else dates.as_unit("us").asi8 / _DAY
        return np.where(dates.isna(), np.nan, counts)

    def knots(self, value: Any) -> Any:
        """Replace the dates among the values of `knots`. One without a zone is in the data's."""
        if pd.api.types.is_list_like(value) and not isinstance(value, dict):
            return [self.knots(item) for item in value]
        if not isinstance(value, (str, *_DATES)):
            return value
        if isinstance(value, str) and not value[:4].isdigit():
            raise ValueError(f"knots has the date {value!r}. Write its year first: '2020-03-01'.")
        if self.has_periods:
            date = pd.Period(value, self.kind.freq)
        else:
            date = value.start_time if isinstance(value, pd.Period) else pd.Timestamp(value)
            if date.tz is None:  # a clock that changes may skip a midnight, or show an hour twice
                date = date.tz_localize(self.kind.tz, ambiguous=True, nonexistent="shift_forward")
        return float(self.numbers([date], "knots")[0])

    def _per_day(self) -> int:
        if not self.has_periods:
            return 1
        return max(int(pd.Period("1970-01-02", self.kind.freq).ordinal), 1)

    def dates(self, values: Any) -> pd.Index:
        """Invert `numbers`, to the nearest microsecond or period. Infinity has no date."""
        values = np.asarray(values, dtype=float)
        known = np.abs(values) < min(_FARTHEST * self._per_day(), np.iinfo(np.int64).max)
        values = np.where(known, values, 0)
        whole = np.rint(values).astype(np.int64)
        if self.has_periods:
            dates = pd.PeriodIndex(pd.arrays.PeriodArray(whole, dtype=self.kind.dtype))
        else:
            micros = whole * _DAY + np.rint((values - whole) * _DAY).astype(np.int64)
            dates = pd.DatetimeIndex(micros.astype("M8[us]"))
            if self.kind.tz is not None:
                dates = dates.tz_localize("UTC").tz_convert(self.kind.tz)
        return dates.where(known)

    def rounded(self, values: Array) -> Array:
        """Return the distinct dates, as fine as the data's, that are nearest to these numbers."""
        dates = self.dates(values)
        if self.whole_days and not self.has_periods:
            return np.unique(self.knots(dates.tz_localize(None).round("D")))
        return np.unique(self.numbers(dates, "at"))

    def text(self, value: float, span: float = np.inf) -> str:
        """Write one number as a date, as finely as the data are. A short `span` shows it all."""
        if pd.isna(date := self.dates([value])[0]):
            return "" if np.isnan(value) else f"{np.copysign(np.inf, value)}"
        if self.has_periods:
            return str(date)
        local = date.tz_localize(None)
        if self.whole_days:
            return str(local.round("D").date())
        return str(local if span < _FEW_SECONDS else local.round("s"))
