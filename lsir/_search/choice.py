"""Running the search: for a count that is given, or until the rule's choice is settled."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from .._problem.effort import STEPS
from .._problem.problem import Problem
from .._solvers.continuation import DROP_CHI2, refine
from .._solvers.trials import Trials
from .._types import Array
from .count import CLOSE, Contest, Rule, winner
from .evidence import Evidence
from .ladder import (
    LEAST_SHORTFALL,
    Ladder,
    bandwidths,
    begin,
    climb_to,
    climb_while_promising,
    merged,
    regrown,
)
from .placement import deletions
from .restarts import settle

_NARROW_WIN = 0.5  # a count beaten by less than this share of the charge may yet hold
# A smoothed loss is tuned again, at most this often, while a fit cuts its noise to this share.
_MOST_TUNINGS, _MUCH_QUIETER = 6, 0.7

Found = TypeVar("Found")


@dataclass(frozen=True)
class Choice:
    """The best known fit with each count that was tried, and the count that the rule takes.

    The test of one more knot has no say on the count that is `untested`.
    """

    rungs: dict[int, Trials]
    n_knots: int
    evidence: Evidence
    untested: int | None = None


def search(
    problem: Problem,
    most: int,
    starts: list[Array],
    finish: Callable[[Ladder], tuple[Found, Trials | None]],
) -> Found:
    """Begin a ladder and `finish` it; again, if the fit shows that the loss needs retuning."""
    ladder = begin(problem, most, starts)
    for _ in range(_MOST_TUNINGS):
        found, rung = finish(ladder)
        if rung is None or problem.loss.is_exact:
            break
        tuned = ladder.problem.tuned(rung.theta)
        if tuned.noise(0) > _MUCH_QUIETER * ladder.problem.noise(0):
            break
        ladder = begin(problem, most, [*starts, rung.theta], guide=rung.theta)
    return found


def with_count(
    ladder: Ladder, count: int, rule: Rule, most: int, room: int, thorough: bool
) -> Trials | None:
    """Return the best fit with `count` knots, or None if the floors allow none.

    If `thorough`, the ladder is climbed as `choose` climbs it, so that both find the same fit.
    """
    ladder = climb_while_promising(ladder, rule, most, listing=False) if thorough else ladder
    ladder = climb_to(ladder, min(count + 1, room) if thorough else count)
    return settle(ladder, count, thorough=thorough) if count in ladder.rungs else None


def choose(ladder: Ladder, rule: Rule, most: int, room: int, thorough: bool) -> Choice:
    """Settle the count that the rule takes and its close rivals, until the choice stands."""
    ladder = climb_while_promising(ladder, rule, most, listing=True)
    evidence = Evidence(ladder.problem, rule.dependence)
    settled: dict[int, Trials] = {}
    grown: dict[int, Trials] = {}
    while True:
        known = ladder.rungs | grown | settled
        rungs = {k: known[k] for k in sorted(known) if k <= most}
        contests = rule.contests(evidence, list(rungs.values()))
        chosen = list(rungs)[winner(contests)]
        checked = rule.is_default and not ladder.problem.has_steps
        pressed = _pressed_knots(rungs, chosen) if checked else []
        contenders = _contenders(list(rungs), contests) + [chosen - 1] * bool(pressed)
        if rule.criterion == "test":  # a poor fit would be rejected for being poor
            contenders = [k for k in rungs if k <= chosen]
        if not (waiting := [k for k in contenders if k not in settled]):
            choice = Choice(rungs, chosen, evidence)
            return _without_a_knot(choice, rule, pressed) if pressed else choice
        count = waiting[0]
        if rungs[count].value > ladder.problem.perfect:
            ladder = climb_to(ladder, min(count + 1, room))
        settled[count] = settle(ladder, count, thorough=thorough, below=settled.get(count - 1))
        grown |= regrown(ladder.rungs | grown | settled, count)


def _pressed_knots(rungs: dict[int, Trials], count: int) -> list[int]:
    """Return which of the first (0) and last (-1) of several knots are against their floors."""
    problem, theta = rungs[count].problem, rungs[count].theta
    # With few rows, many a true segment is no longer than its floor.
    if count < 2 or count - 1 not in rungs or problem.effort.every_count:
        return []
    spare = problem.segment_sizes(theta) - problem.curve.floors.required(count)
    return [end for end in (0, -1) if spare[end] <= problem.curve.d]


def _without_a_knot(choice: Choice, rule: Rule, pressed: list[int]) -> Choice:
    """Drop one of the `pressed` knots, unless it earns its charge against the fit without it.

    Such a knot may follow a few noisy rows. Those rows drag every fit that lacks it, which the
    test takes for a missing knot, so it has no say here. They may even move a true knot over to
    them in the best fit with one knot fewer, so that fit need not be the one to compare with.
    """
    count, rungs = choice.n_knots, choice.rungs
    above, below = rungs[count], rungs[count - 1]
    problem, widths = below.problem, bandwidths(below.problem)[-2:]
    # It would have gone on into a short segment, and so owes the least that one costs.
    owed = max(above.shortfall, below.shortfall + LEAST_SHORTFALL)
    owing = above.under(
        above.problem.changed(floors=replace(above.problem.curve.floors, owed=owed))
    )
    for knot in pressed:
        start = deletions(above)[knot].theta
        fits = refine(problem, start[None], widths, steps=STEPS, keep=1)
        if not np.isfinite(fits.value):
            continue
        if problem.gain(fits.value, below.value) < DROP_CHI2:
            fits = merged(below, fits)
        trial = rungs | {count - 1: fits, count: owing}
        contests = rule.contests(choice.evidence, list(trial.values()), untested=count - 1)
        if list(trial)[winner(contests)] == count - 1:
            return Choice(trial, count - 1, choice.evidence, untested=count - 1)
    return choice


def _contenders(counts: list[int], contests: list[Contest]) -> list[int]:
    """Return the winner, then the counts that a better fit could put in its place."""
    first = winner(contests)
    best = contests[first]
    beaten = zip(counts[:first], contests, strict=False)
    narrowly = [k for k, contest in beaten if contest.margin < _NARROW_WIN * contest.charge]
    nearly = [int(best.rival)] if best.margin > -CLOSE * best.charge else []
    return [counts[first], *narrowly, *nearly]
