"""Writing down an estimate in the user's units."""

import numpy as np

from .._data.sample import Sample
from .._formula.rebuilding import Rebuilder
from .._options import Settings
from .._problem.coupling import has_free
from .._problem.curve import pooled
from .._problem.min_segment import TIE_TOLERANCE, segment_sizes
from .._problem.restrictions import binding_rows, equality_rows, sharp_rows
from .._problem.scaling import Scaling
from .._search.task import chosen
from .._solvers.relocation import free_steps
from .._solvers.solution import Path, Solution
from .._types import Array
from .analysis import Analysis
from .fixed_effects import estimated_effects
from .grouping import linear_values
from .parameters import Parameters
from .record import CurveRecord, Record, Shifted, forbidden_axes, held_by, without_round_off

_RESTING = 10 * TIE_TOLERANCE  # the most that a step lies from its row


def _selection(analysis: Analysis, path: Path, fitted: Solution) -> Path:
    factor = analysis.outcome.loss_factor(analysis.sample, fitted)
    # The paper's BIC is in the log of the user's loss.
    shift = float(np.log(factor / 2)) if fitted.problem.loss.dispersion is None else 0.0
    losses, bics = [factor * loss for loss in path["loss"]], [bic + shift for bic in path["bic"]]
    table = path | {"loss": losses, "bic": bics}
    return {analysis.outcome.loss_name if key == "loss" else key: table[key] for key in table}


def _origin(analysis: Analysis, settings: list[Settings]) -> Array:
    """Return the means of the variables of polynomial curves, and zeros for the others."""
    assert analysis.moments is not None
    origin = np.zeros(analysis.sample.d)
    for curve, options in zip(analysis.sample.curves, settings, strict=True):
        # Effects or a baseline hazard can take up one constant, but not one for each group.
        if options.degree > 1 and (curve.level is None or not has_free(analysis.coupling)):
            origin[curve.span] = analysis.moments.mean[curve.span]
    return origin


def _linear_values(analysis: Analysis) -> list[Array | None]:
    """Return those of each curve, if it is a group's."""
    sample, found = analysis.sample, list[Array | None]()
    assert analysis.moments is not None
    for index in sample.indices:
        if index.by is None:
            found.append(None)
        else:
            inputs, means = analysis.inputs, analysis.moments.mean
            intercept, typical = linear_values(sample, index.by, means[sample.d :])
            rebuilder = Rebuilder(sample, inputs.formula, inputs.variables)
            typical = rebuilder.group_means(np.pad(typical, [(0, 0), (sample.d, 0)]), index.by)
            found += list(np.stack([intercept, typical[:, sample.d :]], axis=1))
    return found


def _step_places(sample: Sample, fitted: Solution, user: Array) -> None:
    """Give each exact step that rests on a row the exact value of that row, in place."""
    problem = fitted.problem
    for j, m in free_steps(problem, fitted.theta):
        curve, (block, lay) = problem.curves[j], fitted.layout.parts[j]
        if curve.shares_knots:
            curve = pooled([problem.curves[k] for k in problem.design.index_of(j)], problem.n)
        part, values = fitted.theta[block], sample.columns[sample.curves[j].span.start, curve.rows]
        gaps = part[lay.knots][m] - np.dot(part[lay.direction], curve.index)
        gaps = -gaps if curve.closed_left else gaps
        if (resting := (gaps >= -TIE_TOLERANCE / 2) & (gaps <= _RESTING)).any():
            user[block][lay.knots][m] = (np.min if curve.closed_left else np.max)(values[resting])


def _in_user_units(scaling: Scaling, fitted: Solution, equalities: Array) -> tuple[Array, Array]:
    """Return the estimate and its derivative in the standardised parameters."""
    user, jacobian = scaling.to_user(fitted.theta, fitted.layout)
    # Far from zero, a slope that is held would swamp the intercept's other parts.
    alone = np.count_nonzero(equalities, axis=1) == 1
    jacobian[fitted.layout.linear, equalities[alone].any(axis=0)] = 0
    return without_round_off(user, jacobian), jacobian


def record_of(analysis: Analysis, fitted: Solution, settings: list[Settings]) -> Record:
    problem, sample = fitted.problem, analysis.sample
    assert analysis.moments is not None
    equalities = np.vstack(
        [equality_rows(problem, fitted.theta), sharp_rows(problem, fitted.theta)]
    )
    user, jacobian = _in_user_units(problem.scaling, fitted, equalities)
    _step_places(sample, fitted, user)
    curves, values = [], _linear_values(analysis)
    for j, (curve, block, lay) in enumerate(problem.parts(fitted.theta)):
        options, theta, path = settings[j], fitted.theta[block], fitted.paths[j]
        held = curve.constraints.settled(theta, lay).fixed
        knots = user[block][lay.knots]
        for m, limits in zip(held, options.knot_limits[held], strict=True):
            knots[m] = limits[np.nanargmin(np.abs(limits - knots[m]))]
        index = np.dot(theta[lay.direction], curve.index)
        first = curve.unit @ theta[lay.direction]
        centre = curve.axes.mean @ user[block][lay.direction]
        ends = centre + np.array([index.min(), index.max()]) / first
        low, high = without_round_off(ends, np.ptp(ends) + abs(centre) * np.ones((2, 1))).tolist()
        lam = chosen(path, "lam")
        record = CurveRecord(
            settings=options,
            n_knots=lay.n_knots,
            bandwidth=options.bandwidth or float(fitted.smoothing.of(j).width / first),
            lam=None if np.isnan(lam) else lam,
            floors=(curve.min_segment.end, curve.min_segment.inner),
            selection=_selection(analysis, path, fitted),
            index_range=(low, high),
            # A row on a knot counts as below it, whatever the rounding.
            segment_rows=segment_sizes(index, theta[lay.knots] + TIE_TOLERANCE / 10).tolist(),
            linear_values=values[j],
            skipped=curve.constraints.skipped,
        )
        curves.append(record)
    parameters = Parameters(sample, settings, fitted.layout.counts)
    binding = binding_rows(problem, fitted.theta)
    if not any(curve.constraints.has_inequalities for curve in problem.curves):
        equalities, binding = np.vstack([equalities, binding]), binding[:0]

    def reported(theta: Array, derivative: Array) -> tuple[Array, Array]:
        """Put both in the order of `params`, with exact values for what constraints hold."""
        params, derivative = theta[parameters.order], derivative[parameters.order]
        held = held_by(forbidden_axes(np.vstack([equalities, binding])), derivative)
        for places in parameters.places:
            params[places.slopes][held[places.slopes]] = 0
            betas = params[places.betas]  # these are held at 0 or 1
            betas[held[places.betas]] = betas[held[places.betas]] > 0.5
        return params, derivative

    params, jacobian = reported(user, jacobian)
    origin, shifted, eta = _origin(analysis, settings), None, np.empty(0)
    if origin.any():
        spans = [curve.span for curve in sample.curves]
        scaling = problem.scaling.shifted(origin, spans)
        user, derivative = _in_user_units(scaling, fitted, equalities)
        for span, places, (block, lay) in zip(
            spans, parameters.places, fitted.layout.parts, strict=True
        ):
            # Rounding must not lift the row on a step above it.
            if lay.form.has_steps and span.stop - span.start == 1:
                user[block][lay.knots] = params[places.knots] - origin[span]
        shifted = Shifted(origin, *reported(user, derivative))
    if analysis.coupling is not None:
        eta = parameters.design(sample.columns, sample.members, origin).fitted(user)
    return Record(
        curves=curves,
        params=params,
        jacobian=jacobian,
        shifted=shifted,
        equalities=equalities,
        binding=binding,
        n_free=fitted.n_free,
        n_absorbed=problem.absorbed,
        effects=estimated_effects(analysis, fitted, eta),
        absorbed_variables=analysis.overlap.absorbed,
        baseline=analysis.outcome.baseline(sample, analysis.coupling, eta),
        random_effects=analysis.outcome.random_effects(sample, analysis.coupling, eta),
        nobs=sample.n,
        has_constant=fitted.problem.scaling.constant is not None,
        converged=fitted.converged,
        iterations=fitted.iterations,
        statistics=analysis.outcome.statistics(sample, fitted.structural),
        tuning=problem.loss.tuning(),
        means=analysis.moments.mean,
        notes=[],
    )
