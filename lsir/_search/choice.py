"""Running the search: for a count that is given, or until the rule's choice is settled."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

from .._problem.problem import Problem
from .._types import Array
from .count import CLOSE, Contest, Rule, winner
from .evidence import Evidence
from .ladder import Ladder, Rung, begin, climb_to, climb_while_promising, regrown
from .restarts import settle

_NARROW_WIN = 0.5  # a count beaten by less than this share of the charge may yet hold
# A smoothed loss is tuned again, at most this often, while a fit cuts its noise to this share.
_MOST_TUNINGS, _MUCH_QUIETER = 6, 0.7

Found = TypeVar("Found")


@dataclass(frozen=True)
class Choice:
    """The best known fit with each count that was tried, and the count that the rule takes."""

    rungs: dict[int, Rung]
    n_knots: int
    evidence: Evidence


def search(
    problem: Problem,
    most: int,
    starts: list[Array],
    finish: Callable[[Ladder], tuple[Found, Rung | None]],
) -> Found:
    """Begin a ladder and `finish` it; again, if the fit shows that the loss needs retuning."""
    ladder = begin(problem, most, starts)
    for _ in range(_MOST_TUNINGS):
        found, rung = finish(ladder)
        if rung is None or problem.loss.is_exact:
            break
        tuned = ladder.problem.tuned(rung.fits.theta)
        if tuned.noise(0) > _MUCH_QUIETER * ladder.problem.noise(0):
            break
        ladder = begin(problem, most, [*starts, rung.fits.theta], guide=rung.fits.theta)
    return found


def with_count(
    ladder: Ladder, count: int, rule: Rule, most: int, room: int, thorough: bool
) -> Rung | None:
    """Return the best fit with `count` knots, or None if the floors allow none.

    If `thorough`, the ladder is climbed as `choose` climbs it, so that both find the same fit.
    """
    ladder = climb_while_promising(ladder, rule, most, listing=False) if thorough else ladder
    ladder = climb_to(ladder, min(count + 1, room) if thorough else count)
    return settle(ladder, count, thorough=thorough) if count in ladder.rungs else None


def choose(ladder: Ladder, rule: Rule, most: int, room: int, thorough: bool) -> Choice:
    """Settle the count that the rule takes and its close rivals, until the choice stands."""
    ladder = climb_while_promising(ladder, rule, most, listing=True)
    evidence = Evidence(ladder.problem, rule.clusters)
    settled: dict[int, Rung] = {}
    grown: dict[int, Rung] = {}
    while True:
        known = ladder.rungs | grown | settled
        rungs = {k: known[k] for k in sorted(known) if k <= most}
        contests = rule.contests(evidence, [rung.candidate for rung in rungs.values()])
        chosen = list(rungs)[winner(contests)]
        waiting = [k for k in _contenders(list(rungs), contests) if k not in settled]
        if not waiting:
            return Choice(rungs, chosen, evidence)
        count = waiting[0]
        if rungs[count].fits.value > ladder.problem.perfect:
            ladder = climb_to(ladder, min(count + 1, room))
        settled[count] = settle(ladder, count, thorough=thorough, below=settled.get(count - 1))
        grown |= regrown(ladder.rungs | grown | settled, count)


def _contenders(counts: list[int], contests: list[Contest]) -> list[int]:
    """Return the winner, then the counts that a better fit could put in its place."""
    first = winner(contests)
    best = contests[first]
    beaten = zip(counts[:first], contests, strict=False)
    narrowly = [k for k, contest in beaten if contest.margin < _NARROW_WIN * contest.charge]
    nearly = [int(best.rival)] if best.margin > -CLOSE * best.charge else []
    return [counts[first], *narrowly, *nearly]
