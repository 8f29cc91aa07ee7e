"""What a solver minimises, and the places that it may visit.

For least squares the objective is the paper's equation (4),

    1/2 sum_i (y_i - eta_i)^2 + n sum_m p_lambda(|alpha_m|),

with the smoothed predictor eta of `design`. Without the penalty and the smoothing it is that of
the oracle estimator, equation (2).
"""

import numpy as np

from .._problem.curve import Curve
from .._problem.layout import LINEAR, Layout
from .._problem.min_segment import TIE_TOLERANCE
from .._problem.penalties import HINGE_SD, Penalty
from .._problem.problem import Expansion, Problem
from .._problem.smoothing import Smoothing
from .._types import Array
from .linear import gauges


class Objective:
    """The loss plus the penalty, with the constraints that every step must keep."""

    def __init__(
        self, problem: Problem, lay: Layout, smoothing: Smoothing, penalty: Penalty | None
    ) -> None:
        self.problem, self.lay, self.smoothing, self.penalty = problem, lay, smoothing, penalty

    def _loss(self, thetas: Array) -> Expansion:
        return self.problem.expand(thetas, self.smoothing)

    def _curvature(self, theta: Array) -> Array:
        problem = self.problem
        # Outside the bandwidths the terms average out. Without a direction they add up to 0.
        if problem.effort.sparing or (problem.effort.scanned and not problem.effort.fine):
            problem = problem.near_knots(theta, self.smoothing, 0)
        return problem.curvature(theta, self.smoothing)

    def expand(self, thetas: Array) -> tuple[Array, Array, Array]:
        value, score, information = self._loss(thetas)
        if self.penalty is not None:
            lay, n = self.lay, self.problem.n
            changes = thetas[:, lay.changes]
            size = HINGE_SD * np.abs(changes)
            pull = n * HINGE_SD * self.penalty.slope(size) * np.sign(changes)
            value = value + n * self.penalty.value(size).sum(axis=1)
            score[:, lay.changes] -= pull
            # The penalty sees alpha * |b|, so lengthening b is no way round it.
            score[:, lay.direction] -= (pull * changes).sum(axis=1, keepdims=True) * thetas[
                :, lay.direction
            ]
        return value, score, information

    def gauge(self, thetas: Array) -> Array:
        return gauges(self.problem, thetas, self.smoothing)

    def second_order(self, theta: Array) -> Array:
        """Return the Hessian less its Gauss-Newton part."""
        extra = -self._curvature(theta)
        if self.penalty is not None:
            bend = self.penalty.curvature(HINGE_SD * np.abs(theta[self.lay.changes]))
            np.einsum("ii->i", extra)[self.lay.changes] += self.problem.n * HINGE_SD**2 * bend
        return extra


class LocalObjective(Objective):
    """The objective close to one fit, at a cost that does not grow with the rows.

    Only the rows `near` a knot make the loss rough. The others' part is replaced by
    its quadratic expansion at `centre`, whose Hessian lacks `far_curvature` of Gauss-Newton's.
    """

    def __init__(
        self, whole: Objective, near: Problem, centre: Array, far_curvature: Array
    ) -> None:
        super().__init__(whole.problem, whole.lay, whole.smoothing, whole.penalty)
        self.near, self.centre = near, centre
        parts = whole._loss(centre[None]), near.expand(centre[None], self.smoothing)
        value, score, information = (total[0] - part[0] for total, part in zip(*parts, strict=True))
        self.far = Expansion(value, score, information - far_curvature)

    def _loss(self, thetas: Array) -> Expansion:
        near, far, moves = self.near.expand(thetas, self.smoothing), self.far, thetas - self.centre
        pull = moves @ far.information
        value = far.value + ((0.5 * pull - far.score) * moves).sum(axis=1)
        return Expansion(
            near.value + value, near.score + far.score - pull, near.information + far.information
        )

    def _curvature(self, theta: Array) -> Array:
        return self.near.curvature(theta, self.smoothing)


def unit_directions(thetas: Array, lay: Layout) -> Array:
    """Rescale each fit, in place, to the same function with each |b| = 1."""
    for block, inner in lay.parts:
        part = thetas[:, block]
        b = part[:, inner.direction]
        length = np.sqrt((b * b).sum(axis=1, keepdims=True))
        part[:, inner.geometry] /= length
        part[:, inner.slopes] *= length if inner.form == LINEAR else length**inner.degrees
    return thetas


def keep_min_segment(problem: Problem, trial: Array, current: Array) -> tuple[Array, Array | None]:
    """Move the knots of `trial`, in place, to where min_segment allows them.

    Returns which fits are allowed, and for the knots that had to move, rows c such
    that c @ theta = 0 keeps each on the observation it was stopped at.
    """
    allowed, pins = np.ones(len(trial), bool), []
    for curve, block, lay in problem.parts(trial):
        if curve.leads:
            leading = trial[:, block][:, lay.knots]
        elif curve.shares_knots:
            trial[:, block][:, lay.knots] = leading
            continue
        stopped = _keep_min_segment(curve, lay, trial[:, block], current[:, block], allowed)
        if stopped is not None:
            pins.append(np.zeros((*stopped.shape[:2], trial.shape[1])))
            pins[-1][:, :, block] = stopped
    return allowed, np.concatenate(pins, axis=1) if pins else None


def _within_bounds(curve: Curve, b: Array, knots: list[float]) -> bool:
    """Whether the user's limits on a fit's knots allow these in their place."""
    lower, upper = curve.constraints.lower, curve.constraints.upper
    if lower is None or upper is None or len(lower) != len(knots):
        return True
    return not (
        (lower @ b - 4 * TIE_TOLERANCE > knots) | (upper @ b + 4 * TIE_TOLERANCE < knots)
    ).any()


def _keep_min_segment(
    curve: Curve, lay: Layout, trial: Array, current: Array, allowed: Array
) -> Array | None:
    """Do so for one curve, clearing the flags in `allowed`."""
    if curve.oriented:
        allowed &= trial[:, lay.direction] @ curve.unit > 0
    if curve.constraints.lower is not None:
        curve.constraints.clip(trial, lay)
    if not curve.min_segment or not lay.n_knots:
        return None
    if curve.is_sharp and not curve.constraints.continuous:
        allowed &= [curve.has_room(knots) for knots in trial[:, lay.knots]]
        return None
    directions, flat = trial[:, lay.direction], curve.constraints.flat_segments(lay.n_knots)
    wanted, now, pins = trial[:, lay.knots].tolist(), current[:, lay.knots].tolist(), None
    for i, index in curve.suspects(directions, trial[:, lay.knots], allowed):
        values = index if curve.d == 1 else np.sort(index)
        knots = curve.min_segment.project(values, wanted[i], now[i], flat)
        if knots is None or not _within_bounds(curve, directions[i], knots):
            allowed[i] = False
        elif knots != wanted[i] and not curve.constraints.fixes_all:
            pins = np.zeros((len(trial), lay.n_knots, lay.size)) if pins is None else pins
            trial[i, lay.knots] = knots
            for m in (m for m, knot in enumerate(knots) if knot != wanted[i][m]):
                if curve.d == 1:
                    point = knots[m] * directions[i]
                else:
                    point = curve.counted_variables[:, np.abs(index - knots[m]).argmin()]
                pins[i, m, lay.knots.start + m], pins[i, m, lay.direction] = 1, -point
    return pins
