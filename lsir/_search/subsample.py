"""Subsamples of a large problem, chosen by value so that the order of the rows plays no part."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from .._problem.coupling import Local
from .._problem.effort import PILOT_ROWS, subsample_rows
from .._problem.min_segment import MinSegment, default_min_segment
from .._problem.overlap import SPANNED, net_products
from .._problem.problem import Problem
from .._solvers.linear import ROUGH_TOL, fit_line
from .._types import Array

_LEAST_LEFT = 0.5  # of the variation that a subsample sees, which all the effects must leave


def _spaced(order: Array, size: int) -> Array:
    return order[((np.arange(size) + 0.5) * len(order) / size).astype(int)]


def chooser(problem: Problem, predictor: Array | None = None) -> Callable[[int], Array]:
    """Return a function that picks about so many rows, spread over y plus some `predictor`."""
    if predictor is None:
        predictor = np.dot(1 / np.sqrt(np.arange(2, problem.curve.d + 2)), problem.curve.index)
    keys = problem.y + predictor
    if problem.coupling is None or (units := problem.coupling.units) is None:
        return partial(_spaced, np.argsort(keys))
    order = np.argsort(np.bincount(units, keys) / np.bincount(units))

    def whole_units(size: int) -> Array:
        chosen = np.zeros(len(order), bool)
        chosen[_spaced(order, -(-size * len(order) // problem.n))] = True
        return np.flatnonzero(chosen[units])

    return whole_units


def sampled(problem: Problem, rows: Array, shared: Local | None = None) -> Problem:
    """Return some rows, with the effects that they cannot estimate held at those of all rows.

    These are as `shared` has them, or by default as the straight line does.
    """
    if problem.coupling is None or (thinned := problem.coupling.thinned(rows)) is None:
        return problem.take(rows)
    if shared is None:
        shared = problem.local(problem.design.fitted(fit_line(problem, tol=ROUGH_TOL)[0]))
    return replace(problem.frozen(shared).take(rows), coupling=thinned)


def _misleads(problem: Problem, rows: Array) -> bool:
    """Whether effects that these rows cannot estimate take much of the index's variation."""
    if problem.coupling is None or (thinned := problem.coupling.thinned(rows)) is None:
        return False
    index, weights = problem.curve.index, problem.weights
    whole = net_products(index, weights, problem.coupling)
    part = net_products(index[:, rows], thinned.weights, thinned)
    return bool(np.linalg.eigvalsh(whole - _LEAST_LEFT * part)[0] < -SPANNED)


def split(problem: Problem, knots: int) -> tuple[Problem, Problem | None]:
    """Return the problem, with a sketch if it needs one, and a pilot if it is large."""
    curve, min_segment, n = problem.lead, problem.lead.min_segment, problem.n
    worth = min(problem.size, curve.n_counted)
    rows, sketched = subsample_rows(n, worth, curve.d, problem.design.p, knots)
    if not rows or problem.design.has_groups:
        return problem, None
    choose = chooser(problem)
    if _misleads(problem, chosen := choose(rows)):
        return problem, None
    pilot = sampled(problem, chosen)
    if 2 * pilot.size < PILOT_ROWS or pilot.n == n:  # as when effects absorb most of its rows
        return problem, None
    defaults = default_min_segment(pilot.curve.n_counted)
    end, inner = (
        max(round(fewest * pilot.n / n), min(fewest, default))
        for fewest, default in zip((min_segment.end, min_segment.inner), defaults, strict=True)
    )
    if sketched:
        problem = replace(problem, sketch=np.sort(choose(sketched)))
    return problem, pilot.changed(min_segment=MinSegment(end, inner, min_segment.ties))
