"""Running the stepwise search: for a count that is given, or until the rule's choice stands."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem.effort import STEPS
from .._solvers.continuation import DROP_CHI2, refine
from .._solvers.trials import Trials
from .count import CLOSE, Contest, Rule, winner
from .evidence import Evidence
from .improvement import LEAST_SHORTFALL, bandwidths, segments_at_minimum_size
from .placement import deletions
from .stepwise import Stepwise

_NARROW_WIN = 0.5  # a count beaten by less than this share of the penalty may yet hold


class Choice(NamedTuple):
    """The best known fit with each count that was tried, and the count that the rule takes.

    The test of one more knot has no say on the count that is `untested`.
    """

    fits: dict[int, Trials]
    n_knots: int
    evidence: Evidence
    untested: int | None = None


def with_count(search: Stepwise, count: int, most: int, room: int, thorough: bool) -> Trials | None:
    """Return the best fit with `count` knots, or None if min_segment allows none.

    If `thorough`, the search runs as in `choose`, so that both find the same fit.
    """
    if thorough:
        search.run(most, listing=False)
    search.conclude(count, room, thorough=thorough)
    return search.fits.get(count)


def choose(search: Stepwise, most: int, room: int, thorough: bool) -> Choice:
    """Conclude the count that the rule takes, and its close rivals, until the choice stands."""
    search.run(most)
    rule, evidence = search.rule, Evidence(search.problem, search.rule.dependence)
    concluded, pending = set[int](), [search.leader()]
    while pending:
        search.conclude(pending[0], room if thorough else most, thorough=thorough)
        concluded.add(pending[0])
        fits = {count: search.fits[count] for count in sorted(search.fits) if count <= most}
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
    nearly = [int(best.rival)] if best.margin > -CLOSE * best.penalty else []
    return [counts[first], *narrowly, *nearly]


def _end_knots_at_minimum_size(fits: dict[int, Trials], count: int) -> list[int]:
    """Return which of the first (0) and last (-1) of several bends min_segment holds back."""
    problem = fits[count].problem
    # With few rows, many a true segment is no longer than it must be.
    if count < 2 or count - 1 not in fits or problem.effort.every_count or problem.has_steps:
        return []
    return [end for end in (0, -1) if segments_at_minimum_size(fits[count])[end]]


def _without_a_knot(choice: Choice, rule: Rule, suspects: list[int]) -> Choice:
    """Drop a knot at the minimum segment size, unless it gains half a penalty more than usual.

    Such a knot may follow a few noisy rows. Those rows drag every fit that lacks it, which the
    test takes for a missing knot, so the test has no say here. They may even draw a true knot to
    them in the best fit with one knot fewer, so the comparison is with the other knots refitted.
    """
    count, fits = choice.n_knots, choice.fits
    for knot in suspects:
        larger, smaller = fits[count], fits[count - 1]
        problem, start = smaller.problem, deletions(larger)[knot].theta
        rest = refine(problem, start[None], bandwidths(problem)[-2:], steps=STEPS, keep=1)
        if np.isinf(rest.value):
            continue
        if 0 < problem.gain(rest.value, smaller.value) < DROP_CHI2:
            rest = smaller
        halvings = max(larger.shortfall, smaller.shortfall + LEAST_SHORTFALL)
        min_segment = replace(larger.problem.lead.min_segment, halvings=halvings)
        trial = fits | {
            count - 1: rest,
            count: larger.under(larger.problem.changed(min_segment=min_segment)),
        }
        contests = rule.contests(choice.evidence, list(trial.values()), untested=count - 1)
        if list(trial)[winner(contests)] == count - 1:
            return Choice(trial, count - 1, choice.evidence, untested=count - 1)
    return choice
