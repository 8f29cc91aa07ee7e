"""Arrays and labels as built-in types, so that saved state outlives library versions."""

from typing import Any

import numpy as np
import pandas as pd

from .._data.columns import SCALARS, plain_label
from .._formula.outside import reference


def encode(value: Any) -> Any:
    """Return `value` in built-in types alone. Raises TypeError if it has no such form."""
    if isinstance(value, pd.Index):
        return _encode_labels(value)
    if isinstance(value, np.generic) and value.dtype.kind in "biufU":
        return float(value) if value.dtype.kind == "f" else value.item()
    if isinstance(value, np.ndarray | pd.Series) and np.asarray(value).dtype.kind in "biufU":
        array = np.asarray(value, dtype="<f8" if value.dtype.kind == "f" else None)
        return {
            "@": "array",
            "dtype": array.dtype.str,
            "shape": array.shape,
            "bytes": array.tobytes(),
        }
    if isinstance(value, dict):
        return {encode(key): encode(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(encode(item) for item in value)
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
        return _decode_labels(value["kind"], decode(value["values"]), value["detail"]).set_names(
            value["names"]
        )
    return {key: decode(item) for key, item in value.items()}


def _encode_labels(labels: pd.Index) -> dict[str, Any]:
    values: Any
    detail: Any = None
    if isinstance(labels, pd.MultiIndex):
        kind, values = "multi", [labels.get_level_values(level) for level in range(labels.nlevels)]
    elif isinstance(labels, pd.RangeIndex):
        kind, values = "range", (labels.start, labels.stop, labels.step)
    elif isinstance(labels, pd.DatetimeIndex):
        kind, values, detail = "datetime", labels.asi8, (labels.unit, labels.tz and str(labels.tz))
    elif isinstance(labels, pd.TimedeltaIndex):
        kind, values, detail = "timedelta", labels.asi8, labels.unit
    elif isinstance(labels, pd.PeriodIndex):
        kind, values, detail = "period", labels.asi8, labels.freqstr
    elif isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biuf":
        kind, values = "values", labels.to_numpy()
    else:
        kind, values = "values", [plain_label(label) for label in labels]
    names = [plain_label(name) for name in labels.names]
    return {"@": "labels", "kind": kind, "values": encode(values), "detail": detail, "names": names}


def _decode_labels(kind: str, values: Any, detail: Any) -> pd.Index:
    if kind == "multi":
        return pd.MultiIndex.from_arrays(values)
    if kind == "range":
        return pd.RangeIndex(*values)
    if kind == "datetime":
        labels = pd.DatetimeIndex(values.view(f"M8[{detail[0]}]"))
        return labels.tz_localize("UTC").tz_convert(detail[1]) if detail[1] else labels
    if kind == "timedelta":
        return pd.TimedeltaIndex(values.view(f"m8[{detail}]"))
    if kind == "period":
        return pd.PeriodIndex(pd.arrays.PeriodArray(values, dtype=pd.PeriodDtype(detail)))
    return pd.Index(values, tupleize_cols=False)
