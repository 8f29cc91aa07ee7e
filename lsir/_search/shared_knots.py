"""Knots that groups share. A group passes straight through any at which it cannot tell a change."""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np

from .._problem.curve import Curve
from .._problem.effort import KEPT, STEPS
from .._problem.layout import Form, Layout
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


def distinct_values(curve: Curve, direction: Array) -> Array:
    index = direction @ curve.index
    values = np.sort(index if curve.counted is None else index[curve.counted])
    return values[np.diff(values, prepend=-np.inf) > TIE_TOLERANCE]


def has_room(form: Form, values: Array, places: Array, knots: Array) -> Array:
    """Flag the places that leave a group enough of its distinct `values`, beside other knots."""
    edges, on_it = np.array([-np.inf, *knots, np.inf]), 0 if form.has_steps else _ON_A_BEND
    low, high = np.minimum.outer(places, edges) - on_it, np.maximum.outer(places, edges) + on_it
    first, last = values.searchsorted(np.array([low, high]) + TIE_TOLERANCE / 2, "right")
    return (last - first).min(axis=1) >= (max(_FEWEST_VALUES, form.columns) if form.bends else 1)


def _skipped(curve: Curve, block: Array, lay: Layout) -> tuple[int, ...]:
    """Return the knots that a group has no room for. It keeps its largest changes first."""
    knots, kept = block[lay.knots], list[int]()
    values = distinct_values(curve, block[lay.direction])
    sizes = np.abs(block[lay.by_knot]).sum(axis=0).round(_DIGITS)
    for m in np.lexsort([np.abs(knots - values.sum() / max(len(values), 1)), -sizes]).tolist():
        kept += [m] * bool(has_room(curve.form, values, knots[[m]], knots[kept])[0])
    return tuple(m for m in range(lay.n_knots) if m not in kept)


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
