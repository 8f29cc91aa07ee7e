"""Smooth curves for the groups of an index, from which their knots are searched."""

from dataclasses import replace

import numpy as np

from .._problem.constraints import UNCONSTRAINED
from .._problem.curve import Group, pooled
from .._problem.design import Design
from .._problem.effort import PILOT_GROUPS, PILOT_ROWS
from .._problem.min_segment import NO_MIN_SEGMENT
from .._problem.own_rows import on_own_rows
from .._problem.problem import Problem
from .._problem.restrictions import with_positive_unit
from .._problem.smoothing import EXACT
from .._solvers.descent import descend
from .._solvers.linear import ROUGH_TOL, fit_line, fit_slopes
from .._solvers.solution import Solution
from .._types import Array
from .directions import FLEXIBLE, flexible_fit, signed, smooth_direction
from .shared_terms import SharedTerms
from .subsample import split

_SHARES = np.array([0.2, 0.5, 0.8])  # of a group's rows, below the knots of its smooth curve
_ROWS_PER_COLUMN = 6  # a group with fewer has a straight line
_OWN_DIRECTIONS, _TURNED = 3, 2  # groups that suggest a direction, and directions that are turned
_TURNING_STEPS, _TURNING_TOL = 10, 0.5


def _smooth(problem: Problem, directions: Array) -> tuple[Problem, Array]:
    """Return free curves with knots at fixed shares of their rows, along each direction."""
    shares = [
        _SHARES[: 3 * (curve.index.shape[1] >= _ROWS_PER_COLUMN * (3 * curve.form.columns + 2))]
        for curve in problem.curves
    ]
    loose = [
        replace(
            curve,
            min_segment=NO_MIN_SEGMENT,
            constraints=UNCONSTRAINED,
            group=Group(*curve.group[:2]),
        )
        for curve in problem.curves
        if curve.group is not None
    ]
    problem = problem.with_curves(loose, map(len, shares))
    starts = np.zeros((len(directions), problem.design.layout_with(*map(len, shares)).size))
    for (curve, block, lay), below in zip(problem.parts(starts), shares, strict=True):
        starts[:, block][:, lay.knots] = np.quantile(directions @ curve.index, below, axis=1).T
        starts[:, block][:, lay.direction] = directions
    return problem, starts


def _pilot(local: Problem, resid: Array) -> Problem:
    """Return least squares on some rows of the groups whose residuals vary most."""
    weights = np.ones(local.n) if local.weights is None else local.weights
    sizes = [weights[curve.rows] @ resid[curve.rows] ** 2 for curve in local.curves]
    chosen = [local.curves[j] for j in np.argsort(sizes)[::-1][:PILOT_GROUPS]]
    picks, codes = [], []
    for level, curve in enumerate(chosen):
        ordered = np.arange(local.n)[curve.rows][np.argsort(resid[curve.rows] + curve.index[0])]
        picks.append(ordered[:: len(ordered) // PILOT_ROWS + 1])
        codes.append(np.full(len(picks[-1]), level))
    rows, levels = np.concatenate(picks), np.concatenate(codes)
    shared = SharedTerms(local, local.design.linear).columns[:, rows] * np.sqrt(local.n)
    linear = np.vstack([levels == np.arange(len(chosen))[:, None], shared])
    curves = pooled(local.curves, local.n).take(rows).by_groups(levels, len(chosen))
    design = Design(linear, tuple(curves))
    return replace(local, design=design, y=local.y[rows], weights=weights[rows], coupling=None)


def _best_direction(local: Problem, eta: Array, first: Array) -> Array:
    """Turn the index of the pooled rows, and those of some groups.

    Where the groups' slopes cancel, the pooled rows alone lose every knot in a third of samples.
    """
    near = local.local(eta)
    pilot = _pilot(replace(local, y=local.y - near.shift), local.y - near.shift - eta)
    shared, candidates = SharedTerms(pilot, pilot.design.linear), [first]
    for curve in pilot.curves[:_OWN_DIRECTIONS]:
        assert curve.group is not None
        rows = curve.group.rows
        alone = on_own_rows(pilot, curve, np.zeros(len(rows)), shared.free_on(rows))[0]
        if alone.n > _ROWS_PER_COLUMN * (alone.design.p + curve.d):
            candidates.append(smooth_direction(alone))
    pilot, starts = _smooth(
        pilot, signed(pilot.with_curves(pilot.curves[:1]), np.array(candidates))
    )
    starts, values, _ = fit_slopes(pilot, starts, FLEXIBLE)
    lay = pilot.layout(starts)
    frozen = np.isin(np.arange(lay.size), np.arange(lay.size)[lay.knots])
    best = starts[np.argsort(values, kind="stable")[:_TURNED]]
    steps = _TURNING_STEPS + len(first)
    ends = descend(pilot, best, FLEXIBLE, maxiter=steps, tol=_TURNING_TOL, frozen=frozen)
    return ends.best().theta[lay.lead.direction]


def first_guide(problem: Problem, direction: Array | None = None) -> Solution:
    """Return a smooth curve for each group, along the best direction unless one is given."""
    whole = problem.with_curves(
        [replace(pooled(problem.curves, problem.n), min_segment=NO_MIN_SEGMENT)]
    )
    sample = split(whole.changed(min_segment=problem.lead.min_segment), len(_SHARES))[1] or whole
    smooth = flexible_fit(sample, fit_line(sample, tol=ROUGH_TOL)[0])
    eta, first = whole.design.fitted(smooth, FLEXIBLE), smooth[-whole.curve.d :]
    local = problem.linearised_at(eta)[0]
    if direction is None:
        direction = _best_direction(local, eta, first) if whole.curve.d > 1 else first
    free, starts = _smooth(problem, direction[None] * np.sign(direction @ whole.curve.unit or 1))
    theta = fit_slopes(local.with_curves(free.curves, free.design.counts), starts, EXACT)[0][0]
    return Solution(free, with_positive_unit(theta, free))


def lines_of_groups(problem: Problem) -> tuple[Problem, Array]:
    """Return the problem tuned to those curves, and straight lines along their direction."""
    guide = first_guide(problem)
    problem = problem.tuned_at(guide.own_eta)
    blank = problem.design.blank(guide.theta[None, -problem.lead.d :], np.empty((1, 0)))
    return problem, fit_slopes(problem.linearised_at(guide.own_eta)[0], blank, EXACT)[0][0]
