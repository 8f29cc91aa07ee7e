"""Checking the keywords that choose a covariance."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choice, flag, integer
from .._inference.dependence import Dependence
from .._types import Array

_COV_KEYS = {
    "cluster": ("groups", "use_correction", "df_correction"),
    "cluster-crv3": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "use_correction"),
}


def _cluster_codes(groups: Any, per_row: Callable[[Any, str], pd.Series]) -> Array:
    if isinstance(groups, pd.DataFrame):
        ways = [column for _, column in groups.items()]
    elif hasattr(groups, "get_columns"):
        ways = groups.get_columns()
    elif isinstance(groups, list | tuple) and len(groups) <= 3:
        ways = list(groups)
    else:
        ways = list(np.asarray(groups).T) if np.ndim(groups) == 2 else [groups]
    if not 1 <= len(ways) <= 2:
        raise ValueError(f"groups must have one or two columns, not {len(ways)}.")
    codes = np.array([pd.factorize(per_row(way, "groups"))[0] for way in ways])
    if (codes < 0).any():
        raise ValueError(
            "groups has missing values in rows that the fit uses. Fill them, or drop those rows."
        )
    if codes.max(axis=1).min() < 1:
        raise ValueError(
            "groups must have at least two clusters. Check the column, or use cov_type='HC1'."
        )
    return codes


def make_dependence(
    cov_type: Any, cov_kwds: Any, n: int, per_row: Callable[[Any, str], pd.Series]
) -> Dependence:
    """Read statsmodels' covariance options. `per_row` matches values to the rows that were kept."""
    kind = choice("cov_type", cov_type, ("nonrobust", "HC0", "HC1", "HC2", "HC3", *_COV_KEYS))
    if not isinstance(cov_kwds, Mapping | None):
        raise TypeError(f"cov_kwds must be a dict, not {type(cov_kwds).__name__}.")
    options, keys = dict(cov_kwds or {}), _COV_KEYS.get(kind, ())
    if unknown := sorted(set(options) - set(keys)):
        raise ValueError(
            f"cov_type={kind!r} has no option {unknown[0]!r}. It takes {list(keys) or 'none'}."
        )
    if not keys:
        return Dependence(kind)
    if options.get(keys[0]) is None:
        raise ValueError(f"cov_type={kind!r} needs {keys[0]}: pass cov_kwds={{{keys[0]!r}: ...}}.")
    corrected = flag("use_correction", options.get("use_correction", kind != "HAC"))
    if kind != "HAC":
        codes = _cluster_codes(options["groups"], per_row)
        if kind == "cluster-crv3" and len(codes) > 1:
            raise ValueError(
                "cov_type='cluster-crv3' takes one column of groups. For two, use 'cluster'."
            )
        df_correction = flag("df_correction", options.get("df_correction", True))
        return Dependence(kind, codes, None, corrected, df_correction)
    lags, kernel = (
        integer("maxlags", options["maxlags"], 0, n - 1),
        options.get("kernel", "bartlett"),
    )
    if callable(kernel):
        weights = np.asarray(kernel(lags), dtype=float)
    else:
        bartlett = choice("kernel", kernel, ("bartlett", "uniform")) == "bartlett"
        weights = 1 - bartlett * np.arange(lags + 1) / (lags + 1)
    return Dependence(kind, None, weights, corrected)
