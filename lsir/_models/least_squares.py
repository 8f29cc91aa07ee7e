"""The paper's model: least squares."""

from typing import Any

import numpy as np

from .._data.arrays import sample_from_arrays
from .._data.sample import RowArguments
from .._data.table import Table
from .._formula.formula import caller_namespace
from .._inference.fitted import Fitted
from .._problem.losses import SquaredLoss
from .._results.curve import IndexResults
from .._results.prediction import PredictionResults
from .._results.tables import figure, fixed
from .._types import Array
from .base import IndexModel


def normal_likelihood(total: float, n: int, weights: Array | None) -> tuple[float, float, float]:
    """Return the concentrated normal log-likelihood, and its derivatives in half the SSR."""
    total = max(total, 1e-150)
    value = -n / 2 * (np.log(4 * np.pi * total / n) + 1) + (
        0 if weights is None else np.log(weights).sum() / 2
    )
    return float(value), -n / (2 * total), n / (2 * total**2)


class LSIRResults(IndexResults):
    """The results of `LSIR.fit`.

    Attributes
    ----------
    params, bse, tvalues, pvalues
        For the linear terms, ``beta[...]``, ``slope[0]``, ``slope_change[...]`` and
        ``knot[...]``, in that order.
    n_knots, knots, beta, index_values, bandwidth, lam, selection, converged, n_dropped
    ssr, scale, rsquared, rsquared_adj, llf, aic, bic, nobs, df_model, df_resid
    fittedvalues, resid
    """

    def _headline(self) -> list[tuple[str, str]]:
        label = "R-squared:" if self.k_constant else "R-squared (uncentred):"
        return [
            (label, fixed(self.rsquared)),
            ("Adj. R-squared:", fixed(self.rsquared_adj)),
            ("Residual std. dev.:", figure(self.scale**0.5)),
        ]

    def get_prediction(
        self,
        exog: Any = None,
        exog_linear: Any = None,
        *,
        transform: bool = True,
        weights: Any = None,
    ) -> PredictionResults:
        """Predict with intervals for the mean and for a new observation.

        Parameters
        ----------
        exog, exog_linear, transform
            As in `predict`.
        weights : float, array_like or str, optional
            A new observation has variance ``scale / weights``. By default the fit's weights
            for its own rows, or the column that it took them from if `exog` has it, or else 1.

        Returns
        -------
        PredictionResults
        """
        design, offset, labels = self.model._new_rows(exog, exog_linear, transform, {})
        sample = self.model._sample
        table = (
            Table(exog, "exog") if exog is not None and transform and self.model._formula else None
        )
        if weights is None and exog is None:
            weights = sample.weights
        elif weights is None and table is not None and sample.sources.get("weights") in table.names:
            weights = sample.sources["weights"]
        if np.ndim(weights) == 0 and not isinstance(weights, str):
            weights = np.full(design.n, 1.0 if weights is None else weights)
        weights = RowArguments(
            {"weights": weights}, table, labels, design.n, np.arange(design.n)
        ).values["weights"]
        with np.errstate(divide="ignore", invalid="ignore"):
            return self._prediction(design, offset, labels, None, self.scale / weights)


class LSIR(IndexModel):
    """Linear spline index regression, by least squares.

    The model is ``y = z'gamma + alpha_0 w + sum_m alpha_m (w - tau_m)+ + error``, where
    the index ``w = x'beta`` has ``beta_1 = 1`` and the number of knots is unknown.

    Parameters
    ----------
    endog : array_like
        The response.
    exog_index : array_like
        The index variables, in columns. The first has coefficient 1.
    exog_linear : array_like, optional
        The linear variables. As in ``statsmodels.OLS``, no intercept is added.
    weights : array_like, optional
        Inverse variances, as in ``statsmodels.WLS``. A Series is matched by label. Rows
        with a weight of zero are dropped.
    missing : {"none", "raise", "drop"}
        Missing values are an error unless this is "drop".

    See Also
    --------
    LSIR.from_formula
    """

    _title = "Linear Spline Index Regression Results"
    _results_class = LSIRResults
    _loss_name = "ssr"
    _loss = SquaredLoss()

    def __init__(
        self,
        endog: Any,
        exog_index: Any,
        exog_linear: Any = None,
        *,
        weights: Any = None,
        missing: str = "none",
    ) -> None:
        self._setup(
            sample_from_arrays(endog, exog_index, exog_linear, {"weights": weights}, missing)
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        weights: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "LSIR":
        """Build the model from a patsy formula with one ``index(...)`` term.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ index(x1 + x2) + z1"``. It is run as Python code.
        data : pandas.DataFrame, polars.DataFrame or dict
        subset : array_like, optional
            A True/False value for each row, or the labels of the rows to use.
        weights : str or array_like, optional
            A column name, a Series matched by label, or one value for each row.
        missing : {"drop", "raise", "none"}
            Incomplete rows are dropped before any transform, or are an error.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to find names that are not columns: by default the caller's scope, and
            for -1 nowhere.

        Returns
        -------
        LSIR
        """
        return cls.__new__(cls)._from_formula(
            formula, data, caller_namespace(eval_env), subset, missing, weights=weights
        )

    def _likelihood(self, total: float, eta: Array) -> tuple[float, float, float]:
        return normal_likelihood(total, self._sample.n, self._sample.weights)

    def _loss_factor(self, fitted: Fitted) -> float:
        return 2 * fitted.scaling.scale**2 * self._sample.mean_weight

    def _scale(self, fitted: Fitted, use_t: bool) -> tuple[float, float]:
        divisor = self._sample.n - use_t * fitted.n_free
        return divisor, fitted.dispersion(divisor) * self._loss_factor(fitted) / 2

    def _statistics(self, fitted: Fitted) -> dict[str, float]:
        problem, n = fitted.problem, self._sample.n
        factor = n * self._loss_factor(fitted) / 2
        # The standardised response is centred only with an intercept, as R-squared needs.
        ssr, tss = (
            factor * float(np.average(e**2, weights=problem.weights))
            for e in (problem.y - fitted.eta, problem.y)
        )
        return {
            "ssr": ssr,
            "llf": self._likelihood(ssr / 2, fitted.eta)[0],
            "rsquared": 1 - ssr / tss,
            "rsquared_adj": 1 - ssr / tss * (n - self.k_constant) / (n - fitted.n_free),
        }
