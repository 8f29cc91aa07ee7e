"""One damped step for each fit of a batch, within the constraints and min_segment."""

import numpy as np
from scipy import linalg

from .._problem.constraints import Conditions
from .._problem.min_segment import TIE_TOLERANCE
from .._problem.problem import STIFFNESS
from .._problem.products import times
from .._problem.restrictions import conditions_on, equality_rows, tie_rows
from .._types import TINY, Array
from .linear import GEOMETRY_PRIOR, fit_slopes, regular, ridge
from .objective import Objective, keep_min_segment, unit_directions
from .programme import obeying, restore, solve

_NEWTON_PRIOR = 1e-6  # only keeps the matrix regular
_LONGEST_STEP = 1e4  # on the standardised scale, none longer is of any use
_SECOND_ORDER_SHARES = 1.0, 0.3  # tried in turn, for a Hessian that is positive definite
# Levenberg-Marquardt factors: on the damping after a success, and at least after a failure.
_LOOSEN, _TIGHTEN = 0.25, 3
_MOST_DAMPING = 1e12  # for each row; more would overflow
_LENGTHEN, _SHORTEN = 2, 0.4  # the same on the whole step, where coefficients can overshoot
# The terms of a polynomial can all but cancel. Rounding then hides a chi-squared gain so small.
_LOST = 1e-8
_KEPT_PROMISE = 1e-3  # the least share of its promised gain that such a step must bring
_AT_THE_LIMIT = 100 * TIE_TOLERANCE  # the distance from a row of a knot that rests against it
_NO_MOVE = 1e-24  # the square of a move that rounding could explain


def _gram(rows: Array) -> Array:
    if len(rows) == 1 < rows.shape[1]:
        return times(rows[0].T, rows[0])[None]
    return (np.multiply if rows.shape[1] == 1 else np.matmul)(rows.transpose(0, 2, 1), rows)


def _with_second_order(matrix: Array, extra: Array) -> Array:
    """Add as much of `extra` as leaves the matrix positive definite."""
    for share in _SECOND_ORDER_SHARES:
        try:
            np.linalg.cholesky(matrix + share * extra)
        except np.linalg.LinAlgError:
            continue
        return matrix + share * extra
    return matrix


def _solve(matrix: Array, right: Array, conditions: Conditions | None) -> Array:
    step = solve(matrix, right[:, :, None])[:, :, 0]
    if conditions is not None:
        step = obeying(matrix, step, conditions)
    return step / np.maximum(np.abs(step).max(axis=1, keepdims=True) / _LONGEST_STEP, 1)


def _resting(pins: Array, theta: Array) -> Array | None:
    """Return the pins of the knots that were at min_segment already, if some were and some not."""
    resting = pins * (np.abs(pins @ theta[:, :, None]) < _AT_THE_LIMIT)
    return resting if 0 < np.count_nonzero(resting) < np.count_nonzero(pins) else None


class Steps:
    """Proposes steps, and remembers how far each fit may be trusted to move."""

    def __init__(
        self,
        objective: Objective,
        starts: Array,
        newton: bool,
        frozen: Array | None,
        held: Array | None,
    ) -> None:
        self.objective, self.newton, self.frozen = objective, newton, frozen
        size = len(starts)
        self.damping, self.stride = np.zeros(size), np.ones(size)
        self._second_order: dict[int, Array] = {}
        self.fixed = None  # for each fit, the projection on what the constraints forbid
        # Constraints that depend on the fit are left to `obeying`.
        self.varies = objective.problem.varies
        shared = starts[:0] if self.varies else equality_rows(objective.problem, starts[0])
        if objective.problem.design.has_groups:
            # The knots that a group skips may be those of a flat segment too.
            shared = linalg.orth(shared.T).T if len(shared) else shared
            shared = np.vstack([shared, tie_rows(objective.problem, starts[0])])
        if len(shared) or held is not None:
            rows = np.broadcast_to(shared, (size, *shared.shape))
            rows = rows if held is None else np.concatenate([rows, held[:, None]], axis=1)
            basis = np.linalg.qr(rows.transpose(0, 2, 1))[0]
            self.fixed = basis @ basis.transpose(0, 2, 1)

    def constrain(self, vectors: Array, live: Array | slice) -> None:
        if self.fixed is not None:
            vectors -= (self.fixed[live] @ vectors[:, :, None])[:, :, 0]

    def propose(
        self, live: Array, theta: Array, score: Array, matrix: Array, noise: float
    ) -> tuple[Array, Array, Array, bool]:
        """Return trial fits, their steps, which are allowed, and if min_segment stopped any."""
        problem, part = self.objective.problem, self.objective.lay.coefficients
        if not self.varies:
            return self._propose(live, theta, score, matrix, noise, None)
        metric = regular(problem, matrix[:, part][:, :, part])
        conditions = conditions_on(problem, theta)
        trial, step, allowed, stopped = self._propose(live, theta, score, matrix, noise, conditions)
        if not problem.is_polynomial:  # else `completed` does this
            allowed &= restore(problem, trial, metric)
        return trial, step, allowed, stopped

    def completed(self, trial: Array, allowed: Array) -> tuple[Array, Array]:
        """Refit polynomial segments, whose coefficients follow the knots along a sharp curve."""
        problem = self.objective.problem
        if not problem.is_polynomial:
            return trial, allowed
        trial, values, _ = fit_slopes(problem, trial, self.objective.smoothing, precise=self.newton)
        return trial, allowed & np.isfinite(values)

    def progressed(self, better: Array, fall: Array, gain: Array) -> Array:
        """Flag the steps that succeeded. One that `completed` has all but undone did not."""
        if not (self.newton and self.objective.problem.is_polynomial):
            return better
        return better & (fall > _KEPT_PROMISE * gain)

    def gains(self, step: Array, score: Array, information: Array) -> Array:
        """Return twice the fall in loss that each step promises."""
        if self.varies:  # against a constraint, the score would magnify a step's rounding
            score = (information @ step[:, :, None])[:, :, 0]
        return np.abs((step * score).sum(axis=1))

    def _propose(
        self,
        live: Array,
        theta: Array,
        score: Array,
        matrix: Array,
        noise: float,
        conditions: Conditions | None,
    ) -> tuple[Array, Array, Array, bool]:
        problem, lay, frozen = self.objective.problem, self.objective.lay, self.frozen
        gauge = self.objective.gauge(theta)
        if self.newton and self.fixed is not None:  # so that neither projection undoes the other
            gauge -= gauge @ self.fixed[live]
            gauge /= np.linalg.norm(gauge, axis=2, keepdims=True)
        rescaling = _gram(gauge)
        diagonal = np.einsum("fii->fi", matrix)
        top = diagonal.max(axis=1, keepdims=True) + TINY
        stiff, stride = STIFFNESS * top[:, :, None], self.stride[live, None]
        prior = (_NEWTON_PRIOR if self.newton else GEOMETRY_PRIOR) * noise
        diagonal += (self.damping[live, None] + prior) * lay.is_geometry + ridge(problem) * top
        if frozen is not None:
            diagonal += frozen * stiff[:, 0]
        matrix += stiff * (rescaling if self.fixed is None else rescaling + self.fixed[live])
        if conditions is not None and conditions.equal.size:
            # The step along the equalities stays as it is. Without this the free step, which
            # `obeying` starts from, is huge wherever only they identify a parameter.
            matrix += top[:, :, None] * _gram(conditions.equal_rows)
        for j, i in enumerate(live.tolist() if self.newton else ()):
            if i not in self._second_order:
                self._second_order[i] = self.objective.second_order(theta[j])
            matrix[j] = _with_second_order(matrix[j], self._second_order[i])

        def tried(step: Array) -> tuple[Array, Array, Array | None]:
            """Take a step, which is tidied in place, as far as min_segment allows."""
            if self.newton:  # the stiff rows give a little, which would show at a tight tolerance
                step -= (rescaling @ step[:, :, None])[:, :, 0]
            if frozen is not None:
                step[:, frozen] = 0
            self.constrain(step, live)
            trial = unit_directions(theta + step, lay)
            return trial, *keep_min_segment(problem, trial, theta)

        def with_pins(pins: Array) -> Array:
            """Solve with these knots pinned, so that the rest adapt to them."""
            pinned = stiff * _gram(pins)
            pull = (pinned @ theta[:, :, None])[:, :, 0]
            return _solve(matrix / stride[:, :, None] + pinned, score - pull, conditions)

        step = _solve(matrix, score, conditions) * stride
        trial, allowed, pins = tried(step)
        # Knots can overshoot merely because one at its floor was taken to be free. Pinning them
        # too spoils the step, which matters when the last steps of several curves must all succeed.
        careful = self.newton and len(lay.parts) > 1
        if careful and pins is not None and (resting := _resting(pins, theta)) is not None:
            step = with_pins(resting)
            trial, allowed, pins = tried(step)
            pins = None if pins is None else np.concatenate([resting, pins], axis=1)
        if pins is not None:
            step = with_pins(pins)
            trial, allowed, pins = tried(step)
        if pins is None:
            return trial, step, allowed, False
        stopped = np.count_nonzero(pins, axis=(1, 2)) > 0
        return trial, np.where(stopped[:, None], trial - theta, step), allowed, True

    def adapt(self, live: Array, better: Array, step: Array, gain: Array, noise: float) -> Array:
        """Loosen the damping after a success and tighten it after a failure. Flags who is stuck."""
        problem, damping = self.objective.problem, self.damping[live]
        for i in live[better].tolist() if self.newton else ():
            self._second_order.pop(i, None)
        # This much more damping cuts the move in knots and direction to a third.
        move = (step[:, self.objective.lay.geometry] ** 2).sum(axis=1) + TINY
        raised = np.maximum(damping + 2 * gain / move, _TIGHTEN * damping)
        raised = np.minimum(raised, _MOST_DAMPING * problem.n)
        self.damping[live] = np.where(better, _LOOSEN * damping, raised)
        if (
            problem.loss.quadratic
            and self.objective.penalty is None
            and not (self.varies or problem.is_polynomial)
        ):
            return ~better & (move < _NO_MOVE)
        self.stride[live] = np.minimum(self.stride[live] * np.where(better, _LENGTHEN, _SHORTEN), 1)
        return ~better & (gain < _LOST * noise) & problem.is_polynomial
