"""Whether the groups of an index differ: tests, and intervals for differences of knots."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats

from ..._analysis.allowances import slope_covariance
from ..._analysis.curve import FittedCurve, curves_of
from ..._analysis.estimation import refitted
from ..._analysis.grouping import clusters_in, listed, nests_effects
from ..._checks import number, warn
from ..._inference.covariance import effective_df
from ..._types import Array
from .knot_limits import knot_gradients, knot_limits, knots_at, step_ratios, usual_interval

_REDUNDANT = 1e-7  # a standardised difference is, if the others leave less of it than this
_LEAST_SHARE = 0.1  # of a variance, that a group with no clusters to spare is taken to show
_QUANTILES = 2_000  # over which the distribution of a sum of likelihood ratios is averaged


class _Test(NamedTuple):
    statistic: float = np.nan
    df: float = np.nan
    pvalue: float = np.nan
    compared: str = ""


def groups_of(curves: Sequence[FittedCurve], index: str | None) -> list[FittedCurve]:
    """Return the curves of the index with this name, or of the only one that has groups."""
    names = list(dict.fromkeys(curve.index_name for curve in curves if curve.by is not None))
    if not names:
        raise ValueError("No index has groups. Write index(x, by=g) in the formula.")
    if (len(names) > 1 or index is not None) and index not in names:
        raise ValueError(f"index must name one of the indices with groups, {names}, not {index!r}.")
    return [curve for curve in curves if curve.index_name == (index or names[0])]


def _by_count(groups: Sequence[FittedCurve]) -> list[list[FittedCurve]]:
    """Return the sets of two or more groups that have the same kinds of knots, and any at all."""
    found: dict[bytes, list[FittedCurve]] = {}
    for curve in groups:
        found.setdefault(curve.steps.tobytes(), []).append(curve)
    return [own for kinds, own in found.items() if kinds and len(own) > 1]


def _gaps(groups: Sequence[FittedCurve], gradients: Callable[[FittedCurve], Array]) -> Array:
    """Return, in rows, what takes each group's functions of theta less the first group's."""
    first = gradients(groups[0])
    return np.vstack([gradients(curve) - first for curve in groups[1:]])


def _knots(curve: FittedCurve) -> Array:
    return curve.padded(knot_gradients(curve, True)[~curve.sharp_knots])


def _shape(curve: FittedCurve) -> Array:
    lay = curve.layout
    return curve.padded(np.eye(lay.size)[: lay.direction.start])


def _whole_curve(curve: FittedCurve) -> Array:
    level = np.zeros(len(curve.fit.theta))
    assert curve.record.linear_values is not None
    level[curve.fit.layout.linear] = curve.record.linear_values[1]
    # The level is read with the index variables at their means, so that their zeros play no part.
    # What goes with the leading 1 of beta has no error, and cancels the others' part in the value.
    pull = curve.theta[0] * (curve.means - curve.origin)[1:]
    level[curve.block][curve.layout.direction] = [-pull @ curve.beta[1:], *pull]
    return np.vstack([_shape(curve), level])


def _wald(groups: Sequence[FittedCurve], rows: Array, compared: str) -> _Test:
    """Test that these combinations of theta are zero, as far as constraints leave them free."""
    fit = groups[0].fit
    if not len(rows := rows[~fit.sets(rows) & (fit.standardised(rows) != 0).any(axis=1)]):
        return _Test(compared=f"nothing: {compared} are held")
    # The moves that are free tell which rows are redundant. A robust covariance may lack more rank.
    moves = fit.standardised(rows) @ fit.fitted.basis
    sizes = np.linalg.norm(moves, axis=1, keepdims=True)
    rows = linalg.orth(moves / sizes, _REDUNDANT).T @ (rows / sizes)
    df, (units, spare, shrinkage) = len(rows), _independent_units(groups, rows)
    if spare < 1:
        return _Test(df=df, compared=f"nothing: too few clusters for {df} differences")
    values = rows @ fit.theta
    statistic = float(values @ np.linalg.solve(slope_covariance(fit, rows), values))
    # A covariance from few clusters or rows makes the statistic Hotelling's, not chi-squared.
    pvalue = stats.f.sf(shrinkage * statistic * spare / units / df, df, spare)
    return _Test(statistic, df, float(pvalue), compared)


def _independent_units(groups: Sequence[FittedCurve], rows: Array) -> tuple[float, float, float]:
    """Return the degrees of freedom of the covariance and of F, and the share of the truth shown.

    A group's own parameters take up as many of its clusters, for which only the jackknife allows.
    """
    fit, by = groups[0].fit, groups[0].by
    dependence = fit.require_data("compare_groups")
    if dependence.kind.startswith("HC"):
        units = effective_df(fit.fitted, dependence, fit.standardised(rows))
        return units, units - len(rows) + 1, 1.0
    if dependence.groups is None or by is None:
        return fit.df_resid, fit.df_resid, 1.0
    used = np.array(
        [fit.fitted.problem.curves[c.position].n_free(c.n_knots)[-1] + 1 for c in groups]
    )
    shares = np.maximum(1 - used / clusters_in(by, dependence), _LEAST_SHARE)
    units = min(dependence.n_groups) - 1
    return units, units - len(rows) + 1, 1.0 if dependence.kind == "cluster-crv3" else shares.mean()


def _steps_apart(groups: Sequence[FittedCurve], knot: int) -> float:
    """Return the least sum of the groups' likelihood ratios at one place for a sharp knot."""
    each = [step_ratios(curve, knot, 0.05) for curve in groups]
    places = np.unique(np.concatenate([own.places for own in each]))
    # Beyond a group's last place, its ratio is at least what it is there.
    at = [np.maximum(own.places.searchsorted(places, "right") - 1, 0) for own in each]
    return float(np.sum([own.ratios[j] for own, j in zip(each, at, strict=True)], axis=0).min())


def _same_knots(groups: Sequence[FittedCurve]) -> _Test:
    if groups[0].settings.share:
        return _Test(compared="nothing: the groups share their knots")
    if not (sets := _by_count(groups)):
        return _Test(compared="nothing: no two groups with knots have equal counts")
    left_out = [curve.label for curve in groups if not any(curve in own for own in sets)]
    compared = "the knots" + " of groups with equal counts" * (len(sets) > 1 or bool(left_out))
    compared += f", without {listed(left_out)}" * bool(left_out)
    bends = _wald(groups, np.vstack([_gaps(own, _knots) for own in sets]), compared)
    steps = [(own, m) for own in sets for m in np.flatnonzero(own[0].sharp_knots).tolist()]
    if not steps:
        return bends
    # At the true place each ratio is Hansen's, the sum of exponentials with means 2 and 1. The
    # least sum over all places is lower, so the p-value errs on the high side.
    statistic = np.nan_to_num(bends.statistic) + sum(_steps_apart(*step) for step in steps)
    count, df = sum(len(own) for own, _ in steps), np.nan_to_num(bends.df)
    lesser = stats.gamma.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES, count)
    pvalue = float(stats.chi2.sf(statistic - lesser, 2 * count + df).mean())
    return _Test(statistic, np.nan, pvalue, f"{compared}, by a cautious likelihood ratio")


def _on_shared_knots(groups: Sequence[FittedCurve]) -> list[FittedCurve]:
    """Refit with the largest number of knots for all groups, and the other indices' counts."""
    fit, most = groups[0].fit, max(groups, key=lambda curve: curve.n_knots)
    jump = bool(any(curve.settings.form.jump for curve in groups))
    shared = replace(most.settings, share="knots", n_knots=most.n_knots, jump=jump)
    settings = [
        shared
        if curve.index_name == most.index_name
        else replace(curve.settings.undecided(), n_knots=curve.n_knots)
        for curve in curves_of(fit)
    ]
    return groups_of(curves_of(refitted(fit, settings)), most.index_name)


def compare_groups(groups: Sequence[FittedCurve]) -> pd.DataFrame:
    lead = groups[0]
    lead.fit.require_data("compare_groups")
    tests, alike = {"same knots": _same_knots(groups)}, groups
    compared = "the slopes" + " and knots" * (lead.has_free_knots and not lead.settings.share)
    differing = len({curve.steps.tobytes() for curve in groups}) > 1
    if not lead.settings.share and (differing or lead.sharp_knots.any()):
        alike = _on_shared_knots(groups)
        compared = f"the slopes, refitted on {alike[0].n_knots} shared knot(s)"
    if any(curve.settings.form.has_steps for curve in alike):
        compared = compared.replace("slopes", "slopes, jumps" if lead.settings.degree else "jumps")
    tests["parallel"] = _wald(alike, _gaps(alike, _shape), compared)
    assert lead.by is not None
    if nests_effects(lead.fit.sample, lead.by):
        tests["same curve"] = _Test(compared="nothing: effects or strata set each group's level")
    else:
        tests["same curve"] = _wald(alike, _gaps(alike, _whole_curve), "those, and the levels")
    return pd.DataFrame(list(tests.values()), list(tests))


def knot_differences(groups: Sequence[FittedCurve], alpha: float) -> pd.DataFrame:
    """Combine the two knots' distances to their limits, after Zou and Donner (2008)."""
    alpha, fit = number("alpha", alpha, 0, 1), groups[0].fit
    if groups[0].settings.share:
        raise ValueError("The groups share their knots. Leave share out to compare them.")
    labels, rows = [], []
    for own in _by_count(groups):
        knots = np.array([knots_at(curve, True)[0] for curve in own])
        limits = np.array([knot_limits(c, usual_interval(c)[0], True, alpha) for c in own])
        reaches = np.abs(limits - knots[..., None])
        for m in range(own[0].n_knots):
            gradients = fit.standardised(
                np.array([c.padded(knot_gradients(c, True)[m]) for c in own])
            )
            cov = gradients @ fit.uncertainty.cov @ gradients.T
            errors = np.sqrt(np.abs(cov.diagonal())) + np.finfo(float).tiny ** 0.25
            for i, j in combinations(range(len(own)), 2):
                first, second = reaches[i, m], reaches[j, m, ::-1]
                shared = np.clip(cov[i, j] / errors[i] / errors[j], -1, 1)
                product = np.where(np.isinf(first + second), 0, first) * np.nan_to_num(
                    second, posinf=0
                )
                below, above = np.sqrt(first**2 + second**2 - 2 * shared * product)
                gap = knots[i, m] - knots[j, m]
                labels.append((groups.index(own[i]), groups.index(own[j]), m + 1))
                rows.append([gap, gap - below, gap + above])
    if not rows:
        warn("No two groups with knots have the same number of them. Give one with n_knots=.")
    order = sorted(range(len(rows)), key=labels.__getitem__)
    named = [(groups[i].label, groups[j].label, m) for i, j, m in sorted(labels)]
    index = pd.MultiIndex.from_tuples(named, names=["first", "second", "knot"])
    return pd.DataFrame([rows[j] for j in order], index, ["difference", "lower", "upper"], float)
