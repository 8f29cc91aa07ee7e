"""Predictions with their uncertainty."""

from typing import Any

import numpy as np
import pandas as pd

from .._analysis.fit import Fit
from .._analysis.inputs import NewRows
from .._problem.spline import blocks
from .._types import Array, Labelled
from .wald import critical_value

# Of the fit's bandwidth: all but exact, yet a row on a knot gets one error whatever the rounding.
_SHARP = 1e-3


class PredictionResults:
    """Predictions with their uncertainty, from `get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : numpy.ndarray
        The prediction and its standard error, NaN for incomplete rows.
    row_labels : pandas.Index or None
    """

    def __init__(
        self,
        eta: Array,
        error: Array,
        link: Any,
        noise: Array | None,
        df: float | None,
        labels: pd.Index | None,
    ) -> None:
        self._eta, self._error, self._link, self._noise, self._df = eta, error, link, noise, df
        with np.errstate(all="ignore"):  # links overflow harmlessly far from the data
            self.predicted_mean = eta if link is None else link.inverse(eta)
            self.se_mean = error if link is None else error * np.abs(link.inverse_deriv(eta))
        self.row_labels = labels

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
        half = critical_value(alpha, self._df) * (self.se_obs if obs else self._error)
        limits = np.column_stack([self._eta - half, self._eta + half])
        with np.errstate(over="ignore"):
            return limits if self._link is None else np.sort(self._link.inverse(limits), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions, standard errors and intervals, with statsmodels' column names."""
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for name in ("mean", "obs")[: 1 + (self._noise is not None)]:
            columns[f"{name}_ci_lower"], columns[f"{name}_ci_upper"] = self.conf_int(
                name == "obs", alpha
            ).T
        return pd.DataFrame(columns, index=self.row_labels)


def predict(fit: Fit, rows: NewRows, *, linear: bool = False) -> Labelled:
    values = fit.eta(rows) if linear else fit.outcome.mean(fit.eta(rows))
    return values if rows.labels is None else pd.Series(values, rows.labels)


def prediction(
    fit: Fit, rows: NewRows, link: Any = None, noise: Array | None = None
) -> PredictionResults:
    """Predict with standard errors. `noise` is the variance of a new observation."""
    design, sharp = fit.design(rows.columns), fit.record.smoothing(_SHARP)
    # Hazard ratios are against the user's zero, wherever the baseline hazard has its own.
    level, d_level = (0.0, np.zeros(1)) if fit.record.baseline is None else fit.level
    eta, errors = fit.eta(rows) + level, np.empty(design.n)
    for block in blocks(design.n, len(fit.theta)):
        gradients = design.jacobian(fit.theta, sharp, block) + d_level[:, None]
        if fit.drift is not None and rows.codes is not None:
            gradients += fit.drift.gradients(rows.codes[:, block])
        errors[block] = fit.errors(gradients.T)
    if fit.drift is not None and rows.codes is not None:
        errors = np.sqrt(errors**2 + fit.drift.variances(rows.codes))
    errors[np.isnan(eta)] = np.nan
    return PredictionResults(eta, errors, link, noise, fit.df, rows.labels)
