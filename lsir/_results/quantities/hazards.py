"""The check of proportional hazards: a score test, and each coefficient against time."""

from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import interpolate, stats

from ..._analysis.fit import Fit
from ..._checks import choice
from ..._outcomes.risk_sets import AtRisk
from ..._outcomes.schoenfeld import TRANSFORMS, Schoenfeld, time_scale
from ..._problem.products import whitening
from ..._types import Array
from .wald import adjusted_f, critical_value

_REDUNDANT = 1e-9  # the share of a column's information that the others leave
_NODES = np.linspace(0, 1, 4)  # the quantiles of the events at which the plotted spline may bend
_POINTS = 100


class Drift(NamedTuple):
    """Scaled Schoenfeld residuals as (g, value), and their smooth as (g, value, lower, upper)."""

    points: Array
    curve: Array
    estimate: float


class HazardCheck:
    """`terms` maps each term of a Cox fit to its positions in `params`.

    A knot's place is no hazard ratio. It is allowed for as an estimate, and not tested.
    """

    def __init__(self, fit: Fit, terms: Mapping[str, list[int]], transform: str = "km") -> None:
        self.dependence = fit.require_data("The check of proportional hazards")
        self.fit, sample, local = fit, fit.sample, fit.fitted.local
        assert isinstance(local, AtRisk)
        self.terms = {
            name: places for name, places in terms.items() if not fit.parameters.is_knot[places[0]]
        }
        self.tested = sorted({j for places in self.terms.values() for j in places})
        if not self.tested:
            raise ValueError("The fit has no estimated coefficient to check. Add a term.")
        columns = fit.regressors.T
        self.sets, self.model = local.sets, Schoenfeld(local, columns - columns.mean(1)[:, None])
        transform = choice("transform", transform, TRANSFORMS)
        self.scale = time_scale(transform, sample.y, self.sets.events, sample.entry)

    @property
    def residuals(self) -> Array:
        """The Schoenfeld residuals, as (rows, tested parameters), with NaN where censored."""
        found = np.full((self.fit.sample.n, len(self.tested)), np.nan)
        found[self.sets.events] = self.model.residuals[self.tested].T
        return found

    @cached_property
    def _g(self) -> Array:
        return self.scale(self.sets.slot_times)

    def _covariance(self, scores: Array) -> Array:
        n, k = self.fit.sample.n, self.fit.record.n_free
        return self.dependence.meat(lambda rows: scores[:, rows], len(scores), n, k)

    def table(self) -> pd.DataFrame:
        if not np.ptp(self._g):
            raise ValueError("All events are at one time, so no change with time can be tested.")
        model, g = self.model, self._g - self._g[self.sets.slot].mean()
        constant, cross, changing = (model.information(g**power) for power in range(3))
        base = whitening(constant, constant.diagonal(), _REDUNDANT)
        # The score of a change, less what the errors of all the fit's estimates put into it.
        follow = cross @ base.T @ base
        scores = model.scores(g) - follow @ model.scores(g**0)
        information, total = changing - follow @ cross, scores.sum(axis=1)
        if self.dependence.kind == "nonrobust":
            cov = information * self.fit.fitted.dispersion
        else:
            cov = self._covariance(scores)
        rows = {}
        for name, places in (self.terms | {"global": self.tested}).items():
            mix = whitening(
                information[np.ix_(places, places)], changing.diagonal()[places], _REDUNDANT
            )
            rows[name] = self._test(mix @ total[places], mix @ cov[np.ix_(places, places)] @ mix.T)
        return pd.DataFrame(rows.values(), list(rows), ["statistic", "df", "pvalue"])

    def _test(self, score: Array, cov: Array) -> tuple[float, int, float]:
        count, dependence = len(score), self.dependence
        if not count:
            return np.nan, 0, np.nan
        if dependence.groups is not None and count > dependence.group_df:
            raise ValueError(
                f"The test has {count} parameters, but the design or the clusters have only "
                f"{dependence.group_df} degrees of freedom. Fit fewer terms, or merge levels."
            )
        statistic = float(score @ np.linalg.solve(cov, score))
        if dependence.groups is None:
            return statistic, count, float(stats.chi2.sf(statistic, count))
        ratio, spare = adjusted_f(statistic, count, dependence.group_df)
        return statistic, count, float(stats.f.sf(ratio, count, spare))

    def drifts(self, alpha: float) -> dict[str, Drift]:
        """Estimate each coefficient against time, with the knots held."""
        fit, sets, tested = self.fit, self.sets, self.tested
        information = self.model.information(np.ones(len(self._g)))[np.ix_(tested, tested)]
        mix, g = whitening(information, information.diagonal(), _REDUNDANT), self._g[sets.slot]
        weights = np.ones(len(g)) if sets.weights is None else sets.weights[sets.events]
        inverse = weights.sum() * mix.T @ mix  # of the mean information in an event
        scaled = inverse @ self.model.residuals[tested] + fit.record.params[tested, None]
        if len(nodes := np.unique(np.quantile(g, _NODES))) < 2:
            raise ValueError("All events are at one time, so there is no change to plot.")
        spline = interpolate.CubicSpline(nodes, np.eye(len(nodes)), bc_type="natural")
        basis, grid = spline(g).T, np.linspace(g.min(), g.max(), _POINTS)
        bread, found = np.linalg.pinv((basis * weights) @ basis.T), {}
        for j, values, variance in zip(tested, scaled, inverse.diagonal(), strict=True):
            smooth = bread @ (basis * weights) @ values
            # The few residuals near an end say little of their own variance, so it is pooled.
            if self.dependence.kind == "nonrobust":
                meats = [variance * fit.fitted.dispersion * (basis * weights) @ basis.T]
            else:
                scores = np.zeros((len(basis), fit.sample.n))
                scores[:, sets.events] = basis * weights * (values - smooth @ basis)
                meats = [variance * (basis * weights**2) @ basis.T, self._covariance(scores)]
            pulls, line = spline(grid) @ bread, spline(grid) @ smooth
            largest = np.max([(pulls @ meat * pulls).sum(axis=1) for meat in meats], axis=0)
            half = critical_value(alpha, fit.df) * np.sqrt(largest)
            curve = np.array([grid, line, line - half, line + half])
            found[fit.parameters.names[j]] = Drift(
                np.array([g, values]), curve, fit.record.params[j]
            )
        return found
