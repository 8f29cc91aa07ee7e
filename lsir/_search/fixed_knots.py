"""Starts for a fit whose knots the user has fixed, so that only the direction is unknown."""

from dataclasses import replace

import numpy as np

from .._problem.constraints import UNCONSTRAINED
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._solvers.continuation import refine
from .._solvers.linear import ROUGH_TOL, fit_line, fit_slopes
from .._solvers.objective import keep_floors
from .._types import Array
from .directions import signed, spread
from .ladder import KEPT, begin, climb_to

_SPREAD, _LARGE_SPREAD, _LARGE = 48, 4, 100_000  # fixed directions, and those from this many rows
_STARTS, _STEPS = 8, 15
_WIDTHS = 0.1, 0.03  # index standard deviations, on the way to the final bandwidth


def fixed_knot_starts(problem: Problem, width: float) -> Array:
    """Return refined starts, from many directions, whose knots are at the anchors."""
    design = problem.design
    assert problem.constraints.anchors is not None
    line = fit_line(problem, tol=ROUGH_TOL)[0]
    directions = [
        line[None, design.layout(line).direction],
        spread(design.d, _SPREAD if problem.n < _LARGE else _LARGE_SPREAD),
    ]
    if design.d > 1:
        count = len(problem.constraints.anchors)
        ladder = climb_to(begin(replace(problem, constraints=UNCONSTRAINED), count), count)
        for rung in ladder.rungs.values():
            directions.append(rung.fits.thetas[:, design.layout(rung.fits.thetas).direction])
        # Far from the origin few directions put the knots among the data: add some that do.
        middle = problem.constraints.anchors.mean(axis=0)
        stacked = np.vstack(directions)
        directions.append(stacked - np.outer(stacked @ middle, middle) / (middle @ middle + 1))
    b = signed(problem, np.vstack(directions))
    thetas = design.blank(b, b @ problem.constraints.anchors.T)
    thetas = thetas[[keep_floors(problem, theta[None], theta[None])[0][0] for theta in thetas]]
    if not len(thetas):
        raise ValueError(
            "The fixed knots leave a segment with too few rows or under two distinct index "
            "values. Give knots inside the range of the index, in the units of its first "
            "variable, or lower min_segment."
        )
    thetas, values, _ = fit_slopes(problem.linearised(line, EXACT)[0], thetas, EXACT)
    starts = thetas[np.argsort(values, kind="stable")[:_STARTS]]
    if design.d == 1:
        return starts[:1]
    return refine(problem, starts, [*_WIDTHS, width], steps=_STEPS, keep=KEPT).thetas
