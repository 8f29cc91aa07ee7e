"""The model for a conditional quantile."""

from typing import TYPE_CHECKING, Any

from .._analysis.analysis import Analysis
from .._analysis.inputs import Inputs
from .._checks import number
from .._data.arrays import sample_from_arrays
from .._formula.formula import caller_namespace
from .._outcomes.quantile import Quantile
from .._results.knot_test import KnotTestResults
from .._results.quantile import QuantileLSIRResults
from .base import FitOptions, IndexModel, refuse_instruments

if TYPE_CHECKING:
    from typing_extensions import Unpack


class QuantileLSIR(IndexModel[QuantileLSIRResults]):
    """Linear spline index regression for a quantile of the response.

    Parameters
    ----------
    endog, exog_index, exog_linear, missing
        As in `LSIR`.
    weights : array_like, optional
        Multiply each row's check loss.
    absorb : None
        Refused with the reason: an effect for each unit biases a quantile's slopes.
    """

    _outcome_class = Quantile
    _results_class = QuantileLSIRResults

    def __init__(
        self,
        endog: Any,
        exog_index: Any,
        exog_linear: Any = None,
        *,
        weights: Any = None,
        absorb: Any = None,
        missing: str = "none",
    ) -> None:
        sample = sample_from_arrays(
            endog, exog_index, exog_linear, {"weights": weights, "absorb": absorb}, missing
        )
        self._setup(Analysis.new(Inputs(sample), Quantile()))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        weights: Any = None,
        absorb: Any = None,
        instruments: None = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "QuantileLSIR":
        """Build the model from a formula. The arguments are those of `LSIR.from_formula`."""
        refuse_instruments(instruments)
        namespace = caller_namespace(eval_env)
        inputs = Inputs.from_formula(
            formula, data, namespace, subset, missing, weights=weights, absorb=absorb
        )
        return cls._of(Analysis.new(inputs, Quantile()))

    def _at(self, q: float) -> "QuantileLSIR":
        return self._with_outcome(Quantile(number("q", q, 0, 1)))

    def fit(  # type: ignore[override]
        self, q: float = 0.5, *, start_params: Any = None, **options: "Unpack[FitOptions]"
    ) -> QuantileLSIRResults:
        """Estimate the model for one quantile.

        Parameters
        ----------
        q : float
            The quantile, strictly between 0 and 1. The median resists outliers in the response.
        start_params, **options
            The keywords of `LSIR.fit`.

        Returns
        -------
        QuantileLSIRResults
        """
        return IndexModel.fit(self._at(q), start_params, **options)

    def fit_structure(self, q: float = 0.5, **options: "Unpack[FitOptions]") -> QuantileLSIRResults:
        """Choose the formula for the quantile `q`, as `LSIR.fit_structure` does for the mean."""
        return IndexModel.fit_structure(self._at(q), **options)

    def knot_test(
        self,
        direction: str = "linear",
        grid: Any = None,
        n_boot: int = 1000,
        rng: Any = 0,
        *,
        q: float = 0.5,
        **options: Any,
    ) -> KnotTestResults:
        """Test for a knot in the quantile `q`. Other arguments are as in `LSIR.knot_test`."""
        return IndexModel.knot_test(self._at(q), direction, grid, n_boot, rng, **options)
