"""The estimator: the known-count fit, and the lambda path from which BIC chooses."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._problem.penalties import HINGE_SD, Penalty
from .._problem.problem import Problem
from .._problem.scaling import with_positive_unit
from .._solvers import admm
from .._solvers.linear import fit_line
from .._solvers.refine import Polisher, Solution, refine
from .._types import Array
from .directions import even_start
from .fixed_knots import fixed_knot_starts
from .goal import Goal
from .levels import search
from .placement import with_shrunk_knot
from .search import Search
from .settings import Settings, default_width, smoothing_for


class PathPoint(NamedTuple):
    """One fit on the path: lambda (NaN without a penalty), its knots, loss and BIC."""

    lam: float
    n_knots: int
    value: float
    bic: float


@dataclass(frozen=True)
class Estimate:
    """The chosen fit of a standardised problem, with the path that led to it."""

    problem: Problem
    solution: Solution
    penalty: Penalty | None
    path: list[PathPoint]
    most_knots: int


class _Estimator:
    def __init__(
        self, problem: Problem, settings: Settings, start: Array | None, thorough: bool
    ) -> None:
        self.problem, self.settings, self.start = problem, settings, start
        self.smoothing = smoothing_for(problem, settings)
        self.width = default_width(problem, settings)
        assert problem.floors is not None
        room = problem.floors.capacity(problem.n)
        while room and problem.n_free(room) >= problem.n:
            room -= 1
        self.room = room
        self.goal = Goal(
            settings.fewest_knots,
            min(settings.max_knots, room),
            frozenset(),
            settings.bic_constant,
            thorough,
        )

    def _no_room(self, count: int) -> ValueError:
        assert self.problem.floors is not None
        return ValueError(
            f"There is no room for {count} knot(s): each segment needs at least "
            f"{self.problem.floors.end} rows and two distinct index values, and the model needs "
            f"more rows than parameters ({self.problem.n} rows, {self.problem.n_free(count)} "
            "parameters). Ask for fewer knots (n_knots), or lower min_segment."
        )

    def _count(self, theta: Array) -> int:
        return self.problem.design.layout(theta).n_knots

    def _point(self, lam: float, theta: Array, value: float | None = None) -> PathPoint:
        problem, count = self.problem, self._count(theta)
        value = float(problem.values(theta[None])[0]) if value is None else value
        charge = (problem.n_free(count) + 1) * self.goal.bic_charge(problem.n) / 2
        return PathPoint(lam, count, value, (problem.misfit(value) + charge) / problem.n)

    def _search(self, goal: Goal) -> Search:
        found = search(self.problem, goal, self.width, () if self.start is None else [self.start])
        self.problem = found.problem
        return found

    def _solve(
        self, starts: Array, penalty: Penalty | None = None, *, local: bool = False
    ) -> Solution:
        maxiter, tol = self.settings.maxiter, self.settings.tol
        if self.settings.solver == "admm":
            return admm.solve(
                self.problem,
                starts[0],
                self.smoothing,
                penalty,
                maxiter=maxiter or 5000,
                tol=tol or 1e-5,
            )
        polish = Polisher(self.problem, self.smoothing, maxiter or 200, tol or 1e-6)
        return polish(starts, penalty, local=local)

    def _estimate(
        self, solution: Solution, lam: float, path: list[PathPoint] | None = None
    ) -> Estimate:
        if not np.isfinite(solution.objective):
            raise self._no_room(self._count(solution.theta))
        penalty = None if np.isnan(lam) else self.settings.penalty_at(lam)
        path = path or [self._point(lam, solution.theta)]
        solution = replace(solution, theta=with_positive_unit(solution.theta, self.problem))
        return Estimate(self.problem, solution, penalty, path, self.goal.most)

    def _tune(self, starts: Array) -> Array:
        """Tune a smoothed loss to a fit that the search did not provide."""
        for _ in range(0 if self.problem.loss.is_exact else 3):
            if self._count(starts):
                fits, _ = refine(self.problem, starts, [self.width], maxiter=20, margin=12, most=4)
                starts = fits.thetas
            else:
                starts = fit_line(self.problem, tol=0.01)[0][None]
            self.problem = self.problem.tuned(starts[0])
        return starts

    def known_count(self, count: int) -> Estimate:
        if count > self.room:
            raise self._no_room(count)
        if self.start is not None:
            starts = self._tune(self.start[None])
        elif not count:
            starts = self._tune(fit_line(self.problem)[0][None])
        elif self.problem.constraints.anchors is not None:
            starts = self._tune(fixed_knot_starts(self.problem, self.width))
        elif self.settings.solver == "admm":
            starts = even_start(self.problem, count)[None]
        else:
            goal = replace(self.goal, most=min(count + 1, self.room), wanted=frozenset([count]))
            if (pool := self._search(goal).pools.get(count)) is None:
                raise self._no_room(count)
            starts = pool.thetas
        return self._estimate(self._solve(starts, local=self.start is not None), np.nan)

    def default_path(self) -> Estimate:
        """Visit each count at a lambda that leaves its best fit unshrunk.

        The penalty is flat beyond t * lambda, so the best fit with k knots is a
        stationary point for every lambda up to its smallest slope change over t. A
        shrunk fit with k knots has a larger loss, so BIC would never prefer it.
        """
        found = self._search(self.goal)
        counts = sorted(k for k in found.pools if k >= self.goal.fewest)
        if not counts:
            raise self._no_room(self.goal.fewest)
        fits = {k: (found.pools[k].thetas[0], float(found.pools[k].values[0])) for k in counts}
        solutions: dict[int, Solution] = {}
        # Polishing moves the unsmoothed loss a little, which can change a close choice.
        while (best := min(counts, key=lambda k: found.score(fits[k][1], k))) not in solutions:
            solutions[best] = self._solve(found.pools[best].thetas)
            theta, value = solutions[best].theta, fits[best][1]
            # A smoothed loss was sharpened too, which the other counts' values were not.
            fits[best] = theta, self._point(0, theta).value if self.problem.loss.is_exact else value
        lams = self._unshrunk_lambdas(fits)
        path = [self._point(lams[k], *fits[k]) for k in counts]
        chosen = path[counts.index(best)]
        # In a small sample the path ends before knots that noise explains (see Goal.charge).
        end = min((point.n_knots for point in path if point.bic < chosen.bic), default=np.inf)
        path = [point for point in path if point.n_knots < end or point is chosen]
        return self._estimate(solutions[best], chosen.lam, path)

    def _unshrunk_lambdas(self, fits: dict[int, tuple[Array, float]]) -> dict[int, float]:
        """Return a falling lambda for each count, where possible one at which it is the best."""
        unit = self.settings.penalty_at(1.0)
        # What an unshrunk knot adds to the objective, over lambda squared.
        cost = self.problem.n * float(unit.value(np.array(unit.concavity)))
        lams, ceiling = {}, np.inf
        for k, (theta, value) in fits.items():
            gains = {
                j: np.sqrt(max((value - other) / (j - k), 0) / cost)
                for j, (_, other) in fits.items()
                if j != k
            }
            low = max((gain for j, gain in gains.items() if j > k), default=0)
            high = min((gain for j, gain in gains.items() if j < k), default=np.inf)
            high = 0.999 * min(
                high, ceiling, self._sizes(theta).min(initial=np.inf) / unit.concavity
            )
            if np.isinf(high):
                # Above sqrt(2 loss / n) no knot can pay for itself, even shrunk.
                high = low = max(np.sqrt(2 * value / self.problem.n), 2 * low, 1e-12)
            lams[k] = ceiling = float(np.sqrt(high * min(high, max(low, high / 4))))
        return lams

    def given_path(self, lams: list[float]) -> Estimate:
        """Minimise the penalised objective at each lambda, from the best fit of each count."""
        penalties = [self.settings.penalty_at(lam) for lam in lams]
        if self.start is not None:
            start = self._tune(self.start[None])
            return self._choose(lams, [self._solve(start, p, local=True) for p in penalties])
        counts = frozenset(range(self.goal.fewest, self.goal.most + 1))
        found = self._search(replace(self.goal, wanted=counts, thorough=False))
        pools = found.pools
        for penalty in penalties if self.goal.thorough else ():
            costs = {k: f.values[0] + self._cost(f.thetas[0], penalty) for k, f in pools.items()}
            margin = min(costs.values()) + self.problem.dispersion(min(costs.values()))
            for count in [k for k in costs if costs[k] <= margin]:
                found.deepen(count)
        unshrunk = [self._solve(pools[k].thetas) for k in sorted(counts & set(pools))]
        if not unshrunk:
            raise self._no_room(self.goal.fewest)
        return self._choose(lams, [self._best_penalised(unshrunk, p) for p in penalties])

    def _best_penalised(self, unshrunk: list[Solution], penalty: Penalty) -> Solution:
        candidates = []
        for fit in unshrunk:
            if penalty.slope(self._sizes(fit.theta)).any():
                fit = self._solve(fit.theta[None], penalty, local=True)
            if self._count(fit.theta) >= self.goal.fewest:
                candidates.append(self._scored(fit, penalty))
        if not candidates:
            raise ValueError(
                f"lam={penalty.lam:g} removes the knots that flat= needs. Use a smaller lam."
            )
        best = min(candidates, key=lambda fit: fit.objective)
        # A knot that is only worth a small slope change is in no unshrunk fit.
        for _ in range(self.goal.most - self._count(best.theta)):
            start = with_shrunk_knot(
                self.problem, best.theta, self.problem.n * HINGE_SD * penalty.lam
            )
            if start is None:
                break
            fit = self._scored(self._solve(start[None], penalty, local=True), penalty)
            if not (fit.converged and fit.objective < best.objective):
                break
            best = fit
        return best

    def _scored(self, fit: Solution, penalty: Penalty) -> Solution:
        """Restate a fit's objective under this penalty and the search's loss."""
        value = self.problem.values(fit.theta[None], fit.smoothing)[0]
        return replace(fit, objective=value + self._cost(fit.theta, penalty))

    def _sizes(self, theta: Array) -> Array:
        """Return the quantities that the penalty acts on."""
        return HINGE_SD * np.abs(theta[self.problem.design.layout(theta).changes])

    def _cost(self, theta: Array, penalty: Penalty) -> float:
        return float(self.problem.n * penalty.value(self._sizes(theta)).sum())

    def _choose(self, lams: list[float], solutions: list[Solution]) -> Estimate:
        path = [self._point(lam, fit.theta) for lam, fit in zip(lams, solutions, strict=True)]
        best = int(np.argmin([point.bic for point in path]))
        return self._estimate(solutions[best], lams[best], path)

    def admm_path(self, lams: list[float] | None) -> Estimate:
        """Run the paper's algorithm at each lambda, always from the same start."""
        problem, penalty_at = self.problem, self.settings.penalty_at
        start = even_start(problem, self.goal.most) if self.start is None else self.start
        if lams is not None:
            return self._choose(lams, [self._solve(start[None], penalty_at(lam)) for lam in lams])

        def rough(penalty: Penalty | None) -> Solution:
            return admm.solve(problem, start, self.smoothing, penalty, maxiter=25, tol=1e-3)

        value = problem.values(rough(None).theta[None])[0]
        noise = np.sqrt(problem.dispersion(value) / problem.n)
        lams = np.geomspace(max(1.0, np.sqrt(np.mean(problem.y**2))), noise / 2, 16).tolist()
        fits = [rough(penalty_at(lam)) for lam in lams]
        # Only a fit that BIC picks is run to convergence; that may change the pick.
        finished: set[int] = set()
        while (best := int(np.argmin([self._point(0, f.theta).bic for f in fits]))) not in finished:
            fits[best] = self._solve(fits[best].theta[None], penalty_at(lams[best]))
            finished.add(best)
        return self._choose(lams, fits)


def estimate(
    problem: Problem, settings: Settings, start: Array | None = None, *, thorough: bool = True
) -> Estimate:
    """Fit a constrained, standardised problem."""
    estimator = _Estimator(problem, settings, start, thorough)
    if settings.n_knots is not None:
        return estimator.known_count(settings.n_knots)
    lams = None if settings.lam is None else sorted(settings.lam, reverse=True)
    if settings.solver == "admm":
        return estimator.admm_path(lams)
    return estimator.default_path() if lams is None else estimator.given_path(lams)
