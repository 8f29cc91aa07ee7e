"""The statsmodels model that every kind of outcome shares."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Generic, TypedDict, TypeVar

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from .._analysis.analysis import Analysis
from .._analysis.estimation import fit_analysis
from .._analysis.fit import Fit
from .._analysis.fixed_effects import effects_at
from .._analysis.linearised import row_pulls
from .._analysis.log_likelihood import Evaluation, parameters_of
from .._analysis.record import Record
from .._analysis.structure import fit_structure
from .._outcomes.base import Outcome
from .._problem.smoothing import EXACT
from .._results.knot_test import KnotTestResults, run_knot_test
from .._results.shared import SharedResults
from .._results.wrapper import wrap
from .._types import Array

if TYPE_CHECKING:
    from typing_extensions import Unpack

Results = TypeVar("Results", bound=SharedResults)
Model = TypeVar("Model", bound="IndexModel[Any]")
MODELS: dict[str, type["IndexModel[Any]"]] = {}  # by the name that their outcome is saved as


class FitOptions(TypedDict, total=False):
    """The keywords of `IndexModel.fit`, for the models that add one of their own."""

    n_knots: int | None
    max_knots: int
    criterion: str
    alpha: float
    penalty: str
    concavity: float | None
    lam: Any
    bic_constant: float | None
    kernel: str
    bandwidth: float | None
    nu: float
    min_segment: int | float | None
    solver: str
    knots: Any
    flat: Any
    shape: Any
    degree: int
    smooth: bool
    jump: bool | str | None
    closed: str | None
    cov_type: str
    cov_kwds: Mapping[str, Any] | None
    use_t: bool | None
    maxiter: int | None
    tol: float | None


def refuse_instruments(instruments: Any) -> None:
    if instruments is not None:
        raise ValueError(
            "instruments= is for least squares only. For this outcome, fitted values or residuals "
            "of a first stage give wrong errors. Use LSIR, such as for a linear probability model."
        )


class IndexModel(LikelihoodModel, Generic[Results]):
    """A statsmodels model around an `Analysis`. A fit's own copy also holds that fit."""

    _outcome_class: type[Outcome]
    _results_class: type[Results]

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if "_outcome_class" in vars(cls):  # a user's subclass is saved as its parent
            MODELS[cls._outcome_class.saved_as] = cls

    @classmethod
    def _of(cls: type[Model], analysis: Analysis) -> Model:
        model = cls.__new__(cls)
        model._setup(analysis)
        return model

    def _setup(self, analysis: Analysis) -> None:
        sample, moments = analysis.sample.distinct, analysis.moments
        endog, exog = sample.y, sample.columns.T
        if (labels := sample.labels) is not None:
            endog = pd.Series(endog, labels, copy=False)
            exog = pd.DataFrame(exog, labels, copy=False)
        self._analysis = analysis
        self._fit: Fit | None = None
        # The base class would search all columns for a constant that is already known.
        super().__init__(endog, exog, hasconst=False)
        self.k_constant = self.data.k_constant = int(
            moments is not None and moments.constant is not None
        )
        self.data.ynames, self.data.xnames = sample.response, sample.names
        self.data.index_names = sample.index_names
        self.weights, self.nobs = sample.weights, float(analysis.sample.n)
        if analysis.inputs.formula is not None:
            self.formula = analysis.inputs.formula.text
        if not sample.n:
            self.endog = self.exog = self.weights = None

    def _with_outcome(self: Model, outcome: Outcome) -> Model:
        model = copy.copy(self)
        model._analysis = replace(self._analysis, outcome=outcome)
        return model

    def _describing(self: Model, fit: Fit) -> Model:
        """Return a copy that is labelled for one fit, so that no other fit can relabel it."""
        model = copy.copy(self)
        if fit.sample is self._analysis.sample:
            model.data = copy.copy(self.data)
            model.data._cache = dict(self.data._cache)
        else:
            model._setup(fit.analysis)
        model._analysis, model._fit = fit.analysis, fit
        if model.weights is None and fit.sample.n:  # as statsmodels' plots expect
            model.weights = np.broadcast_to(1.0, len(fit.sample.once(fit.sample.y)))
        model.k_constant = int(fit.record.has_constant)
        model.data.param_names = fit.names
        return model

    def _results_of(self, fit: Fit) -> Results:
        return wrap(self._results_class(self, fit, IndexModel._describing))

    @property
    def exog(self) -> Any:
        """The design columns; once fitted, the linearised regression on the parameters."""
        return self._exog if self._fit is None or not self._fit.sample.n else self._fit.regressors

    @exog.setter
    def exog(self, columns: Array | None) -> None:
        self._exog = columns

    @property
    def exog_names(self) -> list[str]:
        """The parameters' names once fitted; before that, the columns' names."""
        return list(self.data.param_names)

    def fit(
        self,
        start_params: Any = None,
        *,
        n_knots: int | None = None,
        max_knots: int = 5,
        criterion: str = "robust",
        alpha: float = 0.05,
        penalty: str = "scad",
        concavity: float | None = None,
        lam: Any = None,
        bic_constant: float | None = None,
        kernel: str = "uniform",
        bandwidth: float | None = None,
        nu: float = 0.8,
        min_segment: int | float | None = None,
        solver: str = "newton",
        knots: Any = None,
        flat: Any = None,
        shape: Any = None,
        degree: int = 1,
        smooth: bool = False,
        jump: bool | str | None = None,
        closed: str | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> Results:
        """Estimate the index, the knots and their number. No starting values are needed.

        The options about one curve (`n_knots`, `max_knots`, `knots`, `flat`, `shape`,
        `degree`, `smooth`, `jump`, `closed` and `min_segment`) serve every index that does not set
        its own inside ``index(...)``.

        Parameters
        ----------
        start_params : array_like, optional
            A start, ordered like ``params``. With `n_knots`, `knots` or `lam` the fit
            descends from it and does not search. Otherwise it joins the search's starts.
        n_knots : int, optional
            A known number of knots, 0 included. By default it is chosen.
        max_knots : int
            The most knots to choose (M_n), up to 50.
        criterion : {"robust", "bic", "test"}
            How the count is chosen. "robust" is cautious, and allows for unequal variances, and
            for the clusters or autocorrelation that `cov_type` names. "bic" is the paper's rule.
            "test" adds knots while the test of one more rejects, as in `count_tests`.
        alpha : float
            The level of those tests.
        penalty : {"scad", "mcp"}
        concavity : float, optional
            The penalty's t: by default 3.7 for SCAD and 3 for MCP.
        lam : float or sequence of float, optional
            The penalty's lambda, or values for BIC to choose from. By default, a path.
            It acts on ``slope_change * sd(index) / (4 * sd(y))``.
        bic_constant : float, optional
            BIC's C_n. By default log log n, but at least 1.
        kernel : {"uniform", "epanechnikov", "logistic", "gaussian"}
            Smooths the hinge.
        bandwidth : float, optional
            In the units of the index. By default ``sd(index) * (log(max_knots) / n)**nu``,
            or less if there is so little noise that smoothing would show.
        nu : float
            The rate of the default bandwidth.
        min_segment : int or float, optional
            The fewest rows in any segment, or below 1 their share of all rows. By default
            ``0.75 * sqrt(n)``, at least 3, in the end segments, and twice that in the inner ones,
            plus 5 for each index variable beyond three.
        solver : {"newton", "admm"}
            "admm" is the paper's algorithm: slower, local, and for least squares only.
        knots : float or sequence, optional
            Every knot, from the lowest: a value of the index to hold it at, a pair
            ``(lower, upper)`` to keep it between, or None to leave it free.
        flat : {"first", "last", "both"} or sequence of int, optional
            The segments to hold flat: the ends by name, or any by number, from 0 or from -1
            at the end. With no knots, the index then has no effect.
        shape : {"increasing", "decreasing", "convex", "concave"} or a pair, optional
            Hold the curve to this shape along the index, over the range of the data.
        degree : {0, 1, 2, 3}
            The degree of each segment. With 0 the curve is made of steps.
        smooth : bool
            Let only the top power change at a knot, which gives a spline with free knots.
        jump : bool or "auto", optional
            Whether the level may jump at each knot. With "auto", a knot gets a jump where that
            pays. By default the curve jumps only if ``degree=0``.
        closed : {"left", "right"}, optional
            The end at which a segment holds its knot, for jumps along one variable. With "left",
            rows on the knot are above the jump, as the treated are in a discontinuity design, and
            an estimated knot is the first value above it. By default "right".
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "cluster-crv3", "HAC"}
            Or "hac-groupsum", for the errors of Driscoll and Kraay, or "survey", under which the
            weights are sampling weights.
        cov_kwds : dict, optional
            For clusters: ``groups`` (one or two columns, or their names),
            ``use_correction`` and ``df_correction``. For "HAC": ``maxlags``, ``kernel``
            and ``use_correction``; without ``maxlags``, the lags are chosen from the data.
            For "hac-groupsum": those, and each row's ``time``. For "survey", any of ``strata``,
            ``psu`` and ``fpc``: a stratum's PSUs in the population, or the share that was sampled.
        use_t : bool, optional
            Use t and F distributions. By default False, as in the paper, but True for least
            squares with absorbed effects, and for a survey.
        maxiter : int, optional
            The most iterations of the final descent: 200, or 5,000 cycles for "admm".
        tol : float, optional
            Converged once a step is under `tol` standard errors (1e-6), or for "admm",
            once a cycle moves the standardised parameters by under `tol` (1e-5).

        Returns
        -------
        LSIRResults
        """
        settings = self._analysis.settings(locals())
        fit = fit_analysis(self._analysis, settings, start_params, cov_type, cov_kwds, use_t)
        return self._results_of(fit)

    def fit_structure(self, **options: "Unpack[FitOptions]") -> Results:
        """Choose the formula: which variables drop out, are straight, or bend alone or together.

        The variables inside ``index(...)`` are the candidates, and the other terms stay as they
        are. Knots, indices and variables enter while they pay their charge under the criterion.
        Then whatever no longer pays is dropped, and parallel indices are joined. A categorical
        candidate stays straight or drops out.

        Parameters
        ----------
        **options
            The keywords of `fit` that leave the curves to the search: `cov_type`, `cov_kwds`,
            `use_t`, `criterion`, `bic_constant`, `max_knots` (for each index), `min_segment`,
            `kernel`, `nu`, `maxiter` and `tol`. A lower `bic_constant`, such as 1, gives a longer
            formula that often predicts better.

        Returns
        -------
        LSIRResults
            Ordinary results, with the chosen ``formula`` and the search's ``steps``. Their
            intervals and tests ignore the search.
        """
        return self._results_of(fit_structure(self._analysis, options))

    def knot_test(
        self,
        direction: str = "linear",
        grid: Any = None,
        n_boot: int = 1000,
        rng: Any = 0,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        kernel: str = "uniform",
        bandwidth: float | None = None,
        nu: float = 0.8,
    ) -> KnotTestResults:
        """Test a straight line against at least one knot, with the sup-score test.

        Parameters
        ----------
        direction : {"linear", "search"}
            "linear" is the paper's test, along the index of the straight-line fit.
            "search" adds fixed directions, and so also sees bends with no linear trend.
        grid : int or array_like, optional
            Places for a knot along the straight-line fit's index, or how many, up to
            2,000. By default 100, evenly spaced where a default fit could put a knot.
        n_boot : int
            Number of multiplier draws, at most 1,000,000.
        rng : int, numpy.random.Generator or None
        cov_type, cov_kwds
            As in `fit`. With 30 residual degrees of freedom or more, the least-squares
            test allows unequal variances under any `cov_type`. "cluster" and "HAC"
            also allow dependent errors.
        kernel, bandwidth, nu
            As in `fit`.

        Returns
        -------
        KnotTestResults
        """
        settings = self._analysis.settings(locals())[0]
        if bandwidth is not None and settings.form.has_steps:
            raise ValueError("The test for a jump or a switch is exact. Leave bandwidth out.")
        analysis = self._analysis.under(cov_type)
        dependence = analysis.dependence(cov_type, cov_kwds)
        return run_knot_test(analysis, settings, dependence, direction, grid, n_boot, rng)

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return the mean at `params`, with the exact hinge.

        Parameters
        ----------
        params : array_like
            Ordered like the ``params`` of a fit. Its length gives the number of knots.
        exog : array_like, optional
            Design columns, index ones first. By default, the model's own.
        """
        rows = self._analysis.inputs.new_rows(
            exog if self._fit is None else self._fit.as_design(exog), transform=False
        )
        params = self._analysis.split(params)[0]
        parameters = parameters_of(self._analysis, params, self._record)
        eta = parameters.design(rows.columns, rows.members).fitted(parameters.theta(params), EXACT)
        if self._analysis.sample.groups:
            if self._fit is None:
                raise ValueError("The absorbed effects are not among params. Predict from a fit.")
            eta += effects_at(self._fit.effects, rows.codes)
        return self._analysis.outcome.mean(eta + (0 if rows.offset is None else rows.offset))

    @property
    def _record(self) -> Record | None:
        return None if self._fit is None else self._fit.record

    def _evaluate(self, params: Any) -> Evaluation:
        return Evaluation(self._analysis, params, self._record)

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at `params`, with smoothed hinges.

        The model of a fit uses that fit's kernel and bandwidth. Before a fit, the default
        bandwidth rule is applied to the first index variable. The length of `params`
        gives the number of knots.
        """
        return self._evaluate(params).likelihood.value

    def score_obs(self, params: Any) -> Array:
        """Return each row's part of `score`, as (rows, parameters)."""
        return self._analysis.sample.totals(self._evaluate(params).row_scores())

    def jac(self, params: Any) -> Array:
        """Return the row scores that statsmodels' sandwich functions read.

        Those take `hessian` for the bread, which is erratic where a row lies close to a
        knot. At the estimate, these scores cancel it, so that the sandwich is lsir's own.
        """
        if self._analysis.sample.roles is not None:
            raise ValueError("These scores ignore the first stage. Use get_robustcov_results.")
        if self._fit is None or not np.array_equal(params, self._fit.record.params):
            return self.score_obs(params)
        return row_pulls(self._fit) @ self.information(params)

    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`."""
        return self.score_obs(params).sum(axis=0)

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of `loglike`."""
        return self._evaluate(params).hessian()

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus `hessian`."""
        return -self.hessian(params)
