"""The model for repeated measures."""

from typing import TYPE_CHECKING, Any

from .._analysis.analysis import Analysis
from .._analysis.inputs import Inputs
from .._checks import flag
from .._data.arrays import sample_from_arrays
from .._formula.formula import caller_namespace
from .._formula.parse import parse_sides
from .._outcomes.mixed import Mixed
from .._results.mixed import MixedLSIRResults
from .base import FitOptions, IndexModel, refuse_instruments

if TYPE_CHECKING:
    from typing_extensions import Unpack


def _refuse(weights: Any, absorb: Any) -> None:
    if weights is not None:
        raise ValueError("A mixed model takes no weights=. Use LSIR with cov_type='cluster'.")
    if absorb is not None:
        raise ValueError("A mixed model takes no absorb=. Write the factor as C(...) instead.")


class MixedLSIR(IndexModel[MixedLSIRResults]):
    """Linear spline index regression with random effects, by maximum likelihood.

    Each group has its own normal intercept and slopes, with any covariance. All groups have the
    same knots. A robust `cov_type` of `fit` ("cluster", "HC0" or "HC1") clusters by the groups.

    Parameters
    ----------
    endog, exog_index, exog_linear, missing
        As in `LSIR`.
    groups : array_like
        Each row's group, such as its subject.
    exog_re : array_like, optional
        The columns with random coefficients. By default, an intercept.
    weights, absorb : None
        Refused with the reason.
    """

    _outcome_class = Mixed
    _results_class = MixedLSIRResults

    def __init__(
        self,
        endog: Any,
        exog_index: Any,
        exog_linear: Any = None,
        *,
        groups: Any = None,
        exog_re: Any = None,
        weights: Any = None,
        absorb: Any = None,
        missing: str = "none",
    ) -> None:
        _refuse(weights, absorb)
        by_row = {"groups": groups}
        sample = sample_from_arrays(endog, exog_index, exog_linear, by_row, missing, exog_re)
        self._setup(Analysis.new(Inputs(sample), Mixed()))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        groups: Any = None,
        re_formula: str | None = None,
        weights: Any = None,
        absorb: Any = None,
        instruments: None = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "MixedLSIR":
        """Build the model from a formula, as ``statsmodels.MixedLM.from_formula`` does.

        Parameters
        ----------
        formula, data, subset, missing, eval_env
            As in `LSIR.from_formula`.
        groups : str or array_like
            Each row's group, or the name of that column.
        re_formula : str, optional
            The random effects, such as ``"~t"`` for an intercept and a slope. By default ``"~1"``.
        weights, absorb, instruments : None
            Refused with the reason.

        Returns
        -------
        MixedLSIR
        """
        refuse_instruments(instruments)
        _refuse(weights, absorb)
        left, random = parse_sides("1" if re_formula is None else re_formula, "re_formula")
        if left or not random:
            raise ValueError(f"re_formula must be like '~1' or '~t', not {re_formula!r}.")
        namespace = caller_namespace(eval_env)
        inputs = Inputs.from_formula(
            formula, data, namespace, subset, missing, random, groups=groups
        )
        return cls._of(Analysis.new(inputs, Mixed()))

    def fit(
        self, start_params: Any = None, *, reml: bool = False, **options: "Unpack[FitOptions]"
    ) -> MixedLSIRResults:
        """Estimate the index, the knots, their number and the variances.

        Parameters
        ----------
        reml : False
            True is refused, as restricted likelihoods cannot compare knots.
        start_params, **options
            The keywords of `LSIR.fit`.

        Returns
        -------
        MixedLSIRResults
        """
        if flag("reml", reml):
            raise ValueError("Restricted likelihoods cannot compare knots. Leave reml out.")
        return IndexModel.fit(self, start_params, **options)
