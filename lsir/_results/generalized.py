"""The results of a generalised linear fit."""

from typing import Any

from .._checks import choice
from .._outcomes.generalized import Generalized
from .._types import Labelled
from .curve import CurveResults
from .margins import MarginalEffects, segment_effects
from .prediction import PredictionResults, predict, prediction
from .tables import figure


class GeneralizedLSIRResults(CurveResults):
    """The results of `GeneralizedLSIR.fit`. Slopes are on the scale of the link.

    Attributes
    ----------
    deviance, pearson_chi2, scale : float
        These take the place of ``ssr`` and ``rsquared``; the rest is as in `LSIRResults`.
    """

    deviance: float
    pearson_chi2: float

    def _headline(self) -> list[tuple[str, str]]:
        family = self._outcome.family
        return [
            ("Family:", type(family).__name__),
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
        self._outcome.check_exposure(exposure)
        inputs = self._fit.analysis.inputs
        rows = inputs.new_rows(exog, exog_linear, transform, offset=offset, exposure=exposure)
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
        self._outcome.check_exposure(exposure)
        inputs = self._fit.analysis.inputs
        rows = inputs.new_rows(exog, exog_linear, transform, offset=offset, exposure=exposure)
        return prediction(self._fit, rows, self._link(which))

    def get_margeff(self, *, which: str = "mean") -> MarginalEffects:
        """Return each index variable's mean effect, by segment and over all rows.

        Parameters
        ----------
        which : {"mean", "linear"}
            The effect on the response, or on the scale of the link (slope times beta).

        Returns
        -------
        MarginalEffects
        """
        return segment_effects(self._fit, self._link(which))
