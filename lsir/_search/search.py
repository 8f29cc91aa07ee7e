"""The search for the best fit with each number of knots.

Fits propose starts for their neighbours: more knots where a scan of the index
finds room to improve, and fewer where a knot earns little. The most promising
count is refined first, so that hopeless counts can be given little effort.
"""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._solvers.descent import Descent, local_covariance
from .._solvers.linear import fit_line, fit_slopes
from .._solvers.refine import distinct, neighbours, refine
from .._types import Array
from .directions import FLEXIBLE, evenly_spaced, flexible_fits, leading_fits, signed
from .goal import Goal
from .placement import Proposal, deletions, insertions


class _Effort(NamedTuple):
    seeds: int  # directions along which knots are first placed
    carried: int  # fits of each count taken over from an earlier search
    starts: int  # starts refined for a count that matters
    steps: int  # and descent steps at each bandwidth
    glance_starts: int  # the same for a count that looks hopeless
    glance_steps: int
    lookahead: int  # hopeless counts beyond the leader that still get a glance


_SMALL = _Effort(
    seeds=3, carried=4, starts=8, steps=6, glance_starts=2, glance_steps=3, lookahead=2
)
_LARGE = _Effort(
    seeds=1, carried=1, starts=2, steps=10, glance_starts=1, glance_steps=1, lookahead=1
)


class Search:
    """One search on one set of rows. `pools[k]` holds the best fits with k knots.

    Where the rows are few enough (`small`), many more starts are tried. Margins are
    in chi-squared units, in which a knot must earn about 13 at n = 1,000.
    """

    def __init__(self, problem: Problem, goal: Goal, width: float, small: bool) -> None:
        self.problem, self.goal = problem, goal
        self.pools: dict[int, Descent] = {}
        self._pending: dict[int, list[Proposal]] = {}
        self._thorough: set[int] = set()  # the count being deepened, and its neighbours
        self._deepened: set[int] = set()
        self._small, self._effort = small, _SMALL if small else _LARGE
        self._charges = [goal.charge(problem, k) for k in range(goal.most + 2)]
        # Local minima closer together than a knot's standard error are smoothed away first.
        error = min(problem.n**-0.5, 0.1)
        self._widths = [3 * error, error, min(width, error / 2)] if small else [error]

    def score(self, value: float, count: int) -> float:
        """Return the selection criterion in chi-squared units."""
        return self.problem.misfit(value) + sum(self._charges[1 : count + 1])

    def _scores(self) -> dict[int, float]:
        return {
            k: self.score(pool.values[0], k)
            for k, pool in self.pools.items()
            if k >= self.goal.fewest
        }

    def leader(self) -> int:
        scores = self._scores()
        return min(scores, key=lambda k: (scores[k], k), default=0)

    def run(self, earlier: "Search | None" = None, starts: Iterable[Array] = ()) -> "Search":
        """Search afresh, or carry on from a search on fewer rows or under a rougher loss."""
        line = fit_line(self.problem, tol=0.01)[0]
        if self.goal.most and earlier is None:
            flexible, values = leading_fits(self.problem, line)
            if not self.problem.loss.is_exact:
                self.problem = self.problem.tuned(flexible[0])
                line = fit_line(self.problem, tol=0.01)[0]
            margin = 0.5 * self.problem.dispersion(values[0]) * (20 + 0.05 * self.problem.n)
            close = flexible[values <= values[0] + margin]
            self._seed(close[: self._effort.seeds], keep=3, depth=self.goal.most)
        elif self.goal.most and earlier is not None and earlier.in_doubt():
            self._seed(flexible_fits(self.problem, line, 0, 1)[0], keep=3, depth=self.goal.most)
        value, _, information = self.problem.expand(line[None], EXACT)
        self.pools[0] = Descent(line[None], value, information, np.ones(1, bool), 0)
        starts = [*starts, *(() if earlier is None else self._carried(earlier))]
        self._offer(Proposal(self.problem.values(theta[None])[0], theta) for theta in starts)
        self._drain()
        for count in sorted(self.goal.wanted - set(self.pools)):
            self._offer(self._evenly_spaced(count))
            self._drain()
        seen: set[int] = set()
        while self.goal.thorough and (contenders := self._contenders() - seen):
            seen.add(min(contenders))
            self.deepen(min(contenders))
        return self

    def _carried(self, earlier: "Search") -> Iterator[Array]:
        """Yield an earlier search's fits, followed in steps if its loss was much smoother."""
        top = max([earlier.leader() + self._effort.lookahead - 1, *self.goal.wanted])
        for pool in (pool for count, pool in earlier.pools.items() if 0 < count <= top):
            rough, thetas = earlier.problem, pool.thetas[: self._effort.carried]
            while not rough.loss.is_exact and rough.dispersion(0) > 4 * self.problem.dispersion(0):
                rough = replace(self.problem, loss=rough.loss.sharpened())
                fits, _ = refine(
                    rough, thetas, self._widths[-1:], maxiter=12, margin=np.inf, most=2
                )
                thetas = fits.thetas
            yield from thetas

    def in_doubt(self) -> bool:
        """Whether more rows could show a direction that this search has missed."""
        line, best = (self.problem.misfit(self._value(k)) for k in (0, self.leader()))
        return line - best < 4 * self.goal.bic_charge(self.problem.n)

    def _seed(self, flexible: Array, keep: int, depth: int) -> None:
        """Propose up to `depth` knots along the direction of each flexible fit."""
        design = self.problem.design
        for theta in flexible:
            local, shift = self.problem.linearised(theta, FLEXIBLE)
            direction = signed(self.problem, theta[None, design.layout(theta).direction])
            base = design.blank(direction, np.empty((1, 0)))[0]
            found = insertions(
                local,
                base,
                depth=min(depth, self.goal.most),
                keep=keep,
                grid_size=self._grid_size(),
            )
            self._offer(Proposal(predicted + shift, start) for predicted, start in found)

    def _evenly_spaced(self, count: int) -> list[Proposal]:
        """Propose knots at equal shares of the rows, for when greedy placement left no room."""
        line = self.pools[0].thetas[0]
        local = self.problem.linearised(line, EXACT)[0]
        thetas = fit_slopes(local, evenly_spaced(self.problem, line, count)[None], EXACT)[0]
        return [Proposal(self.pools[0].values[0], thetas[0])]

    def _grid_size(self) -> int:
        return 160 if self.problem.design.d == 1 or not self._small else 48 + 4 * self.goal.most

    def _count(self, proposal: Proposal) -> int:
        return self.problem.design.layout(proposal.theta).n_knots

    def _offer(self, proposals: Iterable[Proposal]) -> None:
        allowed = range(max(self.goal.fewest, 1), self.goal.most + 1)
        for proposal in proposals:
            if (count := self._count(proposal)) in allowed and np.isfinite(proposal.predicted):
                self._pending.setdefault(count, []).append(proposal)

    def _matters(self, value: float, count: int) -> bool:
        if count in self.goal.wanted or count in self._thorough:
            return True
        lead = min(self._scores().values(), default=np.inf)
        slack = 0.5 * self._charges[count]
        return not self.goal.wanted and self.score(value, count) < lead + slack

    def _priority(self, count: int) -> tuple[bool, float]:
        predicted = min(proposal.predicted for proposal in self._pending[count])
        return count not in self.goal.wanted, self.score(predicted, count)

    def _drain(self) -> None:
        for _ in range(12 * (self.goal.most + 2)):
            if not self._pending:
                return
            count = min(self._pending, key=self._priority)
            self._visit(count, self._pending.pop(count), count in self._thorough)
        self._pending.clear()

    def _worth_trying(
        self, count: int, proposals: list[Proposal], thorough: bool
    ) -> list[Proposal]:
        """Return the proposals, best first, that could improve on what is known."""
        exact = [k for k, pool in self.pools.items() if pool.values[0] <= self.problem.perfect]
        if count not in self.goal.wanted and any(self.goal.fewest <= k <= count for k in exact):
            return []
        if count in self.pools and not thorough:
            best, value = self.pools[count].thetas[0], self._value(count)
            unit, part = self.problem.dispersion(value), self.problem.design.layout(best).geometry
            curious = self._small and self._matters(value, count)

            def promising(proposal: Proposal) -> bool:
                elsewhere = np.abs(proposal.theta - best)[part].max() > self._widths[0]
                return proposal.predicted < value + (unit if curious and elsewhere else -unit)

            proposals = list(filter(promising, proposals))
        return sorted(proposals, key=lambda proposal: proposal.predicted)

    def _glance(self, count: int, starts: Array) -> bool:
        """Give a count that looks hopeless a few steps, and say whether it now matters."""
        before, effort = self._value(count), self._effort
        beyond = count - max(self.goal.wanted, default=self.leader())
        if beyond > (1 if self.goal.wanted else effort.lookahead):
            return False
        starts = starts[: effort.glance_starts if beyond == 1 else 1]
        self._absorb(count, starts, self._widths[-2:][:1], effort.glance_steps)
        if count in self.pools and self._matters(self._value(count), count):
            return True
        if self._value(count) < before:  # dropping another knot may beat the fit it grew from
            self._offer(self._deletions(count))
        return False

    def _visit(self, count: int, proposals: list[Proposal], thorough: bool) -> None:
        """Refine the proposals for one count with as much effort as it deserves."""
        if not (proposals := self._worth_trying(count, proposals, thorough)):
            return
        problem, predicted = self.problem, proposals[0].predicted
        before, starts = self._value(count), np.array([p.theta for p in proposals])
        if not self._matters(min(predicted, before), count):
            if not self._glance(count, starts):
                return
            starts[0], before = self.pools[count].thetas[0], np.inf
        central = thorough and count in self._deepened
        if central:
            starts = starts[: np.clip(24_000 // problem.n, 32, 96)]
        else:
            starts = starts[: 12 if thorough else self._effort.starts]
        self._absorb(count, starts, self._widths, self._effort.steps)
        if problem.design.d == 1 and self._small and problem.loss.is_exact:
            # With no direction to turn, the grid's places are already close to exact minima.
            self._absorb(count, starts, [1e-6], 4)
        if central and self._thorough:  # wide smoothing can hide knots that lie close together
            self._absorb(count, starts, self._widths[1:], 8)
        if not problem.loss.is_exact and predicted < self._value(count) - 10 * problem.dispersion(
            0
        ):
            # With next to no noise, smoothing the hinges can undo a start that was already right.
            self._absorb(count, starts[:1], [1e-9], 6)
        after = self._value(count)
        if count in self.pools and after < before - 0.1 * problem.dispersion(after):
            self._expand(count, thorough)

    def _value(self, count: int) -> float:
        return float(self.pools[count].values[0]) if count in self.pools else np.inf

    def _absorb(self, count: int, starts: Array, widths: list[float], maxiter: int) -> None:
        """Refine starts and merge them into the pool, ranked by their unsmoothed loss."""
        most = 16 if self._thorough else 4
        fits, width = refine(self.problem, starts, widths, maxiter=maxiter, margin=12, most=most)
        if not np.isfinite(fits.values[0]):
            return
        fits = replace(fits, values=self.problem.values(fits.thetas))
        if (pool := self.pools.get(count)) is not None:
            fits = pool.joined(fits)
        self.pools[count] = distinct(self.problem, fits, max(width, self._widths[-1]), 12, 4)

    def _deletions(self, count: int) -> list[Proposal]:
        theta, value, information = self.pools[count].best
        unit = self.problem.dispersion(value)
        cov = local_covariance(self.problem, theta, information, unit)
        return deletions(theta, self.problem.design.layout(theta), value, information, cov, unit)

    def _insertions(self, count: int, depth: int, bases: int, keep: int) -> Iterator[Proposal]:
        for theta in self.pools[count].thetas[:bases]:
            yield from insertions(
                self.problem, theta, depth=depth, keep=keep, grid_size=self._grid_size()
            )

    def _expand(self, count: int, thorough: bool) -> None:
        """Offer the neighbouring counts starts made from this count's best fits."""
        top = max(self._thorough, default=count + self._effort.lookahead + 1)
        bases, keep = (3, 5) if thorough else (1, 3)
        self._offer(self._insertions(count, min(top, self.goal.most) - count, bases, keep))
        self._offer(self._deletions(count))

    def _contenders(self) -> set[int]:
        if self.goal.wanted:
            return set(self.pools) & self.goal.wanted
        scores = self._scores()
        lead = min(scores.values(), default=0)
        return {k for k in scores if scores[k] < lead + 0.2 * self._charges[k]}

    def _doubtful(self, count: int) -> bool:
        """Whether this count has a weak knot or leaves a clear one out: then minima abound."""
        value = self._value(count)
        if not count or value <= self.problem.perfect:
            return False
        bar = 0.5 * self.problem.dispersion(value) * self._charges[count]
        if count + 1 in self.pools and self.pools[count + 1].values[0] < value - bar:
            return True
        return any(proposal.predicted < value + 3 * bar for proposal in self._deletions(count))

    def deepen(self, count: int) -> None:
        """Try many more places and directions for one count, if its best fit is in doubt."""
        if not self._small or count in self._deepened or not self._doubtful(count):
            return
        self._deepened.add(count)
        problem, before = self.problem, self._value(count)
        for k in (count - 2, count - 1):
            if k > 0 and k in self.pools:
                grown = self._insertions(k, count - k, bases=2, keep=4)
                self._offer(proposal for proposal in grown if self._count(proposal) == count)
        self._visit(count, self._pending.pop(count, []), thorough=True)
        self._jostle(count, (1.5,), rounds=1)
        gain = 2 * (before - self._value(count)) / problem.dispersion(before)
        # A runner-up that these cheap moves do not help is left as it is.
        if count in self.goal.wanted or count == self.leader() or gain > 1:
            self._thorough = {count - 1, count, count + 1}
            if problem.design.d > 1:
                self._seed_widely(count)
            for k in sorted(self._thorough & set(self.pools) - {0}):
                self._expand(k, thorough=True)
            self._drain()
            self._jostle(count, (0.7, 1.5, 3.0), rounds=5)
            self._thorough = set()
        self._drain()

    def _seed_widely(self, count: int) -> None:
        """Place knots along locally best directions, raw ones, and ones near the best fit."""
        problem, line, d = self.problem, self.pools[0].thetas[0], self.problem.design.d
        turned = flexible_fits(problem, line, min(12 * (d - 1), 64), min(4 * d, 16))[0]
        self._seed(turned[:6], keep=3, depth=count + 1)
        # Few rows make more raw directions both cheap and necessary.
        n_spread = min(24 * (d - 1), 96)
        n_kept = int(np.clip(12_000 / problem.n, 4, n_spread / 2))
        raw = flexible_fits(problem, line, n_spread, n_kept, turn=False)[0]
        self._seed(raw, keep=2, depth=count)
        near = neighbours(problem, self.pools[count], (1.5, 3.0))
        self._seed(near[:: 1 + len(near) // (6 * d - 6)], keep=2, depth=count)

    def _jostle(self, count: int, sizes: tuple[float, ...], rounds: int) -> None:
        """Restart from a few standard errors around the best fit, while that helps."""
        for _ in range(rounds):
            before, starts = self._value(count), neighbours(self.problem, self.pools[count], sizes)
            self._absorb(count, starts, self._widths[1:], 8)
            if self._value(count) > before - 0.05 * self.problem.dispersion(before):
                break
