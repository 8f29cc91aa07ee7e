"""Checking the keywords that choose a covariance."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choice, flag, integer
from .._data.groups import named_factors, warn_of_look_alikes
from .._problem.autoregression import bartlett_lags
from .._problem.dependence import Dependence
from .._types import Array
from .inputs import Inputs
from .survey_options import survey_dependence

_COV_KEYS = {
    "cluster": ("groups", "use_correction", "df_correction"),
    "cluster-crv3": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "use_correction"),
    "hac-groupsum": ("time", "maxlags", "kernel", "use_correction", "df_correction"),
    "survey": ("strata", "psu", "fpc"),
}


def _cluster_codes(groups: Any, per_row: Callable[[Any, str], pd.Series]) -> Array:
    ways = named_factors(groups, "groups")
    if len(ways) > 2:
        raise ValueError(f"groups must have one or two columns, not {len(ways)}.")
    coded = {name: pd.factorize(per_row(way, "groups")) for name, way in ways.items()}
    for name, (_, levels) in coded.items():
        warn_of_look_alikes(name, levels)
    codes = np.array([factor for factor, _ in coded.values()])
    if (codes < 0).any():
        raise ValueError(
            "groups has missing values in rows that the fit uses. Fill them, or drop those rows."
        )
    if codes.max(axis=1).min() < 1:
        raise ValueError(
            "groups must have at least two clusters. Check the column, or use cov_type='HC1'."
        )
    return codes


def chooses_lags(kind: str, cov_kwds: Mapping[str, Any] | None) -> bool:
    """Whether the options leave the lags to the data, which serves Bartlett's kernel only."""
    options = cov_kwds or {}
    bartlett = str(options.get("kernel", "bartlett")).lower() == "bartlett"
    return kind == "HAC" and options.get("maxlags") is None and bartlett


def covariance_kind(cov_type: Any) -> str:
    return choice("cov_type", cov_type, ("nonrobust", "HC0", "HC1", "HC2", "HC3", *_COV_KEYS))


def make_dependence(cov_type: Any, cov_kwds: Any, inputs: Inputs) -> Dependence:
    """Read statsmodels' covariance options, for the rows of these inputs."""
    kind, n, per_row = covariance_kind(cov_type), inputs.sample.n, inputs.per_row
    if not isinstance(cov_kwds, Mapping | None):
        raise TypeError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    options, keys = dict(cov_kwds or {}), _COV_KEYS.get(kind, ())
    if unknown := sorted(set(options) - set(keys)):
        raise ValueError(
            f"cov_type={kind!r} has no option {unknown[0]!r}. It takes {list(keys) or 'none'}."
        )
    if not keys:
        return Dependence(kind)
    if kind == "survey":
        return survey_dependence(inputs, options)
    if chooses_lags(kind, options):
        options["maxlags"] = bartlett_lags(n)
    for key in ("groups", "time", "maxlags"):
        if key in keys and options.get(key) is None:
            raise ValueError(f"cov_type={kind!r} needs {key}: pass cov_kwds={{{key!r}: ...}}.")
    df_correction = flag("df_correction", options.get("df_correction", True))
    if kind == "hac-groupsum":
        periods = _period_codes(per_row(options["time"], "time"))
        correction = options.get("use_correction", "cluster")
        if correction is not False:
            correction = choice("use_correction", correction, ("cluster", "hac"))
        weights = _lag_weights(options, int(periods.max()))
        return Dependence(kind, periods[None], weights, correction, df_correction)
    corrected = flag("use_correction", options.get("use_correction", kind != "HAC"))
    if kind == "HAC":
        return Dependence(kind, None, _lag_weights(options, n - 1), corrected)
    codes = _cluster_codes(options["groups"], per_row)
    if kind == "cluster-crv3" and len(codes) > 1:
        raise ValueError(
            "cov_type='cluster-crv3' takes one column of groups. For two, use 'cluster'."
        )
    return Dependence(kind, codes, None, corrected, df_correction)


def _has_an_order(time: pd.Series) -> bool:
    """Whether times sort by date. Pandas puts categories of text in alphabetical order."""
    if not isinstance(time.dtype, pd.CategoricalDtype):
        return pd.api.types.infer_dtype(time) != "string"
    labels = time.dtype.categories
    if time.dtype.ordered or labels.inferred_type != "string" or not labels.is_monotonic_increasing:
        return True
    # The alphabet serves for one number of a fixed width, and for dates that begin with the year.
    pattern, *others = {re.sub(r"\d", "0", label) for label in labels}
    numbers = re.findall("0+", pattern)
    return not others and (len(numbers) == 1 or numbers[:1] == ["0000"])


def _period_codes(time: pd.Series) -> Array:
    """Number the distinct times in their order."""
    if not _has_an_order(time):
        raise ValueError(
            "time holds text, which may not sort by date. Convert it to numbers or dates, or to "
            "an ordered Categorical with its categories listed by date."
        )
    codes = pd.factorize(time, sort=True)[0]
    if codes.min() < 0 or not codes.max():
        raise ValueError("time needs a value in every row of the fit, and at least two periods.")
    return codes


def _lag_weights(options: Mapping[str, Any], most: int) -> Array:
    lags = integer("maxlags", options["maxlags"], 0, most)
    kernel = options.get("kernel", "bartlett")
    if callable(kernel):
        return np.asarray(kernel(lags), dtype=float)
    bartlett = choice("kernel", kernel, ("bartlett", "uniform")) == "bartlett"
    return 1 - bartlett * np.arange(lags + 1) / (lags + 1)
