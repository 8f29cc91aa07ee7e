"""The best fit with each number of knots, by forward and backward steps.

1. Add a knot to the best fit so far, at each of its most promising places, and refit.
2. While deleting a knot improves on the best fit with fewer, do so.
3. Go on while some larger count is predicted to gain half of its penalty.

Gains are in chi-squared units, in which a knot's penalty is about 13 at n = 1,000.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from .._problem.effort import PLACES
from .._progress import tick
from .._solvers.continuation import DROP_CHI2, refit_coefficients
from .._solvers.trials import Trials
from .._types import Array
from .count import Rule
from .directions import equally_spaced_start
from .improvement import (
    at_least_as_good,
    bandwidths,
    improved,
    in_doubt,
    with_knots_exchanged,
    with_shorter_segments,
    with_steps_partitioned,
)
from .placement import Proposal, best_starts, deletions, insertions
from .setup import room_for_knots
from .shared_knots import refined

_WITHIN_REACH = 0.5  # a count could win if it is predicted to gain this share of its penalty
_FORECAST_ERROR = 0.1  # the share of a predicted gain that may not come true
_OUTDONE = 3  # a count cannot win if a larger one is predicted to beat it by so many penalties
_CLEARLY_BETTER = 0.5  # penalties, that a deletion must promise while knots are still being added
_LOOKAHEAD = 2  # knots added at once, since a bump needs two before either pays
_ROUGH_STARTS, _ROUGH_STEPS = 2, 3  # for a count that cannot win


class Stepwise:
    """`fits` has the best known for each count up to the one last `tried`, if there is room.

    The search begins from the fit `without_knots`, and from `proposals` with any counts.
    """

    def __init__(self, without_knots: Trials, proposals: Iterable[Proposal], rule: Rule) -> None:
        self.problem, self.rule = without_knots.problem, rule
        self.fits, self.tried = {0: without_knots}, 0
        self._proposals = list(proposals)
        self._fewest = self.problem.lead.fewest_knots
        self.penalty = rule.penalty(self.problem, self._fewest + 1, self._fewest + 2)

    @property
    def largest(self) -> Trials:
        return self.fits[max(self.fits)]

    def _score(self, value: float, count: int, share: float = 1) -> float:
        """Return the criterion, before any allowance for the errors, at a share of the penalty."""
        problem, rule = self.problem, self.rule
        return rule.misfit(problem, value) + share * rule.penalty(problem, 0, count)

    def leader(self, share: float = 1) -> int:
        return min(self.fits, key=lambda count: self._score(self.fits[count].value, count, share))

    def run(self, most: int, *, listing: bool = True) -> None:
        """Add knots while a larger count could win.

        For `listing` the counts to the user, one beyond the leader is tried, or with few rows all.
        """
        while True:
            leader = self.leader()
            listed = listing and (self.problem.effort.lists_all or leader == self.tried)
            wanted = self.largest.value > self.problem.perfect and (listed or self._could_win(most))
            if self.tried < most and (wanted or self.tried < self._fewest):
                self._step_forward()
            elif self.fits[leader].rough:
                self._finish(leader)
            else:
                return

    def _could_win(self, most: int) -> bool:
        leader = self.leader()
        bar = self._score(self.fits[leader].value, leader, _WITHIN_REACH)
        ahead = [(p.predicted, p.n_knots) for p in self._proposals if p.n_knots <= most]
        ahead.append((self.largest.value, self.tried + 1))
        return any(self._score(value, count, _WITHIN_REACH) < bar for value, count in ahead)

    def extend(self, count: int) -> None:
        while self.tried < count:
            self._step_forward()

    def conclude(self, count: int, *, thorough: bool) -> None:
        """Make the best of a count that may be reported. If `thorough`, try one more knot first."""
        self.extend(count)
        if not count or count not in self.fits or self.fits[count].value <= self.problem.perfect:
            return
        if thorough:
            self.extend(min(count + 1, room_for_knots(self.problem)))
        if self.fits[count].rough:
            self._finish(count)
        self._delete_a_knot(count + 1, 0)  # without which the CPS's wages fit worse by 3
        fits = with_steps_partitioned(self.fits[count])
        worthwhile = thorough and (self.problem.lead.d == 1 or count > 1)
        if worthwhile and in_doubt(fits, self.penalty, self.fits.get(count + 1)):
            fits = with_knots_exchanged(fits)
        self.fits[count] = fits
        self._regrow(count)

    def _step_forward(self) -> None:
        problem, smaller, count = self.problem, self.largest, self.tried + 1
        self.tried = count
        tick(f"trying {count} knot(s)")
        if count < self._fewest:
            return
        depth = count - smaller.n_knots + _LOOKAHEAD - 1
        reached = None if smaller.rough else smaller.value
        added = insertions(problem, smaller.theta, depth=depth, keep=PLACES, reached=reached)
        fits = self._refitted(count, [*self._proposals, *added])
        fits = at_least_as_good(fits, smaller, best_starts(added, count, 1))
        fits = with_shorter_segments(fits, smaller, self.penalty)
        self._proposals = [p for p in [*self._proposals, *added] if p.n_knots > count]
        if np.isfinite(fits.value):
            self.fits[count] = fits
            self._step_backward(count)

    def _refitted(self, count: int, proposals: list[Proposal]) -> Trials:
        """Refit the best proposals for one count: roughly, if the count cannot win."""
        problem, smaller, effort = self.problem, self.largest, self.problem.effort
        widths, candidates = bandwidths(problem), [p for p in proposals if p.n_knots == count]
        best = min((p.predicted for p in candidates), default=np.inf)
        if effort.sparing and candidates:  # trusting the forecasts saves up to a sixth
            slack = _FORECAST_ERROR * abs(smaller.value - best) + DROP_CHI2 * problem.noise(best)
            candidates = [p for p in candidates if p.predicted <= best + slack / 2]
        if len(starts := best_starts(candidates, count, effort.starts)):
            rough = not effort.every_count and self._cannot_win(count, best, proposals)
            if not rough:
                fits = refined(problem, starts, widths, effort.steps)
            elif effort.sparing:
                fits = refit_coefficients(problem, starts[0])
            else:
                starts, middle = starts[:_ROUGH_STARTS], widths[-2:][:1]
                fits = refined(problem, starts, middle, _ROUGH_STEPS)
            if np.isfinite(fits.value):
                return replace(fits, rough=rough)
        start = equally_spaced_start(problem, smaller.theta, count)  # the best places left no room
        return refined(problem, start, widths)

    def _cannot_win(self, count: int, predicted: float, proposals: list[Proposal]) -> bool:
        """Whether a count is predicted to fall far short of its penalty, or to be far outdone.

        Such a count is fitted roughly. Otherwise twelve knots in 100,000 rows take a third longer.
        """
        problem, smaller = self.problem, self.largest
        if smaller.n_knots < self._fewest:
            return False
        if problem.gain(smaller.value, predicted) < _WITHIN_REACH * self.penalty:
            return True
        for larger in (p for p in proposals if p.n_knots > count):
            doubted = larger.predicted + _FORECAST_ERROR * (smaller.value - larger.predicted)
            surplus = problem.gain(predicted, doubted) / self.penalty - (larger.n_knots - count)
            if surplus > _OUTDONE:
                return True
        return False

    def _finish(self, count: int) -> None:
        """Converge a count that was fitted roughly, and has come to matter."""
        fits = self.fits[count]
        self.fits[count] = improved(fits, fits.thetas, bandwidths(fits.problem))
        self._step_backward(count)

    def _step_backward(self, count: int) -> None:
        """Delete knots while that helps.

        Otherwise the first fit to find the right knots would win, together with its idle ones.
        Without this, a 90% sample of RAND's visits to the doctor loses two knots worth 96.
        """
        while not self.fits[count].rough and self._delete_a_knot(count, _CLEARLY_BETTER):
            count -= 1
        self._regrow(count)

    def _delete_a_knot(self, count: int, margin: float) -> bool:
        """Try to improve the fit with one knot fewer, and say whether that succeeded.

        A deletion is refitted if it is predicted to do so by `margin` penalties.
        """
        larger, smaller = self.fits.get(count), self.fits.get(count - 1)
        if larger is None or smaller is None or smaller.problem.is_line(smaller.theta):
            return False
        problem, starts = smaller.problem, list[Array]()
        geometry, widths = problem.layout(smaller.theta).geometry, bandwidths(problem)
        for fewer in deletions(larger):
            elsewhere = np.abs(fewer.theta - smaller.theta)[geometry].max() > widths[0]
            better = problem.gain(smaller.value, fewer.predicted) > margin * self.penalty
            outdone = problem.gain(fewer.predicted, larger.value) > (_OUTDONE + 1) * self.penalty
            if elsewhere and better and not (smaller.rough and outdone):
                starts.append(fewer.theta)
        found = improved(smaller, np.array(starts), widths[-2:])
        if gained := found.value < smaller.value:
            self.fits[count - 1] = found
        return gained

    def _regrow(self, count: int) -> None:
        """Make sure that no fit with more knots than `count` is worse than one with fewer."""
        for more in range(count + 1, self.tried + 1):
            smaller, fits = self.fits.get(more - 1), self.fits.get(more)
            if smaller is not None and fits is not None and fits.value > smaller.value:
                added = insertions(smaller.problem, smaller.theta, depth=1, keep=1)
                fits = fits.under(smaller.problem) if added else fits
                self.fits[more] = at_least_as_good(fits, smaller, best_starts(added, more, 1))
