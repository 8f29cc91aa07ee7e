"""Starts for a fit whose knots the user has fixed, so that only the direction is unknown."""

from dataclasses import replace

import numpy as np

from .._problem.constraints import UNCONSTRAINED
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._solvers.descent import keep_floors
from .._solvers.linear import fit_line, fit_slopes
from .._solvers.refine import refine
from .._types import Array
from .directions import signed, spread
from .goal import Goal
from .levels import search


def fixed_knot_starts(problem: Problem, width: float) -> Array:
    """Return refined starts, from many directions, whose knots are at the anchors."""
    design = problem.design
    assert problem.constraints.anchors is not None
    line = fit_line(problem, tol=0.01)[0]
    directions = [
        line[None, design.layout(line).direction],
        spread(design.d, 48 if problem.n < 1e5 else 4),
    ]
    if design.d > 1:
        count = len(problem.constraints.anchors)
        goal = Goal(0, count, frozenset([count]), thorough=False)
        for pool in search(replace(problem, constraints=UNCONSTRAINED), goal, width).pools.values():
            directions.append(pool.thetas[:, design.layout(pool.thetas).direction])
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
    thetas, values = fit_slopes(problem.linearised(line, EXACT)[0], thetas, EXACT)
    starts = thetas[np.argsort(values, kind="stable")[:8]]
    if design.d == 1:
        return starts[:1]
    return refine(problem, starts, [0.1, 0.03, width], maxiter=15, margin=12, most=4)[0].thetas
