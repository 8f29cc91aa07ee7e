"""Damped Gauss-Newton and Newton steps in all parameters at once, for a batch of fits."""

from dataclasses import dataclass

import numpy as np

from .._problem.floors import MARGIN
from .._problem.penalties import HINGE_SD, Penalty
from .._problem.problem import STIFFNESS, Problem
from .._problem.smoothing import Smoothing
from .._problem.spline import Layout
from .._types import Array
from .linear import solve


@dataclass(frozen=True)
class Descent:
    """Where each fit of a batch ended, with its objective and Gauss-Newton Hessian."""

    thetas: Array
    values: Array
    information: Array
    converged: Array
    iterations: int

    @property
    def best(self) -> tuple[Array, float, Array]:
        """The parameters, value and Hessian of the first fit, which is the best once sorted."""
        return self.thetas[0], float(self.values[0]), self.information[0]

    def take(self, which: Array | slice) -> "Descent":
        return Descent(
            self.thetas[which],
            self.values[which],
            self.information[which],
            self.converged[which],
            self.iterations,
        )

    def joined(self, other: "Descent") -> "Descent":
        return Descent(
            np.concatenate([self.thetas, other.thetas]),
            np.concatenate([self.values, other.values]),
            np.concatenate([self.information, other.information]),
            np.concatenate([self.converged, other.converged]),
            self.iterations,
        )


def _outer(rows: Array) -> Array:
    return rows[:, :, None] * rows[:, None, :]


def unit_directions(thetas: Array, lay: Layout) -> Array:
    """Rescale each fit, in place, to the same function with |b| = 1."""
    b = thetas[:, lay.direction]
    length = np.sqrt((b * b).sum(axis=1, keepdims=True))
    thetas[:, lay.geometry] /= length
    thetas[:, lay.slopes] *= length
    return thetas


def keep_floors(problem: Problem, trial: Array, current: Array) -> tuple[Array, Array | None]:
    """Move the knots of `trial`, in place, to where the floors allow them.

    Returns which fits are allowed, and for the knots that had to move, rows c such
    that c @ theta = 0 keeps each on the observation it was stopped at.
    """
    lay = problem.design.layout(trial)
    allowed = (
        trial[:, lay.direction] @ problem.unit > 0
        if problem.oriented
        else np.ones(len(trial), bool)
    )
    if problem.floors is None or not lay.n_knots:
        return allowed, None
    index, pins = np.dot(trial[:, lay.direction], problem.design.index), None
    for i in np.flatnonzero(problem.floors.suspect(index, trial[:, lay.knots]) & allowed):
        wanted = trial[i, lay.knots]
        knots = problem.floors.project(np.sort(index[i]), wanted, current[i, lay.knots])
        if knots is None:
            allowed[i] = False
        elif problem.constraints.anchors is not None:
            allowed[i] = np.abs(knots - wanted).max() <= 4 * MARGIN
        elif (moved := np.flatnonzero(knots != wanted)).size:
            pins = np.zeros((len(trial), lay.n_knots, lay.size)) if pins is None else pins
            rows = np.abs(index[i] - knots[moved, None]).argmin(axis=1)
            pins[i, moved, lay.knots.start + moved] = 1
            pins[i, moved, lay.direction] = -problem.design.index[:, rows].T
            trial[i, lay.knots] = knots
    return allowed, pins


class Objective:
    """The loss plus the penalty, with the constraints that every step must keep."""

    def __init__(
        self, problem: Problem, lay: Layout, smoothing: Smoothing, penalty: Penalty | None
    ) -> None:
        self.problem, self.lay, self.smoothing, self.penalty = problem, lay, smoothing, penalty

    def expand(self, thetas: Array) -> tuple[Array, Array, Array]:
        value, score, information = self.problem.expand(thetas, self.smoothing)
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
        """Return the direction in which b may not move, since that only rescales the index."""
        rows = np.zeros(thetas.shape)
        rows[:, self.lay.direction] = self.smoothing.gauge(thetas[:, self.lay.direction])
        return rows

    def second_order(self, theta: Array) -> Array:
        """Return the Hessian less its Gauss-Newton part."""
        extra = -self.problem.curvature(theta, self.smoothing)
        if self.penalty is not None:
            bend = self.penalty.curvature(HINGE_SD * np.abs(theta[self.lay.changes]))
            extra[self.lay.changes, self.lay.changes] += np.diag(
                self.problem.n * HINGE_SD**2 * bend
            )
        return extra


def _with_second_order(matrix: Array, extra: Array) -> Array:
    """Add as much of `extra` as leaves the matrix positive definite."""
    for share in (1.0, 0.3):
        try:
            np.linalg.cholesky(matrix + share * extra)
        except np.linalg.LinAlgError:
            continue
        return matrix + share * extra
    return matrix


def _solve(matrix: Array, right: Array) -> Array:
    step = solve(matrix, right[:, :, None])[:, :, 0]
    return step / np.maximum(
        np.abs(step).max(axis=1, keepdims=True) / 1e4, 1
    )  # none that long is any use


def _into_range(objective: Objective, thetas: Array) -> tuple[Array, Array, Array]:
    """Expand the objective, first flattening any start that is far worse than a constant.

    Newton's method cannot start outside a family's range, and crawls down an exponential.
    """
    parts = objective.expand(thetas)
    bar = np.inf if objective.problem.loss.quadratic else 3 * objective.problem.blank_value
    for _ in range(8):
        if not (outside := parts[0] >= bar).any():
            break
        thetas[outside, objective.lay.coefficients] *= 0.6
        parts = objective.expand(thetas)
    return parts


class _Steps:
    """Damped steps for a batch of fits, within the linear constraints and the floors."""

    def __init__(
        self,
        objective: Objective,
        size: int,
        newton: bool,
        frozen: Array | None,
        held: Array | None,
    ) -> None:
        self.objective, self.newton, self.frozen = objective, newton, frozen
        self.damping, self.stride = np.zeros(size), np.ones(size)
        self._second_order: dict[int, Array] = {}
        shared = objective.problem.constraints.rows(objective.lay)
        rows = np.broadcast_to(shared, (size, *shared.shape))
        if held is not None:
            rows = np.concatenate([rows, held[:, None]], axis=1)
        self.fixed = None  # for each fit, the projection on what the constraints forbid
        if rows.shape[1]:
            basis = np.linalg.qr(rows.transpose(0, 2, 1))[0]
            self.fixed = basis @ basis.transpose(0, 2, 1)

    def constrain(self, vectors: Array, live: Array | slice) -> None:
        if self.fixed is not None:
            vectors -= (self.fixed[live] @ vectors[:, :, None])[:, :, 0]

    def propose(
        self, live: Array, theta: Array, score: Array, matrix: Array, unit: float
    ) -> tuple[Array, Array, Array, bool]:
        """Return trial fits, their steps, which are allowed, and whether a floor stopped any."""
        problem, lay, frozen = self.objective.problem, self.objective.lay, self.frozen
        diagonal, gauge = np.arange(lay.size), self.objective.gauge(theta)
        if self.newton and self.fixed is not None:  # so that neither projection undoes the other
            self.constrain(gauge, live)
            gauge /= np.linalg.norm(gauge, axis=1, keepdims=True)
        top = matrix[:, diagonal, diagonal].max(axis=1, keepdims=True) + 1e-100
        stiff, stride = STIFFNESS * top[:, :, None], self.stride[live, None]
        # Exploring fits get a prior of a third of an index sd on each move.
        prior = (1e-6 if self.newton else 9) * unit
        bump = (self.damping[live, None] + prior) * lay.is_geometry + 1e-12 * top
        matrix[:, diagonal, diagonal] += bump if frozen is None else bump + frozen * stiff[:, 0]
        matrix += stiff * (
            _outer(gauge) if self.fixed is None else _outer(gauge) + self.fixed[live]
        )
        for j, i in enumerate(live.tolist() if self.newton else ()):
            if i not in self._second_order:
                self._second_order[i] = self.objective.second_order(theta[j])
            matrix[j] = _with_second_order(matrix[j], self._second_order[i])

        step = _solve(matrix, score) * stride
        for again in (True, False):
            if self.newton:  # the stiff rows give a little, which would show at a tight tolerance
                step -= gauge * (gauge * step).sum(axis=1, keepdims=True)
            if frozen is not None:
                step[:, frozen] = 0
            self.constrain(step, live)
            trial = unit_directions(theta + step, lay)
            allowed, pins = keep_floors(problem, trial, theta)
            if pins is None:
                return trial, step, allowed, False
            if again:  # solve with the stopped knots pinned, so that the rest adapt to them
                pinned = stiff * (pins.transpose(0, 2, 1) @ pins)
                pull = (pinned @ theta[:, :, None])[:, :, 0]
                step = _solve(matrix / stride[:, :, None] + pinned, score - pull)
            else:
                step = np.where(np.abs(pins).sum(axis=(1, 2))[:, None] > 0, trial - theta, step)
        return trial, step, allowed, True

    def adapt(self, live: Array, better: Array, step: Array, gain: Array) -> Array:
        """Loosen the damping after a success and tighten it after a failure. Flags who is stuck."""
        problem, damping = self.objective.problem, self.damping[live]
        for i in live[better].tolist():
            self._second_order.pop(i, None)
        # This much more damping cuts the move in knots and direction to a third.
        move = (step[:, self.objective.lay.geometry] ** 2).sum(axis=1) + 1e-30
        raised = np.minimum(np.maximum(damping + 2 * gain / move, 3 * damping), 1e12 * problem.n)
        self.damping[live] = np.where(better, damping / 4, raised)
        if problem.loss.quadratic and self.objective.penalty is None:
            return ~better & (move < 1e-24)
        # Otherwise the coefficients can overshoot too, so the whole step shrinks.
        stride = self.stride[live]
        self.stride[live] = np.where(better, np.minimum(2 * stride, 1), stride / 2.5)
        return np.zeros(len(live), bool)


def _stop_at_zero(theta: Array, trial: Array, lay: Layout) -> Array:
    """Cut each step short where a slope change would first change sign."""
    before, after = theta[:, lay.changes], trial[:, lay.changes]
    crossed = before * after < 0
    reach = np.divide(before, before - after, out=np.ones(before.shape), where=crossed)
    nearest = reach.min(axis=1, keepdims=True)
    trial = unit_directions(theta + nearest * (trial - theta), lay)
    trial[:, lay.changes][crossed & (reach == nearest)] = 0
    return trial


def descend(
    problem: Problem,
    starts: Array,
    smoothing: Smoothing,
    *,
    maxiter: int,
    tol: float,
    newton: bool = False,
    penalty: Penalty | None = None,
    frozen: Array | None = None,
    held: Array | None = None,
    give_up: float = np.inf,
) -> Descent:
    """Improve each start until its step is below `tol` standard errors.

    `newton` uses the full Hessian, which settles a knot that sits within a
    bandwidth of an observation. `frozen` flags parameters that stay as they are.
    `held` has one more constraint row for each fit. A fit stops early when it looks
    set to end more than `give_up` chi-squared units above the best, and under a
    penalty, when a slope change reaches zero. A start that the floors do not allow
    ends with an infinite value.
    """
    lay, thetas = problem.design.layout(starts), starts.copy()
    objective = Objective(problem, lay, smoothing, penalty)
    steps = _Steps(objective, len(starts), newton, frozen, held)
    steps.constrain(thetas, slice(None))
    allowed = keep_floors(problem, unit_directions(thetas, lay), thetas)[0]
    values, scores, information = _into_range(objective, thetas)
    values[~allowed] = np.inf
    converged, live = np.zeros(len(starts), bool), np.flatnonzero(np.isfinite(values))
    iteration, earlier, pressed = 0, values.copy(), False

    while live.size:
        theta, score, unit = thetas[live], scores[live], problem.dispersion(values.min())
        trial, step, allowed, stopped = steps.propose(live, theta, score, information[live], unit)
        gain = np.abs((step * score).sum(axis=1))
        done = (gain <= tol**2 * unit) | (np.abs(step).max(axis=1) < 1e-13)
        # Against a floor the minimum is at a corner, where steps do not shrink to zero.
        pressed |= stopped
        if newton and iteration % 10 == 9:
            done |= pressed & (earlier[live] - values[live] < 1e-3 * unit)
            earlier, pressed = values.copy(), False
        converged[live] = done
        if give_up < np.inf:
            done = done | (values[live] - 4 * gain > values.min() + 0.5 * give_up * unit)
        if iteration == maxiter or done.all():
            break
        if done.any():
            live, theta, trial = live[~done], theta[~done], trial[~done]
            step, gain, allowed = step[~done], gain[~done], allowed[~done]
        iteration += 1

        if penalty is not None and (trial[:, lay.changes] * theta[:, lay.changes] < 0).any():
            trial = _stop_at_zero(theta, trial, lay)
            allowed = keep_floors(problem, trial, theta)[0]
        value, score, hessian = objective.expand(trial)
        better = allowed & (value <= values[live] * (1 + 1e-14))
        won = live[better]
        thetas[won], values[won] = trial[better], value[better]
        scores[won], information[won] = score[better], hessian[better]
        stuck = steps.adapt(live, better, step, gain)
        converged[live[stuck]] = True
        live = live[~stuck]
        if penalty is not None:
            live = live[thetas[live, lay.changes].all(axis=1)]
    return Descent(thetas, values, information, converged, iteration)


def local_covariance(problem: Problem, theta: Array, information: Array, unit: float) -> Array:
    """Return a rough, always finite covariance of one fit, for steering the search."""
    lay = problem.design.layout(theta)
    gauge = np.zeros(lay.size)
    gauge[lay.direction] = theta[lay.direction]
    rows = np.vstack([problem.constraints.rows(lay), gauge])
    rows /= np.linalg.norm(rows, axis=1, keepdims=True)
    top = information.diagonal().max() + 1e-100
    bump = np.diag(9 * unit * lay.is_geometry + 1e-12 * top)
    return unit * solve(information + bump + STIFFNESS * top * rows.T @ rows, np.eye(lay.size))
