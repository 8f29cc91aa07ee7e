"""Whether the groups of an index differ: tests, and intervals for differences of knots."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from itertools import combinations, compress
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import linalg, stats
from scipy.linalg import lapack

from ..._analysis.allowances import slope_covariance
from ..._analysis.curve import FittedCurve, curves_of
from ..._analysis.estimation import refitted
from ..._analysis.grouping import clusters_in, listed, nests_effects
from ..._checks import number, warn
from ..._inference.covariance import effective_df
from ..._problem.layout import pieces, with_derivative
from ..._problem.products import times
from ..._types import Array
from .knot_limits import knot_estimates, knot_limits, step_ratios, usual_interval
from .points import Estimates, gradients_at, in_each_segment, rates_of, typical_columns
from .sections import Section
from .segments import straight_rest
from .wald import check_design_df

_REDUNDANT = 1e-6  # a standardised difference is, if the others leave less of it than this
_LEAST_SHARE = 0.1  # of a variance, that a group with no clusters to spare is taken to show
_EVIDENT = 4  # standard errors, that the change at a knot placed in noise hardly ever reaches
_WEAK = 3  # standard errors: with a smaller change, a knot's estimate is far from normal
_PROBES = 25  # values at which the groups' curved terms are compared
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
    return [curves for kinds, curves in found.items() if kinds and len(curves) > 1]


def _gaps(groups: Sequence[FittedCurve], of: Callable[[FittedCurve], Estimates]) -> list[Estimates]:
    """Return each group's estimates less the first group's."""
    each = [of(curve) for curve in groups] if len(groups) > 1 else []
    return [other.plus(each[0], -1) for other in each[1:]]


def _bends(curve: FittedCurve) -> Estimates:
    return knot_estimates(curve, True).take(~curve.sharp_knots)


def _at_knot(curve: FittedCurve, knot: int) -> Estimates:
    """Return what changes at a knot, and then its place."""
    places = np.append(curve.layout.by_knot[:, knot], curve.layout.knots.start + knot)
    return Estimates(curve.theta[places], curve.padded(np.eye(curve.layout.size)[places]))


def _piece(curve: FittedCurve, segment: int) -> Estimates:
    """Return the slope of a segment, and the coefficients of any higher powers."""
    values, gradients = with_derivative(
        lambda blocks: pieces(blocks, curve.layout)[..., segment, 1:], curve.theta
    )
    estimates = Estimates(values, curve.padded(gradients))
    slope = estimates.take([0]).plus(straight_rest(curve).take([segment]))
    return Estimates.stacked([slope, estimates.take(slice(1, None))])


def _height(curve: FittedCurve, segment: int, place: float) -> Estimates:
    """Return the predictor at a place on the index, with curved terms at their means."""
    columns, distance = typical_columns(curve)[:, None], place - curve.beta @ curve.means
    columns[curve.span.start] = curve.means[0] + distance
    height = Estimates.of_contrasts(curve.fit, gradients_at(curve, columns))
    return height.plus(straight_rest(curve).take([segment]), distance)


def _curved_terms(curve: FittedCurve) -> Estimates:
    """Return how the linear terms that are not straight in the first variable rise along it."""
    fit, section, first = curve.fit, Section(curve), curve.span.start
    probes = np.unique(
        np.quantile(fit.sample.columns[first], np.linspace(0, 1, _PROBES), method="lower")
    )
    rises = (
        np.nan_to_num(np.diff(section.columns(probes))) * (rates_of(curve, [first]) == 0)[:, None]
    )
    gradients = np.zeros((len(probes) - 1, len(fit.theta)))
    gradients[:, fit.layout.linear] = rises[fit.sample.d :].T
    return Estimates.of_contrasts(fit, gradients)


def _differences(groups: Sequence[FittedCurve]) -> tuple[list[Estimates], list[Estimates]]:
    """Return what is zero if the curves are parallel, and what else is if they are one.

    A group is set beside the others in the first segment that it can estimate. From there on,
    its changes at the knots are compared with theirs, for as long as it has rows.
    """
    lead, shapes, levels = groups[0], [], []
    places = np.min([curve.index(in_each_segment(curve)) for curve in groups], axis=0)
    for segment in range(lead.n_knots + 1):
        present = [curve for curve in groups if curve.estimable[segment]]
        staying = [curve for curve in present if segment and curve.estimable[segment - 1]]
        joining = staying[:1] + [curve for curve in present if curve not in staying]
        shapes += _gaps(staying, partial(_at_knot, knot=segment - 1))
        shapes += _gaps(joining, partial(_piece, segment=segment))
        levels += _gaps(joining, partial(_height, segment=segment, place=places[segment]))
    if lead.fit.rebuilder.count_moved(Section(lead).names) > 1:
        shapes += _gaps(groups, _curved_terms)
    return shapes, levels


def _wald(groups: Sequence[FittedCurve], parts: list[Estimates], compared: str) -> _Test:
    """Test that these functions of theta are zero, as far as constraints leave them free."""
    fit = groups[0].fit
    if not parts:
        return _Test(compared="nothing: no two groups have rows in the same segment")
    values, rows = Estimates.stacked(parts)
    if not (free := ~fit.sets(rows) & (fit.standardised(rows) != 0).any(axis=1)).any():
        return _Test(compared=f"nothing: {compared} are held")
    # The moves that are free tell which rows are redundant. A robust covariance may lack more rank.
    moves = times(fit.fitted.basis.T, fit.standardised(rows[free]).T).T
    moves /= np.linalg.norm(moves, axis=1, keepdims=True)
    _, order, rank, _ = lapack.dpstrf(moves @ moves.T, tol=_REDUNDANT**2)
    values, rows = (array[free][order[:rank] - 1] for array in (values, rows))
    df, (units, spare, shrinkage) = len(rows), _independent_units(groups, rows)
    check_design_df(fit, df)
    if spare < 1:
        return _Test(df=df, compared=f"nothing: too few clusters for {df} differences")
    cov = slope_covariance(fit, rows)
    values, cov = (
        values / (errors := np.sqrt(np.abs(cov.diagonal()))),
        cov / np.outer(errors, errors),
    )
    statistic = float(values @ np.linalg.solve(cov, values))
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
        units = effective_df(fit.fitted, dependence, linalg.orth(fit.standardised(rows).T).T)
        return units, units - len(rows) + 1, 1.0
    if dependence.groups is None or by is None:
        return fit.df_resid, fit.df_resid, 1.0
    used = np.array(
        [fit.fitted.problem.curves[c.position].n_free(c.n_knots)[-1] + 1 for c in groups]
    )
    shares = np.maximum(1 - used / clusters_in(by, dependence), _LEAST_SHARE)
    units = dependence.group_df
    return units, units - len(rows) + 1, 1.0 if dependence.kind == "cluster-crv3" else shares.mean()


def _steps_apart(groups: Sequence[FittedCurve], knot: int) -> float:
    """Return the least sum of the groups' likelihood ratios at one place for a sharp knot."""
    each = [step_ratios(curve, knot, 0.05) for curve in groups]
    places = np.unique(np.concatenate([profile.places for profile in each]))
    # Beyond a group's last place, its ratio is at least what it is there.
    at = [np.maximum(profile.places.searchsorted(places, "right") - 1, 0) for profile in each]
    return float(
        np.sum([profile.ratios[j] for profile, j in zip(each, at, strict=True)], axis=0).min()
    )


def _reaches(curve: FittedCurve, knots: Array) -> Array:
    """Flag the places with enough of a group's rows on both sides for a knot of its own."""
    index = np.sort(curve.index(curve.fit.sample.columns[:, curve.rows]))
    below = index.searchsorted(knots, "right")
    return np.minimum(below, len(index) - below) >= curve.record.floors[0]


def _sizes_of_changes(groups: Sequence[FittedCurve]) -> Array:
    """Return the largest change at each group's knots, in standard errors."""
    sizes = np.zeros((len(groups), groups[0].n_knots))
    for m in range(sizes.shape[1]):
        changes, rows = Estimates.stacked([_at_knot(curve, m).take(slice(-1)) for curve in groups])
        errors = groups[0].fit.errors(rows)
        ratios = np.divide(np.abs(changes), errors, out=0 * changes, where=errors > 0)
        sizes[:, m] = ratios.reshape(len(groups), -1).max(axis=1)
    return sizes


def _comparable(groups: list[FittedCurve]) -> list[FittedCurve]:
    """Leave out the groups whose rows cannot tell whether they have the others' knots.

    Such a group was made to take a knot that it hardly shows. Or it stops short of the clearest
    group's knot, and shows none in that one's range.
    """
    sizes = _sizes_of_changes(groups)
    kept = (sizes.min(axis=1) >= _WEAK) | [curve.settings.n_knots is None for curve in groups]
    groups, sizes = list(compress(groups, kept)), sizes[kept]
    knots = np.array([curve.knots for curve in groups])
    if all(_reaches(curve, knots).all() for curve in groups):
        return groups
    clearest = groups[sizes.min(axis=1).argmax()]
    shown = (sizes > _EVIDENT) & _reaches(clearest, knots)
    return [
        curve
        for curve, flags in zip(groups, shown, strict=True)
        if curve is clearest or (flags | _reaches(curve, clearest.knots)).all()
    ]


def _same_knots(groups: Sequence[FittedCurve], sets: list[list[FittedCurve]]) -> _Test:
    if groups[0].settings.share:
        return _Test(compared="nothing: the groups share their knots")
    if not sets:
        return _Test(compared="nothing: no two groups with knots have equal counts")
    if not (sets := [curves for curves in sets if len(curves) > 1]):
        return _Test(
            compared="nothing: the groups hardly show their knots, or do not reach each other's"
        )
    kept = {curve.position for curves in sets for curve in curves}
    left_out = [curve.label for curve in groups if curve.position not in kept]
    differing = len({curve.steps.tobytes() for curve in groups}) > 1
    compared = "the knots" + " of groups with equal counts" * differing
    compared += f", without {listed(left_out)}" * bool(left_out)
    sizes = (
        pair for curves in sets for pair in zip(curves, _sizes_of_changes(curves), strict=True)
    )
    if weak := [
        curve.label for curve, size in sizes if curve.has_free_knots and size.min() < _WEAK
    ]:
        compared += f" (doubtful, as {listed(weak)} may have no knot: see knot_differences())"
    bends = _wald(groups, [gap for curves in sets for gap in _gaps(curves, _bends)], compared)
    steps = [(curves, m) for curves in sets for m in np.flatnonzero(curves[0].sharp_knots).tolist()]
    if not steps:
        return bends
    # At the true place each ratio is Hansen's, the sum of exponentials with means 2 and 1. The
    # least sum over all places is lower, so the p-value errs on the high side.
    statistic = np.nan_to_num(bends.statistic) + sum(_steps_apart(*step) for step in steps)
    count, df = sum(len(curves) for curves, _ in steps), np.nan_to_num(bends.df)
    lesser = stats.gamma.ppf((np.arange(_QUANTILES) + 0.5) / _QUANTILES, count)
    pvalue = float(stats.chi2.sf(statistic - lesser, 2 * count + df).mean())
    return _Test(statistic, np.nan, pvalue, f"{compared}, by a cautious likelihood ratio")


def _on_shared_knots(groups: Sequence[FittedCurve], apart: bool) -> list[FittedCurve]:
    """Refit with the largest number of knots for all groups, and the other indices' counts.

    Groups that lie `apart` may each see other knots, so a chosen number is then chosen anew.
    """
    fit, most = groups[0].fit, max(groups, key=lambda curve: curve.n_knots)
    jump = bool(any(curve.settings.form.jump for curve in groups))

    def refit(count: int | None) -> list[FittedCurve]:
        settings = [
            replace(most.settings, share="knots", n_knots=count, jump=jump)
            if curve.index_name == most.index_name
            else replace(curve.settings.undecided(), n_knots=curve.n_knots)
            for curve in curves_of(fit)
        ]
        return groups_of(curves_of(refitted(fit, settings)), most.index_name)

    chosen = apart and most.settings.n_knots is None and most.settings.criterion != "test"
    if chosen and (found := refit(None))[0].n_knots >= most.n_knots:
        return found
    return refit(most.n_knots)


def compare_groups(groups: Sequence[FittedCurve]) -> pd.DataFrame:
    lead = groups[0]
    lead.fit.require_data("compare_groups")
    own_knots = lead.has_own_rows and not lead.settings.fixes_knots
    sets = [_comparable(curves) if own_knots else curves for curves in _by_count(groups)]
    tests, alike = {"same knots": _same_knots(groups, sets)}, groups
    compared = "the slopes" + " and knots" * (lead.has_free_knots and not lead.settings.share)
    differing = any(curve.n_knots for curve in groups) and [len(groups)] != [*map(len, sets)]
    if not lead.settings.share and (differing or lead.sharp_knots.any()):
        knots = np.concatenate([curve.knots for curve in groups])
        apart = differing and not any(_reaches(curve, knots).all() for curve in groups)
        alike = _on_shared_knots(groups, apart)
        compared = f"the slopes, refitted on {alike[0].n_knots} shared knot(s)"
    if any(curve.settings.form.has_steps for curve in alike):
        compared = compared.replace("slopes", "slopes, jumps" if lead.settings.degree else "jumps")
    if short := [curve.label for curve in alike if not curve.estimable.all()]:
        compared += f", and for {listed(short)} only where there are rows"
    shapes, levels = _differences(alike)
    tests["parallel"] = _wald(alike, shapes, compared)
    assert lead.by is not None
    if nests_effects(lead.fit.sample, lead.by):
        tests["same curve"] = _Test(compared="nothing: effects or strata set each group's level")
    else:
        tests["same curve"] = _wald(alike, shapes + levels, "those, and the levels")
    return pd.DataFrame(list(tests.values()), list(tests))


def _limits_of_place(curve: FittedCurve, alpha: float) -> Array:
    """Return the knots' limits, where a jump may lie anywhere short of the group's next value.

    Otherwise two groups' jumps at one place would differ, as their values do.
    """
    limits = knot_limits(curve, usual_interval(curve)[0], True, alpha).copy()
    if curve.sharp_knots.any():
        curve.fit.require_data("The difference of two jumps' places")
        sign, side = (-1, 0) if curve.closed_left else (1, 1)
        every = sign * curve.fit.sample.columns[curve.span.start]
        values, ends = np.unique(every[curve.rows]), sign * limits[curve.sharp_knots, side]
        following = np.append(values, np.inf)[values.searchsorted(ends, "right")]
        finest = np.diff(np.unique(every)).min()  # on a common grid, there is no place between
        limits[curve.sharp_knots, side] = sign * np.maximum(following - finest, ends)
    return limits


def knot_differences(groups: Sequence[FittedCurve], alpha: float) -> pd.DataFrame:
    """Combine the two knots' distances to their limits, after Zou and Donner (2008)."""
    alpha, fit = number("alpha", alpha, 0, 1), groups[0].fit
    if groups[0].settings.share:
        raise ValueError("The groups share their knots. Leave share out to compare them.")
    labels, rows = [], []
    for curves in _by_count(groups):
        knots, rows_of = map(np.array, zip(*(knot_estimates(c, True) for c in curves), strict=True))
        limits = np.array([_limits_of_place(curve, alpha) for curve in curves])
        reaches = np.abs(limits - knots[..., None])
        for m in range(curves[0].n_knots):
            gradients = fit.standardised(rows_of[:, m])
            cov = gradients @ fit.uncertainty.cov @ gradients.T
            errors = np.sqrt(np.abs(cov.diagonal())) + np.finfo(float).tiny ** 0.25
            for i, j in combinations(range(len(curves)), 2):
                first, second = reaches[i, m], reaches[j, m, ::-1]
                shared = np.clip(cov[i, j] / errors[i] / errors[j], -1, 1)
                product = np.where(np.isinf(first + second), 0, first) * np.nan_to_num(
                    second, posinf=0
                )
                below, above = np.sqrt(first**2 + second**2 - 2 * shared * product)
                gap = knots[i, m] - knots[j, m]
                labels.append((groups.index(curves[i]), groups.index(curves[j]), m + 1))
                rows.append([gap, gap - below, gap + above])
    if not rows:
        warn("No two groups with knots have the same number of them. Give one with n_knots=.")
    order = sorted(range(len(rows)), key=labels.__getitem__)
    named = [(groups[i].label, groups[j].label, m) for i, j, m in sorted(labels)]
    index = pd.MultiIndex.from_tuples(named, names=["first", "second", "knot"])
    return pd.DataFrame([rows[j] for j in order], index, ["difference", "lower", "upper"], float)
