"""Predictions with their uncertainty."""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.allowances import (
    alternatives,
    hinges,
    may_lack_a_knot,
    sensitivity_to_hinges,
    spare_knots_of,
)
from .._analysis.curve import curves_of
from .._analysis.fit import Fit
from .._analysis.inputs import NewRows
from .._checks import warn
from .._inference.spare_knots import Alternatives
from .._problem.products import blocks
from .._problem.smoothing import EXACT
from .._types import Array, Labelled, Rows
from .quantities.wald import critical_value

# Of the fit's bandwidth: all but exact, yet a row on a knot gets one error whatever the rounding.
_SHARP = 1e-3


class PredictionResults:
    """Predictions with their uncertainty, from `get_prediction`.

    If the number of knots was chosen, the intervals allow for a knot that was missed. They are
    then wider than `se_mean` implies, which takes the number as given, and need not be symmetric.

    Attributes
    ----------
    predicted_mean, se_mean : numpy.ndarray
        The prediction and its standard error, NaN for incomplete rows.
    row_labels : pandas.Index or None
    """

    _alternatives: Iterable[tuple[Rows, Any]] = ()  # older pickles have none

    def __init__(
        self,
        eta: Array,
        error: Array,
        link: Any,
        noise: Array | None,
        df: float | None,
        labels: pd.Index | None,
        spares: Iterable[tuple[Rows, Alternatives]] = (),
    ) -> None:
        self._alternatives = spares
        self._eta, self._error, self._link, self._noise, self._df = eta, error, link, noise, df
        with np.errstate(all="ignore"):  # links overflow harmlessly far from the data
            self.predicted_mean = eta if link is None else link.inverse(eta)
            self.se_mean = error if link is None else error * np.abs(link.inverse_deriv(eta))
        self.row_labels = labels

    def __getstate__(self) -> dict[str, Any]:
        """Keep arrays in place of the fit, whose classes are private."""
        plain = [(block, tuple(parts)) for block, parts in self._alternatives]
        return vars(self) | {"_alternatives": plain}

    @property
    def se_obs(self) -> Array:
        """The standard error of a new observation. Least squares only."""
        if self._noise is None:
            raise ValueError(
                "Intervals for a new observation assume normal errors, so only least-squares "
                "fits have them. For other outcomes, fit QuantileLSIR at two quantiles."
            )
        return np.sqrt(self._error**2 + self._noise)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return lower and upper limits, one row for each prediction.

        Parameters
        ----------
        obs : bool
            Whether to cover a new observation rather than the mean.
        alpha : float
            One minus the confidence level.
        """
        return self._limits(self._reach(alpha), obs, alpha)

    def _reach(self, alpha: float) -> Array:
        """Return how far the mean's interval reaches below and above, on the link's scale."""
        critical = critical_value(alpha, self._df)
        reach = np.outer(self._error, [critical, critical])
        for block, parts in self._alternatives:
            reach[block] = np.maximum(reach[block], Alternatives(*parts).reach(alpha))
        return reach

    def _limits(self, reach: Array, obs: bool, alpha: float) -> Array:
        if obs:
            noise = (self.se_obs**2 - self._error**2)[:, None]
            reach = np.sqrt(reach**2 + critical_value(alpha, self._df) ** 2 * noise)
        limits = self._eta[:, None] + reach * [-1, 1]
        with np.errstate(over="ignore"):
            return limits if self._link is None else np.sort(self._link.inverse(limits), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions, standard errors and intervals, with statsmodels' column names."""
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        reach = self._reach(alpha)
        for name in ("mean", "obs")[: 1 + (self._noise is not None)]:
            limits = self._limits(reach, name == "obs", alpha)
            columns[f"{name}_ci_lower"], columns[f"{name}_ci_upper"] = limits.T
        return pd.DataFrame(columns, index=self.row_labels)


def predict(fit: Fit, rows: NewRows, *, linear: bool = False) -> Labelled:
    values = fit.eta(rows) if linear else fit.outcome.mean(fit.eta(rows))
    return values if rows.labels is None else pd.Series(values, rows.labels)


class _Predictions:
    """The predictor at some rows, with what its intervals need of a block of them."""

    def __init__(self, fit: Fit, rows: NewRows) -> None:
        self.fit, self.rows, self.design = fit, rows, fit.design(rows.columns, rows.members)
        # Hazard ratios are against the user's zero, wherever the baseline hazard has its own.
        self.is_ratio = fit.record.baseline is not None
        self.eta = fit.eta(rows) + self.is_ratio * fit.level[0]
        self.errors = np.empty(rows.n)
        for block in blocks(rows.n, len(fit.theta)):
            self.errors[block] = fit.errors(self._gradients(block).T)
        if fit.sensitivity is not None and rows.codes is not None:
            self.errors = np.sqrt(self.errors**2 + fit.sensitivity.variances(rows.codes))
        self.errors[np.isnan(self.eta)] = np.nan

    def _gradients(self, block: Rows) -> Array:
        fit, codes = self.fit, self.rows.codes
        gradients = self.design.jacobian(fit.theta, fit.record.smoothing(_SHARP), block)
        if fit.sensitivity is not None and codes is not None:
            gradients += fit.sensitivity.gradients(codes[:, block])
        return gradients + self.is_ratio * fit.level[1][:, None]

    def __iter__(self) -> Iterator[tuple[Rows, Alternatives]]:
        """Yield blocks of rows, each with what a spare knot on some curve makes of them."""
        fit, rows = self.fit, self.rows
        zero, nowhere = np.zeros((len(rows.columns), 1)), [np.array([-1])] * len(fit.sample.indices)
        for curve in filter(may_lack_a_knot, curves_of(fit)):
            places, sensitivity = spare_knots_of(curve).places, sensitivity_to_hinges(curve)
            inside = np.arange(rows.n)[curve.rows_among(rows.members)]
            for part in blocks(len(inside), len(fit.theta) + len(places)):
                block = part if curve.by is None else inside[part]
                gradients, index = self._gradients(block), curve.index(rows.columns[:, block])
                added = hinges(curve, index, places)
                if sensitivity is not None and rows.codes is not None:
                    added += sensitivity.gradients(rows.codes[:, block])
                # The spare knot leaves the ratio at zero as it is.
                if self.is_ratio and curve.by is None:
                    at_zero = fit.design(zero, nowhere).jacobian(fit.theta, EXACT)
                    imitated = fit.standardised(at_zero.T + fit.level[1])
                    added -= hinges(curve, zero[0], places)
                    added += (imitated @ spare_knots_of(curve).projection).T
                yield block, alternatives(curve, index, gradients, added, self.errors[block])


def prediction(
    fit: Fit, rows: NewRows, link: Any = None, noise: Array | None = None
) -> PredictionResults:
    """Predict with standard errors. `noise` is the variance of a new observation."""
    if fit.is_survey and fit.record.effects:
        warn(
            "The errors of absorbed effects do not follow the survey's design, so those of these "
            "predictions are off. Write the factor as C(...) in the formula."
        )
    found = _Predictions(fit, rows)
    return PredictionResults(found.eta, found.errors, link, noise, fit.df, rows.labels, found)
