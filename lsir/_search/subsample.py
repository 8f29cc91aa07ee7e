"""Subsamples of a large problem, chosen by value so that the order of the rows plays no part."""

from dataclasses import replace

import numpy as np

from .._problem.floors import Floors, default_floors
from .._problem.problem import MANY_ROWS, Problem
from .._types import Array

# A pilot has this many rows, or more if there are many variables or may be many knots.
_ROWS_PER_KNOT = 400
_PILOT_ROWS, _ROWS_PER_INDEX_VARIABLE, _ROWS_PER_LINEAR_VARIABLE = 2_000, 100, 10
_GROWTH = 60  # a pilot's fits start too far off for more than this many times its rows
_SKETCH_PER_ROOT_N = 16  # leaves a dozen rows in the shortest default segment


def _spaced(order: Array, size: int) -> Array:
    return order[((np.arange(size) + 0.5) * len(order) / size).astype(int)]


def split(problem: Problem, knots: int) -> tuple[Problem, Problem | None]:
    """Return the problem, with a sketch if it needs one, and a pilot if it is large."""
    design, floors, n = problem.design, problem.floors, problem.n
    assert floors is not None
    wide = _ROWS_PER_INDEX_VARIABLE * design.d + _ROWS_PER_LINEAR_VARIABLE * design.p
    smallest = max(_PILOT_ROWS, wide, _ROWS_PER_KNOT * knots)
    if n <= 2 * smallest:
        return problem, None
    order = np.argsort(problem.y + np.dot(1 / np.sqrt(np.arange(2, design.d + 2)), design.index))
    levels = np.ceil(np.log(n / smallest) / np.log(_GROWTH))
    size = round(n * (smallest / n) ** (1 / levels))
    end, inner = (
        max(round(floor * size / n), min(floor, default))
        for floor, default in zip((floors.end, floors.inner), default_floors(size), strict=True)
    )
    pilot = replace(problem.take(_spaced(order, size)), floors=Floors(end, inner, floors.ties))
    if n > MANY_ROWS:
        sketch = _spaced(order, max(2 * smallest, int(_SKETCH_PER_ROOT_N * np.sqrt(n))))
        problem = replace(problem, sketch=np.sort(sketch))
    return problem, pilot
