"""Curves whose straight parts the other terms, or the effects, span already.

The search lets such parts be, since they change no fit. It only needs to know how many
parameters they take away. The fit that is polished and reported has them held.
"""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._types import Array
from .axes import solve_rows
from .constraints import first_slope
from .coupling import Coupling, Local
from .curve import Curve
from .layout import Layout
from .losses import SquaredLoss
from .problem import Problem
from .restrictions import with_positive_unit
from .scaling import spans

SPANNED = 1e-10  # a variable of unit variance is, if the others leave less of it than this


def net_columns(columns: Array, weights: Array | None, coupling: Coupling | None) -> Array:
    """Return what any effects or strata leave of these columns."""
    blank = np.zeros(columns.shape[1])
    local = Local(0, blank, weights)
    if coupling is not None and coupling.is_free:
        local = coupling.linearised(weights).at(SquaredLoss(), blank, blank)
    return local.held(columns).swept(slice(None))


def net_products(columns: Array, weights: Array | None, coupling: Coupling | None) -> Array:
    """Return the mean products of those."""
    swept = net_columns(columns, weights, coupling)
    if weights is None:
        return swept @ swept.T / columns.shape[1]
    return (swept * weights) @ swept.T / weights.sum()


def beyond(gram: Array, given: Array | slice) -> Array:
    """Return the products of what the `given` columns leave of all of them."""
    values, vectors = np.linalg.eigh(gram[given][:, given])
    parts = vectors[:, values > SPANNED].T @ gram[given] / np.sqrt(values[values > SPANNED, None])
    return gram - parts.T @ parts


def n_spanned(gram: Array) -> int:
    return int((np.linalg.eigvalsh(gram) < SPANNED).sum())


def _gram(problem: Problem) -> Array:
    variables = (curve.on_all_rows(curve.variables(), problem.n) for curve in problem.curves)
    columns = np.vstack([problem.design.linear, *variables])
    return net_products(columns, problem.weights, problem.coupling)


def with_spanned(problem: Problem) -> Problem:
    """Return the problem of one curve, which now knows how much of it is `spanned`."""
    if not problem.overlaps:
        return problem
    p = problem.design.p
    return problem.changed(spanned=n_spanned(beyond(_gram(problem), slice(p))[p:, p:]))


def _is_straight(curve: Curve, lay: Layout) -> bool:
    """Whether a curve is a mere sum of its variables. A group's is tied to the others."""
    return lay.n_coefficients == 1 and curve.group is None


def _unspanned(curve: Curve, block: Array, lay: Layout, gram: Array) -> Array:
    """Return directions, in rows, for as much of a curve's straight part as `gram` leaves.

    A bend tells its own direction. A straight line is a sum of its variables, and loses those
    that are spanned. The first cannot have a weight of 0, so it then goes with the next.
    """
    candidates = block[None, lay.direction]
    if _is_straight(curve, lay):
        candidates = np.array([solve_rows(curve.axes.whiten, axis) for axis in np.eye(curve.d)])
    units = candidates / np.linalg.norm(candidates, axis=1, keepdims=True)
    gram, kept = units @ gram @ units.T, list[int]()
    for k in range(len(units)):
        kept += [k] * bool(beyond(gram, np.array(kept, int))[k, k] > SPANNED)
    if kept and kept[0]:
        candidates[kept[0]] += candidates[0]
    return candidates[kept] / np.linalg.norm(candidates[kept], axis=1, keepdims=True)


def identified(problem: Problem, theta: Array) -> tuple[Problem, Array]:
    """Return the same fit with what is spanned held, and the problem that holds it.

    The linear terms come first, then the straight lines from the widest, then the other curves.
    """
    if not problem.overlaps:
        return problem, theta
    theta, gram, p = with_positive_unit(theta, problem), _gram(problem), problem.design.p
    parts, curves = list(problem.parts(theta)), list(problem.curves)
    places = spans([p, *(curve.d for curve in curves)])[1:]
    free = [j for j, curve in enumerate(curves) if curve.has_straight_part]
    free.sort(key=lambda j: -curves[j].d * _is_straight(curves[j], parts[j][2]))
    basis, wanted = np.eye(len(gram))[:p], np.pad(theta[:p], (0, len(gram) - p))
    directions, zeros = {}, {}
    for j in free:
        (curve, block, lay), place = parts[j], places[j]
        part, axes = theta[block], np.vstack([basis, np.eye(len(gram))[place]])
        zeros[j] = curve.axes.point(np.zeros(curve.d))
        slope = first_slope(part, lay, zeros[j])[0]
        wanted[place], part[0] = slope * part[lay.direction], part[0] - slope
        left = beyond(axes @ gram @ axes.T, slice(len(basis)))[len(basis) :, len(basis) :]
        directions[j] = _unspanned(curve, part, lay, left)
        basis = np.vstack([basis, directions[j] @ axes[len(basis) :]])
    shares = np.linalg.solve(basis @ gram @ basis.T, basis @ gram @ wanted) @ basis
    theta[:p] = shares[:p]
    for j in free:
        (curve, block, lay), line = parts[j], shares[places[j]]
        part, kept, tied = theta[block], directions[j], None
        if _is_straight(curve, lay) and len(kept):
            part[lay.direction] = line / np.linalg.norm(line) if line.any() else kept[0]
            tied = linalg.null_space(kept).T if len(kept) < curve.d else None
        part[0] += line @ part[lay.direction]
        held = replace(curve.constraints, level_at=None if len(kept) else zeros[j], tied=tied)
        curves[j] = replace(curve, constraints=held, spanned=0)
    problem = problem.with_curves(curves)
    return problem, with_positive_unit(theta, problem)
