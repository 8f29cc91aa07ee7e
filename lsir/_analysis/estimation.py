"""Fitting an analysis, and giving a fit another covariance."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import flag, numbers, warn
from .._inference.covariance import covariance
from .._inference.dependence import Dependence
from .._inference.fitted import Fitted
from .._limits import MAX_COLUMNS, MAX_KNOTS
from .._problem.floors import MARGIN, segment_sizes
from .._problem.scaling import Scaling
from .._progress import reporting
from .._search.count import Contest
from .._search.estimator import Estimate, estimate
from .._search.settings import Settings, constrain
from .._solvers.linear import RIDGE
from .._types import Array
from .analysis import Analysis
from .fit import Fit
from .notes import NOT_CONVERGED, notes_on, survival_notes
from .record import Parameters, Record, Uncertainty


def fit_analysis(
    analysis: Analysis,
    settings: Settings,
    start_params: Any,
    cov_type: Any,
    cov_kwds: Any,
    use_t: bool | None,
) -> Fit:
    if settings.solver == "admm" and not analysis.outcome.loss.quadratic:
        raise ValueError(
            "solver='admm' is the paper's algorithm for least squares. Use solver='newton'."
        )
    use_t = use_t is not None and flag("use_t", use_t)
    with reporting("fitting"):
        problem, scaling = analysis.standardise()
        dependence = analysis.dependence(cov_type, cov_kwds)
        start = None if start_params is None else _start(analysis, start_params, settings, scaling)
        rule = analysis.rule(settings, dependence)
        found = estimate(constrain(problem, scaling, settings), settings, rule, start)
        solution = found.solution
        fitted = Fitted(
            found.problem,
            scaling,
            solution.theta,
            solution.smoothing,
            found.penalty,
            solution.information,
        )
        notes = analysis.outcome.notes(analysis.sample, fitted)
        uncertainty = _uncertainty(analysis, fitted, dependence, use_t)
        notes += notes_on(analysis, fitted, settings, dependence, uncertainty.cov)
    for note in notes:
        warn(note)
    if not solution.converged:
        notes.append(NOT_CONVERGED)
        warn(NOT_CONVERGED, ConvergenceWarning)
    record = _record(analysis, found, fitted, settings, notes)
    return Fit(analysis, record, uncertainty, dependence, known=fitted)


def with_covariance(fit: Fit, cov_type: Any, cov_kwds: Any, use_t: bool) -> Fit:
    """Return the same estimate with another covariance, and warn of what is new under it."""
    analysis, fitted, record = fit.analysis, fit.fitted, fit.record
    dependence = analysis.dependence(cov_type, cov_kwds)
    with reporting("changing the covariance"):
        uncertainty = _uncertainty(analysis, fitted, dependence, use_t)
        notes = analysis.outcome.notes(analysis.sample, fitted)
        notes += notes_on(analysis, fitted, record.settings, dependence, uncertainty.cov)
        notes += survival_notes(fit, dependence) + [NOT_CONVERGED] * (not record.converged)
    for note in notes:
        if note not in record.notes:
            warn(note)
    return Fit(analysis, replace(record, notes=notes), uncertainty, dependence, known=fitted)


def _start(analysis: Analysis, start_params: Any, settings: Settings, scaling: Scaling) -> Array:
    values = numbers("start_params", start_params, MAX_COLUMNS + 2 * MAX_KNOTS)
    parameters = Parameters.matching(analysis.sample, values, "start_params")
    if isinstance(start_params, pd.Series) and set(start_params.index) == set(parameters.names):
        start_params = start_params[parameters.names]
    theta, lay = parameters.theta(start_params), parameters.layout
    allowed = range(settings.fewest_knots, settings.max_knots + 1)
    if lay.n_knots not in (allowed if settings.n_knots is None else [settings.n_knots]):
        raise ValueError(
            f"start_params has {lay.n_knots} knot(s), which n_knots, max_knots, knots or flat "
            "does not allow."
        )
    order = theta[lay.knots].argsort()
    theta[lay.changes], theta[lay.knots] = theta[lay.changes][order], theta[lay.knots][order]
    return scaling.to_standard(theta, analysis.sample.design)


def _uncertainty(
    analysis: Analysis, fitted: Fitted, dependence: Dependence, use_t: bool
) -> Uncertainty:
    divisor, scale = analysis.outcome.scale(analysis.sample, fitted, use_t)
    cov = covariance(fitted, dependence, divisor)
    if len(dependence.n_groups) > 1 and (cov.diagonal() < -RIDGE * cov.diagonal().max()).any():
        warn(
            "Two-way clustering gave a negative variance, so some standard errors may be "
            "NaN. Cluster one way."
        )
    df = dependence.df(analysis.sample.n - fitted.n_free)
    description = f"Standard errors: {dependence.description}."
    return Uncertainty(cov, scale, use_t, df, dependence.kind, description)


def _selection(analysis: Analysis, found: Estimate, fitted: Fitted) -> dict[str, list[Any]]:
    factor, path = analysis.outcome.loss_factor(analysis.sample, fitted), found.path
    # The paper's BIC is in the log of the user's loss.
    shift = float(np.log(factor / 2)) if fitted.problem.loss.dispersion is None else 0.0
    contests = np.array([point.contest for point in path], dtype=float).T.tolist()
    return {
        "lam": [float(point.lam) for point in path],
        "n_knots": [point.fit.n_knots for point in path],
        analysis.outcome.loss_name: [factor * point.fit.value for point in path],
        "bic": [point.bic + shift for point in path],
        **dict(zip(Contest._fields, contests, strict=True)),
        "chosen": [point.chosen for point in path],
    }


def _record(
    analysis: Analysis, found: Estimate, fitted: Fitted, settings: Settings, notes: list[str]
) -> Record:
    problem, lay, sample = fitted.problem, fitted.layout, analysis.sample
    assert problem.floors is not None and analysis.moments is not None
    user, jacobian = fitted.scaling.to_user(fitted.theta, problem.design)
    if settings.knots:
        user[lay.knots] = settings.knots
    if settings.flat in ("first", "both"):
        user[lay.slope] = 0
    order, index = Parameters(sample, lay.n_knots).order, fitted.index
    first = problem.unit @ fitted.theta[lay.direction]
    centre = fitted.scaling.index_mean @ user[lay.direction]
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
        selection=_selection(analysis, found, fitted),
        statistics=analysis.outcome.statistics(sample, fitted),
        tuning=problem.loss.tuning(),
        means=analysis.moments.mean,
        index_range=(float(centre + index.min() / first), float(centre + index.max() / first)),
        # A row on a knot counts as below it, whatever the rounding.
        segment_rows=segment_sizes(index, fitted.theta[lay.knots] + MARGIN / 10).tolist(),
        notes=notes,
    )
