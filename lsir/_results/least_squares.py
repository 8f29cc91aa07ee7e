"""The results of a least-squares fit."""

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._analysis.linearised import f_statistic
from .._data.rows import RowArguments
from .._types import Labelled
from .prediction import PredictionResults, prediction
from .quantities.first_stage import first_stage_table
from .quantities.wald import adjusted_f
from .shared import SharedResults
from .tables.text import figure, fixed


class LSIRResults(SharedResults):
    """The results of `LSIR.fit`.

    Attributes
    ----------
    params, bse, tvalues, pvalues
        For the linear terms, ``beta[...]``, ``slope[0]``, ``slope_change[...]`` and
        ``knot[...]``, in that order.
    n_knots, knots, beta, index_values, bandwidth, lam, selection, converged, n_dropped
    ssr, scale, rsquared, rsquared_adj, llf, aic, bic, nobs, df_model, df_resid
    fittedvalues, resid
    rsquared_within, fixed_effects
        With absorbed effects. ``ess``, ``df_model`` and ``fvalue`` then leave those out.
    """

    ssr: float
    rsquared: float
    rsquared_adj: float
    rsquared_within: float

    @cached_property
    def _late_statistics(self) -> dict[str, float]:
        fit = self._fit
        tss = (
            fit.outcome.loss_factor(fit.sample, fit.fitted)
            * fit.fitted.structural.problem.blank_value
        )
        return {"_ess": tss - self.ssr, "_robust_f": f_statistic(fit)}

    @property
    def first_stage(self) -> pd.DataFrame | None:
        """How well the instruments explain each endogenous column, or None without instruments.

        ``F`` tests them beside the exogenous terms, under `cov_type` (for CRV3, "cluster").
        With it come its ``df`` and ``pvalue``, the ``partial_rsquared``, and for several columns
        their ``conditional_F``.
        """
        return first_stage_table(self._fit)

    @property
    def ess(self) -> float:
        """The explained sum of squares: about the mean if there is an intercept."""
        return self._statistic("ess")

    @property
    def mse_resid(self) -> float:
        """The residual sum of squares over its degrees of freedom."""
        return self.ssr / self.df_resid

    @property
    def mse_model(self) -> float:
        """The explained sum of squares over its degrees of freedom."""
        return self.ess / self.df_model

    @property
    def _df_tested(self) -> int:
        return int(self.df_model) - len(self._fit.sample.controls)

    @property
    def fvalue(self) -> float:
        """The F statistic against an intercept alone, under `cov_type`."""
        if self._fit.is_survey:
            count = self._df_tested
            wald = count * self._statistic("robust_f")
            return adjusted_f(wald, count, self._fit.uncertainty.df)[0]
        if self.cov_type != "nonrobust" or self._fit.sample.roles is not None:
            return self._statistic("robust_f")
        return self.mse_model / self.mse_resid if self.ssr else np.inf

    @property
    def f_pvalue(self) -> float:
        """The p-value of `fvalue`. It is approximate when knots are estimated."""
        df = self.df_resid_inference - (self._df_tested - 1) * self._fit.is_survey
        return float(stats.f.sf(self.fvalue, self._df_tested, df))

    @property
    def resid_pearson(self) -> Labelled:
        """The weighted residuals over the square root of `mse_resid`."""
        weights = self._fit.sample.weights
        return self.resid * np.sqrt((1 if weights is None else weights) / self.mse_resid)

    def _headline(self) -> list[tuple[str, str]]:
        absorbs = bool(self._fit.sample.groups)
        label = "R-squared:" if self.k_constant or absorbs else "R-squared (uncentred):"
        return [
            (label, fixed(self.rsquared)),
            ("Adj. R-squared:", fixed(self.rsquared_adj)),
            *([("Within R-squared:", fixed(self.rsquared_within))] if absorbs else []),
            self._spread(),
        ]

    def _spread(self) -> tuple[str, str]:
        """Return the spread at the mean weight, unless the fit was saved without that."""
        sd = self._fit.record.statistics.get("_residual_sd")
        if self._fit.is_exact:
            return "Residual std. dev.:", figure(0)
        if self._fit.sample.weights is None:
            return "Residual std. dev.:", figure(self.scale**0.5)
        if sd is None:
            return "Std. dev. at weight 1:", figure(self.scale**0.5)
        return "Weighted resid. std. dev.:", figure(sd)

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
        rows = self._fit.new_rows(exog, exog_linear, transform)
        sample = self._fit.sample
        table, n = rows.table, rows.n
        if weights is None and self._fit.is_survey:  # sampling weights say nothing of variances
            weights = 1.0
        elif weights is None and exog is None:
            weights = sample.weights
        elif weights is None and table is not None and sample.sources.get("weights") in table.names:
            weights = sample.sources["weights"]
        if np.ndim(weights) == 0 and not isinstance(weights, str):
            weights = np.full(n, 1.0 if weights is None else weights)
        given = RowArguments({"weights": weights}, table, rows.labels, n, np.arange(n))
        with np.errstate(divide="ignore", invalid="ignore"):
            return prediction(self._fit, rows, noise=self.scale / given.values["weights"])
