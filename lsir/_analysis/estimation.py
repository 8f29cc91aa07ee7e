"""Fitting an analysis, and giving a fit another covariance."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import flag, numbers, warn
from .._inference.covariance import covariance, joint_covariance
from .._limits import MAX_CELLS
from .._options import Settings
from .._problem.autoregression import bartlett_lags
from .._problem.dependence import Dependence
from .._problem.problem import Problem
from .._progress import reporting
from .._search.conditional import linear_coefficients
from .._search.setup import constrain
from .._search.turns import estimate_in_turns
from .._solvers.linear import RIDGE
from .._solvers.solution import Solution
from .._types import Array
from .analysis import Analysis
from .covariance_options import chooses_lags, covariance_kind
from .fit import Fit
from .notes import NOT_CONVERGED, notes_on, recount_notes
from .parameters import Parameters
from .record import Uncertainty
from .recording import record_of


def fit_analysis(
    analysis: Analysis,
    settings: list[Settings],
    start_params: Any,
    cov_type: Any,
    cov_kwds: Any,
    use_t: bool | None,
) -> Fit:
    analysis = analysis.under(cov_type)
    start = partial(_start, analysis, start_params, settings)
    return fit_from(analysis, settings, start, cov_type, cov_kwds, use_t)


def fit_from(
    analysis: Analysis,
    settings: list[Settings],
    started: Callable[[Problem], tuple[Problem, Array | None]],
    cov_type: Any,
    cov_kwds: Any,
    use_t: bool | None,
) -> Fit:
    """Fit and warn. `started` gives a problem the counts of any start, and returns that too."""
    if settings[0].solver == "admm" and not analysis.outcome.loss.quadratic:
        raise ValueError(
            "solver='admm' is the paper's algorithm for least squares. Use solver='newton'."
        )
    with_effects = bool(analysis.sample.groups) and analysis.outcome.loss.quadratic
    usual = with_effects or covariance_kind(cov_type) == "survey"
    use_t = usual if use_t is None else flag("use_t", use_t)
    with reporting("fitting"):
        problem = constrain(analysis.slim.analysis.standardise(), settings)
        dependence = analysis.dependence(cov_type, cov_kwds)
        problem, start = started(problem)
        fit = _estimated(analysis, problem, settings, start, dependence, use_t)
        if (final := _dependence_of(fit, cov_type, cov_kwds, dependence)).lags != dependence.lags:
            fit = _estimated(analysis, problem, settings, start, dependence := final, use_t)
        record, cov = fit.record, fit.uncertainty.cov
        notes = record.notes + notes_on(fit.analysis, fit.fitted, record, dependence, cov)
    for note in notes:
        warn(note)
    if not record.converged:
        notes.append(NOT_CONVERGED)
        warn(NOT_CONVERGED, ConvergenceWarning)
    return replace(fit, record=replace(record, notes=notes))


def _dependence_of(fit: Fit, cov_type: Any, cov_kwds: Any, provisional: Dependence) -> Dependence:
    """Return the dependence with the lags that a fit's residuals ask for, unless they are given."""
    if not chooses_lags(provisional.kind, cov_kwds) or fit.fitted.is_perfect:
        return provisional
    problem, local = fit.fitted.problem, fit.fitted.local
    lags = bartlett_lags(problem.n, local.resid / problem.root_weights(local))
    return fit.analysis.dependence(cov_type, {**(cov_kwds or {}), "maxlags": lags})


def refitted(fit: Fit, settings: list[Settings]) -> Fit:
    """Return a fit of the same data under other settings, with the same kind of covariance."""
    analysis, dependence = fit.analysis, fit.require_data("A refit")
    with reporting("refitting"):
        problem = constrain(analysis.slim.analysis.standardise(), settings)
        return _estimated(analysis, problem, settings, None, dependence, fit.uncertainty.use_t)


def _estimated(
    analysis: Analysis,
    problem: Problem,
    settings: list[Settings],
    start: Array | None,
    dependence: Dependence,
    use_t: bool,
) -> Fit:
    fitted = estimate_in_turns(
        problem, settings, analysis.rule(settings, dependence), start, stage=analysis.first_stage
    )
    analysis, settings = analysis.at_estimates(fitted.problem), _as_fitted(settings, fitted)
    if analysis.slim.kept is not None:
        fitted = _widened(analysis, fitted)
    notes = analysis.outcome.notes(analysis.sample, fitted)  # which may raise
    uncertainty = _uncertainty(analysis, fitted, dependence, use_t)
    record = replace(record_of(analysis, fitted, settings), notes=notes)
    return Fit(analysis, record, uncertainty, dependence, known=fitted)


def with_covariance(fit: Fit, cov_type: Any, cov_kwds: Any, use_t: bool | None) -> Fit:
    """Return the same estimate with another covariance, and warn of what is new under it."""
    usual = fit.uncertainty.use_t or covariance_kind(cov_type) == "survey"
    use_t = usual if use_t is None else flag("use_t", use_t)
    if (analysis := fit.analysis.under(cov_type)) is not fit.analysis:
        fit = replace(fit, analysis=analysis, known=None)
        statistics = analysis.outcome.statistics(analysis.sample, fit.fitted.structural)
        fit = replace(fit, record=replace(fit.record, statistics=statistics), known=fit.fitted)
    analysis, fitted, record = fit.analysis, fit.fitted, fit.record
    dependence = _dependence_of(fit, cov_type, cov_kwds, analysis.dependence(cov_type, cov_kwds))
    with reporting("changing the covariance"):
        uncertainty = _uncertainty(analysis, fitted, dependence, use_t)
        notes = analysis.outcome.notes(analysis.sample, fitted)
        notes += notes_on(analysis, fitted, record, dependence, uncertainty.cov)
        notes += recount_notes(fit, dependence) + [NOT_CONVERGED] * (not record.converged)
    for note in notes:
        if note not in record.notes:
            warn(note)
    return Fit(analysis, replace(record, notes=notes), uncertainty, dependence, known=fitted)


def _as_fitted(settings: list[Settings], fitted: Solution) -> list[Settings]:
    """Write in the jumps that "auto" chose, and the lines of groups without room for knots."""
    found = []
    for options, (curve, _, lay) in zip(settings, fitted.problem.parts(fitted.theta), strict=True):
        if options.chooses_jumps:
            options = replace(options, jump=tuple(curve.stepping(lay.n_knots)))
        found.append(
            replace(options, n_knots=0, knots=None)
            if options.n_knots and not lay.n_knots
            else options
        )
    return found


def _start(
    analysis: Analysis, start_params: Any, settings: list[Settings], problem: Problem
) -> tuple[Problem, Array | None]:
    """Return the problem with the counts of the user's start, and that start on its scale."""
    if start_params is None:
        return problem, None
    if any(options.chooses_jumps for options in settings):
        raise ValueError("start_params has its jumps decided. Use jump=True or False with it.")
    numbers("start_params", start_params, MAX_CELLS)
    start_params = analysis.split(start_params)[0]
    parameters = Parameters.matching(analysis.sample, settings, start_params, "start_params")
    if isinstance(start_params, pd.Series) and set(start_params.index) == set(parameters.names):
        start_params = start_params[parameters.names]
    theta = parameters.theta(start_params)
    for options, term, (block, lay) in zip(
        settings, analysis.sample.curves, parameters.layout.parts, strict=True
    ):
        if term.level is not None and not (lay.n_knots or options.share):  # it may have no room
            continue
        allowed = range(options.fewest_knots, options.max_knots + 1)
        if lay.n_knots not in (allowed if options.n_knots is None else [options.n_knots]):
            raise ValueError(
                f"start_params has {lay.n_knots} knot(s), which n_knots, max_knots, knots or "
                "flat does not allow."
            )
        curve = theta[block]
        order = curve[lay.knots].argsort()
        curve[lay.by_knot], curve[lay.knots] = curve[lay.by_knot[:, order]], curve[lay.knots][order]
    problem = problem.with_curves(problem.curves, parameters.counts)
    theta = analysis.slim.narrowed(theta)
    return problem, problem.scaling.to_standard(theta, problem.layout(theta))


def _widened(analysis: Analysis, slim: Solution) -> Solution:
    """Return a fit with the dummies that the search absorbed. The curves stay as they are."""
    problem, p = analysis.standardise(), slim.problem.design.p
    problem = problem.with_curves(slim.problem.curves, slim.layout.counts)
    rest = slim.theta[:p] @ slim.problem.design.linear + slim.local.shift
    theta = np.append(linear_coefficients(problem, rest), slim.theta[p:])
    return replace(slim, problem=problem, theta=theta, solver_information=None, slim=slim)


def _uncertainty(
    analysis: Analysis, fitted: Solution, dependence: Dependence, use_t: bool
) -> Uncertainty:
    scale = analysis.outcome.scale(analysis.sample, fitted.structural)
    cov = covariance(fitted, dependence)
    if len(dependence.n_groups) > 1 and (cov.diagonal() < -RIDGE * cov.diagonal().max()).any():
        warn(
            "Two-way clustering gave a negative variance, so some standard errors may be "
            "NaN. Cluster one way."
        )
    df = dependence.df(fitted.df_resid)
    description = f"Standard errors: {dependence.description}."
    lags = None if dependence.lag_weights is None else dependence.lags
    joint = joint_covariance(fitted, dependence)
    extra = None if joint is None else joint[-1]
    return Uncertainty(cov, scale, use_t, df, dependence.kind, description, lags=lags, extra=extra)
