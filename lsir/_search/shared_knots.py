"""Knots that groups share. A group passes straight through any at which it cannot tell a change."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from .._problem.curve import Curve
from .._problem.effort import KEPT, STEPS
from .._problem.layout import Layout
from .._problem.min_segment import TIE_TOLERANCE
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._solvers.continuation import DROP_CHI2, refine
from .._solvers.linear import fit_slopes
from .._solvers.objective import keep_min_segment
from .._solvers.trials import Trials, distinct, fits_at
from .._types import Array

_FEWEST_VALUES = 2  # of a group, in a segment that has a slope of its own
_ON_A_BEND = 1e-8  # a value this close to a bend is in both of its segments
_DIGITS = 6  # a change that is 0 to so many is not in use


def _skipped(curve: Curve, block: Array, lay: Layout) -> tuple[int, ...]:
    """Return the knots that leave a group too few distinct values. It keeps its largest changes."""
    index = block[lay.direction] @ curve.index
    values = np.sort(index if curve.counted is None else index[curve.counted])
    values = values[np.diff(values, prepend=-np.inf) > TIE_TOLERANCE]
    on_it = 0 if curve.form.has_steps else _ON_A_BEND
    edges = np.array([*block[lay.knots], -np.inf, np.inf]) + TIE_TOLERANCE / 2
    first, last = values.searchsorted([edges - on_it, edges + on_it], "right")
    fewest = max(_FEWEST_VALUES, curve.form.columns) if curve.form.bends else 1
    sizes = np.abs(block[lay.by_knot]).sum(axis=0).round(_DIGITS)
    kept, skipped = [-2, -1], list[int]()
    for m in np.lexsort([np.abs(first + last - len(values))[:-2], -sizes]).tolist():
        between = np.maximum(last[m] - first[kept], last[kept] - first[m])
        (skipped if between.min() < fewest else kept).append(m)
    return tuple(sorted(skipped))


def _pattern(problem: Problem, theta: Array) -> list[tuple[int, ...]]:
    return [_skipped(curve, theta[block], lay) for curve, block, lay in problem.parts(theta)]


def with_skipped_knots(problem: Problem, theta: Array) -> Problem:
    """Return the problem in which each group has no change at the knots of a fit that it skips."""
    if not problem.lead.shares_knots:
        return problem
    curves = [
        replace(curve, constraints=replace(curve.constraints, skipped=skipped))
        for curve, skipped in zip(problem.curves, _pattern(problem, theta), strict=True)
    ]
    return problem.with_curves(curves, problem.layout(theta).counts)


def refined(problem: Problem, starts: Array, widths: Sequence[float], steps: int = STEPS) -> Trials:
    """Descend from some starts to the best distinct fits, in which groups skip what they must."""
    fits = refine(problem, starts, widths, steps=steps, keep=KEPT)
    shared = problem.lead.shares_knots and np.isfinite(fits.value)
    if not shared or not any(any(_pattern(problem, theta)) for theta in fits.thetas):
        return fits

    def skipping(theta: Array) -> Trials:
        held = with_skipped_knots(problem, theta)
        return fits_at(held, fit_slopes(held.linearised(theta, EXACT)[0], theta[None], EXACT)[0][0])

    starts = np.vstack([fits.thetas, starts])
    allowed = keep_min_segment(problem, starts, starts)[0]
    found = sorted(map(skipping, starts[allowed]), key=lambda trial: trial.value)
    for first in found[: problem.effort.starts]:
        moved = refine(first.problem, first.thetas, widths, steps=steps, keep=1)
        same = _pattern(problem, moved.theta) == _pattern(problem, first.theta)
        found.append(moved if same else skipping(moved.theta))
    return distinct(reduce(Trials.joined, found).under(problem), widths[-1], DROP_CHI2, KEPT)
