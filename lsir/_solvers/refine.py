"""From rough starts to local minima: shrink the bandwidth in steps, then polish."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from .._problem.penalties import Penalty
from .._problem.problem import MANY_ROWS, Problem
from .._problem.smoothing import Smoothing
from .._problem.spline import without_knots
from .._types import Array
from .descent import Descent, descend, local_covariance
from .linear import fit_line


@dataclass(frozen=True)
class Solution:
    """A stationary point of the smoothed, possibly penalised, objective."""

    theta: Array
    smoothing: Smoothing
    objective: float
    converged: bool
    iterations: int


def distinct(problem: Problem, fits: Descent, radius: float, margin: float, most: int) -> Descent:
    """Sort fits by value, dropping near copies and those `margin` chi-squared units behind."""
    fits = fits.take(np.argsort(fits.values, kind="stable"))
    if len(fits.values) == 1 or not np.isfinite(fits.values[0]):
        return fits.take(slice(1))
    lay = problem.design.layout(fits.thetas)
    knots, directions = fits.thetas[:, lay.knots], fits.thetas[:, lay.direction]
    flip = (directions @ directions[0] < 0)[:, None] & (not problem.oriented)
    places = np.hstack(
        [np.where(flip, -knots[:, ::-1], knots), np.where(flip, -directions, directions)]
    )
    unseen = fits.values <= fits.values[0] + 0.5 * margin * problem.dispersion(fits.values[0])
    kept: list[int] = []
    while unseen.any() and len(kept) < most:
        kept.append(int(unseen.argmax()))
        unseen &= np.abs(places - places[kept[-1]]).max(axis=1) > radius
    return fits.take(np.array(kept))


def noise_width(problem: Problem, theta: Array, value: float, information: Array) -> float:
    """Return the bandwidth at which smoothing a fit's sharpest knot would rival the noise."""
    lay = problem.design.layout(theta)
    curvature = information[lay.slope, lay.slope] / problem.n
    if problem.design.origin is not None:
        curvature /= 1 + (problem.design.origin @ theta[lay.direction]) ** 2
    noise = np.sqrt(problem.dispersion(value) / (curvature + 1e-100))
    return float(noise / (np.abs(theta[lay.changes]).max(initial=0) + 1e-100))


def refine(
    problem: Problem,
    starts: Array,
    widths: Sequence[float],
    *,
    maxiter: int,
    margin: float,
    most: int,
) -> tuple[Descent, float]:
    """Descend at each bandwidth in turn, keeping the leaders. Returns the last bandwidth too.

    With little noise the steps go on until smoothing no longer shows in the residuals.
    """
    pending = list(widths)
    for _ in range(len(widths) + 12):
        width = pending.pop(0)
        fits = descend(problem, starts, Smoothing(width), maxiter=maxiter, tol=0.15, give_up=margin)
        fits = distinct(problem, fits, width / 3, margin, most)
        starts = fits.thetas
        if (
            not pending
            and np.isfinite(fits.values[0])
            and (cap := noise_width(problem, *fits.best)) < width
        ):
            pending.append(cap / 2)
        if not pending or not np.isfinite(fits.values[0]):
            break
    return fits, width


def neighbours(problem: Problem, fits: Descent, sizes: Sequence[float]) -> Array:
    """Return starts `sizes` standard errors from the best fit, along each knot and axis of b."""
    theta, value, information = fits.best
    lay = problem.design.layout(theta)
    cov = local_covariance(problem, theta, information, problem.dispersion(value))
    moves = cov[lay.knots] / np.sqrt(np.abs(cov.diagonal()[lay.knots, None]) + 1e-300)
    values, vectors = np.linalg.eigh(cov[lay.direction, lay.direction])
    turns = (vectors.T @ cov[lay.direction] / np.sqrt(np.abs(values)[:, None] + 1e-300))[:0:-1][:6]
    steps = np.concatenate([sizes, np.negative(sizes)])[:, None, None] * np.vstack([moves, turns])
    starts = theta + steps.reshape(-1, lay.size)
    return starts[(np.diff(starts[:, lay.knots], axis=1) > 0).all(axis=1)]


def _hop(problem: Problem, fits: Descent, smoothing: Smoothing) -> Descent:
    """Move to the best of the shallow minima that observations near a knot create."""
    for _ in range(4):
        starts = np.vstack([fits.thetas[:1], neighbours(problem, fits, (0.4, 1.0, 2.0))])
        found = descend(problem, starts, smoothing, maxiter=4, tol=0.03, give_up=0.1)
        found = distinct(problem, found, 0, 0, 1)
        gain = 2 * (fits.values[0] - found.values[0]) / problem.dispersion(fits.values[0])
        fits = found
        if gain < 0.02:
            break
    return fits


@dataclass(frozen=True)
class Polisher:
    """Takes fits to a stationary point under the user's kernel and bandwidth."""

    problem: Problem
    smoothing: Smoothing
    maxiter: int
    tol: float

    def __call__(
        self, starts: Array, penalty: Penalty | None = None, *, local: bool = False
    ) -> Solution:
        """Polish the best of `starts`. Unless `local`, look at the minima next to it too."""
        problem = self.problem
        solution = self._solve(problem, starts, self.smoothing, penalty, hop=not local)
        simple = problem.design.d == 1 and problem.design.layout(starts).n_knots
        if simple and penalty is None and problem.n <= MANY_ROWS:
            solution = self._unsmoothed(solution, None if local else starts)
        return solution if problem.loss.is_exact else self._sharpened(solution, penalty)

    def _sharpened(self, solution: Solution, penalty: Penalty | None) -> Solution:
        """Return the smoothest fit whose unsmoothed loss is within 0.05% of the least.

        Smoothing a check loss makes the estimate steadier, so no more is taken away than need be.
        """
        problem, fits = self.problem, [solution]
        losses = [problem.unsmoothed(solution.theta)]
        while losses[-1] > problem.n * problem.resolution and (
            len(fits) < 2 or losses[-1] < losses[-2] * (1 - 2e-4)
        ):
            problem = replace(problem, loss=problem.loss.sharpened())
            fits.append(
                self._solve(problem, fits[-1].theta[None], fits[-1].smoothing, penalty, hop=False)
            )
            losses.append(problem.unsmoothed(fits[-1].theta))
        return next(
            fit for fit, loss in zip(fits, losses, strict=True) if loss <= min(losses) * (1 + 5e-4)
        )

    def _unsmoothed(self, solution: Solution, rivals: Array | None) -> Solution:
        """Follow a default bandwidth down to nothing, where one index variable makes that cheap.

        This gives ordinary segmented regression exactly. The bandwidth stays for inference.
        `rivals` are other fits that smoothing may have ranked too low.
        """
        smoothing, end = solution.smoothing, solution
        if (
            smoothing.unit is not None
            or not smoothing.width
            or not solution.converged
            or not self.problem.loss.is_exact
        ):
            return solution
        for factor in (1e-1, 1e-2, 1e-4, 1e-6):
            narrow = replace(smoothing, width=smoothing.width * factor)
            starts = end.theta[None] if rivals is None else np.vstack([end.theta, rivals])
            hop = rivals is not None and factor == 1e-1
            found = self._solve(self.problem, starts, narrow, None, hop)
            end = found if found.converged else end
        return replace(solution, theta=end.theta)

    def _solve(
        self,
        problem: Problem,
        starts: Array,
        smoothing: Smoothing,
        penalty: Penalty | None,
        hop: bool,
    ) -> Solution:
        lay = problem.design.layout(starts)
        if not lay.n_knots:
            theta, converged = fit_line(problem, self.maxiter, self.tol)
            return Solution(theta, smoothing, float(problem.values(theta[None])[0]), converged, 1)
        adapt = smoothing.unit is None and smoothing.width != 0
        if len(starts) > 1 or (hop and problem.n <= MANY_ROWS):
            fits = descend(
                problem, starts, smoothing, maxiter=3, tol=0.05, give_up=1, penalty=penalty
            )
            fits = distinct(problem, fits, 0, 0, 1)
            if (
                hop
                and penalty is None
                and problem.n <= MANY_ROWS
                and problem.constraints.anchors is None
            ):
                fits = _hop(problem, fits, smoothing)
            starts = fits.thetas
        iterations = 0
        for _ in range(15):
            fits = descend(
                problem,
                starts,
                smoothing,
                maxiter=self.maxiter,
                tol=self.tol,
                newton=True,
                penalty=penalty,
            )
            starts, iterations = fits.thetas, iterations + fits.iterations
            if (
                penalty is not None
                and (removed := np.flatnonzero(starts[0, lay.changes] == 0)).size
            ):
                return self._solve(
                    problem, without_knots(starts[0], lay, removed)[None], smoothing, penalty, False
                )
            if (
                not adapt
                or not np.isfinite(fits.values[0])
                or (cap := noise_width(problem, *fits.best)) >= smoothing.width
            ):
                break
            smoothing = replace(smoothing, width=cap / 2)
        return Solution(
            starts[0], smoothing, float(fits.values[0]), bool(fits.converged[0]), iterations
        )
