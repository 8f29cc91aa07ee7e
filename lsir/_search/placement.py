"""Where to add knots to a fit, and which to take away.

Sums over the rows beyond each place on a grid along the index give the
inner products of every hinge with the fit's Jacobian and with every other hinge.
Trying sets of places then costs nothing that grows with the number of rows.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem.constraints import UNCONSTRAINED
from .._problem.floors import MARGIN, rows_below
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._problem.spline import Layout, blocks, without_knots
from .._progress import tick
from .._solvers.fits import Fits
from .._solvers.linear import RIDGE, local_covariance, solve, steadied
from .._types import TINY, Array

# Places on the grid. With one index variable there is no direction to turn, and finer pays.
_COARSE_GRID, _FINE_GRID = 64, 160
_MORE_WITH_A_SKETCH = 32  # many rows can show narrower features
_END_DENSITY = (
    0.95  # how far places crowd towards the ends at a million rows, where floors are tiny
)
_BINS = 2**14  # of the table that assigns many rows to the places
_NO_VARIANCE = 1e-11  # share of the largest, at which a hinge is one that the fit already has
_FLAT_WEIGHT = 1e3  # of a flat segment, beside the rows
_FIRST_PLACES = 32  # from which sets of places are grown
_SAME_SET = 1 / 24  # sets closer than this share of the grid lead to the same minimum
_NUDGE = 1e-3  # of its expected size, at which a shrunk slope change starts


class Proposal(NamedTuple):
    """A start for the descent, and the loss that it is expected to reach.

    `hoped` is the part of the expected fall that no pass over all the rows has shown.
    """

    predicted: float
    n_knots: int
    theta: Array
    hoped: float = 0.0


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


def _grid(problem: Problem, index: Array) -> Array:
    """Return places just above values of `index`, denser near the ends."""
    assert problem.floors is not None
    values, n = np.sort(index), len(index)
    size = _FINE_GRID if problem.design.d == 1 else _COARSE_GRID
    size += _MORE_WITH_A_SKETCH * (problem.sketch is not None)
    end = problem.floors.end * n / problem.n_counted
    ranks = np.flatnonzero(values[1:] - values[:-1] > MARGIN)[1:] + 1
    ranks = ranks[ranks.searchsorted(end) : ranks.searchsorted(n - end, "right")]
    if len(ranks) > size:
        even = np.arange(size) / (size - 1)
        crowding = _END_DENSITY * min(1, np.log(problem.n) / np.log(1e6))
        shares = even - crowding * np.sin(2 * np.pi * even) / (2 * np.pi)
        ranks = ranks[np.unique(np.rint(shares * (len(ranks) - 1)).astype(int))]
    grid = values[ranks - 1] + MARGIN
    if problem.design.d == 1 and len(ranks) and values[ranks[-1]] < values[-1] - MARGIN:
        # An exact search also needs the highest place allowed, just below an observation.
        grid = np.append(grid, values[ranks[-1]] - MARGIN)
    return grid


def _sums_on_all_rows(problem: Problem, theta: Array, grid: Array) -> tuple[float, Array, Array]:
    """Return a fit's loss, and the products of its scores with its Jacobian and each hinge."""
    design, direction = problem.design, theta[problem.design.layout(theta).direction]
    if problem.coupling is not None:
        shared = problem.local(design.fitted(theta, EXACT))
        return shared.value, *_sums_on_all_rows(problem.frozen(shared), theta, grid)[1:]
    # A table look-up is several times quicker than a binary search for each row.
    step = (grid[-1] - grid[0] + MARGIN) / (_BINS - 2)
    table = grid.searchsorted(grid[0] + step * (np.arange(_BINS) - 0.5))
    value, gradient, sums = 0.0, np.zeros(len(theta)), np.zeros((2, len(grid) + 1))
    for rows in blocks(problem.n, len(theta) - design.p):
        eta, local = design.derivatives(theta[None], EXACT, rows)
        part, resid, _ = problem.working(eta[0], rows)
        value += float(part)
        gradient[: design.p] += design.linear[:, rows] @ resid
        gradient[design.p :] += local[:-1, 0] @ resid
        index = np.dot(direction, design.index[:, rows])
        cells = table.take(((index - grid[0]) / step + 1).astype(np.intp), mode="clip")
        sums[0] += np.bincount(cells, resid, len(grid) + 1)
        sums[1] += np.bincount(cells, resid * index, len(grid) + 1)
    plain, moment = np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1]
    return value, gradient, moment - grid * plain


class _Scan(NamedTuple):
    """Grid hinges after projecting out a fit's Jacobian.

    `step` takes the fit to the loss `value` without a new knot, and column j of
    `spill` is how the fit makes way for a unit slope change at place j.
    """

    grid: Array
    ranks: Array
    allowed: Array
    gram: Array
    score: Array
    floor: float
    value: float
    step: Array
    spill: Array
    information: Array


def _scan(problem: Problem, theta: Array) -> _Scan | None:
    """Scan the index. With a sketch, that gives the hinges' sizes, and all rows their scores."""
    tick()
    sample = problem if problem.sketch is None else problem.take(problem.sketch)
    direction = theta[problem.design.layout(theta).direction]
    if not len(grid := _grid(problem, np.dot(direction, sample.floor_variables))):
        return None
    share = sample.n / problem.n
    assert problem.floors is not None
    scan = _project(sample, theta, grid, share * problem.floors.inner)
    if sample is problem:
        return scan
    value, gradient, products = _sums_on_all_rows(problem, theta, grid)
    gradient = gradient[: len(scan.step)]
    step = share * solve(scan.information, gradient)
    return scan._replace(
        ranks=scan.ranks / share,
        gram=scan.gram / share,
        score=products - gradient @ scan.spill,
        value=float(value - 0.5 * step @ gradient),
        step=step,
    )


def _project(problem: Problem, theta: Array, grid: Array, inner: float) -> _Scan:
    design, lay = problem.design, problem.design.layout(theta)
    # A fit with knots may also turn and shift them; one without has only its direction on trial.
    k = lay.size if lay.n_knots else lay.coefficients.stop
    index, rowwise = np.dot(theta[lay.direction], design.index), problem
    if problem.coupling is not None:
        rowwise = problem.frozen(shared := problem.local(design.fitted(theta, EXACT)))

    def columns(rows: slice) -> Array:
        eta, local = design.derivatives(theta[None], EXACT, rows)
        _, resid, curvature = rowwise.working(eta[0], rows)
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
    floor = _NO_VARIANCE * gram.diagonal().max()
    if problem.coupling is not None:
        hinges = shared.centred(lambda rows: np.maximum(index[rows] - grid[:, None], 0), len(grid))
        own = shared.centred(lambda rows: design.jacobian(theta, EXACT, rows)[:k], k)
        gram, cross = gram - shared.lost(hinges, hinges), cross - shared.lost(own, hinges)
    if problem.counted is not None:
        index = np.sort(np.dot(theta[lay.direction], problem.counted))
        ranks = index.searchsorted(grid, "right")
    value, score, information = (part[0] for part in problem.expand(theta[None], EXACT))
    top, free = information.diagonal().max(), replace(problem, constraints=UNCONSTRAINED)
    score, information = score[:k], steadied(free, theta, information, problem.noise(value))[:k, :k]
    if problem.constraints.flat is not None:
        # A flat segment is one more, heavily weighted, observation of a slope of zero.
        rows, weight = problem.constraints.rows(lay)[:, :k], _FLAT_WEIGHT * top
        information += weight * rows.T @ rows
        if problem.constraints.flat != "first":
            gram, cross = gram + weight, cross + weight * rows[-1][:, None]
    solved = solve(information, np.column_stack([score, cross]))
    step, spill = solved[:, 0], solved[:, 1:]
    existing = rows_below(index, theta[lay.knots])
    allowed = (np.abs(ranks - existing[:, None]) >= inner).all(axis=0)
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
        information,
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
        peaks | (usable & (np.arange(size) % max(1, size // _FIRST_PLACES) == 0) & (depth > 1))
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
            rank[np.abs(sets - sets[best]).max(axis=1) <= _SAME_SET * size] = -np.inf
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
    problem: Problem,
    theta: Array,
    *,
    depth: int,
    keep: int,
    refit: bool = False,
    reached: float | None = None,
) -> list[Proposal]:
    """Propose up to `keep` fits with each of 1, ..., `depth` more knots.

    The new slope changes start at zero, so that no proposal is worse than `theta`. With
    `refit`, for a least-squares problem and no knots so far, all coefficients are solved for.
    `reached` is the loss of a converged `theta`: a floor may forbid the gain that its next
    step promises.
    """
    scan = _scan(problem, theta) if depth > 0 else None
    if scan is None:
        return []
    assert problem.floors is not None
    lay, proposals = problem.design.layout(theta), []
    for gain, places in _greedy_chains(scan, problem.floors.inner, depth, keep):
        base, changes = theta, np.zeros(len(places))
        if refit:
            changes = solve(scan.gram[places][:, places], scan.score[places])
            base = theta.copy()
            base[lay.coefficients] += scan.step - scan.spill[:, places] @ changes
        start = _with_knots(base, lay, scan.grid[places], changes)
        proposals.append(
            Proposal((reached or scan.value) - gain / 2, lay.n_knots + len(places), start)
        )
    return proposals


def with_shrunk_knot(problem: Problem, theta: Array, toll: float) -> Array | None:
    """Start the knot that gains most when each unit of slope change costs `toll`, if any does."""
    if (scan := _scan(problem, theta)) is None:
        return None
    variance = np.maximum(scan.gram.diagonal(), scan.floor)
    surplus = np.maximum(np.abs(scan.score) - toll, 0) * scan.allowed
    best = [(surplus**2 / variance).argmax()]
    # A small start leaves the fit as it is, and fixes the sign that the penalty needs.
    change = _NUDGE * np.sign(scan.score[best]) * surplus[best] / variance[best]
    lay = problem.design.layout(theta)
    return _with_knots(theta, lay, scan.grid[best], change) if change.any() else None


def deletions(problem: Problem, fits: Fits) -> list[Proposal]:
    """Propose the best fit without each knot in turn, at the cost that a Wald test predicts."""
    theta, information, noise = fits.theta, fits.information[0], problem.noise(fits.value)
    lay, cov = problem.design.layout(theta), local_covariance(problem, theta, information, noise)
    block = information[lay.coefficients, lay.coefficients]
    inverse = np.linalg.inv(block + (RIDGE * block.diagonal().max() + TINY) * np.eye(len(block)))
    proposals = []
    for m in range(lay.n_knots):
        j, start = lay.changes.start + m, theta.copy()
        start[lay.coefficients] -= inverse[j] * theta[j] / inverse[j, j]
        cost = 0.5 * noise * theta[j] ** 2 / cov[j, j]
        proposals.append(Proposal(fits.value + cost, lay.n_knots - 1, without_knots(start, lay, m)))
    return proposals
