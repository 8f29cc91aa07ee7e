"""Several indices: the one search for each in turn given the others, then joint steps."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cache, cached_property, partial
from itertools import combinations

import numpy as np

from .._options import Settings
from .._problem.curve import Curve, pooled
from .._problem.effort import STEPS
from .._problem.overlap import identified
from .._problem.problem import Problem
from .._problem.restrictions import with_positive_unit
from .._problem.smoothing import EXACT
from .._progress import tick
from .._solvers.continuation import refine
from .._solvers.polish import polish
from .._solvers.solution import Path, Solution
from .._solvers.trials import fits_at
from .._types import TINY, Array
from .conditional import alone, along, given, tangent
from .count import Rule, bic_penalty
from .directions import stand_in, stand_in_width
from .estimator import estimate
from .groups import are_separate, estimate_groups, estimate_separately, joint_steps
from .improvement import bandwidths, in_doubt
from .narrowing import before_a_fit, some_rows, worth_narrowing
from .setup import default_width, smoothing_for
from .task import precision_for, reported, tuned_to

_MOST_SWEEPS = 4
_NEWS = 0.5  # of a knot's penalty: a new curve that gains this much gives the others another turn
_NO_NEWS = 0.5  # chi-squared units: a curve that gains less is not worth joint steps
_MUCH_QUIETER = 0.8  # a search is stale once the noise has fallen to this share of what it saw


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
    fresh = start is None and like is None
    if fresh and are_separate(problem) and (found := estimate_separately(problem, settings, rule)):
        return reported(found)
    sweeps = _Sweeps(problem, settings, rule)
    known = all(own.n_knots is not None for own in settings)
    if len(problem.design.indices) == 1:
        theta = start if like is None else like
        guide = None if theta is None else Solution(problem, theta)
        fitted = estimate_groups(problem, settings, rule, guide, search=start is None or not known)
    elif like is not None:
        fitted = sweeps.around(like, search=True)
    elif start is None:
        fitted = sweeps.from_scratch()
    elif known:
        fitted = sweeps.around(start, search=False)
    else:
        fitted = sweeps.settled(sweeps.around(start, search=True))
    tick("polishing")
    width = default_width(problem, settings[0])
    problem, starts = tuned_to(fitted.problem, fitted.theta[None], width)
    problem, theta = identified(problem, starts[0])
    starts = with_positive_unit(theta, problem)[None]
    found = polish(problem, starts, smoothing_for(problem, settings), precision_for(settings[0]))
    return reported(replace(found, paths=fitted.paths))


def _apart(fitted: Solution) -> list[Solution]:
    """Return a fit of each index alone."""
    return [alone(fitted, index) for index in fitted.problem.design.indices]


def _together(problem: Problem, linear: Array, each: Sequence[Solution]) -> Solution:
    """Invert `_apart`, given the coefficients of the problem's linear terms."""
    curves = [curve for own in each for curve in own.problem.curves]
    counts = [count for own in each for count in own.layout.counts]
    theta, paths = np.concatenate([linear, *(own.theta for own in each)]), _paths(each)
    return Solution(problem.with_curves(curves, counts), theta, paths=paths)


def _paths(each: Sequence[Solution]) -> list[Path]:
    return [path for own in each for path in own.paths]


def _criterion(fitted: Solution) -> float:
    problem = fitted.problem
    return problem.misfit(fitted.objective) + fitted.n_free * bic_penalty(problem.size) / 2


def _in_order(fitted: Solution, pairs: list[tuple[int, int]]) -> Solution:
    """Of two curves that could swap, give the first more knots, or else the higher beta."""

    def rank(own: Solution) -> tuple[float, ...]:
        weights = own.problem.curve.axes.whiten @ own.theta[own.layout.direction]
        return own.layout.n_knots, *(weights / (weights[0] or TINY))

    each = _apart(fitted)
    for i, j in pairs:
        each[i], each[j] = sorted([each[i], each[j]], key=rank, reverse=True)
    return _together(fitted.problem, fitted.theta[fitted.layout.linear], each)


@dataclass(frozen=True)
class _Sweeps:
    """The indices are numbered. `noises` has what the latest search of each saw of the noise."""

    problem: Problem
    settings: Sequence[Settings]
    rule: Rule
    noises: dict[int, float] = field(default_factory=dict)

    @cached_property
    def curves(self) -> list[list[Curve]]:
        """Those of each index."""
        return [[self.problem.curves[j] for j in own] for own in self.problem.design.indices]

    @cached_property
    def options(self) -> list[list[Settings]]:
        return [[self.settings[j] for j in own] for own in self.problem.design.indices]

    @property
    def order(self) -> list[int]:
        """Those with groups first, then by how much lines explain, whatever the formula's order."""
        problem = self.problem
        y = problem.y if problem.weights is None else problem.y * problem.weights
        sizes = [sum(np.linalg.norm(c.index @ y[c.rows]) for c in own) for own in self.curves]
        return np.lexsort(np.array([sizes, list(map(len, self.curves))]))[::-1].tolist()

    def _search(
        self,
        j: int,
        given: Problem,
        guide: Solution | None = None,
        *,
        search: bool = True,
        thorough: bool = False,
    ) -> tuple[Solution, Array]:
        """Search one index. Returns a fit of it alone, and the predictor of the whole.

        A `guide` is a fit of `given`, which joins the starts or without `search` is the only one.
        """
        problem = replace(given.with_curves(self.curves[j]), loss=self.problem.loss)
        if problem.design.has_groups:
            found = estimate_groups(problem, self.options[j], self.rule, guide, search=search)
        else:
            hint = {} if guide is None else {"like" if search else "start": guide.theta}
            found = estimate(
                problem, self.options[j][0], self.rule, thorough=thorough, polished=False, **hint
            )
        self.noises[j] = found.problem.noise(found.objective)
        own = alone(found, range(len(problem.curves)))
        return replace(own, objective=found.objective, smoothing=EXACT), found.own_eta

    def from_scratch(self) -> Solution:
        """Search without a start. Curves on the same variables could take each other's bends."""
        curves, settings = [own[0] for own in self.curves], self.options
        fitted = self.settled(self.first(self.order))
        twins = [
            (i, j)
            for i, j in combinations(range(len(curves)), 2)
            if self.problem.overlaps
            and curves[i].group is curves[j].group is None
            and np.array_equal(curves[i].axes.whiten, curves[j].axes.whiten)
            and np.array_equal(curves[i].index, curves[j].index)
        ]
        if any(settings[i] != settings[j] for i, j in twins):
            fitted = min(fitted, self.settled(self.first(self.order[::-1])), key=_criterion)
        return _in_order(fitted, [(i, j) for i, j in twins if settings[i] == settings[j]])

    def first(self, order: list[int]) -> Solution:
        """Search each curve once, with smooth stand-ins for those that are still to come."""
        found: dict[int, Solution] = {}
        problems = [self.problem.with_curves([pooled(own, self.problem.n)]) for own in self.curves]
        columns = {j: problems[j].curve.variables() for j in order}
        leader, width = problems[order[0]], sum(map(stand_in_width, problems))
        rows = cache(partial(some_rows, leader, width))

        def others(j: int) -> list[Array]:
            return [columns[other] for other in order if other != j]

        def given_others(j: int) -> Problem:
            if len(self.curves[j]) > 1 or not worth_narrowing(problems[j], others(j)):
                return given(problems[j], others(j))
            return given(problems[j], [before_a_fit(problems[j], rows(), columns[j], others(j))])

        def stand_in_for(j: int) -> Array:
            regardless = problems[j].curve.d == 1 and not leader.effort.fine
            return stand_in(problems[j] if regardless else given_others(j))

        for j in order[1:]:
            columns[j] = stand_in_for(j)
        if worth_narrowing(leader, others(order[0])):  # only then does the first need one
            columns[order[0]] = stand_in_for(order[0])
        for j in order:
            found[j], eta = self._search(j, given_others(j))
            columns[j] = tangent(found[j])
        return self._joined([found[j] for j in sorted(found)], eta, order[-1])

    def around(self, theta: Array, *, search: bool) -> Solution:
        """Search each curve given a fit of the others, or merely take that fit as it is."""
        fitted, found = Solution(self.problem, theta), []
        for j, index in enumerate(self.problem.design.indices):
            own = along(fitted, index.start, exact=False)
            curve, eta = self._search(j, own.problem, own, search=search)
            found.append(curve)
        return self._joined(found, eta, -1)

    def _joined(self, each: list[Solution], eta: Array, latest: int) -> Solution:
        """Join fits of the curves, whose sum is near `eta`, under the loss of the `latest`."""
        problem = replace(self.problem, loss=each[latest].problem.loss.pooling(True))
        rough = _together(problem, np.zeros(problem.design.p), each)
        theta, value = joint_steps(rough.problem, rough.theta, eta)
        return replace(rough, theta=theta, objective=value)

    def settled(self, fitted: Solution) -> Solution:
        """Search a curve again while it is in doubt and another has changed since its turn."""
        seen, current = {fitted.layout.counts}, set[int]()
        for j in self.order * _MOST_SWEEPS:
            if j in current:
                continue
            current.add(j)
            if (trial := self._again(fitted, j)) is None:
                continue
            gain = fitted.problem.gain(fitted.objective, trial.objective)
            counts = trial.layout.counts
            # Two close choices can undo each other, so a set of counts gets one turn.
            new = counts not in seen and np.isfinite(trial.objective)
            if new or (counts == fitted.layout.counts and gain >= 0):
                fitted, seen = trial, seen | {counts}
                current = {j} if abs(gain) > _NEWS * bic_penalty(fitted.problem.size) else current
        return fitted

    def _again(self, fitted: Solution, j: int) -> Solution | None:
        """Return the fit after another search of one curve, unless that is beyond doubt."""
        problem, settings = fitted.problem, self.options[j][0]
        own = along(fitted, problem.design.indices[j].start, exact=False)
        grouped = own.problem.design.has_groups
        stale = own.problem.noise(fitted.objective) < _MUCH_QUIETER * self.noises[j]
        penalty = bic_penalty(problem.size)
        if not (stale or grouped or in_doubt(fits_at(own.problem, own.theta), penalty)):
            return None
        each = _apart(fitted)
        guide = None if settings.chooses_jumps and not grouped else own  # it may be of either form
        each[j], eta = self._search(j, own.problem, guide, thorough=settings.n_knots is not None)
        gain = problem.gain(fitted.objective, each[j].objective)
        if (
            each[j].layout.counts == own.layout.counts
            and not problem.loss.needs_tuning
            and gain < _NO_NEWS
        ):
            return replace(fitted, paths=_paths(each))
        trial = self._joined(each, eta, j)
        if not problem.loss.needs_tuning:
            return trial
        joint = replace(trial.problem, loss=problem.loss)  # so that both have one tuning
        fits = refine(joint, trial.theta[None], bandwidths(joint)[-1:], steps=STEPS, keep=1)
        return replace(trial, problem=joint, theta=fits.theta, objective=fits.value)
