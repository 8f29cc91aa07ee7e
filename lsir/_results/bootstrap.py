"""The bootstrap of a fit: its options and its results."""

from collections import Counter
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.curve import FittedCurve, curves_of
from .._analysis.fit import Fit
from .._checks import choice, flag, generator, integer, number, warn
from .._inference import resampling
from .._inference.draws import error_scale, n_independent
from .._limits import MAX_RESAMPLES
from .._options import Settings
from .._problem.dependence import Dependence
from .._types import Array
from .quantities.segments import straight_rest
from .tables.text import Displayed, Summary, Table, bounds, figure

_METHODS = "pairs", "wild", "cluster", "block"
_FEWEST_UNITS = 10  # clusters or blocks to draw from; and levels, for a factor to have many


def percentiles(draws: pd.DataFrame, alpha: float) -> pd.DataFrame:
    tail = number("alpha", alpha, 0, 1) / 2
    return pd.DataFrame({"lower": draws.quantile(tail), "upper": draws.quantile(1 - tail)})


class BootstrapResults(Displayed):
    """Refits on resamples, from `bootstrap`.

    Attributes
    ----------
    params : pandas.DataFrame
        One row for each resample that has as many knots as the fit. A coefficient is NaN
        where the resample cannot tell it, as when it lacks a rare level.
    knot_counts : pandas.Series
        How many resamples have each number of knots, or with several curves each set of them.
    n_boot, n_failed : int
        The resamples drawn, and those that gave no estimate.
    failures : dict
        The number of failures for each reason.
    method : str
    """

    _beside: Mapping[str, Array] = {}  # what other terms add to each curve's slopes, as in `slopes`

    def __init__(
        self,
        estimate: pd.Series,
        draws: list[Array],
        counts: pd.DataFrame,
        failures: list[str],
        method: str,
    ) -> None:
        self._estimate, self.method = estimate, method
        self.params = pd.DataFrame(np.reshape(draws, (-1, len(estimate))), columns=estimate.index)
        each = counts.iloc[:, 0].rename("n_knots") if counts.shape[1] == 1 else counts
        self.knot_counts = each.value_counts().sort_index().rename("resamples")
        self.n_boot = len(counts) + len(failures)
        self.n_failed = len(failures)
        self.failures = dict(Counter(failures))

    @property
    def bse(self) -> pd.Series:
        """The standard deviation of each parameter over the resamples."""
        return self.params.std()

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the parameters over the resamples."""
        return self.params.cov()

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return percentile intervals at level 1 - `alpha`, in columns ``lower`` and ``upper``."""
        return percentiles(self.params, alpha)

    def slopes(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return each segment's ``slope``, ``std_err``, and percentile ``lower`` and ``upper``."""
        if len(indices := self.knot_counts.index.names) == 1:
            return self._slopes("", alpha)
        return pd.concat(
            {name: self._slopes(f"{name}.", alpha) for name in indices}, names=["index"]
        )

    def _slopes(self, prefix: str, alpha: float) -> pd.DataFrame:
        starts = f"{prefix}slope[", f"{prefix}slope_change["
        if f"{prefix}quadratic[0]" in self._estimate.index:
            raise ValueError("A polynomial segment has no one slope. Use conf_int() or params.")
        names = [name for name in self._estimate.index if name.startswith(starts)]
        draws = self.params[names].cumsum(axis=1).set_axis(range(len(names)), axis=1)
        slopes = self._estimate[names].cumsum().to_numpy()
        if (beside := self._beside.get(prefix)) is not None and len(names):
            slopes, draws = slopes + beside[0], draws + beside[1:]
        table = pd.DataFrame({"slope": slopes, "std_err": draws.std()})
        return table.join(percentiles(draws, alpha)).rename_axis("segment")

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return standard errors, intervals, knot counts and failures as a printable table."""
        frame = pd.concat([self._estimate, self.bse, self.conf_int(alpha)], axis=1)
        rows = [
            [name, *(figure(value, values[1]) for value in values)]
            for name, *values in frame.itertuples()
        ]
        caption = (
            f"Bootstrap ({self.method}): {len(self.params)} of {self.n_boot} resamples, "
            "percentile intervals"
        )
        counts = [
            [f"{k} knot(s)", str(n), f"{n / self.knot_counts.sum():.1%}"]
            for k, n in self.knot_counts.items()
        ]
        tables = [
            Table(rows, ["", "estimate", "std err", *bounds(alpha)], caption),
            Table(counts, ["", "resamples", "share"]),
        ]
        reasons = "".join(f"; {reason}: {count}" for reason, count in self.failures.items())
        notes = [f"Failed resamples: {self.n_failed}{reasons}."]
        if gaps := int(self.params.isna().any(axis=1).sum()):
            notes.append(
                f"{gaps} resamples lack a level, and count for the other coefficients only."
            )
        return Summary(tables, notes)


def _method(method: str | None, dependence: Dependence, least_squares: bool) -> str:
    default = "cluster" if dependence.clustered else "block" if dependence.correlated else "pairs"
    method = method or default
    if method == "cluster" and default != method:
        raise ValueError("method='cluster' needs groups=, or a fit with cov_type='cluster'.")
    if method == "block" and default != method:
        raise ValueError("method='block' needs a fit with cov_type='HAC' or 'hac-groupsum'.")
    if method == "wild" and dependence.design is not None:
        raise ValueError("method='wild' does not follow a survey's design. Leave method out.")
    if method == "wild" and (not least_squares or len(dependence.n_groups) > 1):
        raise ValueError(
            "method='wild' needs a least-squares fit and at most one way of clustering. "
            f"Use method={default!r}."
        )
    return method


def _doubts(fit: Fit, method: str, units: Dependence) -> Iterator[str]:
    """Say where resampling these units does not imitate how the data arose."""
    sample, factors = fit.sample, fit.analysis.factors
    if method == "pairs" and fit.dependence is not None and fit.dependence.correlated:
        yield "method='pairs' takes the rows as independent, unlike cov_type. Leave method out."
    count = n_independent(units, sample.n)
    if units.correlated and count < _FEWEST_UNITS and units.design is None:  # its fit has warned
        yield (
            f"The bootstrap has only {count} independent clusters or blocks to draw from, so its "
            "errors are unreliable, and likely too small. Use finer groups, or fewer lags."
        )
    dummies = sum(len(found) for found in sample.terms.values() if len(found) >= _FEWEST_UNITS)
    shared = dummies * (method == "pairs")
    if method != "wild" and (len(factors) or shared) and units.takes_apart(factors, shared):
        cure = "Pass the factor as groups="
        cure += ", or use method='wild'." if fit.outcome.loss.quadratic else "."
        yield (
            "The resamples break up small levels of a factor, or small strata, which makes the "
            f"errors too large. {cure}"
        )


def _settings(fit: Fit, reselect: bool) -> list[Settings]:
    curves = fit.record.curves
    if not reselect:
        return [replace(curve.settings, n_knots=curve.n_knots, lam=None) for curve in curves]
    if all(curve.settings.knots for curve in curves):
        raise ValueError(
            "reselect=True cannot choose knots that knots= holds fixed. Leave one of them out."
        )
    return [
        curve.settings
        if curve.settings.knots
        else replace(
            curve.settings, n_knots=None, max_knots=max(curve.settings.max_knots, curve.n_knots)
        )
        for curve in curves
    ]


def _beside(curve: FittedCurve, draws: pd.DataFrame) -> Array:
    """Return what other terms add to a curve's slopes: in the fit, and then in each draw."""
    fit, (values, gradients) = curve.fit, straight_rest(curve)
    used = (gradients := fit.parameters.gathered(gradients)).any(axis=0)
    moves = (draws.to_numpy() - fit.params)[:, np.flatnonzero(used)] @ gradients[:, used].T
    return np.where(curve.is_reported, np.vstack([values, values + moves]), np.nan)


def _extra_params(fit: Fit, draw: resampling.Draw) -> list[float]:
    outcome = fit.outcome if draw.nuisance is None else fit.outcome.at_estimates(draw.nuisance)
    return list(outcome.extra_params.values())


def bootstrap(
    fit: Fit,
    n_boot: int = 500,
    method: str | None = None,
    reselect: bool = False,
    n_jobs: int | None = None,
    rng: Any = 0,
    groups: Any = None,
    progress: bool = True,
) -> BootstrapResults:
    n_boot = integer("n_boot", n_boot, 2, MAX_RESAMPLES)
    dependence, loss = fit.require_data("bootstrap"), fit.outcome.loss
    for curve in curves_of(fit):
        chosen = reselect and curve.settings.undecided().form.has_steps and not curve.settings.knots
        if chosen or curve.sharp_knots.any() or (curve.steps.any() and curve.d > 1):
            raise ValueError(
                "The bootstrap is not valid for the place of a jump or a switch. Use "
                "knot_conf_int() and regimes(). Along one variable, it works with knots= fixed."
            )
    analysis, sample, parameters = fit.analysis, fit.sample, fit.parameters
    if groups is not None:
        dependence = analysis.dependence("cluster", {"groups": groups})
    given = method and choice("method", method, _METHODS)
    if given == "pairs" and groups is not None:
        raise ValueError("method='pairs' cannot use groups. Use method='cluster'.")
    factors = analysis.factors
    units = dependence.with_units(factors) if given in (None, "cluster") else dependence
    if given == "cluster" and not units.correlated and fit.record.effects:
        units = Dependence("cluster", factors[:1])
    if sample.roles is not None and given == "wild":
        raise ValueError("method='wild' cannot draw a first stage. Leave method out.")
    if sample.subjects is not None:
        if given not in (None, "cluster"):
            raise ValueError("A mixed model's bootstrap draws whole groups. Leave method out.")
        units = dependence if dependence.clustered else Dependence("cluster", factors)
    method, wild = _method(given, units, loss.quadratic), None
    if method == "pairs":
        units = Dependence()
    elif method == "wild":
        fitted = fit.fitted.user_predictor(sample.offset)
        scale = error_scale(fit.fitted, units, factors)
        wild = resampling.Wild(fitted, (sample.y - fitted) * scale)
    for note in _doubts(fit, method, units):
        warn(note)
    settings = _settings(fit, flag("reselect", reselect))
    resampler = resampling.Resampler(
        sample.columns,
        sample.widths,
        sample.switches,
        sample.members,
        fit.outcome.response(sample),
        sample.weights,
        sample.offset,
        analysis.coupling,
        factors,
        wild,
        units,
        loss,
        settings,
        analysis.rule(settings, dependence),
        parameters.theta(fit.record.params),
        parameters.layout,
        analysis.overlap.exists,
        analysis.first_stage,
    )
    outcomes = resampling.run(resampler, n_boot, generator(rng), n_jobs, flag("progress", progress))
    draws = [outcome for outcome in outcomes if not isinstance(outcome, str)]
    estimate = fit.params
    fixed = np.isin(np.arange(len(estimate)), fit.always_held)  # draws differ by rounding alone
    alike = [
        [*draw.theta[parameters.order], *_extra_params(fit, draw)]
        for draw in draws
        if draw.counts == parameters.counts
    ]
    found = BootstrapResults(
        pd.Series(estimate, fit.names),
        [np.where(fixed, estimate, params) for params in alike],
        pd.DataFrame(
            [draw.counts for draw in draws],
            columns=[curve.name for curve in sample.curves],
            dtype=int,
        ),
        [outcome for outcome in outcomes if isinstance(outcome, str)],
        method,
    )
    found._beside = {curve.places.prefix: _beside(curve, found.params) for curve in curves_of(fit)}
    if not draws:
        raise ValueError(
            f"Every resample failed: {found.failures}. Try method='wild', or merge rare levels."
        )
    if found.n_failed:
        warn(f"{found.n_failed} of {n_boot} resamples failed and are left out: {found.failures}.")
    return found
