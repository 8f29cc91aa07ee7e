"""What the options mean for a standardised problem: its min_segment, constraints and smoothing."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._options import Settings
from .._problem.constraints import Constraints
from .._problem.curve import Curve, pooled
from .._problem.min_segment import MinSegment, default_min_segment, most_ties
from .._problem.problem import Problem
from .._problem.smoothing import Smoothing, bandwidth_rate
from .._types import Array, Rows

# Weights count repeats if their ratios are this close to whole, and not so large that all are.
_WHOLE, _MOST_REPEATS = 1e-9, 1e6


def usual_min_segment(problem: Problem, curve: Curve) -> tuple[int, int]:
    """Return the default min_segment, which rises with absorbed effects and with the degree."""
    end, inner = default_min_segment(round(curve.n_counted * problem.dilution), curve.d)
    extra = curve.form.columns - 1
    return end + extra, inner + extra


def constrain(problem: Problem, settings: Sequence[Settings]) -> Problem:
    """Give each curve the form, min_segment and the constraints that its settings ask for."""
    curves: list[Curve] = []
    for index in problem.design.indices:
        each = [problem.curves[j] for j in index]
        whole = pooled(each, problem.n)
        flags = _informative(problem, whole, settings[index[0]])
        for j, curve in zip(index, each, strict=True):
            counted = None if flags is None else flags[curve.rows]
            if curve.group is not None and settings[j].share:
                variables = whole.index if flags is None else whole.index[:, flags]
                curve = replace(curve, group=curve.group._replace(pooled=variables))
            curves.append(_constrained(problem, replace(curve, counted=counted), settings[j]))
    return problem.with_curves(curves)


def _informative(problem: Problem, curve: Curve, settings: Settings) -> Array | None:
    """Flag the rows that count towards min_segment, unless all do."""
    # A switch shows even in the rows of a level whose index is constant.
    if problem.coupling is None or (settings.switch and problem.absorbed):
        return None
    flags = problem.coupling.informative(curve.index)
    return None if flags.all() else flags


def _rows_in(min_segment: float, n: int) -> int:
    """Return min_segment in rows. A share of n is rounded down, as in R's strucchange."""
    return int(min_segment) if min_segment >= 1 else max(int(min_segment * n + _WHOLE), 1)


def _constrained(problem: Problem, curve: Curve, settings: Settings) -> Curve:
    if settings.degree > 1 and curve.origin is not None:
        raise ValueError(f"degree={settings.degree} needs an intercept. Add one to the model.")
    if settings.bandwidth is not None and settings.form.has_steps and curve.d == 1:
        raise ValueError("Along one variable a jump or a switch is exact. Leave bandwidth out.")
    if settings.form.jump and curve.multipliers is not None:
        centres = curve.axes.switch_mean / curve.axes.switch_sd
        curve = replace(curve, multipliers=curve.multipliers - centres[:, None])
    curve = replace(curve, form=settings.form, closed_left=settings.closed == "left")
    level_at = None if settings.degree else np.zeros(curve.d)
    constraints = Constraints(settings.flat_segments, settings.shape or (), level_at=level_at)
    if curve.borrows_knots:
        return replace(curve, constraints=constraints)
    end, inner = usual_min_segment(problem, curve)
    if settings.min_segment is not None:
        end = inner = _rows_in(settings.min_segment, curve.n_counted)
    elif settings.fixes_knots:
        end = inner = 1
    ties = most_ties(np.dot(np.exp(-np.sqrt(np.arange(curve.d))), curve.counted_variables))
    if settings.knots:
        lower, upper = map(curve.axes.first_axis, settings.knot_limits.T)
        shift = curve.given_shift * np.sign(curve.unit)
        constraints = replace(constraints, lower=lower + shift, upper=upper + shift)
    min_segment = MinSegment(
        end, inner, ties, soft=settings.min_segment is None and not settings.knots
    )
    return replace(curve, min_segment=min_segment, constraints=constraints)


def room_for_knots(problem: Problem) -> int:
    """Return the most knots that the rows allow, leaving more of them than parameters."""
    curve, groups = problem.lead, len(problem.curves)
    min_segment = curve.lowest_min_segment if curve.min_segment.soft else curve.min_segment
    per_knot = groups * curve.form.columns + 1 - curve.constraints.fixes_all
    held = curve.form.degree * len(curve.constraints.flat) + (not curve.form.bends)
    spare = problem.size - problem.design.p - curve.d - groups * (curve.form.degree - held)
    return max(min(min_segment.capacity(curve.n_counted), spare // per_knot), 0)


def default_width(problem: Problem, settings: Settings, rows: Rows = slice(None)) -> float:
    """Return the default bandwidth for some rows, in index standard deviations."""
    n = float(len(problem.y[rows]))
    if problem.weights is not None:
        # Weights that count repeated rows give the bandwidth of the repeated data.
        repeats = problem.weights[rows] / problem.weights[rows].min()
        if repeats.max() < _MOST_REPEATS and np.abs(repeats - np.rint(repeats)).max() < _WHOLE:
            n = repeats.sum()
    return bandwidth_rate(n, settings.max_knots, settings.nu)


def smoothing_for(problem: Problem, settings: Sequence[Settings]) -> Smoothing:
    def of(curve: Curve, options: Settings) -> Smoothing:
        if options.bandwidth is not None:
            return Smoothing(options.bandwidth, options.kernel, curve.unit)
        exact = curve.is_sharp and not curve.constraints.continuous
        if exact or (options.fixes_knots and curve.d == 1):
            return Smoothing(0.0, options.kernel)  # no kink can move, so none needs smoothing
        if curve.group is None or curve.shares_knots:
            return Smoothing(default_width(problem, options), options.kernel)
        spread = np.sqrt(curve.index.var(axis=1).mean())
        return Smoothing(
            float(spread * default_width(problem, options, curve.rows)), options.kernel
        )

    return Smoothing.joined(list(map(of, problem.curves, settings)))
