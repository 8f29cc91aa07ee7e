"""The paper's model: least squares."""

from typing import Any

from .._analysis.analysis import Analysis
from .._analysis.inputs import Inputs
from .._analysis.instruments import parse_instruments, with_instruments
from .._data.arrays import sample_from_arrays
from .._formula.formula import caller_namespace
from .._outcomes.least_squares import LeastSquares
from .._results.least_squares import LSIRResults
from .base import IndexModel


class LSIR(IndexModel[LSIRResults]):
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
    absorb : array_like, optional
        One or more factors, in columns, whose fixed effects take the place of an intercept.
    missing : {"none", "raise", "drop"}
        Missing values are an error unless this is "drop".

    See Also
    --------
    LSIR.from_formula
    """

    _outcome_class = LeastSquares
    _results_class = LSIRResults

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
        self._setup(Analysis.new(Inputs(sample), LeastSquares()))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        weights: Any = None,
        absorb: Any = None,
        instruments: str | None = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "LSIR":
        """Build the model from a patsy formula with one or more ``index(...)`` terms.

        Parameters
        ----------
        formula : str
            Such as ``"y ~ index(x1 + x2) + z1"``. It is run as Python code.
        data : pandas.DataFrame, polars.DataFrame or dict
        subset : array_like, optional
            A True/False value for each row, or the labels of the rows to use.
        weights : str or array_like, optional
            A column name, a Series matched by label, or one value for each row.
        absorb : str, list of str or array_like, optional
            Factors whose fixed effects take the place of the intercept, such as
            ``["firm", "year"]``. Rows that are alone in a level are dropped.
        instruments : str, optional
            Endogenous variables and their excluded instruments, such as ``"d ~ z1 + z2"``. Linear
            and switching terms get two-stage least squares. If an index variable is endogenous,
            the first stage's residuals join the linear terms, as a control function.
        missing : {"drop", "raise", "none"}
            Incomplete rows are dropped before any transform, or are an error.
        eval_env : int, dict or patsy.EvalEnvironment
            Where to find names that are not columns: by default the caller's scope, and
            for -1 nowhere.

        Returns
        -------
        LSIR
        """
        namespace = caller_namespace(eval_env)
        endogenous, excluded = ([], []) if instruments is None else parse_instruments(instruments)
        inputs = Inputs.from_formula(
            formula, data, namespace, subset, missing, excluded, weights=weights, absorb=absorb
        )
        inputs = with_instruments(inputs, endogenous) if endogenous else inputs
        return cls._of(Analysis.new(inputs, LeastSquares()))
