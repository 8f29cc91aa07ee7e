"""Arrays and labels as built-in types, so that saved state outlives library versions.

A value that is not built in becomes a dict whose key "@" names its kind.
"""

import datetime
import pickle
import re
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd

from .._checks import warn
from .._data.columns import SCALARS
from .._data.dates import PERIODS, period_unit
from .._formula.outside import reference

_NUMPY_KINDS = "biufU"
_MONTHS, _DAYS = "JAN FEB MAR APR MAY JUN JUL AUG SEP OCT NOV DEC", "MON TUE WED THU FRI SAT SUN"
_ANCHORS = {
    name: j
    for names, first in [(_MONTHS, 1), (_DAYS, 0)]
    for j, name in enumerate(names.split(), first)
}


def encode(value: Any) -> Any:
    """Return `value` in built-in types alone. Raises TypeError if it has no such form."""
    if isinstance(value, pd.Index):
        return _encode_labels(value)
    if isinstance(value, pd.Series):
        values = pd.Index(value, tupleize_cols=False)
        return {"@": "series", "values": encode(values), "labels": encode(value.index)}
    if isinstance(value, np.generic) and value.dtype.kind in _NUMPY_KINDS:
        return float(value) if value.dtype.kind == "f" else value.item()
    if type(value) is np.ndarray and value.dtype.kind in _NUMPY_KINDS:
        array = np.asarray(value, dtype="<f8" if value.dtype.kind == "f" else None)
        return {
            "@": "array",
            "dtype": array.dtype.str,
            "shape": array.shape,
            "bytes": array.tobytes(),
        }
    # A subclass, such as a defaultdict, would come back without its behaviour.
    if type(value) is dict:
        if not all(type(encode(key)) in (*SCALARS, tuple) for key in value):
            raise TypeError("a key has no plain form")
        return {encode(key): encode(item) for key, item in value.items()}
    if type(value) in (list, tuple):
        return type(value)(encode(item) for item in value)
    if type(value) in SCALARS:
        return value
    raise TypeError(f"{type(value).__name__} has no plain form")


def encode_outside(value: Any) -> Any:
    """Encode an object that a formula uses: a module or a function by its name."""
    return encode(reference(value))


def decode(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if value.get("@") == "array":
        return np.frombuffer(value["bytes"], value["dtype"]).reshape(value["shape"]).copy()
    if value.get("@") == "labels":
        labels = _decode_labels(value["kind"], decode(value["values"]), decode(value["detail"]))
        return labels.set_names(decode(value["names"]))
    if value.get("@") == "series":
        values = decode(value["values"])
        return pd.Series(values.array, decode(value["labels"]), name=values.name)
    if value.get("@") == "object":
        return _decode_object(value["pickle"], value["text"])
    return {key: decode(item) for key, item in value.items()}


def _encode_object(value: Any) -> Any:
    """Encode a label, such as a date, in its own pickle, which may fail without losing the fit."""
    try:
        return encode(value)
    except TypeError:
        pass
    try:
        content = pickle.dumps(value, protocol=4)
    except (pickle.PicklingError, TypeError, AttributeError):
        content = b""
    return {"@": "object", "pickle": content, "text": str(value)}


def _decode_object(content: bytes, text: str) -> Any:
    try:
        return pickle.loads(content)
    except Exception:  # unpickling a class that has changed or gone can raise anything
        warn("Some saved labels cannot be rebuilt here, and are loaded as text.")
        return text


def _encode_frequency(offset: Any) -> tuple[str, int, int | None]:
    """Return a period's unit, its multiple, and the month or weekday on which it ends, if any."""
    unit = period_unit(offset)
    return unit, offset.n, getattr(offset, PERIODS[unit].anchor, None)


def _period_type(saved: Any) -> pd.PeriodDtype:
    """Invert `_encode_frequency`. Up to format 8, files have the alias of the pandas of the day."""
    if isinstance(saved, str):
        count, alias, end = re.findall(r"(\d*)(\w+)-?(\w*)", saved)[0]
        unit = next(name for name, period in PERIODS.items() if alias in period.aliases.split())
        saved = unit, int(count or 1), _ANCHORS.get(end)
    (_, multiple, end), period = saved, PERIODS[saved[0]]
    return pd.PeriodDtype(
        period.offset(multiple, **({period.anchor: end} if period.anchor else {}))
    )


def _encode_labels(labels: pd.Index) -> dict[str, Any]:
    values: Any
    detail: Any = None
    if isinstance(labels, pd.MultiIndex):
        kind, values = "multi", encode([labels.get_level_values(j) for j in range(labels.nlevels)])
    elif isinstance(labels, pd.RangeIndex):
        kind, values = "range", (labels.start, labels.stop, labels.step)
    elif isinstance(labels, pd.DatetimeIndex):
        kind, values = "datetime", encode(labels.asi8)
        detail = (
            labels.unit,
            labels.tz.key if isinstance(labels.tz, ZoneInfo) else _encode_object(labels.tz),
        )
    elif isinstance(labels, pd.TimedeltaIndex):
        kind, values, detail = "timedelta", encode(labels.asi8), labels.unit
    elif isinstance(labels, pd.PeriodIndex):
        kind, values, detail = "period", encode(labels.asi8), _encode_frequency(labels.freq)
    elif isinstance(labels, pd.IntervalIndex):
        kind, values, detail = "interval", encode((labels.left, labels.right)), labels.closed
    elif isinstance(labels, pd.CategoricalIndex):
        kind = "category"
        values = encode((labels.codes, labels.categories))
        detail = bool(labels.ordered)
    elif isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biuf":
        kind, values = "values", encode(labels.to_numpy())
    else:
        kind, values = "values", [_encode_object(label) for label in labels]
    names = [_encode_object(name) for name in labels.names]
    return {"@": "labels", "kind": kind, "values": values, "detail": detail, "names": names}


def _decode_labels(kind: str, values: Any, detail: Any) -> pd.Index:
    if kind == "multi":
        return pd.MultiIndex.from_arrays(values)
    if kind == "range":
        return pd.RangeIndex(*values)
    if kind == "datetime":
        labels = pd.DatetimeIndex(values.view(f"M8[{detail[0]}]"))
        return labels if detail[1] is None else _in_zone(labels.tz_localize("UTC"), detail[1])
    if kind == "timedelta":
        return pd.TimedeltaIndex(values.view(f"m8[{detail}]"))
    if kind == "period":
        return pd.PeriodIndex(pd.arrays.PeriodArray(values, dtype=_period_type(detail)))
    if kind == "interval":
        return pd.IntervalIndex.from_arrays(*values, closed=detail)
    if kind == "category":
        return pd.CategoricalIndex(pd.Categorical.from_codes(*values, ordered=detail))
    return pd.Index(values, tupleize_cols=False)


def _in_zone(labels: pd.DatetimeIndex, zone: datetime.tzinfo | str) -> pd.DatetimeIndex:
    """Convert from UTC. Format 1 has only the text of a zone, whatever its class."""
    if isinstance(zone, str):
        zone = re.sub(r"^tzfile\(.*zoneinfo/(.*)'\)$", r"\1", zone.replace("tzutc()", "UTC"))
    try:
        return labels.tz_convert(zone)
    except (KeyError, ValueError, OSError):
        warn(f"The time zone {zone} is unknown here, so the row labels are loaded in UTC.")
        return labels
