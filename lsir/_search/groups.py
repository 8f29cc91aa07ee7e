"""Backfitting over groups, each of which is searched on its own rows."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from .._problem.curve import pooled
from .._problem.own_rows import OwnRows, with_effects
from .._problem.problem import Problem
from .._problem.restrictions import with_positive_unit
from .._problem.smoothing import EXACT, Smoothing
from .._progress import tick
from .._solvers.linear import fit_line
from .._solvers.solution import Solution
from .._types import Array
from .backfitting import Backfitting
from .count import Rule
from .estimator import estimate, starting_from
from .group_guide import first_guide
from .setup import room_for_knots
from .shared_terms import SharedTerms
from .task import NoRoomError, exactly, tabulated


def are_separate(problem: Problem) -> bool:
    """Whether the groups of a problem's only index have no parameter in common."""
    lead, p = problem.lead, problem.design.p
    plain = problem.coupling is None and not problem.loss.needs_tuning and not problem.overlaps
    single = len(problem.design.indices) == 1 and lead.d == 1 and not lead.shares_knots
    return plain and single and lead.group is not None and p == len(problem.curves)


class OverGroups(Backfitting):
    """The groups of a problem's only index, whose knots are their own."""

    def take_apart(self, fitted: Solution | None) -> None:
        fitted = fitted or first_guide(self.problem.pooling(True), self._listed_direction())
        self.fitted = replace(fitted, theta=with_positive_unit(fitted.theta, fitted.problem))
        self.eta = with_effects(fitted.problem, fitted.theta)
        self.shared = _shared_terms(self.fitted)
        self.rows: dict[int, OwnRows] = {}
        self.found: dict[int, Solution] = {}

    def _listed_direction(self) -> Array | None:
        """Return that of one curve for all rows, if knots are listed, whose rows depend on it."""
        problem, d = self.problem, self.problem.lead.d
        if d == 1 or problem.lead.constraints.lower is None:
            return None
        whole = problem.with_curves([pooled(problem.curves, problem.n)])
        return estimate(whole, self.settings[0], self.rule, polished=False).theta[-d:]

    def given_others(self, j: int) -> Solution:
        free = self.shared.free_on(np.asarray(self.problem.curves[j].rows))
        self.rows[j] = OwnRows.of(self.fitted.problem, self.fitted.theta, j, self.eta, free)
        return Solution(self.rows[j].problem, self.rows[j].theta)

    def search(self, j: int, part: Solution, is_start: bool, polished: bool = False) -> Solution:
        """A group without room for its knots gets a line, which has no objective."""
        tick(f"group {j + 1} of {len(self.settings)}")
        problem = replace(self.rows[j].like(self.problem.curves[j]), loss=self.problem.loss)
        settings, rule, found = self.settings[j], self._rule_for(j), None
        options = starting_from(part if is_start else None, settings, self.searching)
        options |= {"polished": polished, "thorough": polished or settings.n_knots is not None}
        if settings.n_knots == 0 or room_for_knots(problem) or settings.fixes_knots:
            with suppress(NoRoomError):
                found = estimate(problem, settings, rule, **options)
        if found is None:
            unlisted = replace(problem.curve.constraints, lower=None, upper=None)
            line = Solution(problem.changed(constraints=unlisted), fit_line(problem)[0])
            found = replace(line, paths=[tabulated(rule, [exactly(line)])])
        self.found[j] = replace(found, theta=with_positive_unit(found.theta, found.problem))
        return self.found[j]

    def _rule_for(self, j: int) -> Rule:
        rule, dilution = self.rule, self.rows[j].dilution
        if rule.within is not None:
            rule = rule.within(np.asarray(self.problem.curves[j].rows))
        if dilution > 1 and rule.criterion == "test":
            raise ValueError(
                "criterion='test' tests each group on its own rows, which cannot estimate effects "
                "whose small levels cross the groups. Leave criterion out."
            )
        # Effects that are held have taken up a part of the noise, and of any bend.
        return replace(rule, caution=dilution**2, test=None) if dilution > 1 else rule

    def joined(self) -> tuple[Solution, Array]:
        problem, theta, lay = self.fitted.problem, self.fitted.theta, self.fitted.layout
        linear, blocks = theta[lay.linear].copy(), [theta[block] for block, _ in lay.parts]
        curves, counts = list(problem.curves), list(lay.counts)
        paths = dict(enumerate(self.fitted.paths))
        for j, fit in self.found.items():
            given, searched = self.problem.curves[j], fit.problem.curve
            blocks[j], rise = self.rows[j].block(fit.problem, fit.theta)
            assert given.axes.dummy is not None
            linear[: len(given.axes.dummy)] += rise * given.axes.dummy
            limits = replace(given.constraints, continuous=searched.constraints.continuous)
            if searched.constraints.lower is None:
                limits = replace(limits, lower=None, upper=None)
            given = replace(given, form=searched.form, min_segment=searched.min_segment)
            curves[j], counts[j] = replace(given, constraints=limits), fit.layout.n_knots
            paths[j] = fit.paths[0]
        if (wanted := max(each.n_knots or 0 for each in self.settings)) and not any(counts):
            raise NoRoomError(
                f"No group has room for {wanted} knot(s). Ask for fewer, lower min_segment, or let "
                "the groups pool their rows with share='knots'."
            )
        problem, theta = self.problem.with_curves(curves, counts), np.concatenate([linear, *blocks])
        fitted = Solution(problem, theta, paths=list(paths.values()))
        return fitted, fitted.own_eta

    def separately(self) -> Solution | None:
        """Fit and polish groups that `are_separate`, unless one is too small for its options.

        Polishing them together can end a row away from the fits of each alone.
        """
        problem = self.problem.with_curves(self.problem.curves, [0] * len(self.settings))
        blank = problem.design.blank(np.sign(problem.lead.unit)[None], np.empty((1, 0)))[0]
        self.take_apart(Solution(problem, blank))
        fits = [self.search(j, self.given_others(j), False, polished=True) for j in self.order]
        if np.isnan(objective := sum(fit.objective for fit in fits)):
            return None
        smoothings = [
            replace(fit.smoothing, width=fit.smoothing.width * self.rows[j].sd)
            if fit.smoothing.unit is None
            else replace(fit.smoothing, unit=problem.lead.unit)
            for j, fit in enumerate(fits)
        ]
        return replace(
            self.joined()[0],
            smoothing=Smoothing.joined(smoothings),
            objective=objective,
            converged=all(fit.converged for fit in fits),
            iterations=max(fit.iterations for fit in fits),
        )


def _shared_terms(fitted: Solution) -> SharedTerms:
    """Return the linear terms, and how the curves move as their index turns."""
    problem, columns = fitted.problem, fitted.problem.design.linear
    if (d := problem.lead.d) > 1:
        derivatives = problem.design.sparse_derivatives(fitted.theta, EXACT)[1]
        every = np.arange(len(fitted.theta))[fitted.layout.direction] - problem.design.p
        turning = np.vstack([derivatives[every[k::d]].sum(axis=0) for k in range(d)])
        b = fitted.theta[fitted.layout.lead.direction]
        columns = np.vstack([columns, (np.eye(d) - np.outer(b, b)) @ np.asarray(turning)])
    return SharedTerms(problem, columns)
