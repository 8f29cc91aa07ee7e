"""Searching a large sample on subsamples first, then carrying the fits up to all rows."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._problem.floors import Floors, default_floors
from .._problem.problem import MANY_ROWS, Problem
from .._types import Array
from .goal import Goal
from .search import Search

_SUBSAMPLE = 2_000
_GROWTH = 60


def _subsamples(problem: Problem) -> list[Problem]:
    """Return ever larger subsamples, chosen by value so that row order plays no part."""
    design, floors = problem.design, problem.floors
    assert floors is not None
    smallest = max(_SUBSAMPLE, 100 * design.d + 10 * design.p)
    if problem.n <= 2 * smallest:
        return []
    order = np.argsort(problem.y + np.dot(1 / np.sqrt(np.arange(2, design.d + 2)), design.index))
    steps = int(np.ceil(np.log(problem.n / smallest) / np.log(_GROWTH)))
    levels = []
    for size in np.geomspace(smallest, problem.n, steps + 1)[:-1].astype(int):
        share = size / problem.n
        end, inner = (
            max(round(floor * share), min(floor, default), 2)
            for floor, default in zip((floors.end, floors.inner), default_floors(size), strict=True)
        )
        level = problem.take(order[((np.arange(size) + 0.5) / share).astype(int)])
        levels.append(replace(level, floors=Floors(end, inner, floors.ties)))
    return levels


def search(problem: Problem, goal: Goal, width: float, starts: Iterable[Array] = ()) -> Search:
    """Find the best fit with each count that matters, using bandwidths down to `width`."""
    found: Search | None = None
    sketch = None
    for level in [*_subsamples(problem), problem]:
        if level.n > MANY_ROWS:
            level = replace(level, sketch=sketch)
        if sketch is None or level.n <= 10 * MANY_ROWS:
            sketch = level.design.index
        if found is not None:
            level = level.tuned(found.pools[found.leader()].thetas[0])
        small = found is None or problem.n <= MANY_ROWS
        # On a subsample, only a count that the user has named is worth every effort.
        aim = goal if goal.wanted or level.n == problem.n else replace(goal, thorough=False)
        found = Search(level, aim, width, small).run(found, starts if level.n == problem.n else ())
        # A smoothed loss was tuned to a rough fit; a much better fit needs it tuned again.
        for _ in range(6):
            before = found.problem
            after = before.tuned(
                found.pools[max(goal.wanted & set(found.pools), default=found.leader())].thetas[0]
            )
            if after is before or after.dispersion(0) > 0.7 * before.dispersion(0):
                break
            found = Search(after, aim, width, small).run(found)
    assert found is not None
    return found
