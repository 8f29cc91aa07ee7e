"""The model for a time to an event."""

from typing import TYPE_CHECKING, Any

from .._analysis.analysis import Analysis
from .._analysis.inputs import Inputs
from .._checks import choice
from .._data.arrays import sample_from_arrays
from .._formula.formula import caller_namespace
from .._outcomes.survival import TIES, Survival
from .._results.survival import CoxLSIRResults
from .base import FitOptions, IndexModel, refuse_instruments

if TYPE_CHECKING:
    from typing_extensions import Unpack


def _outcome(ties: str, absorb: Any) -> Survival:
    if absorb is not None:
        raise ValueError(
            "absorb= is not for a Cox model, where an effect for each unit biases the slopes. "
            "Pass the factor as strata=, which gives each level its own baseline hazard."
        )
    return Survival(choice("ties", ties, TIES))


class CoxLSIR(IndexModel[CoxLSIRResults]):
    """Linear spline index regression for the log hazard, by Cox's partial likelihood.

    The baseline hazard takes the place of an intercept. The count of knots and
    ``min_segment`` go by events, not rows.

    Parameters
    ----------
    endog : array_like
        The times to an event, or to censoring.
    exog_index, exog_linear, missing
        As in `LSIR`, but with no constant column.
    status : array_like, optional
        1 for an event and 0 for censoring. By default every time is an event.
    entry : array_like, optional
        The times at which rows come to be at risk. As in ``statsmodels.PHReg``, a row is at
        risk for an event at the very time of its entry.
    strata : array_like, optional
        Each level gets its own baseline hazard.
    ties : {"breslow", "efron"}
    weights : array_like, optional
        Case weights. Unless they count subjects, fit with ``cov_type="HC0"``.
    offset : array_like, optional
        Added to the log hazard.
    absorb : None
        Refused with the reason. Use `strata`.
    """

    _outcome_class = Survival
    _results_class = CoxLSIRResults

    def __init__(
        self,
        endog: Any,
        exog_index: Any,
        exog_linear: Any = None,
        *,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        ties: str = "breslow",
        weights: Any = None,
        offset: Any = None,
        absorb: Any = None,
        missing: str = "none",
    ) -> None:
        outcome = _outcome(ties, absorb)
        by_row = dict(status=status, entry=entry, strata=strata, weights=weights, offset=offset)
        sample = sample_from_arrays(endog, exog_index, exog_linear, by_row, missing)
        self._setup(Analysis.new(Inputs(sample), outcome))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        status: Any = None,
        entry: Any = None,
        strata: Any = None,
        ties: str = "breslow",
        weights: Any = None,
        offset: Any = None,
        absorb: Any = None,
        instruments: None = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "CoxLSIR":
        """Build the model from a formula, such as ``"time ~ index(x1 + x2) + z"``.

        The arguments are those of `LSIR.from_formula` and of this class. Those with a value
        for each row may be column names.
        """
        refuse_instruments(instruments)
        outcome, namespace = _outcome(ties, absorb), caller_namespace(eval_env)
        by_row = dict(status=status, entry=entry, strata=strata, weights=weights, offset=offset)
        inputs = Inputs.from_formula(formula, data, namespace, subset, missing, **by_row)
        return cls._of(Analysis.new(inputs, outcome))

    def fit(
        self, start_params: Any = None, *, groups: Any = None, **options: "Unpack[FitOptions]"
    ) -> CoxLSIRResults:
        """Estimate the index, the knots and their number.

        Parameters
        ----------
        groups : array_like or str, optional
            Clusters, as in ``PHReg.fit``: short for ``cov_type="cluster"`` with these groups.
        start_params, **options
            The keywords of `LSIR.fit`. `cov_type` is "nonrobust", "HC0" (Lin and Wei's
            sandwich), "HC1" or "cluster", which by default has no small-sample correction.

        Returns
        -------
        CoxLSIRResults
        """
        return IndexModel.fit(self, start_params, **_clustered(groups, options))

    def fit_structure(
        self, *, groups: Any = None, **options: "Unpack[FitOptions]"
    ) -> CoxLSIRResults:
        """Choose the formula, as `LSIR.fit_structure` does. `groups` is as in `fit`."""
        return IndexModel.fit_structure(self, **_clustered(groups, options))


def _clustered(groups: Any, options: FitOptions) -> FitOptions:
    if groups is None:
        return options
    if "cov_type" in options or "cov_kwds" in options:
        raise ValueError("groups sets cov_type and cov_kwds. Pass it or them, not both.")
    return {**options, "cov_type": "cluster", "cov_kwds": {"groups": groups}}
