"""Fitting an analysis, and giving a fit another covariance."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from .._checks import flag, numbers, warn
from .._inference.covariance import covariance
from .._inference.dependence import Dependence
from .._inference.fitted import AnyFitted, Fitted
from .._limits import MAX_COLUMNS, MAX_INDICES, MAX_KNOTS
from .._problem.floors import MARGIN, segment_sizes
from .._problem.polynomial import in_form
from .._problem.problem import joined
from .._problem.risk_sets import RiskSets
from .._problem.scaling import Scaling
from .._problem.smoothing import EXACT
from .._progress import reporting
from .._search.backfitting import estimate_all
from .._search.conditional import linear_coefficients
from .._search.count import Contest
from .._search.estimator import Estimate, PathPoint
from .._search.settings import Settings, constrain
from .._solvers.linear import RIDGE
from .._types import Array
from .analysis import Analysis
from .fit import Fit
from .fixed_effects import estimated_effects
from .notes import NOT_CONVERGED, notes_on, recount_notes
from .parameters import Parameters
from .record import CurveRecord, Record, Uncertainty, held_by


def fit_analysis(
    analysis: Analysis,
    settings: list[Settings],
    start_params: Any,
    cov_type: Any,
    cov_kwds: Any,
    use_t: bool | None,
) -> Fit:
    if settings[0].solver == "admm" and not analysis.outcome.loss.quadratic:
        raise ValueError(
            "solver='admm' is the paper's algorithm for least squares. Use solver='newton'."
        )
    with_effects = bool(analysis.sample.groups) and analysis.outcome.loss.quadratic
    use_t = with_effects if use_t is None else flag("use_t", use_t)
    with reporting("fitting"):
        slim = analysis.slim
        problems, scaling = slim.analysis.standardise()
        dependence = analysis.dependence(cov_type, cov_kwds)
        start, counts = _start(analysis, start_params, settings, scaling)
        rule = analysis.rule(settings, dependence)
        found = estimate_all(
            list(map(constrain, problems, settings)), settings, rule, start, counts
        )
        solution = found.solution
        fitted = Fitted(
            found.problem,
            scaling,
            solution.theta,
            solution.smoothing,
            found.penalty,
            solution.information,
        )
        if slim.kept is not None:
            fitted = _widened(analysis, fitted, found.counts)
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
        notes += recount_notes(fit, dependence) + [NOT_CONVERGED] * (not record.converged)
    for note in notes:
        if note not in record.notes:
            warn(note)
    return Fit(analysis, replace(record, notes=notes), uncertainty, dependence, known=fitted)


def _start(
    analysis: Analysis, start_params: Any, settings: list[Settings], scaling: Scaling
) -> tuple[Array | None, list[int]]:
    """Return the user's start on the standardised scale, and its numbers of knots."""
    if start_params is None:
        return None, []
    numbers("start_params", start_params, MAX_COLUMNS + 4 * MAX_KNOTS * MAX_INDICES)
    parameters = Parameters.matching(analysis.sample, settings, start_params, "start_params")
    if isinstance(start_params, pd.Series) and set(start_params.index) == set(parameters.names):
        start_params = start_params[parameters.names]
    theta = parameters.theta(start_params)
    for own, (block, lay) in zip(settings, parameters.layout.parts, strict=True):
        allowed = range(own.fewest_knots, own.max_knots + 1)
        if lay.n_knots not in (allowed if own.n_knots is None else [own.n_knots]):
            raise ValueError(
                f"start_params has {lay.n_knots} knot(s), which n_knots, max_knots, knots or "
                "flat does not allow."
            )
        curve = theta[block]
        order = curve[lay.knots].argsort()
        curve[lay.by_knot], curve[lay.knots] = curve[lay.by_knot[:, order]], curve[lay.knots][order]
    slim = analysis.slim
    layout = Parameters(slim.analysis.sample, settings, parameters.counts).layout
    return scaling.to_standard(slim.narrowed(theta), layout), parameters.counts


def _widened(analysis: Analysis, slim: AnyFitted, counts: list[int]) -> AnyFitted:
    """Return a fit with the dummies that the search absorbed. The curves stay as they are."""
    problems, scaling = analysis.standardise()
    problems = [
        replace(
            wide,
            design=in_form(wide.design, own.design.form),
            floors=own.floors,
            constraints=own.constraints,
        )
        for wide, own in zip(problems, slim.problem.curves, strict=True)
    ]
    problem, p = joined(problems, counts), slim.problem.design.p
    rest = slim.theta[:p] @ slim.problem.design.linear + slim.local.shift
    theta = np.append(linear_coefficients(problem, rest), slim.theta[p:])
    return Fitted(problem, scaling, theta, slim.smoothing, slim.penalty, slim=slim)


def _uncertainty(
    analysis: Analysis, fitted: AnyFitted, dependence: Dependence, use_t: bool
) -> Uncertainty:
    divisor, scale = analysis.outcome.scale(analysis.sample, fitted, use_t)
    cov = covariance(fitted, dependence, divisor)
    if len(dependence.n_groups) > 1 and (cov.diagonal() < -RIDGE * cov.diagonal().max()).any():
        warn(
            "Two-way clustering gave a negative variance, so some standard errors may be "
            "NaN. Cluster one way."
        )
    df = dependence.df(fitted.df_resid)
    description = f"Standard errors: {dependence.description}."
    return Uncertainty(cov, scale, use_t, df, dependence.kind, description)


def _selection(
    analysis: Analysis, path: list[PathPoint], fitted: AnyFitted
) -> dict[str, list[Any]]:
    factor = analysis.outcome.loss_factor(analysis.sample, fitted)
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


def _baseline(analysis: Analysis, parameters: Parameters, theta: Array) -> Array | None:
    if not isinstance(sets := analysis.coupling, RiskSets):
        return None
    sample, outcome = analysis.sample, analysis.outcome
    eta = parameters.design(sample.columns).fitted(theta, EXACT)
    local = sets.at(
        outcome.loss,
        outcome.response(sample),
        eta + (0 if sample.offset is None else sample.offset),
    )
    return np.array([sets.slot_strata, sets.slot_times, local.log_baseline()])


def _record(
    analysis: Analysis,
    found: Estimate,
    fitted: AnyFitted,
    settings: list[Settings],
    notes: list[str],
) -> Record:
    problem, sample = fitted.problem, analysis.sample
    assert analysis.moments is not None
    user, jacobian = fitted.scaling.to_user(fitted.theta, fitted.layout)
    curves = []
    for j, (curve, block, lay) in enumerate(problem.parts(fitted.layout)):
        own, theta, path = settings[j], fitted.theta[block], found.paths[j]
        held = curve.constraints.settled(theta, lay).fixed
        knots = user[block][lay.knots]
        for m, limits in zip(held, own.knot_limits[held], strict=True):
            knots[m] = limits[np.nanargmin(np.abs(limits - knots[m]))]
        index = np.dot(theta[lay.direction], curve.design.index)
        first = curve.unit @ theta[lay.direction]
        centre = curve.axes.mean @ user[block][lay.direction]
        lam = next(point.lam for point in path if point.chosen)
        record = CurveRecord(
            settings=own,
            n_knots=lay.n_knots,
            bandwidth=own.bandwidth or float(fitted.smoothing.of(j).width / first),
            lam=None if np.isnan(lam) else lam,
            floors=(curve.floors.end, curve.floors.inner),
            selection=_selection(analysis, path, fitted),
            index_range=(float(centre + index.min() / first), float(centre + index.max() / first)),
            # A row on a knot counts as below it, whatever the rounding.
            segment_rows=segment_sizes(index, theta[lay.knots] + MARGIN / 10).tolist(),
        )
        curves.append(record)
    parameters = Parameters(sample, settings, found.counts)
    equalities, binding = problem.equality_rows(fitted.theta), problem.binding_rows(fitted.theta)
    if not any(curve.constraints.has_inequalities for curve in problem.curves):
        equalities, binding = np.vstack([equalities, binding]), binding[:0]
    params, jacobian = user[parameters.order], jacobian[parameters.order]
    zero = held_by(np.vstack([equalities, binding]), jacobian) & ~parameters.is_knot
    params[zero & (np.arange(len(params)) >= len(sample.linear_names))] = 0
    return Record(
        curves=curves,
        params=params,
        jacobian=jacobian,
        equalities=equalities,
        binding=binding,
        n_free=fitted.n_free,
        n_absorbed=problem.absorbed,
        effects=estimated_effects(analysis, fitted, parameters, user),
        absorbed_variables=analysis.absorbed,
        baseline=_baseline(analysis, parameters, user),
        nobs=sample.n,
        has_constant=fitted.scaling.constant is not None,
        converged=found.solution.converged,
        iterations=found.solution.iterations,
        statistics=analysis.outcome.statistics(sample, fitted),
        tuning=problem.loss.tuning(),
        means=analysis.moments.mean,
        notes=notes,
    )
