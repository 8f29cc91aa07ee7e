"""Fitting, as all three models do it."""

import copy
from collections.abc import Mapping
from dataclasses import replace
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._analysis.options import make_settings
from .._analysis.record import Parameters, Record, Uncertainty
from .._checks import flag, numbers, warn
from .._inference.covariance import covariance
from .._inference.dependence import Dependence
from .._inference.diagnostics import diagnose
from .._inference.fitted import Fitted
from .._limits import MAX_KNOTS
from .._problem.floors import Floors, segment_sizes
from .._problem.scaling import Scaling
from .._problem.smoothing import Smoothing
from .._progress import reporting
from .._results.base import ResultsWrapper
from .._results.curve import IndexResults
from .._search.count import Contest, Rule
from .._search.estimator import Estimate, estimate
from .._search.settings import Settings, constrain, smoothing_for
from .._types import Array
from .unfitted import UnfittedModel


class IndexModel(UnfittedModel):
    """A model that can be fitted. Subclasses supply the loss and the fit statistics."""

    _title: ClassVar[str]
    _results_class: ClassVar[type[IndexResults]]
    _loss_name: ClassVar[str]
    _scale_note = ""

    def _statistics(self, fitted: Fitted) -> dict[str, float]:
        """Return the fit statistics, which become attributes of the results."""
        raise NotImplementedError

    def _loss_factor(self, fitted: Fitted) -> float:
        """Return the factor from the standardised loss to the one that `selection` shows."""
        raise NotImplementedError

    def _scale(self, fitted: Fitted, use_t: bool) -> tuple[float, float]:
        """Return the divisor that estimates the dispersion, and that in the user's units."""
        raise NotImplementedError

    def _check_fit(self, fitted: Fitted) -> list[str]:
        """Return warnings that only this kind of model needs, or raise."""
        return []

    def fit(
        self,
        start_params: Any = None,
        *,
        n_knots: int | None = None,
        max_knots: int = 5,
        criterion: str = "robust",
        penalty: str = "scad",
        concavity: float | None = None,
        lam: Any = None,
        bic_constant: float | None = None,
        kernel: str = "uniform",
        bandwidth: float | None = None,
        nu: float = 0.8,
        min_segment: int | None = None,
        solver: str = "newton",
        knots: Any = None,
        flat: str | None = None,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        use_t: bool | None = None,
        maxiter: int | None = None,
        tol: float | None = None,
    ) -> Any:
        """Estimate the index, the knots and their number. No starting values are needed.

        Parameters
        ----------
        start_params : array_like, optional
            A start, ordered like ``params``. With `n_knots`, `knots` or `lam` the fit
            descends from it and does not search. Otherwise it joins the search's starts.
        n_knots : int, optional
            A known number of knots, 0 included. By default it is chosen.
        max_knots : int
            The most knots to choose (M_n), up to 50.
        criterion : {"robust", "bic"}
            How the count is chosen. "robust" allows for unequal variances, and for the
            clusters or autocorrelation that `cov_type` names. "bic" is the paper's rule.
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
        min_segment : int, optional
            The fewest rows in any segment. By default ``0.75 * sqrt(n)``, at least 3, in
            the end segments, and twice that in the inner ones, plus 5 for each
            index variable beyond three.
        solver : {"newton", "admm"}
            "admm" is the paper's algorithm: slower, local, and for least squares only.
        knots : float or sequence of float, optional
            Hold the knots at these values of the index.
        flat : {"first", "last", "both"}, optional
            Hold the slope of these end segments at zero.
        cov_type : {"nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "cluster-crv3", "HAC"}
        cov_kwds : dict, optional
            For clusters: ``groups`` (one or two columns, or their names),
            ``use_correction`` and ``df_correction``. For "HAC": ``maxlags``, ``kernel``
            and ``use_correction``.
        use_t : bool, optional
            Use t and F distributions, and divide the residual sum of squares by n - k
            rather than n. By default False, as in the paper.
        maxiter : int, optional
            The most iterations of the final descent: 200, or 5,000 cycles for "admm".
        tol : float, optional
            Converged once a step is under `tol` standard errors (1e-6), or for "admm",
            once a cycle moves the standardised parameters by under `tol` (1e-5).

        Returns
        -------
        LSIRResults, GeneralizedLSIRResults or QuantileLSIRResults
        """
        settings = make_settings(
            Settings(
                n_knots,
                max_knots,
                penalty,
                concavity,
                lam,
                bic_constant,
                kernel,
                bandwidth,
                nu,
                min_segment,
                solver,
                knots,
                flat,
                maxiter,
                tol,
                criterion,
            )
        )
        if settings.solver == "admm" and not self._loss.quadratic:
            raise ValueError(
                "solver='admm' is the paper's algorithm for least squares. Use solver='newton'."
            )
        use_t = use_t is not None and flag("use_t", use_t)
        problem, scaling = self._standardise()
        dependence = self._dependence(cov_type, cov_kwds)
        start = None if start_params is None else self._start(start_params, settings, scaling)
        with reporting("fitting"):
            rule = self._rule(settings, dependence)
            found = estimate(constrain(problem, scaling, settings), settings, rule, start)
        fitted = Fitted(
            found.problem, scaling, found.solution.theta, found.solution.smoothing, found.penalty
        )
        notes = self._check_fit(fitted)
        uncertainty = self._uncertainty(fitted, dependence, use_t)
        notes += diagnose(fitted, uncertainty.cov, self._sample.index_names)
        notes += _selection_notes(found, settings)
        for note in notes:
            warn(note)
        if not found.solution.converged:
            notes.append(
                "The fit did not converge, so its numbers are not reliable. Raise maxiter, or "
                "fit fewer knots."
            )
            warn(notes[-1], ConvergenceWarning)
        return self._results(
            self._record(found, fitted, settings, notes), fitted, dependence, use_t, uncertainty
        )

    def _rule(self, settings: Settings, dependence: Dependence) -> Rule:
        clusters = dependence.clusters(self._sample.n)
        trusted = dependence.kind == "nonrobust" and self._states_dispersion()
        return Rule(settings.criterion, settings.bic_constant, clusters, trusted)

    def _states_dispersion(self) -> bool:
        """Say whether the data are of the kind for which the loss's dispersion holds."""
        return False

    def _start(self, start_params: Any, settings: Settings, scaling: Scaling) -> Array:
        parameters = Parameters.matching(
            self._sample, numbers("start_params", start_params, 10**6), "start_params"
        )
        if isinstance(start_params, pd.Series) and set(start_params.index) == set(parameters.names):
            start_params = start_params[parameters.names]
        theta, lay = parameters.theta(start_params), parameters.layout
        if settings.n_knots not in (None, lay.n_knots) or (
            settings.n_knots is None
            and not settings.fewest_knots <= lay.n_knots <= settings.max_knots
        ):
            raise ValueError(
                f"start_params has {lay.n_knots} knot(s), which n_knots, max_knots, knots or flat "
                "does not allow."
            )
        order = theta[lay.knots].argsort()
        theta[lay.changes], theta[lay.knots] = theta[lay.changes][order], theta[lay.knots][order]
        return scaling.to_standard(theta, self._sample.design)

    def _record(
        self, found: Estimate, fitted: Fitted, settings: Settings, notes: list[str]
    ) -> Record:
        problem, lay, sample = fitted.problem, fitted.layout, self._sample
        assert problem.floors is not None and self._moments is not None
        user, jacobian = fitted.scaling.to_user(fitted.theta, problem.design)
        if settings.knots:
            user[lay.knots] = settings.knots
        if settings.flat in ("first", "both"):
            user[lay.slope] = 0
        order, b = Parameters(sample, lay.n_knots).order, fitted.theta[lay.direction]
        index, first = np.dot(b, problem.design.index), problem.unit @ b
        centre = fitted.scaling.index_mean @ user[lay.direction]
        lams, fits, bics, contests, chosen = zip(*found.path, strict=True)
        counts, values = (
            np.array([fit.n_knots for fit in fits]),
            np.array([fit.value for fit in fits]),
        )
        factor = self._loss_factor(fitted)
        # The paper's BIC is in the log of the user's loss.
        shift = np.log(factor / 2) if problem.loss.dispersion is None else 0
        selection = {
            "lam": np.array(lams),
            "n_knots": counts,
            self._loss_name: values * factor,
            "bic": np.array(bics) + shift,
        }
        selection |= dict(zip(Contest._fields, np.array(contests).T, strict=True))
        selection["chosen"] = np.array(chosen)
        return Record(
            settings=settings,
            params=user[order],
            jacobian=jacobian[order],
            n_knots=lay.n_knots,
            n_free=fitted.n_free,
            nobs=sample.n,
            has_constant=fitted.scaling.constant is not None,
            bandwidth=settings.bandwidth or float(fitted.smoothing.width / first),
            lam=None if found.penalty is None else found.penalty.lam,
            converged=found.solution.converged,
            iterations=found.solution.iterations,
            floors=(problem.floors.end, problem.floors.inner),
            selection={name: column.tolist() for name, column in selection.items()},
            statistics=self._statistics(fitted),
            tuning=problem.loss.tuning(),
            means=self._moments.mean,
            index_range=(float(centre + index.min() / first), float(centre + index.max() / first)),
            segment_rows=segment_sizes(index, fitted.theta[lay.knots] + 1e-12).tolist(),
            notes=notes,
        )

    def _restore(self, record: Record) -> Fitted:
        """Rebuild the standardised problem of a saved fit."""
        problem, scaling = self._standardise()
        settings = record.settings
        problem = replace(
            constrain(problem, scaling, settings), loss=problem.loss.with_tuning(record.tuning)
        )
        theta = scaling.to_standard(
            Parameters(self._sample, record.n_knots).theta(record.params), problem.design
        )
        first = problem.unit @ theta[problem.design.layout(theta).direction]
        smoothing = (
            smoothing_for(problem, settings)
            if settings.bandwidth
            else Smoothing(float(record.bandwidth * first), settings.kernel)
        )
        penalty = None if record.lam is None else settings.penalty_at(record.lam)
        return Fitted(
            replace(problem, floors=Floors(*record.floors)), scaling, theta, smoothing, penalty
        )

    def _uncertainty(self, fitted: Fitted, dependence: Dependence, use_t: bool) -> Uncertainty:
        divisor, scale = self._scale(fitted, use_t)
        cov = covariance(fitted, dependence, divisor)
        if len(dependence.n_groups) > 1 and (cov.diagonal() < -1e-12 * cov.diagonal().max()).any():
            warn(
                "Two-way clustering gave a negative variance, so some standard errors may be "
                "NaN. Cluster one way."
            )
        df = dependence.df(self._sample.n - fitted.n_free)
        return Uncertainty(
            cov, scale, use_t, df, dependence.kind, f"Standard errors: {dependence.description}."
        )

    def _results(
        self,
        record: Record,
        fitted: Fitted,
        dependence: Dependence,
        use_t: bool,
        uncertainty: Uncertainty | None = None,
    ) -> Any:
        results = self._results_class(
            self, record, uncertainty or self._uncertainty(fitted, dependence, use_t), dependence
        )
        results._fitted = fitted
        return ResultsWrapper(results)

    def _for_results(self, record: Record) -> "IndexModel":
        """Return a copy of the model that is labelled and smoothed for one fit."""
        model = copy.copy(self)
        model.data = copy.copy(self.data)
        model.data._cache = dict(self.data._cache)
        model.data.param_names = Parameters(self._sample, record.n_knots).names
        model._smoothing = Smoothing(record.bandwidth, record.settings.kernel)
        model._statistics_at_fit = record.statistics
        return model

    def _user_predictor(self, fitted: Fitted) -> Array:
        """Return the linear predictor, offset included, in the user's units."""
        scaling, offset = fitted.scaling, self._sample.offset
        eta = fitted.eta if fitted.problem.offset is None else fitted.eta - fitted.problem.offset
        return scaling.centre + scaling.scale * eta + (0 if offset is None else offset)

    def _working_resid(self, fitted: Fitted) -> Array:
        """Return residuals on the scale of the linear predictor."""
        return self._sample.y - self._user_predictor(fitted)


def _selection_notes(found: Estimate, settings: Settings) -> list[str]:
    if settings.n_knots is not None:
        return []
    count = found.problem.design.layout(found.solution.theta).n_knots
    if 0 < count == settings.max_knots:
        return [
            f"The number of knots reached max_knots={count}, so there may be more. Raise "
            f"max_knots (up to {MAX_KNOTS}), or check plot_fit() for a smooth curve."
        ]
    if settings.max_knots and not found.most_knots:
        return [
            "No knot could be tried: there are too few rows for two segments. Lower min_segment, "
            "or add data."
        ]
    return []
