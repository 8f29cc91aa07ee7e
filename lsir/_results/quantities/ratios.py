"""Odds, rate and hazard ratios: of the linear terms, of the jumps, and by segment."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.curve import FittedCurve
from ..._checks import number
from ..._types import Array
from .contrasts import ratio_name
from .segments import SIDES, slopes_at
from .wald import wald_columns

_LOGS = ["ratio", "lower", "upper"]


def events_by_segment(curve: FittedCurve) -> Array:
    """Count the deaths, successes or cases in each segment, if the outcome has any."""
    fit, name = curve.fit, f"events {curve.position}"

    def work(_: Any) -> list[Array]:
        sample, weights = fit.sample, fit.sample.weights
        events = sample.y if sample.status is None else sample.status
        if weights is not None and (events % 1).any():  # proportions or rates
            events = np.round(events * (np.nan if fit.is_survey else weights), 6)
        order = curve.index(sample.columns[:, curve.rows]).argsort()
        parts = np.split(events[curve.rows][order], np.cumsum(curve.record.segment_rows)[:-1])
        return [np.array([part.sum() for part in parts], dtype=float)]

    counted = fit.record.baseline is not None or fit.outcome.discrete
    if counted and (fit.dependence is not None or name in fit.allowances):
        return fit.kept(name, work)[0]
    return np.full(curve.n_knots + 1, np.nan)


def _units(curves: Sequence[FittedCurve], per: Any) -> dict[str, float]:
    """Return the units of each index and linear term. One number is not for 0/1 columns."""
    fit, indices = curves[0].fit, [curve.index_name for curve in curves]
    names, ranges = fit.sample.linear_names, fit.column_ranges
    if isinstance(per, Mapping):
        if unknown := [name for name in per if name not in (*indices, *names)]:
            raise ValueError(f"per names {unknown[0]!r}, which is no index or linear term here.")
        return {name: number("per", value, -np.inf) for name, value in per.items()}
    if (per := number("per", per, -np.inf)) != 1 and ranges is None:
        raise ValueError("This fit was saved without its data. Give per= as a dict by name.")
    scaled = [] if ranges is None else np.array(names)[ranges[2, fit.sample.d :] == 0].tolist()
    return dict.fromkeys([*indices, *scaled], per)


def ratio_table(
    curves: Sequence[FittedCurve], errors: Array, per: Any, alpha: float, together: bool
) -> pd.DataFrame:
    """`errors` are those of `params`."""
    fit = curves[0].fit
    if ratio_name(fit) is None:
        raise ValueError(
            "ratios() needs a logit or log link, or a Cox model. Use slopes(), or for a response "
            "in logs slopes(percent=True)."
        )
    every, p, units = fit.parameters.names, len(fit.sample.linear_names), _units(curves, per)
    shown = [j for j in range(p) if every[j] != "Intercept" and not fit.intercept[j]]
    shown += [j for j in range(p, len(every)) if re.match(r"(.+\.)?jump\[", every[j])]
    tests = wald_columns(fit.record.params[shown], errors[shown], alpha, fit.df)
    table = pd.DataFrame({"ratio": fit.record.params[shown]} | tests, [every[j] for j in shown])
    # A switch is a change in the ratio for so many units of its term.
    terms = [name if name in every[:p] else name.partition("]:")[2] for name in table.index]
    tables = [table.assign(per=[units.get(name, 1) for name in terms])]
    for curve in (curve for curve in curves if curve.settings.degree):
        sides, each = SIDES[: curve.settings.degree], []
        counts = {"rows": curve.record.segment_rows, "events": events_by_segment(curve)}
        for side in sides:
            tests = slopes_at(curve, side, together).columns(alpha, fit.df, percent=False)
            table = pd.DataFrame({"ratio": tests["slope"]} | tests | counts)
            each.append(
                table.assign(
                    per=units.get(curve.index_name, 1), side=f", {side}" * (len(sides) > 1)
                )
            )
        table = pd.concat(each).sort_index(kind="stable")
        tables.append(
            table.set_axis(
                [f"{curve.name}, segment {m}{side}" for m, side in table["side"].items()]
            )
        )
    table = pd.concat([part for part in tables if len(part)] or tables)
    logs = table[_LOGS].to_numpy(dtype=float) * table[["per"]].to_numpy(dtype=float)
    logs[:, 1:].sort(axis=1)
    table = table.reindex(columns=[*_LOGS, "pvalue", "rows", "events"]).astype(float)
    with np.errstate(over="ignore"):
        table[_LOGS] = np.exp(logs)
    return table
