"""The results of a generalised linear fit."""

from functools import cached_property
from typing import Any

import numpy as np

from .._analysis.inputs import NewRows
from .._checks import choice, flag
from .._outcomes.generalized import Generalized
from .._types import Labelled
from .influence import Influence
from .margins import MarginalEffects, margins
from .plots import figures
from .prediction import PredictionResults, predict, prediction
from .shared import SharedResults
from .tables.text import figure


class GeneralizedLSIRResults(SharedResults):
    """The results of `GeneralizedLSIR.fit`. Slopes are on the scale of the link.

    Attributes
    ----------
    deviance, pearson_chi2, scale : float
        These take the place of ``ssr`` and ``rsquared``; the rest is as in `LSIRResults`.
    """

    deviance: float
    pearson_chi2: float

    def _headline(self) -> list[tuple[str, str]]:
        family, estimated = self._outcome.family, self._outcome.estimates_alpha
        fixed = hasattr(family, "alpha") and not estimated
        return [
            ("Family:", "NegativeBinomial" if estimated else type(family).__name__),
            *([("Alpha (fixed):", f"{family.alpha:g}")] if fixed else []),
            ("Link:", type(family.link).__name__),
            ("Deviance:", figure(self.deviance)),
            ("Scale:", figure(self.scale)),
        ]

    @property
    def _outcome(self) -> Generalized:
        assert isinstance(self._fit.outcome, Generalized)
        return self._fit.outcome

    def _link(self, which: str) -> Any:
        return self._outcome.link if choice("which", which, ("mean", "linear")) == "mean" else None

    def _new_rows(
        self, exog: Any, exog_linear: Any, transform: bool, offset: Any, exposure: Any
    ) -> NewRows:
        self._outcome.check_exposure(exposure)
        return self._fit.new_rows(exog, exog_linear, transform, offset=offset, exposure=exposure)

    def predict(
        self,
        exog: Any = None,
        exog_linear: Any = None,
        *,
        transform: bool = True,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
    ) -> Labelled:
        """Predict at new rows.

        Parameters
        ----------
        exog, exog_linear, transform
            As in `LSIRResults.predict`.
        which : {"mean", "linear"}
            The scale of the response, or that of the link.
        offset, exposure : float, array_like or str, optional
            By default the columns of `exog` with the names that the model was given.

        Returns
        -------
        pandas.Series or numpy.ndarray
        """
        rows = self._new_rows(exog, exog_linear, transform, offset, exposure)
        return predict(self._fit, rows, linear=self._link(which) is None)

    def get_prediction(
        self,
        exog: Any = None,
        exog_linear: Any = None,
        *,
        transform: bool = True,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
    ) -> PredictionResults:
        """Predict with intervals, made on the link's scale. Arguments are as in `predict`."""
        rows = self._new_rows(exog, exog_linear, transform, offset, exposure)
        return prediction(self._fit, rows, self._link(which))

    def get_margeff(
        self, at: str | None = None, *, dummy: bool = False, which: str = "mean"
    ) -> MarginalEffects:
        """Return marginal effects.

        Parameters
        ----------
        at, dummy
            As in `LSIRResults.get_margeff`.
        which : {"mean", "linear"}
            The effect on the response, or on the scale of the link.

        Returns
        -------
        MarginalEffects
        """
        return margins(self._fit, self._link(which), at, dummy)

    def get_influence(self, observed: bool = True) -> Influence:
        """Return each row's leverage, studentised residual and pull on the estimates.

        Parameters
        ----------
        observed : bool
            Whether to use the observed information or the expected, as in statsmodels.
        """
        return Influence(self._fit, flag("observed", observed))

    def plot_fit(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        which: str = "linear",
        reference: Any = None,
        along: str | None = None,
    ) -> Any:
        """Plot the fit against the index, with binned means for binary and count outcomes.

        Parameters
        ----------
        ax, alpha, reference, along
            As in `LSIRResults.plot_fit`.
        which : {"linear", "mean"}
            The scale of the link, on which the segments are straight, or of the response.

        Returns
        -------
        matplotlib.figure.Figure
        """
        means = self._link(which) is not None
        if means and reference is not None:
            raise ValueError("With a reference, the link sets the scale. Leave which out.")
        return figures.fit_figure(self._curves, ax, alpha, reference, along, means)

    @property
    def mu(self) -> Labelled:
        """The fitted means."""
        return self.fittedvalues

    @property
    def resid_response(self) -> Labelled:
        """The response less the fitted mean, as `resid`."""
        return self.resid

    @property
    def resid_pearson(self) -> Labelled:
        """The residuals over their standard deviation at a dispersion of 1."""
        weights = self._fit.sample.distinct.weights
        return self.resid * np.sqrt(
            (1 if weights is None else weights) / self._outcome.family.variance(self.mu)
        )

    @property
    def resid_deviance(self) -> Labelled:
        """The signed square root of each row's deviance."""
        mean, sample = self.mu, self._fit.sample.distinct
        return self._outcome.family.resid_dev(
            sample.y, mean, 1 if sample.weights is None else sample.weights
        )

    @cached_property
    def _late_statistics(self) -> dict[str, float]:
        deviance, llf = self._outcome.null_fit(self._fit.sample, self._fit.record.statistics)
        return {"_null_deviance": deviance, "_llnull": llf}

    @property
    def null_deviance(self) -> float:
        """The deviance with an intercept, and any offset, alone."""
        return self._statistic("null_deviance")

    @property
    def llnull(self) -> float:
        """The log-likelihood with an intercept, and any offset, alone, at this fit's scale."""
        return self._statistic("llnull")

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Return Cox and Snell's pseudo R-squared ("cs"), or McFadden's ("mcf")."""
        if choice("kind", kind, ("cs", "lr", "cox-snell", "mcf", "mcfadden")).startswith("mcf"):
            return 1 - self.llf / self.llnull
        return float(-np.expm1(2 * (self.llnull - self.llf) / self.nobs))
