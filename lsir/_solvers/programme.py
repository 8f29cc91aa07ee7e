"""Steps that obey linearised constraints, and putting a fit back on the true ones."""

import contextlib

import numpy as np
from scipy import optimize
from scipy.linalg import lapack

from .._problem.constraints import Conditions
from .._problem.problem import Problem
from .._problem.restrictions import conditions_on
from .._types import TINY, Array

_REGULAR = 1e-12  # added to correlations, since constraints can imply each other
_IMPLIED = 1e-9  # the share of its variance that equalities leave to an inequality they imply
_KEPT, MET = 1e-13, 1e-9  # a shortfall that is not worth a correction, and one that is allowed
_MOST_CORRECTIONS = 12  # only the turning point of a cubic's slope needs more than one
_MOST_CUTS = 40  # each quarters the shortfall at one turning point
# Numbers in a system. A larger one wakes SciPy's threads, which then fight NumPy's for the cores.
_SMALL = 1_000


def solve(matrix: Array, right: Array) -> Array:
    """Solve stacked normal equations, even where rounding has left one singular."""
    # For a single small system, NumPy's checks are most of the cost.
    single = matrix.size == matrix.shape[-1] ** 2
    if single and right.size and matrix.size + right.size <= _SMALL:
        size = matrix.shape[-1]
        *_, solved, singular = lapack.dgesv(matrix.reshape(size, size), right.reshape(size, -1))
        if not singular:
            return solved.reshape(right.shape)
    try:
        return np.linalg.solve(matrix, right)
    except np.linalg.LinAlgError:
        return np.linalg.pinv(matrix, hermitian=True) @ right


def obeying(matrix: Array, steps: Array, conditions: Conditions) -> Array:
    """Return the steps nearest to these, in each `matrix`'s metric, that meet the conditions."""
    equal, equal_rows, room, room_rows = conditions
    rows, first = np.concatenate([equal_rows, room_rows], axis=1), equal.shape[1]
    gaps = np.hstack([equal, room]) + (rows @ steps[:, :, None])[:, :, 0]
    if not first and (gaps >= 0).all():
        return steps
    towards = solve(matrix, rows.transpose(0, 2, 1))
    sizes = np.sqrt(np.abs(np.einsum("fik,fki->fi", rows, towards))) + TINY
    towards, gaps = towards / sizes[:, None], gaps / sizes
    coupling = rows @ towards / sizes[:, :, None]
    if first:  # the equalities, and what they leave of the inequalities
        inner = coupling[:, :first, :first] + _REGULAR * np.eye(first)
        right = np.concatenate([gaps[:, :first, None], coupling[:, :first, first:]], axis=2)
        taken = solve(inner, right)
        moves, across = towards[:, :, :first] @ taken, coupling[:, first:, :first] @ taken
        steps, gaps = steps - moves[:, :, 0], gaps[:, first:] - across[:, :, 0]
        towards = towards[:, :, first:] - moves[:, :, 1:]
        coupling = coupling[:, first:, first:] - across[:, :, 1:]
    broken = (gaps < 0) & (np.einsum("fii->fi", coupling) > _IMPLIED)
    if not broken.any():
        return steps
    # Mostly it is the broken inequalities that bind, which one solve for all fits can show.
    among = np.where(broken[:, :, None] & broken[:, None], coupling, np.eye(gaps.shape[1]))
    multipliers = solve(among + _REGULAR * np.eye(gaps.shape[1]), -(gaps * broken)[:, :, None])
    left = gaps + (coupling @ multipliers)[:, :, 0]
    for i in np.flatnonzero(((left < 0) & ~broken | (multipliers[:, :, 0] < 0)).any(axis=1)):
        multipliers[i, :, 0] = _multipliers(coupling[i], gaps[i])
    return steps + (towards @ multipliers)[:, :, 0]


def _multipliers(coupling: Array, gaps: Array) -> Array:
    """Minimise m'Cm / 2 + gaps'm over m >= 0, which is the dual of the nearest step."""
    found, distinct = np.zeros(len(gaps)), coupling.diagonal() > _IMPLIED
    if distinct.any() and np.isfinite(coupling).all() and np.isfinite(gaps).all():
        values, vectors = np.linalg.eigh(coupling[np.ix_(distinct, distinct)])
        roots = np.sqrt(np.maximum(values, _REGULAR))
        with contextlib.suppress(RuntimeError):  # then the step falls short, and is not allowed
            found[distinct] = optimize.nnls((vectors * roots).T, -gaps[distinct] @ vectors / roots)[
                0
            ]
    return found


def on_coefficients(problem: Problem, thetas: Array) -> Conditions:
    """Return the conditions for a move in the coefficients alone, which they are linear in."""
    part, found = problem.layout(thetas).coefficients, conditions_on(problem, thetas)
    equal_rows, room_rows = found.equal_rows[..., part], found.room_rows[..., part]
    equal, room = equal_rows.any(axis=(0, 2)), room_rows.any(axis=(0, 2))
    return Conditions(
        found.equal[:, equal], equal_rows[:, equal], found.room[:, room], room_rows[:, room]
    )


def shortfalls(conditions: Conditions) -> Array:
    """Return how far each fit is from meeting its conditions."""
    return np.hstack([np.abs(conditions.equal), -conditions.room]).max(axis=1, initial=0)


def best_move(problem: Problem, thetas: Array, metric: Array, steps: Array) -> Array:
    """Return the moves in the coefficients that are nearest to `steps` and keep the shape.

    A cubic's slope is least at a place that moves with the coefficients. So the place where a
    move falls shortest joins the conditions, and the move is found anew: Kelley's cutting planes.
    """
    part, fits = problem.layout(thetas).coefficients, np.arange(len(thetas))
    conditions, moved = on_coefficients(problem, thetas), thetas.copy()
    for _ in range(_MOST_CUTS):
        move = obeying(metric, steps, conditions)
        moved[:, part] = thetas[:, part] + move
        there = on_coefficients(problem, moved)
        known = conditions.room + (conditions.room_rows @ move[:, :, None])[:, :, 0]
        rounding = 2 * known.min(axis=1, initial=0) - MET
        if (there.room >= rounding[:, None]).all():
            break
        worst = there.room.argmin(axis=1)
        rows = there.room_rows[fits, worst]
        room = there.room[fits, worst] - (rows * move).sum(axis=1)
        conditions = conditions._replace(
            room=np.column_stack([conditions.room, room]),
            room_rows=np.hstack([conditions.room_rows, rows[:, None]]),
        )
    return move


def restore(problem: Problem, thetas: Array, metric: Array) -> Array:
    """Move coefficients, in place, as little as meets the constraints. Flags who then does."""
    part = problem.layout(thetas).coefficients
    for done in range(_MOST_CORRECTIONS):
        conditions = on_coefficients(problem, thetas)
        if (short := shortfalls(conditions)).max() <= (MET if done else _KEPT):
            break
        thetas[:, part] += obeying(metric, np.zeros(metric.shape[:2]), conditions)
    return short <= MET
