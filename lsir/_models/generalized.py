"""The model for binary, count and positive outcomes."""

from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .._analysis.analysis import Analysis
from .._analysis.inputs import Inputs
from .._checks import choice, number
from .._data.arrays import sample_from_arrays
from .._formula.formula import caller_namespace
from .._outcomes.generalized import Generalized
from .._results.generalized import GeneralizedLSIRResults
from .._types import Array
from .base import FitOptions, IndexModel, refuse_instruments

if TYPE_CHECKING:
    from typing_extensions import Unpack


def _row_arguments(
    weights: Any, var_weights: Any, freq_weights: Any, offset: Any, exposure: Any, absorb: Any
) -> dict[str, Any]:
    if weights is not None and var_weights is not None:
        raise ValueError("weights and var_weights are two names for one thing. Pass only one.")
    weights = var_weights if weights is None else weights
    return {
        "weights": weights,
        "freq_weights": freq_weights,
        "offset": offset,
        "exposure": exposure,
        "absorb": absorb,
    }


class GeneralizedLSIR(IndexModel[GeneralizedLSIRResults]):
    """Linear spline index regression for the link of a generalised linear model.

    Parameters
    ----------
    endog : array_like
        The response. For Binomial: 0/1, proportions, or two columns that count
        successes and failures.
    exog_index, exog_linear, missing
        As in `LSIR`.
    family : statsmodels family or "negbin", optional
        Binomial, Poisson, NegativeBinomial, Gamma or Gaussian (the default), with any link.
        "negbin" is the negative binomial with the log link, whose ``params["alpha"]`` is estimated.
    weights, var_weights : array_like, optional
        Two names for inverse variances: for proportions, the number of trials.
    freq_weights : array_like, optional
        How many identical observations each row stands for. Time and memory go by their sum.
    offset, exposure : array_like, optional
        Added to the linear predictor, the exposure as its logarithm.
    absorb : array_like, optional
        As in `LSIR`, for Poisson with the log link. Levels with only zeros are dropped.
    """

    _outcome_class = Generalized
    _results_class = GeneralizedLSIRResults

    def __init__(
        self,
        endog: Any,
        exog_index: Any,
        exog_linear: Any = None,
        *,
        family: Any = None,
        weights: Any = None,
        var_weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        absorb: Any = None,
        missing: str = "none",
    ) -> None:
        outcome = Generalized.of(family)
        outcome.check_exposure(exposure)
        row_arguments = _row_arguments(weights, var_weights, freq_weights, offset, exposure, absorb)
        sample = sample_from_arrays(endog, exog_index, exog_linear, row_arguments, missing)
        self._setup(Analysis.new(Inputs(sample), outcome))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        family: Any = None,
        weights: Any = None,
        var_weights: Any = None,
        freq_weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        absorb: Any = None,
        instruments: None = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "GeneralizedLSIR":
        """Build the model from a formula.

        The arguments are those of `LSIR.from_formula` and of this class. Weights,
        `offset` and `exposure` may be column names.
        """
        refuse_instruments(instruments)
        outcome, namespace = Generalized.of(family), caller_namespace(eval_env)
        outcome.check_exposure(exposure)
        row_arguments = _row_arguments(weights, var_weights, freq_weights, offset, exposure, absorb)
        inputs = Inputs.from_formula(formula, data, namespace, subset, missing, **row_arguments)
        return cls._of(Analysis.new(inputs, outcome))

    @property
    def family(self) -> Any:
        """The statsmodels family, with its link."""
        assert isinstance(self._analysis.outcome, Generalized)
        return self._analysis.outcome.family

    @property
    def var_weights(self) -> Array:
        """Each row's inverse variance weight."""
        sample = self._analysis.sample.distinct
        return np.ones(sample.n) if sample.weights is None else sample.weights

    @property
    def freq_weights(self) -> Array:
        """How many observations each row stands for."""
        return self._analysis.sample.frequencies.astype(float)

    def fit(
        self,
        start_params: Any = None,
        *,
        scale: str | float | None = None,
        **options: "Unpack[FitOptions]",
    ) -> GeneralizedLSIRResults:
        """Estimate the index, the knots and their number.

        Parameters
        ----------
        scale : {"X2", "dev"} or float, optional
            The dispersion: Pearson's chi-squared or the deviance over the residual degrees
            of freedom, as for quasi-Poisson and quasi-binomial models, or a known number.
            By default 1 for the discrete families, and estimated for the others.
        start_params, **options
            The keywords of `LSIR.fit`.

        Returns
        -------
        GeneralizedLSIRResults
        """
        return IndexModel.fit(self._scaled(scale), start_params, **options)

    def fit_structure(
        self, *, scale: str | float | None = None, **options: "Unpack[FitOptions]"
    ) -> GeneralizedLSIRResults:
        """Choose the formula, as `LSIR.fit_structure` does. `scale` is as in `fit`."""
        return IndexModel.fit_structure(self._scaled(scale), **options)

    def _scaled(self, scale: str | float | None) -> "GeneralizedLSIR":
        outcome = self._analysis.outcome
        assert isinstance(outcome, Generalized)
        if scale is not None:
            if outcome.estimates_alpha:
                raise ValueError("With family='negbin', alpha sets the variance. Leave scale out.")
            scale = (
                choice("scale", scale, ("X2", "dev"))
                if isinstance(scale, str)
                else number("scale", scale, 0)
            )
        return self._with_outcome(replace(outcome, chosen_scale=scale))
