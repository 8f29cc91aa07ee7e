"""The paper's own solver: block updates (Algorithm 1) around ADMM (Algorithm 2)."""

import numpy as np

from .._problem.layout import without_knots
from .._problem.penalties import HINGE_SD, Penalty
from .._problem.problem import STIFFNESS, Problem
from .._problem.smoothing import Smoothing
from .._progress import tick
from .._types import Array
from .continuation import narrower
from .descent import ROUNDING
from .linear import fit_line, fit_slopes
from .objective import Objective, keep_min_segment, unit_directions
from .solution import Solution

_INNER_ITERATIONS = 50
# Algorithm 2 stops at this share of the last cycle's move, or of this move if that is smaller.
_INNER_SHARE, _LARGE_MOVE = 0.05, 0.01
_RIDGE = 1e-9  # for a knot whose slope change is still near zero
_LONGEST_STEP = 0.3  # index standard deviations
_CUT, _MOST_CUTS = 3, 12  # a step that does not help is divided by this, at most this often


class _Cycles:
    """The current parameters, with the normal equations there, and the three block updates."""

    def __init__(
        self, problem: Problem, theta: Array, smoothing: Smoothing, penalty: Penalty | None
    ) -> None:
        self.problem, self.lay, self.penalty = problem, problem.layout(theta), penalty
        self.objective = Objective(problem, self.lay, smoothing, penalty)
        self._move_to(theta)

    def _move_to(self, theta: Array) -> None:
        self.theta = theta
        self.value, self.score, self.information = (
            part[0] for part in self.objective.expand(theta[None])
        )

    def update_coefficients(self, tol: float) -> None:
        """Step 1: the penalised regression on the current hinges, by Algorithm 2.

        The augmentation parameter is 1. The paper's steps for alpha and for the linear
        terms are taken together, as one solve.
        """
        lay, penalty, n, theta = self.lay, self.penalty, self.problem.n, self.theta.copy()
        part, scale = lay.coefficients, np.ones(lay.coefficients.stop)
        scale[lay.changes] = HINGE_SD
        gram = self.information[part, part] / np.outer(scale, scale) / n
        coefficients, slack = theta[part] * scale, self.score[part] / scale / n
        if penalty is None:
            coefficients += np.linalg.lstsq(gram, slack, rcond=None)[0]
        else:
            zeta = coefficients[lay.changes].copy()
            # At a solution the multipliers equal the penalty's slope, so this start is a warm one.
            multiplier = penalty.slope(np.abs(zeta)) * np.sign(zeta)
            slack[lay.changes] += multiplier
            inverse = np.linalg.inv(gram + np.diag(scale != 1))
            base, gain = inverse @ (slack + gram @ coefficients), inverse[:, lay.changes]
            for _ in range(_INNER_ITERATIONS):
                previous, coefficients = coefficients, base + gain @ (zeta - multiplier)
                shifted = coefficients[lay.changes] + multiplier
                zeta = np.array([penalty.threshold(x) for x in shifted.tolist()])
                multiplier = shifted - zeta
                change, gap = coefficients - previous, coefficients[lay.changes] - zeta
                if change @ change + gap @ gap < tol**2:
                    break
            coefficients[lay.changes] = zeta
        theta[part] = coefficients / scale
        self._move_to(theta)

    def update(self, block: slice) -> None:
        """Step 2 or 3: a Gauss-Newton step in the knots or the direction, cut until it helps."""
        start, before = self.theta, (self.value, self.score, self.information)
        matrix = self.information[block, block]
        gauge = self.objective.gauge(start[None])[0, 0, block]
        top = self.information.diagonal().max()
        matrix = matrix + top * (STIFFNESS * np.outer(gauge, gauge) + _RIDGE * np.eye(len(gauge)))
        step = np.zeros(len(start))
        step[block] = np.clip(
            np.linalg.solve(matrix, self.score[block]), -_LONGEST_STEP, _LONGEST_STEP
        )
        for _ in range(_MOST_CUTS):
            trial = unit_directions((start + step)[None], self.lay)
            if keep_min_segment(self.problem, trial, start[None])[0][0]:
                self._move_to(trial[0])
                if self.value <= before[0] * (1 + ROUNDING):
                    return
            step /= _CUT
        self.theta, (self.value, self.score, self.information) = start, before


def solve(
    problem: Problem,
    start: Array,
    smoothing: Smoothing,
    penalty: Penalty | None,
    *,
    maxiter: int,
    tol: float,
) -> Solution:
    """Cycle over coefficients, knots and direction until a cycle moves theta by under `tol`."""
    theta, lay = start.copy(), problem.layout(start)
    if not lay.n_knots:
        theta, converged = fit_line(problem)
        return Solution(
            problem, theta, smoothing, penalty, float(problem.values(theta[None])[0]), converged, 0
        )
    if not keep_min_segment(problem, unit_directions(theta[None], lay), theta[None])[0][0]:
        return Solution(problem, theta, smoothing, penalty, np.inf, False, 0)
    if not theta[lay.changes].all():
        theta = fit_slopes(problem, theta[None], smoothing)[0][0]
    state, moved, cycle = _Cycles(problem, theta, smoothing, penalty), 1.0, 0
    while cycle < maxiter and moved >= tol:
        tick()
        cycle, before = cycle + 1, state.theta
        state.update_coefficients(_INNER_SHARE * min(moved, _LARGE_MOVE))
        # A knot whose slope change is zero goes beyond the data, and so never returns.
        if (removed := np.flatnonzero(state.theta[lay.changes] == 0)).size:
            return solve(
                problem,
                without_knots(state.theta, lay, removed),
                smoothing,
                penalty,
                maxiter=maxiter,
                tol=tol,
            )
        state.update(lay.knots)
        if problem.curve.d > 1:
            state.update(lay.direction)
        moved = float(np.linalg.norm(state.theta - before))
    cap = narrower(problem, state.theta, state.value, state.information, float(smoothing.width))
    if moved < tol and smoothing.unit is None and cap is not None:
        return solve(
            problem,
            state.theta,
            Smoothing(cap, smoothing.kernel),
            penalty,
            maxiter=maxiter,
            tol=tol,
        )
    return Solution(
        problem, state.theta, smoothing, penalty, float(state.value), moved < tol, cycle
    )
