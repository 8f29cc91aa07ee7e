"""Running the stepwise search: for a count that is given, or until the rule's choice stands."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._solvers.continuation import DROP_CHI2
from .._solvers.trials import Trials
from .count import CLOSE, Contest, Rule, winner
from .evidence import Evidence
from .improvement import LEAST_SHORTFALL, bandwidths, segments_at_minimum_size
from .placement import deletions
from .shared_knots import refined
from .starts import begin
from .stepwise import Stepwise
from .task import Task, no_room

_NARROW_WIN = 0.5  # a count beaten by less than this share of the penalty may yet hold
# A smoothed loss is tuned again, at most this often, while a fit cuts its noise to this share.
_MOST_TUNINGS, _MUCH_QUIETER = 6, 0.7


class Choice(NamedTuple):
    """The best known fit with each count that was tried, and the count that the rule takes.

    The test of one more knot has no say on the count that is `untested`.
    """

    fits: dict[int, Trials]
    n_knots: int
    evidence: Evidence
    untested: int | None = None


def search(task: Task) -> Choice:
    """Search, and again if the fit shows that the loss was smoothed for far more noise.

    Without the second search, quantiles of data with little noise miss their minimum.
    """
    by_rule = task.settings.n_knots is None and task.settings.lam is None
    starts, guide = task.starts, None
    for _ in range(_MOST_TUNINGS):
        stepwise = begin(task.problem, task.rule, task.most, starts, guide).search
        choice = _choose(stepwise, task) if by_rule else _with_given_counts(stepwise, task)
        problem, guide = stepwise.problem, choice.fits[choice.n_knots].theta
        if problem.tuned(guide).noise(0) >= _MUCH_QUIETER * problem.noise(0):
            break
        starts = [*task.starts, guide]
    return choice


def _with_given_counts(search: Stepwise, task: Task) -> Choice:
    """Conclude the user's count, or for the user's lambdas all that the curve can have."""
    given, fewest = task.settings.n_knots, task.settings.fewest_knots
    wanted = range(fewest, task.most + 1) if given is None else [given]
    if task.thorough:  # so that a count has the same fit whether it is given or chosen
        search.run(task.most, listing=False)
    search.extend(max(wanted, default=0))
    for count in wanted:
        search.conclude(count, thorough=task.thorough)
    if not (fits := {count: search.fits[count] for count in wanted if count in search.fits}):
        raise no_room(task.problem, given or fewest)
    return Choice(fits, max(fits), Evidence(search.problem))


def _choose(search: Stepwise, task: Task) -> Choice:
    """Conclude the count that the rule takes, and its close rivals, until the choice stands."""
    search.run(task.most)
    rule, evidence = search.rule, Evidence(search.problem, search.rule.dependence)
    concluded, pending = set[int](), [search.leader()]
    while pending:
        search.conclude(pending[0], thorough=task.thorough)
        concluded.add(pending[0])
        fits = {count: search.fits[count] for count in sorted(search.fits) if count <= task.most}
        contests = rule.contests(evidence, list(fits.values()))
        chosen = list(fits)[winner(contests)]
        suspects = _end_knots_at_minimum_size(fits, chosen) if rule.is_default else []
        contenders = _contenders(list(fits), contests) + [chosen - 1] * bool(suspects)
        if rule.criterion == "test":  # a poor fit would be rejected for being poor
            contenders = [count for count in fits if count <= chosen]
        pending = [count for count in contenders if count not in concluded]
    return _without_a_knot(Choice(fits, chosen, evidence), rule, suspects)


def _contenders(counts: list[int], contests: list[Contest]) -> list[int]:
    """Return the winner, then the counts that a better fit could put in its place."""
    first = winner(contests)
    best, beaten = contests[first], zip(counts[:first], contests, strict=False)
    narrowly = [k for k, contest in beaten if contest.margin < _NARROW_WIN * contest.penalty]
    # Where the test has the last word, it asks the fits on the way to the rival too.
    close = best.gain > (1 - CLOSE) * best.penalty
    nearly = [k for k in counts[first + 1 :] if close and k <= best.rival]
    return [counts[first], *narrowly, *nearly]


def _end_knots_at_minimum_size(fits: dict[int, Trials], count: int) -> list[int]:
    """Return which of the first (0) and last (-1) of several bends min_segment holds back."""
    problem = fits[count].problem
    # With few rows, many a true segment is no longer than it must be.
    if count < 2 or count - 1 not in fits or problem.effort.every_count or problem.has_steps:
        return []
    return [end for end in (0, -1) if segments_at_minimum_size(fits[count])[end]]


def _without_a_knot(choice: Choice, rule: Rule, suspects: list[int]) -> Choice:
    """Drop an end knot at the minimum segment size, unless it gains 1.5 times its penalty.

    Such a knot may follow a few noisy rows. The test takes those for a missing knot, and so has
    no say here. They can also attract a true knot of the best fit with one fewer, so the gain is
    measured from this fit's other knots, refitted.
    """
    count, fits = choice.n_knots, choice.fits
    for knot in suspects:
        larger, smaller = fits[count], fits[count - 1]
        problem, start = smaller.problem, deletions(larger)[knot].theta
        rest = refined(problem, start[None], bandwidths(problem)[-2:])
        if np.isinf(rest.value):
            continue
        if 0 < problem.gain(rest.value, smaller.value) < DROP_CHI2:
            rest = smaller
        halvings = max(larger.shortfall, smaller.shortfall + LEAST_SHORTFALL)
        dearer = replace(larger.problem.lead.min_segment, halvings=halvings)
        larger = larger.under(larger.problem.with_lead(min_segment=dearer))
        trial = fits | {count - 1: rest, count: larger}
        contests = rule.contests(choice.evidence, list(trial.values()), untested=count - 1)
        if list(trial)[winner(contests)] == count - 1:
            return Choice(trial, count - 1, choice.evidence, untested=count - 1)
    return choice
