"""Fitting all the curves of a problem: backfitting over its indices, and then polishing."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from .._options import Settings
from .._problem.overlap import identified
from .._problem.problem import Problem
from .._problem.restrictions import with_positive_unit
from .._progress import tick
from .._solvers.polish import polish
from .._solvers.solution import Solution
from .._types import TINY, Array
from .backfitting import Backfitting
from .conditional import ByIndex
from .count import Rule, bic_penalty
from .estimator import estimate, starting_from
from .groups import OverGroups, are_separate
from .setup import default_width, smoothing_for
from .task import precision_for, reported, tuned_to


def estimate_all(
    problem: Problem,
    settings: Sequence[Settings],
    rule: Rule,
    start: Array | None = None,
    *,
    like: Array | None = None,
) -> Solution:
    """Fit all the curves of a constrained problem together.

    `like` is the estimate from data like these, such as those of which they are a resample.
    It joins the starts, and saves trying larger counts. The problem's design has the
    counts of `start` or `like`.
    """
    if len(settings) == 1:
        return estimate(problem, settings[0], rule, start, like=like, thorough=like is None)
    theta = start if like is None else like
    given = None if theta is None else Solution(problem, theta)
    searching = start is None or any(each.n_knots is None for each in settings)
    if given is None and are_separate(problem):
        found = OverGroups(problem, settings, rule, range(len(settings))).separately()
        if found is not None:
            return reported(found)
    if len(problem.design.indices) == 1:
        fitted = _one_index(problem, settings, rule, given, searching)
    elif given is None:
        fitted = _from_scratch(_OverIndices(problem, settings, rule, _order(problem)))
    else:
        fitted = _OverIndices(problem, settings, rule, _order(problem), searching).run(given)
    if start is not None and np.isinf(fitted.objective) and problem.loss.quadratic:
        raise ValueError(
            "start_params leaves a segment with too few rows. Move its knots, or lower min_segment."
        )
    tick("polishing")
    width = default_width(problem, settings[0])
    problem, starts = tuned_to(fitted.problem, fitted.theta[None], width)
    problem, theta = identified(problem, starts[0])
    starts = with_positive_unit(theta, problem)[None]
    found = polish(problem, starts, smoothing_for(problem, settings), precision_for(settings[0]))
    return reported(replace(found, paths=fitted.paths))


def _one_index(
    problem: Problem,
    settings: Sequence[Settings],
    rule: Rule,
    fit: Solution | None,
    searching: bool,
) -> Solution:
    """Fit the curves of one index without polishing them, perhaps from an earlier `fit`."""
    if problem.design.has_groups and not problem.lead.shares_knots:
        return OverGroups(problem, settings, rule, range(len(settings)), searching).run(fit)
    thorough = problem.design.has_groups or (fit is not None and settings[0].n_knots is not None)
    starts = starting_from(fit, settings[0], searching)
    return estimate(problem, settings[0], rule, thorough=thorough, polished=False, **starts)


def _order(problem: Problem) -> list[int]:
    """Rank indices with groups first, then by what their lines explain, and not as written."""
    y = problem.y if problem.weights is None else problem.y * problem.weights
    sizes = [np.linalg.norm(curve.index @ y[curve.rows]) for curve in problem.curves]
    keys = [(len(index), sum(sizes[j] for j in index)) for index in problem.design.indices]
    return sorted(range(len(keys)), key=keys.__getitem__)[::-1]


class _OverIndices(Backfitting):
    def take_apart(self, fitted: Solution | None) -> None:
        self.parts = ByIndex.of(fitted) if fitted else ByIndex.smooth(self.problem, self.order)

    def given_others(self, j: int) -> Solution:
        return self.parts.along(j, exact=False)

    def search(self, j: int, part: Solution, is_start: bool) -> Solution:
        index = self.problem.design.indices[j]
        untuned = replace(part.problem, loss=self.problem.loss)
        problem = untuned.with_curves(self.problem.curves[k] for k in index)
        settings = [self.settings[k] for k in index]
        found = _one_index(problem, settings, self.rule, part if is_start else None, self.searching)
        self.parts.put(j, found)
        return found

    def joined(self) -> tuple[Solution, Array]:
        self.parts.columns.clear()  # or two sweeps' would be in memory at once
        return self.parts.together(), self.parts.eta


def _from_scratch(sweeps: _OverIndices) -> Solution:
    """Search without a start. Curves on the same variables could take each other's bends."""
    problem, fitted = sweeps.problem, sweeps.run(None)
    curves = [problem.curves[index[0]] for index in problem.design.indices]
    settings = [sweeps.settings[index[0]] for index in problem.design.indices]
    twins = [
        (i, j)
        for i, j in combinations(range(len(curves)), 2)
        if curves[i].group is curves[j].group is None
        and np.array_equal(curves[i].axes.whiten, curves[j].axes.whiten)
        and np.array_equal(curves[i].index, curves[j].index)
    ]
    if any(settings[i] != settings[j] for i, j in twins):
        fitted = min(fitted, replace(sweeps, order=sweeps.order[::-1]).run(None), key=_criterion)
    for i, j in (pair for pair in twins if settings[pair[0]] == settings[pair[1]]):
        parts = ByIndex.of(fitted)
        parts.each[j], parts.each[i] = sorted([parts.each[j], parts.each[i]], key=_rank)
        fitted = parts.together()
    return fitted


def _criterion(fitted: Solution) -> float:
    problem = fitted.problem
    return problem.misfit(fitted.objective) + fitted.n_free * bic_penalty(problem.size) / 2


def _rank(fitted: Solution) -> tuple[float, ...]:
    """Of two curves that could swap, the first gets more knots, or else the higher beta."""
    weights = fitted.problem.curve.axes.whiten @ fitted.theta[fitted.layout.direction]
    return fitted.layout.n_knots, *(weights / (weights[0] or TINY))
