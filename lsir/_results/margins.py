"""Tables of marginal effects."""

from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.allowances import slope_errors
from .._analysis.curve import curves_of
from .._analysis.fit import Fit
from .._analysis.fixed_effects import effects_at
from .._analysis.grouping import constant_within
from .._checks import choice, flag, warn
from .._data.sample import positions_of
from .._types import Array
from .quantities.margin_gradients import (
    Averaging,
    Rates,
    marginal_effects,
    through_linear_terms,
    variable_effects,
)
from .quantities.points import warn_of_terms_left_behind
from .quantities.wald import wald_columns
from .tables.text import Displayed, Summary, Table, bounds, figure, fixed

# The last is spelt as statsmodels spells it.
_STATSMODELS_COLUMNS = "dy/dx", "Std. Err.", "z", "Pr(>|z|)", "Conf. Int. Low", "Cont. Int. Hi."


class MarginalEffects(Displayed):
    """Marginal effects, from `get_margeff`.

    Attributes
    ----------
    margeff, margeff_se, tvalues, pvalues : numpy.ndarray
        The effects and their tests, in the order of `summary_frame`.
    at : str or None
        Where they were taken, or None for the table by segment.
    """

    at: str | None = None

    def __init__(
        self, effects: Array, errors: Array, index: pd.Index, df: float | None, at: str | None
    ) -> None:
        self.margeff, self.margeff_se = effects.ravel(), errors.ravel()
        self._index, self._df, self.at = index, df, at

    def _frame(self, alpha: float) -> pd.DataFrame:
        tests = wald_columns(self.margeff, self.margeff_se, alpha, self._df)
        return pd.DataFrame({"effect": self.margeff} | tests, self._index)

    @property
    def tvalues(self) -> Array:
        return self.margeff / np.where(self.margeff_se > 0, self.margeff_se, np.nan)

    @property
    def pvalues(self) -> Array:
        return self._frame(0.05)["pvalue"].to_numpy()

    def conf_int(self, alpha: float = 0.05) -> Array:
        """Return the lower and upper limit of each effect."""
        return self._frame(alpha)[["lower", "upper"]].to_numpy()

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return effects and tests by (segment, variable), or with `at` as statsmodels does."""
        frame = self._frame(alpha)
        if self.at is None:
            return frame
        frame.insert(2, "z", self.tvalues)
        return frame.set_axis(_STATSMODELS_COLUMNS, axis=1)

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return the effects and their tests as a printable table."""
        caption, names = f"Marginal effects, at: {self.at}", list(self._index)
        if self.at is None:
            caption = "Marginal effects of the index variables"
            names = [
                f"{'' if part == 'average' else 'segment '}{part}: {name}" for part, name in names
            ]
        rows = [
            [
                name,
                figure(effect, error),
                figure(error),
                fixed(p),
                figure(low, error),
                figure(high, error),
            ]
            for name, (effect, error, p, low, high) in zip(
                names, self._frame(alpha).to_numpy(), strict=True
            )
        ]
        header = ["", "dy/dx", "std err", "P>|z|" if self._df is None else "P>|t|", *bounds(alpha)]
        return Summary([Table(rows, header, caption)], [])


def _averaging(fit: Fit, link: Any) -> Averaging:
    sample = fit.sample
    weights = np.ones(sample.n) if sample.weights is None else sample.weights
    offset = effects_at(fit.record.effects, sample.codes) + (
        0 if sample.offset is None else sample.offset
    )
    if link is None or (sensitivity := fit.sensitivity) is None:
        return Averaging(weights, offset, None, link, lambda _: 0.0)
    return Averaging(
        weights, offset, sensitivity.gradients(sample.codes), link, sensitivity.error_of_a_sum
    )


def _at_one_row(averaging: Averaging) -> Averaging:
    """Return the same for one row that has the mean offset."""
    weights, offset, sensitivity, link, own_error, _ = averaging
    shares = weights / weights.sum()
    sensitivity, error = (
        None if sensitivity is None else sensitivity @ shares[:, None],
        own_error(shares),
    )
    mean = float(np.sum(offset * shares))
    return Averaging(np.ones(1), mean, sensitivity, link, lambda pulls: error * abs(pulls[0]))


def _rates(fit: Fit, copies: list[int], at: str = "overall") -> Rates:
    """Return how the columns rise with a variable, which is these `copies`."""
    sample, rates = fit.sample, {} if at == "zero" else fit.rebuilder.row_rates(copies[0])
    if at != "overall":
        typical = sample.median if at == "median" else partial(np.average, weights=sample.weights)
        rates = {j: np.array([typical(rate)]) for j, rate in rates.items()}
    return {**rates, **dict.fromkeys(copies, 1.0)}


def margins(fit: Fit, link: Any, at: str | None, dummy: bool) -> MarginalEffects:
    fit.require_data("get_margeff")
    if any(curve.steps.any() for curve in curves_of(fit)):
        raise ValueError(
            "A derivative would leave out the jumps and switches. Use regimes() and slopes(), or "
            "compare predictions."
        )
    if fit.analysis.overlap.confounded:
        warn(
            "The effects or other terms span some index variables, whose marginal effects are "
            "therefore not identified. Only their changes from segment to segment are."
        )
    warn_of_terms_left_behind(fit, range(fit.sample.d), "The marginal effect")
    if not flag("dummy", dummy) and at is None:
        return _by_segment(fit, link)
    at = "overall" if at is None else choice("at", at, ("overall", "mean", "median", "zero"))
    sample = fit.sample
    columns, averaging = sample.columns, _averaging(fit, link)
    varying, dummies = np.ptp(columns, axis=1) > 0, dummy & np.isin(columns, (0, 1)).all(axis=1)
    varying[sample.controls] = False
    for by in (index.by for index in sample.indices if index.by is not None):
        if at != "overall":
            raise ValueError(f"at={at!r} is in no group of by={by.name}. Use at='overall'.")
        # A change of group is a change of curve, which no coefficient describes.
        varying[sample.d :] &= ~constant_within(by, sample.linear)
    if at != "overall":
        point = np.array([*map(sample.median, columns)]) if at == "median" else fit.record.means
        columns = (np.where(varying, 0, point) if at == "zero" else point)[:, None]
        averaging = _at_one_row(averaging)
    copies = {
        name: places for name, places in positions_of(sample.names).items() if varying[places[0]]
    }
    moves = {places[0]: _rates(fit, places, at) for places in copies.values()}
    design_on, firsts = partial(fit.design, members=sample.members), np.array(list(moves))
    effects, gradients = variable_effects(
        design_on, columns, fit.theta, averaging, moves, np.asarray(dummies)
    )
    of_index, of_linear = gradients[firsts < sample.d, :-1], gradients[firsts >= sample.d, :-1]
    errors = np.append(slope_errors(fit, of_index), fit.errors(of_linear))
    errors, effects = np.hypot(errors, gradients[:, -1]), fit.cleaned(effects, gradients[:, :-1])
    return MarginalEffects(effects, errors, pd.Index(list(copies)), fit.df, at)


def _by_segment(fit: Fit, link: Any) -> MarginalEffects:
    averaging, design = _averaging(fit, link), fit.own_design
    effects, errors, labels = [], [], list[tuple[int | str, str]]()
    copies = positions_of(fit.sample.names)
    rates = {name: _rates(fit, copies[name]) for name in fit.sample.index_names}
    for curve in curves_of(fit):
        means, gradients = marginal_effects(design, fit.theta, curve.position, averaging)
        segments = np.full(design.n, -1)
        segments[curve.rows] = curve.knots.searchsorted(curve.index(fit.sample.columns)[curve.rows])
        parts = [*(segments == m for m in range(curve.n_knots + 1)), segments >= 0]
        for (m, inside), (j, name) in product(enumerate(parts), enumerate(curve.variables)):
            if inside.any():
                among = averaging._replace(weights=averaging.weights * inside)
                mean, gradient = through_linear_terms(design, fit.theta, rates[name], among)
                means[m, j] += mean
                gradients[m, j] += gradient
        flat = fit.sets(gradients[..., :-1])
        means[flat], gradients[flat] = 0, 0
        effects.append(fit.cleaned(means, gradients[..., :-1]).ravel())
        errors.append(np.hypot(slope_errors(fit, gradients[..., :-1]), gradients[..., -1]).ravel())
        for found in effects[-1], errors[-1]:
            found.reshape(-1, curve.d)[:-1][~curve.is_reported] = np.nan
        # A variable in several indices has only a part of its effect here.
        grouped = curve.by is not None
        names = [
            name + f" (through {curve.name})" * (fit.sample.index_names.count(name) > 1 or grouped)
            for name in curve.variables
        ]
        labels += product([*range(curve.n_knots + 1), "average"], names)
    index = pd.MultiIndex.from_tuples(labels, names=["segment", "variable"])
    return MarginalEffects(np.concatenate(effects), np.concatenate(errors), index, fit.df, None)
