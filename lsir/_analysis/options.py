"""Checking the keywords of `fit`, and those that choose a covariance."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._checks import choice, flag, integer, number, numbers, warn
from .._inference.dependence import Dependence
from .._limits import MAX_KNOTS, MAX_LAMBDAS
from .._problem.penalties import PENALTIES
from .._problem.smoothing import KERNELS
from .._search.count import CRITERIA
from .._search.settings import Settings
from .._types import Array

_COV_KEYS = {
    "cluster": ("groups", "use_correction", "df_correction"),
    "cluster-crv3": ("groups", "use_correction", "df_correction"),
    "HAC": ("maxlags", "kernel", "use_correction"),
}


def _optional(check: Callable[..., Any], name: str, value: Any, *bounds: Any) -> Any:
    return None if value is None else check(name, value, *bounds)


def make_settings(raw: Settings) -> Settings:
    """Check options as the user gave them, and return them as plain values."""
    penalty = choice("penalty", raw.penalty, PENALTIES)
    n_knots = _optional(integer, "n_knots", raw.n_knots, 0, MAX_KNOTS)
    lam = _optional(numbers, "lam", raw.lam, MAX_LAMBDAS)
    if lam is not None and (not lam or min(lam) < 0):
        raise ValueError(f"lam must be one or more numbers that are not negative, not {raw.lam!r}.")
    knots = _optional(numbers, "knots", raw.knots, MAX_KNOTS)
    if knots is not None:
        if len(set(knots)) < len(knots):
            raise ValueError(f"knots must be distinct, but are {list(knots)}. Remove the repeats.")
        if n_knots not in (None, len(knots)):
            raise ValueError(
                f"knots= fixes all {len(knots)} knot(s), so n_knots={n_knots} conflicts. Leave "
                "n_knots out."
            )
        n_knots, knots = len(knots), tuple(sorted(knots)) or None
    settings = Settings(
        n_knots=n_knots,
        max_knots=integer("max_knots", raw.max_knots, 0, MAX_KNOTS),
        penalty=penalty,
        concavity=_optional(number, "concavity", raw.concavity, PENALTIES[penalty].concavity_bound),
        lam=lam,
        bic_constant=_optional(number, "bic_constant", raw.bic_constant, 0),
        kernel=choice("kernel", raw.kernel, KERNELS),
        bandwidth=_optional(number, "bandwidth", raw.bandwidth, 0),
        nu=number("nu", raw.nu, 0, 2),
        min_segment=_optional(integer, "min_segment", raw.min_segment, 1),
        solver=choice("solver", raw.solver, ("newton", "admm")),
        knots=knots,
        flat=_optional(choice, "flat", raw.flat, ("first", "last", "both")),
        maxiter=_optional(integer, "maxiter", raw.maxiter, 1),
        tol=_optional(number, "tol", raw.tol, 0),
        criterion=choice("criterion", raw.criterion, CRITERIA),
    )
    _check_combination(settings)
    return settings


def _check_combination(settings: Settings) -> None:
    default, known = Settings(), settings.n_knots
    if (settings.max_knots if known is None else known) < settings.fewest_knots:
        raise ValueError(
            f"flat={settings.flat!r} needs at least {settings.fewest_knots} knot(s), or the index "
            "would have no effect. Allow more knots, or leave flat out."
        )
    if settings.solver == "admm" and (settings.flat or settings.knots):
        raise ValueError(
            "solver='admm' is the paper's algorithm, which has no flat= or knots=. Use "
            "solver='newton'."
        )
    if known is not None:
        if settings.lam is not None:
            raise ValueError(
                "lam chooses the number of knots, which n_knots or knots has fixed. Leave one of "
                "them out."
            )
        for name in ("criterion", "penalty", "concavity", "bic_constant"):
            if getattr(settings, name) != getattr(default, name):
                warn(
                    f"{name} has no effect when the number of knots is given, as that fit has no "
                    "penalty. Leave it out."
                )
    if settings.bandwidth is not None and settings.nu != default.nu:
        raise ValueError(
            "nu sets the default bandwidth, which bandwidth= replaces. Leave one of them out."
        )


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
