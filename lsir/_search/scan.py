"""What a knot would gain at each place on a grid along the index.

Sums over the rows beyond each place give the inner products of every hinge with the
fit's Jacobian and with every other hinge. Trying sets of places then costs nothing that
grows with the number of rows. A place has a "hinge" for each column of a knot, and
hinges are listed by column and then by place.
"""

from typing import NamedTuple

import numpy as np

from .._problem.constraints import UNCONSTRAINED, Constraints
from .._problem.min_segment import TIE_TOLERANCE, rows_below
from .._problem.own_rows import OwnRows, with_effects
from .._problem.problem import Problem
from .._problem.products import blocks
from .._problem.smoothing import EXACT
from .._problem.tails import gram_of, loadings, products_with, tail_sums
from .._progress import tick
from .._solvers.linear import steadied
from .._solvers.programme import solve
from .._types import TINY, Array
from .shared_knots import distinct_values, has_room
from .shared_terms import SharedTerms
from .subsample import sampled

# Places on the grid. With one index variable there is no direction to turn, and finer pays.
_COARSE_GRID, _FINE_GRID = 64, 160
_MORE_WITH_A_SKETCH = 32  # many rows can show narrower features
_MOST_HINGES, _FEWEST_PLACES = 640, 8  # their products take memory, if many coefficients switch
_END_DENSITY = 0.95  # how far places crowd towards the ends at a million rows
_BINS = 2**14  # of the table that assigns many rows to the places
_NO_VARIANCE = 1e-11  # share of the largest, at which a hinge is one that the fit already has
_FLAT_WEIGHT = 1e3  # of a flat segment, beside the rows


def grid_along(problem: Problem, index: Array) -> Array:
    """Return places just above values of `index`, denser near the ends."""
    curve, values, n = problem.lead, np.sort(index), len(index)
    size = _FINE_GRID if curve.d == curve.form.degree == 1 else _COARSE_GRID
    size += _MORE_WITH_A_SKETCH * (problem.sketch is not None)
    size = min(size, max(_MOST_HINGES // curve.form.columns, _FEWEST_PLACES))
    end = curve.min_segment.end * n / curve.n_counted
    ranks = np.flatnonzero(values[1:] - values[:-1] > TIE_TOLERANCE) + 1
    ranks = ranks[curve.fewest_values - 1 if curve.is_sharp else 1 :]
    ranks = ranks[: len(ranks) - (curve.fewest_values - 1) * curve.is_sharp]
    ranks = ranks[ranks.searchsorted(end) : ranks.searchsorted(n - end, "right")]
    if len(ranks) > size:
        even = np.arange(size) / (size - 1)
        crowding = _END_DENSITY * min(1, np.log(problem.n) / np.log(1e6))
        shares = even - crowding * np.sin(2 * np.pi * even) / (2 * np.pi)
        ranks = ranks[np.unique(np.rint(shares * (len(ranks) - 1)).astype(int))]
    grid = values[ranks - 1] + TIE_TOLERANCE
    if curve.d > 1 or problem.has_steps or not len(ranks):
        return grid
    if (parts := size // len(ranks)) > 1:  # or 3% of fits to few values miss a minimum in a gap
        inner = ranks[values[ranks] < values[-1] - TIE_TOLERANCE]
        between = np.linspace(values[inner - 1], values[inner], parts + 1)[1:-1]
        grid = np.union1d(grid, between)
    # An exact search also needs the highest place allowed, just below an observation.
    highest = values[ranks[-1]] - TIE_TOLERANCE
    return np.append(grid, highest) if highest < values[-1] - 2 * TIE_TOLERANCE else grid


def _sums_on_all_rows(problem: Problem, theta: Array, grid: Array) -> tuple[float, Array, Array]:
    """Return a fit's loss, and the products of its scores with its Jacobian and each hinge."""
    design, direction = problem.design, theta[problem.layout(theta).direction]
    # A table look-up is several times quicker than a binary search for each row.
    step = (grid[-1] - grid[0] + TIE_TOLERANCE) / (_BINS - 2)
    table = grid.searchsorted(grid[0] + step * (np.arange(_BINS) - 0.5))
    value, gradient = 0.0, np.zeros(len(theta))
    curve, loaded = problem.curve, loadings(problem.curve.form, grid)
    sums = np.zeros((loaded.shape[2], len(grid) + 1))
    for rows in blocks(problem.n, len(theta) - design.p):
        eta, local = design.derivatives(theta[None], EXACT, rows)
        part, resid, _ = problem.working(eta[0], rows)
        value += float(part)
        gradient[: design.p] += design.linear[:, rows] @ resid
        gradient[design.p :] += local[:-1, 0] @ resid
        index = np.dot(direction, problem.curve.index[:, rows])
        cells = table.take(((index - grid[0]) / step + 1).astype(np.intp), mode="clip")
        for base, total in zip(curve.bases(index, rows), sums, strict=True):
            total += np.bincount(cells, resid * base, len(grid) + 1)
    tails = np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1]
    return value, gradient, products_with(loaded, tails[:, None])[0]


class Scan(NamedTuple):
    """Grid hinges after projecting out a fit's Jacobian.

    `step` takes the fit to the loss `value` without a new knot, and column j of
    `spill` is how the fit makes way for a unit of hinge j.
    """

    grid: Array
    ranks: Array
    allowed: Array
    gram: Array
    score: Array
    negligible: float
    value: float
    step: Array
    spill: Array
    information: Array


def _scans_of_groups(problem: Problem, theta: Array) -> list[Scan]:
    """Scan groups that share their knots. The first scan speaks of the places on all their rows."""
    curve, lay, scans = problem.lead, problem.layout(theta).lead, []
    index = np.sort(theta[lay.direction] @ curve.counted_variables)
    if not len(grid := grid_along(problem, index)):
        return []
    eta, shared = with_effects(problem, theta), SharedTerms(problem, problem.design.linear)
    for j, group in enumerate(problem.curves):
        part = OwnRows.of(problem, theta, j, eta, shared.free_on(np.asarray(group.rows)))
        scan = scan_at(part.problem, part.theta, part.own_places(grid), 0)
        roomy = has_room(curve.form, distinct_values(group, theta[lay.direction]), grid, grid[:0])
        usable = np.tile(roomy, curve.form.columns)  # elsewhere the group would gain nothing
        scans.append(scan._replace(gram=scan.gram * np.outer(usable, usable)))
    ranks, value = index.searchsorted(grid, "right"), float(problem.values(theta[None])[0])
    allowed = _clear_of(ranks, rows_below(index, theta[lay.knots]), curve.min_segment.inner)
    return [scans[0]._replace(grid=grid, ranks=ranks, allowed=allowed, value=value), *scans[1:]]


def _clear_of(ranks: Array, knots: Array, rows: float) -> Array:
    return np.asarray((np.abs(ranks - knots[:, None]) >= rows).all(axis=0))


def scans_along(problem: Problem, theta: Array) -> list[Scan]:
    """Scan the index. With a sketch, that gives the hinges' sizes, and all rows their scores."""
    tick()
    if problem.lead.shares_knots:
        return _scans_of_groups(problem, theta)
    sample, shared = problem, None
    if problem.sketch is not None:
        shared = None if problem.coupling is None else problem.local(problem.design.fitted(theta))
        sample = sampled(problem, problem.sketch, shared)
    direction = theta[problem.layout(theta).direction]
    if not len(grid := grid_along(problem, np.dot(direction, sample.curve.counted_variables))):
        return []
    share = sample.n / problem.n
    scan = scan_at(sample, theta, grid, share * problem.curve.min_segment.inner)
    if sample is problem:
        return [scan]
    rowwise = problem if shared is None else problem.frozen(shared)
    value, gradient, products = _sums_on_all_rows(rowwise, theta, grid)
    value, gradient = value if shared is None else shared.value, gradient[: len(scan.step)]
    worth = sample.size / problem.size
    step = worth * solve(scan.information, gradient)
    score, value = products - gradient @ scan.spill, float(value - 0.5 * step @ gradient)
    ranks, gram = scan.ranks / share, scan.gram / worth
    return [scan._replace(ranks=ranks, gram=gram, score=score, value=value, step=step)]


def scan_at(problem: Problem, theta: Array, grid: Array, inner: float) -> Scan:
    """Scan these places on all rows. Those within `inner` rows of a knot are not allowed."""
    design, lay = problem.design, problem.layout(theta)
    # A fit with knots may also turn and shift them; one without has only its direction on trial.
    k = lay.size if lay.n_knots else lay.coefficients.stop
    index, rowwise = np.dot(theta[lay.direction], problem.curve.index), problem
    if problem.coupling is not None:
        rowwise = problem.frozen(shared := problem.local(design.fitted(theta)))

    curve, loaded = problem.curve, loadings(problem.curve.form, grid)
    size = loaded.shape[2]
    width = size * (k + 1 + size) + 1

    def columns(rows: slice) -> Array:
        """Return (Jacobian, bases, resid) times each of the bases, and then 1."""
        eta, local = design.derivatives(theta[None], EXACT, rows)
        _, resid, curvature = rowwise.working(eta[0], rows)
        out, bases = np.empty((width, len(resid))), curve.bases(index[rows], rows)
        by_base = out[:-1].reshape(size, k + 1 + size, -1)
        out[: design.p], out[design.p : k] = design.linear[:, rows], local[: k - design.p, 0]
        out[k : k + size], out[k + size], out[-1] = bases, resid, 1
        if curvature is not None:
            out[: k + size] *= curvature
        np.multiply(by_base[0], bases[1:, None], out=by_base[1:])
        return out

    sums = tail_sums(columns, width, index, grid)
    by_base, ranks = sums[:-1].reshape(size, k + 1 + size, -1), problem.n - sums[-1]
    products = products_with(loaded, by_base)
    gram, cross = gram_of(loaded, by_base[:, k:-1]), products[:k]
    negligible = _NO_VARIANCE * gram.diagonal().max() + TINY
    if problem.coupling is not None:
        hinges = shared.centred(
            lambda rows: curve.columns_at(index[rows] - grid[:, None], rows), len(gram)
        )
        jacobian = shared.centred(lambda rows: design.jacobian(theta, EXACT, rows)[:k], k)
        gram, cross = gram - shared.lost(hinges, hinges), cross - shared.lost(jacobian, hinges)
    if problem.curve.counted is not None:
        index = np.sort(index[problem.curve.counted])
        ranks = index.searchsorted(grid, "right")
    value, score, information = (part[0] for part in problem.expand(theta[None], EXACT))
    lasting = UNCONSTRAINED if curve.form.bends else Constraints(level_at=np.zeros(curve.d))
    top, free = information.diagonal().max(), problem.changed(constraints=lasting)
    score, information = score[:k], steadied(free, theta, information, problem.noise(value))[:k, :k]
    # A flat end is more, heavily weighted, observations of coefficients that are zero.
    # Other segments change their numbers when a knot is added, and are left free.
    for end in {0, -1}.intersection(problem.curve.constraints.flat):
        rows, weight = Constraints((end,)).rows(theta, lay)[:, :k], _FLAT_WEIGHT * top
        information += weight * rows.T @ rows
        if end:
            added = loaded[:, :, 1 : curve.form.degree + 1].reshape(len(gram), -1)
            gram, cross = gram + weight * added @ added.T, cross + weight * rows.T @ added.T
    solved = solve(information, np.column_stack([score, cross]))
    step, spill = solved[:, 0], solved[:, 1:]
    return Scan(
        grid,
        ranks,
        _clear_of(ranks, rows_below(index, theta[lay.knots]), inner),
        gram - cross.T @ spill,
        products[-1] - step @ cross,
        negligible,
        value - 0.5 * step @ score,
        step,
        spill,
        information,
    )
