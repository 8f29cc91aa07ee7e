"""Where to add knots to a fit, and which to take away.

Sums over the rows beyond each place on a grid along the index give the
inner products of every hinge with the fit's Jacobian and with every other hinge.
Trying sets of places then costs nothing that grows with the number of rows.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._problem.floors import MARGIN, rows_below
from .._problem.problem import STIFFNESS, Problem
from .._problem.smoothing import EXACT
from .._problem.spline import Layout, blocks, without_knots
from .._solvers.linear import solve
from .._types import Array


class Proposal(NamedTuple):
    """A start for the descent, and the loss that it is expected to reach."""

    predicted: float
    theta: Array


def tail_sums(columns: Callable[[slice], Array], width: int, index: Array, grid: Array) -> Array:
    """Sum `columns(rows)`, of shape (width, rows), over the rows beyond each place on a grid."""
    bins = np.zeros((width, len(grid) + 1))
    for rows in blocks(len(index), width):
        cells = grid.searchsorted(index[rows]).astype(np.uint16)
        counts = np.bincount(cells, minlength=len(grid) + 1)
        used = np.flatnonzero(counts)
        ordered = columns(rows).take(cells.argsort(kind="stable"), axis=1)
        bins[:, used] += np.add.reduceat(ordered, (counts.cumsum() - counts)[used], axis=1)
    return np.cumsum(bins[:, :0:-1], axis=1)[:, ::-1]


def hinge_gram(grid: Array, weight: Array, first: Array, second: Array) -> Array:
    """Return sum_i w_i (v_i - s)+ (v_i - t)+ for all s, t, from tail sums of w, w v and w v^2."""
    upper = np.triu((second - grid * first) - grid[:, None] * (first - grid * weight))
    return upper + np.triu(upper, 1).T


def _grid(problem: Problem, direction: Array, size: int) -> Array:
    """Return about `size` places just above observations, denser near the ends."""
    assert problem.floors is not None
    values = np.sort(
        np.dot(direction, problem.design.index if problem.sketch is None else problem.sketch)
    )
    n = len(values)
    end = problem.floors.end * n / problem.n
    ranks = np.flatnonzero(values[1:] - values[:-1] > MARGIN)[1:] + 1
    ranks = ranks[ranks.searchsorted(end) : ranks.searchsorted(n - end, "right")]
    if len(ranks) > size:
        even = np.linspace(0, 1, size)
        shares = even - 0.95 * np.sin(2 * np.pi * even) / (2 * np.pi) * min(
            1, np.log10(problem.n) / 6
        )
        ranks = ranks[np.unique(np.rint(shares * (len(ranks) - 1)).astype(int))]
    grid = values[ranks - 1] + MARGIN
    if problem.design.d == 1 and len(ranks) and values[ranks[-1]] < values[-1] - MARGIN:
        # An exact search also needs the highest place allowed, just below an observation.
        grid = np.append(grid, values[ranks[-1]] - MARGIN)
    return grid


class _Scan(NamedTuple):
    """Grid hinges after projecting out a fit's Jacobian."""

    grid: Array
    ranks: Array
    allowed: Array
    gram: Array
    score: Array
    floor: Array
    value: float
    step: Array
    spill: Array


def _scan(problem: Problem, theta: Array, size: int) -> _Scan | None:
    design, floors = problem.design, problem.floors
    assert floors is not None
    lay = design.layout(theta)
    grid = _grid(problem, theta[lay.direction], size)
    if not len(grid):
        return None
    index = np.dot(theta[lay.direction], design.index)
    # A fit with knots may also turn and shift them; one without has only its direction on trial.
    k = lay.size if lay.n_knots else lay.coefficients.stop

    def columns(rows: slice) -> Array:
        eta, local = design.derivatives(theta[None], EXACT, rows)
        _, resid, curvature = problem.working(eta[0], rows)
        out = np.empty((2 * k + 6, len(resid)))
        out[: design.p], out[design.p : k] = design.linear[:, rows], local[: k - design.p, 0]
        out[k], out[k + 1], out[-1] = 1, resid, 1
        if curvature is not None:
            out[: k + 1] *= curvature
        np.multiply(out[: k + 2], index[rows], out=out[k + 2 : -2])
        np.multiply(out[-4], index[rows], out=out[-2])
        return out

    sums = tail_sums(columns, 2 * k + 6, index, grid)
    plain, moment, ranks = sums[: k + 2], sums[k + 2 : -2], problem.n - sums[-1]
    products = moment - grid * plain
    gram, cross = hinge_gram(grid, plain[k], moment[k], sums[-2]), products[:k]
    floor = 1e-11 * gram.diagonal().max()
    value, score, information = (part[0] for part in problem.expand(theta[None], EXACT))
    score, information = score[:k], information[:k, :k]
    top = information.diagonal().max() + 1e-100
    bump = 1e-12 * top + 9 * problem.dispersion(value) * lay.is_geometry[:k]
    information = information + np.diag(bump)
    if lay.n_knots:
        b = theta[lay.direction]
        information[lay.direction, lay.direction] += STIFFNESS * top * np.outer(b, b)
    if problem.constraints.flat is not None:
        # A flat segment is one more, heavily weighted, observation of a slope of zero.
        rows, weight = problem.constraints.rows(lay)[:, :k], 1e3 * top
        information += weight * rows.T @ rows
        if problem.constraints.flat != "first":
            gram, cross = gram + weight, cross + weight * rows[-1][:, None]
    solved = solve(information, np.column_stack([score, cross]))
    step, spill = solved[:, 0], solved[:, 1:]
    existing = rows_below(index, theta[lay.knots])
    allowed = (np.abs(ranks - existing[:, None]) >= floors.inner).all(axis=0)
    return _Scan(
        grid,
        ranks,
        allowed,
        gram - cross.T @ spill,
        products[-1] - step @ cross,
        floor,
        value - 0.5 * step @ score,
        step,
        spill,
    )


def _greedy_chains(scan: _Scan, inner: int, depth: int, keep: int) -> list[tuple[float, Array]]:
    """Grow a set of places greedily from each of many first ones.

    Returns up to `keep` well-separated sets of each size, with twice their fall in loss.
    """
    size = len(scan.grid)
    variance = scan.gram.diagonal()
    usable = scan.allowed & (variance > scan.floor)
    gain = np.where(usable, scan.score**2 / np.maximum(variance, scan.floor), -1)
    padded = np.concatenate([[-1], gain, [-1]])
    peaks = usable & (gain >= padded[:-2]) & (gain >= padded[2:])
    pick = np.flatnonzero(
        peaks | (usable & (np.arange(size) % max(1, size // 32) == 0) & (depth > 1))
    )
    chain = np.arange(len(pick))
    score, variance, usable = (np.tile(a, (len(pick), 1)) for a in (scan.score, variance, usable))
    total, picks = np.zeros(len(pick)), np.empty((len(pick), 0), int)
    factors: list[Array] = []
    found: list[tuple[float, Array]] = []
    for level in range(depth if len(pick) else 0):
        if level:
            gain = np.where(
                usable & (variance > scan.floor), score**2 / np.maximum(variance, scan.floor), -1
            )
            pick = gain.argmax(axis=1)
            total[gain[chain, pick] < 0] = -np.inf
        root = np.sqrt(np.maximum(variance[chain, pick], scan.floor))[:, None]
        share = np.where(total[:, None] < 0, 0, score[chain, pick][:, None] / root)
        total += share[:, 0] ** 2
        picks = np.column_stack([picks, pick])

        sets = np.sort(picks, axis=1)
        rank = np.where(peaks[pick], total, -np.inf) if level == 0 else total.copy()
        for _ in range(keep):
            if rank[best := rank.argmax()] < 0:
                break
            found.append((total[best], sets[best]))
            rank[np.abs(sets - sets[best]).max(axis=1) <= size // 24] = -np.inf
        if level + 1 < depth:
            row = scan.gram[pick] - sum(factor * factor[chain, pick][:, None] for factor in factors)
            row = np.where(total[:, None] < 0, 0, row / root)
            factors.append(row)
            score, variance = score - share * row, variance - row * row
            usable &= np.abs(scan.ranks - scan.ranks[pick][:, None]) >= inner
    return found


def _with_knots(theta: Array, lay: Layout, knots: Array, changes: Array) -> Array:
    knots = np.concatenate([theta[lay.knots], knots])
    order = knots.argsort()
    changes = np.concatenate([theta[lay.changes], changes])
    return np.concatenate(
        [theta[: lay.changes.start], changes[order], knots[order], theta[lay.direction]]
    )


def insertions(
    problem: Problem, theta: Array, *, depth: int, keep: int, grid_size: int
) -> list[Proposal]:
    """Propose up to `keep` fits with each of 1, ..., `depth` more knots."""
    scan = _scan(problem, theta, grid_size) if depth > 0 else None
    if scan is None:
        return []
    assert problem.floors is not None
    lay, proposals = problem.design.layout(theta), []
    for gain, places in _greedy_chains(scan, problem.floors.inner, depth, keep):
        base, changes = theta, np.zeros(len(places))
        if not lay.n_knots:
            changes = solve(scan.gram[places][:, places], scan.score[places])
            base = theta.copy()
            base[lay.coefficients] += scan.step - scan.spill[:, places] @ changes
        proposals.append(
            Proposal(scan.value - gain / 2, _with_knots(base, lay, scan.grid[places], changes))
        )
    return proposals


def with_shrunk_knot(problem: Problem, theta: Array, toll: float) -> Array | None:
    """Start the knot that gains most when each unit of slope change costs `toll`, if any does."""
    if (scan := _scan(problem, theta, 100)) is None:
        return None
    variance = np.maximum(scan.gram.diagonal(), scan.floor)
    surplus = np.maximum(np.abs(scan.score) - toll, 0) * scan.allowed
    best = [(surplus**2 / variance).argmax()]
    # A small start leaves the fit as it is, and fixes the sign that the penalty needs.
    change = 1e-3 * np.sign(scan.score[best]) * surplus[best] / variance[best]
    lay = problem.design.layout(theta)
    return _with_knots(theta, lay, scan.grid[best], change) if change.any() else None


def deletions(
    theta: Array, lay: Layout, value: float, information: Array, cov: Array, unit: float
) -> list[Proposal]:
    """Propose the fit without each knot in turn, at the cost that a Wald test predicts."""
    block = information[lay.coefficients, lay.coefficients]
    inverse = np.linalg.inv(block + (1e-12 * block.diagonal().max() + 1e-100) * np.eye(len(block)))
    proposals = []
    for m in range(lay.n_knots):
        j, start = lay.changes.start + m, theta.copy()
        start[lay.coefficients] -= inverse[j] * theta[j] / inverse[j, j]
        proposals.append(
            Proposal(value + 0.5 * unit * theta[j] ** 2 / cov[j, j], without_knots(start, lay, m))
        )
    return proposals
