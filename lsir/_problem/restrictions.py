"""The constraints of all the curves, laid out for a whole parameter vector."""

from collections.abc import Callable

import numpy as np

from .._types import Array
from .constraints import Conditions
from .coupling import has_free
from .curve import Curve
from .layout import Layout, pieces
from .problem import Problem

_LEAST_WEIGHT = 1e-14


def _stacked(
    problem: Problem, theta: Array, rows_of: Callable[[Curve, Array, Layout], Array]
) -> Array:
    """Lay out rows that each constrained curve gives for its own block."""
    found = [np.empty((0, len(theta)))]
    if not problem.is_constrained:
        return found[0]
    for curve, block, lay in problem.parts(theta):
        if curve.constraints.active:
            rows = rows_of(curve, theta[block], lay)
            found.append(np.zeros((len(rows), len(theta))))
            found[-1][:, block] = rows
    return np.concatenate(found)


def equality_rows(problem: Problem, theta: Array) -> Array:
    """Return rows c such that the equalities allow only moves with c @ move = 0."""
    return _stacked(problem, theta, lambda curve, block, lay: curve.constraints.rows(block, lay))


def tie_rows(problem: Problem, theta: Array) -> Array:
    """Return such rows for what the groups of an index share: its direction, and maybe knots."""
    pairs, every = [np.empty((2, 0), np.intp)], np.arange(len(theta))
    for curve, block, lay in problem.parts(theta) if problem.design.has_groups else ():
        shared = every[block][lay.direction][: None if curve.d > 1 else 0]  # one has its gauge
        if curve.shares_knots:
            shared = np.append(shared, every[block][lay.knots])
        if curve.leads:
            lead = shared
        else:
            pairs.append(np.array([shared, lead]))
    following, leading = np.hstack(pairs)
    rows = np.zeros((len(following), len(theta)))
    rows[np.arange(len(following)), following], rows[np.arange(len(following)), leading] = 1, -1
    return rows


def without_direction(problem: Problem, theta: Array) -> list[bool]:
    """Flag the curves of each index that the constraints have left no effect at all."""
    inert = [c.constraints.is_inert(theta[block], lay) for c, block, lay in problem.parts(theta)]
    return [all(inert[j] for j in index) for index in problem.design.indices for _ in index]


def binding_rows(problem: Problem, theta: Array) -> Array:
    """Return such rows for the inequalities that bind, and for a direction with no effect."""
    found = [
        _stacked(problem, theta, lambda c, block, lay: c.constraints.binding(block, lay, c.index))
    ]
    parts = zip(problem.layout(theta).parts, without_direction(problem, theta), strict=True)
    for (block, lay), inert in parts if problem.is_constrained else ():
        if inert:
            found.append(np.eye(lay.shapes[0].d, len(theta), block.start + lay.direction.start))
    return np.vstack(found)


def sharp_knots(problem: Problem, theta: Array) -> Array:
    """Flag the knots of exact steps, which no derivative can move or give an error."""
    flags = np.zeros(len(theta), bool)
    for curve, block, lay in problem.parts(theta):
        if curve.is_sharp:
            flags[block][lay.knots][curve.stepping(lay.n_knots)] = True
    return flags


def sharp_rows(problem: Problem, theta: Array) -> Array:
    """Return rows such as those of the equalities, for those knots."""
    if not (flags := sharp_knots(problem, theta)).any():
        return np.empty((0, len(theta)))
    rows = np.eye(len(theta))
    for _, block, lay in problem.parts(theta):
        part = theta[block]
        rows[block, block][lay.knots, lay.direction] = -np.outer(
            part[lay.knots], part[lay.direction]
        )
    return rows[flags]


def conditions_on(problem: Problem, thetas: Array) -> Conditions:
    """Measure every curve's constraints on a batch of fits."""
    found, size = [], thetas.shape[1]
    for curve, block, lay in problem.parts(thetas):
        found_here = curve.constraints.conditions(thetas[:, block], lay, curve.index)
        equal_rows = np.zeros((*found_here.equal.shape, size))
        room_rows = np.zeros((*found_here.room.shape, size))
        equal_rows[..., block], room_rows[..., block] = found_here.equal_rows, found_here.room_rows
        found.append((found_here.equal, equal_rows, found_here.room, room_rows))
    return Conditions(*(np.concatenate(parts, axis=1) for parts in zip(*found, strict=True)))


def with_positive_unit(theta: Array, problem: Problem) -> Array:
    """Return the same fit, written so that each index's first variable has positive weight."""
    theta = theta.copy()
    for curve, block, lay in problem.parts(theta):
        part, axis = theta[block], curve.unit / np.linalg.norm(curve.unit)
        if axis @ part[lay.direction] < 0:
            # Seen from the other end, the last segment comes first.
            last, signs = pieces(part, lay)[-1], (-1) ** lay.degrees
            if (dummy := curve.axes.dummy) is not None:
                theta[: len(dummy)] += last[0] * dummy
            elif lay.n_knots and not has_free(problem.coupling):
                theta[0] += last[0]
            part[lay.polynomial], part[lay.by_knot] = last[1:], -part[lay.by_knot[:, ::-1]]
            part[lay.slopes] *= signs
            part[lay.knots] = -part[lay.knots][::-1]
            part[lay.direction] *= -1
        # A weight of exactly zero has no form with a leading 1; one at rounding level does.
        if axis @ part[lay.direction] < _LEAST_WEIGHT:
            part[lay.direction] += _LEAST_WEIGHT * axis
    return theta
