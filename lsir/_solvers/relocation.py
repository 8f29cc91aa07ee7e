"""Moving a step along one variable. The loss is constant between rows, so all places are tried.

Running sums over the sorted rows give what a knot would gain at each place, with every other
coefficient refitted. That is exact for least squares with at most one absorbed factor.
Otherwise it ranks the places, and the best few are refitted.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg

from .._problem.curve import Curve
from .._problem.effort import batch_size
from .._problem.min_segment import TIE_TOLERANCE
from .._problem.own_rows import OwnRows, with_effects
from .._problem.problem import Problem
from .._problem.products import blocks, whitening
from .._problem.smoothing import EXACT
from .._problem.tails import gains, loadings
from .._progress import tick
from .._types import TINY, Array
from .descent import ROUNDING, descend
from .linear import fit_slopes, free_directions
from .trials import Trials

_NO_VARIANCE = 1e-11  # share of the largest, at which a column is one that the fit already has
_STEPS, _TOL = 12, 0.01  # of a refit; the second is in standard errors
_MOST_ROUNDS = 20
_FEW_PLACES = 4
_FEW_VALUES = 50  # up to so many, the rows between two places are summed by one matrix product
_ROUNDED = 1e-7  # standard deviations; times a few seconds apart lose this much as days since 1970
# In chi-squared units: how far a place's forecast may trail the best, and how far its refit.
_WITHIN_REACH, _GIVE_UP = 4.0, 0.5


class Profile(NamedTuple):
    """The places that a knot may take, and twice the fall in loss that it brings at each."""

    places: Array
    gains: Array
    is_exact: bool


def _allowed(curve: Curve, places: Array, knots: Array, knot: int, anywhere: bool) -> Array:
    """Flag the places for a knot that min_segment and its bounds allow beside the other knots."""
    edges = np.array([-np.inf, *np.delete(knots, knot), np.inf])
    segment = edges.searchsorted(places) - 1
    (rows, values), (edge_rows, edge_values) = curve.shares(places), curve.shares(edges)
    min_segment = np.array(
        [
            curve.min_segment.end,
            *[curve.min_segment.inner] * (len(edges) - 2),
            curve.min_segment.end,
        ]
    )
    allowed = np.full(len(places), True) if anywhere else segment == knot
    for edge in segment, segment + 1:
        allowed &= np.abs(rows - edge_rows[edge]) >= min_segment[edge]
        allowed &= np.abs(values - edge_values[edge]) >= curve.fewest_values
    lower, upper, b = curve.constraints.lower, curve.constraints.upper, np.sign(curve.unit)
    if lower is not None and upper is not None:
        allowed &= ~((places < lower[knot] @ b) | (places > upper[knot] @ b + 2 * TIE_TOLERANCE))
    return allowed


def _sums_within_levels(weighted: Array, codes: Array) -> tuple[Array, Array]:
    """Return running sums within each level of a factor, with and without each row itself."""
    order = np.argsort(codes, kind="stable")
    totals = weighted[:, order].cumsum(axis=1)
    starts = np.append(0, np.bincount(codes).cumsum())[codes[order]]
    after = np.empty_like(weighted)
    after[:, order] = totals - np.pad(totals, [(0, 0), (1, 0)])[:, starts]
    return after, after - weighted


def _running_sums(
    weighted: Array, columns: Array, explained: list[tuple[Array, Array]], last: Array
) -> Iterator[tuple[slice, Array]]:
    """Yield some places, with the products of both sets of columns up to the `last` row of each."""
    size = len(weighted)
    if 0 < len(last) <= _FEW_VALUES:
        pieces = list(map(slice, [0, *last + 1], last + 1))
        sums = np.array([weighted[:, rows] @ columns[:, rows].T for rows in pieces])
        for after, before in explained:
            sums[:, :, :size] -= [after[:, rows] @ after[:, rows].T for rows in pieces]
            sums[:, :, :size] += [before[:, rows] @ before[:, rows].T for rows in pieces]
        yield slice(None), sums.cumsum(axis=0)
        return
    carried = np.zeros((size, len(columns), 1))
    for rows in blocks(weighted.shape[1], size * len(columns)):
        products = weighted[:, None, rows] * columns[:, rows]
        for after, before in explained:
            products[:, :size] -= after[:, None, rows] * after[:, rows]
            products[:, :size] += before[:, None, rows] * before[:, rows]
        sums = carried + products.cumsum(axis=2)
        carried, inside = sums[:, :, -1:], slice(*last.searchsorted([rows.start, rows.stop]))
        yield inside, sums[:, :, last[inside] - rows.start].transpose(2, 0, 1)


def _others(local: Problem, theta: Array, changes: Array) -> tuple[Array, Array]:
    """Return orthonormal columns for a fit without these `changes`, and its residuals."""
    basis = free_directions(local, theta, EXACT)
    basis = basis @ linalg.null_space(basis[changes])
    columns = local.swept(np.vstack([basis.T @ local.design.jacobian(theta, EXACT), local.y]))
    gram = (columns if local.weights is None else columns * local.weights) @ columns.T
    mix = whitening(gram[:-1, :-1], np.full(len(gram) - 1, gram.diagonal()[:-1].max(initial=0)))
    others = mix @ columns[:-1]
    resid = columns[-1] - (mix @ gram[:-1, -1]) @ others
    if local.coupling is None or local.coupling.is_free:
        return others, resid
    return local.swept(others), local.swept(resid[None])[0]  # to be multiplied by plain columns


def profile(problem: Problem, theta: Array, position: int, knot: int, anywhere: bool) -> Profile:
    """Try one knot of the curve at `position` between its neighbours, or `anywhere`."""
    tick()
    curve, (block, lay) = problem.curves[position], problem.layout(theta).parts[position]
    if curve.group is not None:
        return _profile_of_groups(problem, theta, position, knot, anywhere)
    local, rows = problem.linearised(theta, EXACT)[0], curve.order[::-1]
    others, resid = _others(local, theta, block.start + lay.by_knot[:, knot])
    index = curve.index[0, rows] * np.sign(curve.unit[0])
    last = np.flatnonzero(index[:-1] - index[1:] > TIE_TOLERANCE)  # of the rows above each place
    places = curve.step_between(index[last + 1], index[last])
    allowed = _allowed(curve, places, theta[block][lay.knots], knot, anywhere)
    places, last = places[allowed], last[allowed]
    weights = np.ones(problem.n) if local.weights is None else local.weights[rows]
    bases = curve.bases(index, rows)
    weighted, size = bases * weights, len(bases)
    columns = np.vstack([bases, resid[rows], others[:, rows]])
    negligible = _NO_VARIANCE * (weighted * bases).sum(axis=1).max() + TINY
    explained = []  # sums whose squares are what a factor explains of the tail columns
    if local.coupling is not None:
        codes, each = local.coupling.factors[0][rows], local.coupling.loadings[:, rows]
        explained = [_sums_within_levels(weighted * loading, codes) for loading in each]
    found = np.empty(len(places))
    for inside, sums in _running_sums(weighted, columns, explained, last):
        loaded = loadings(curve.form, places[inside]).transpose(1, 0, 2)
        tails = loaded @ sums
        cross = tails[:, :, size + 1 :]
        variance = tails[:, :, :size] @ loaded.swapaxes(1, 2) - cross @ cross.swapaxes(1, 2)
        found[inside] = gains(tails[:, :, size].T, variance.T, np.array(True), negligible)
    places, found = places[::-1], found[::-1]
    return Profile(places[found >= 0], found[found >= 0], _is_exact(problem, theta))


def _moving_together(problem: Problem, position: int) -> range:
    shared = problem.curves[position].shares_knots
    return problem.design.index_of(position) if shared else range(position, position + 1)


def _profile_of_groups(
    problem: Problem, theta: Array, position: int, knot: int, anywhere: bool
) -> Profile:
    """Add up what each group that has this knot gains on its own rows."""
    curve, (block, lay) = problem.curves[position], problem.layout(theta).parts[position]
    every = np.unique(curve.counted_variables[0] * np.sign(curve.unit[0]))
    places = curve.step_between(every[:-1], every[1:])
    places = places[_allowed(curve, places, theta[block][lay.knots], knot, anywhere)]
    eta, total = with_effects(problem, theta), np.zeros(len(places))
    for j in _moving_together(problem, position):
        if knot in problem.curves[j].constraints.skipped:
            continue
        alone = OwnRows.of(problem, theta, j, eta)
        found = profile(alone.problem, alone.theta, 0, knot, anywhere)
        # Places with the same rows of this group below them gain the same.
        values = np.sort(alone.problem.curve.index[0])
        by_rank = np.full(len(values) + 1, -np.inf)
        by_rank[values.searchsorted(found.places)] = found.gains
        total += by_rank[values.searchsorted(alone.own_places(places))]
    return Profile(places[total >= 0], total[total >= 0], False)


def _is_exact(problem: Problem, theta: Array) -> bool:
    one_factor = problem.coupling is None or len(problem.coupling.factors) == 1
    linear = all(
        curve.is_sharp and not (curve.constraints.flat or curve.constraints.continuous)
        for curve in problem.curves
    )
    return problem.loss.quadratic and one_factor and linear


def refitted(
    problem: Problem, theta: Array, position: int, knot: int, places: Array, give_up: float = np.inf
) -> Trials:
    """Refit with one knot at each of some places. `give_up` is as for `descend`."""
    starts = np.tile(theta, (len(places), 1))
    for j in _moving_together(problem, position):
        block, lay = problem.layout(theta).parts[j]
        for start, place in zip(starts[:, block], places, strict=True):
            knots = start[lay.knots]
            knots[knot] = place
            order = knots.argsort()
            start[lay.by_knot], knots[:] = start[lay.by_knot[:, order]], knots[order]
    starts = fit_slopes(problem.linearised(theta, EXACT)[0], starts, EXACT)[0]
    steps = 0 if _is_exact(problem, theta) else _STEPS
    return descend(problem, starts, EXACT, maxiter=steps, tol=_TOL, give_up=give_up)


def free_steps(problem: Problem, theta: Array) -> list[tuple[int, int]]:
    """Return the curve and the number of each knot that is an exact step, and not fixed."""
    return [
        (position, knot)
        for position, (curve, _, lay) in enumerate(problem.parts(theta))
        for knot in curve.stepping(lay.n_knots)
        if curve.is_sharp and not (knot in curve.constraints.fixed or curve.borrows_knots)
    ]


def _promising(fits: Trials, found: Profile) -> Array:
    """Return the places that deserve a refit, best first."""
    problem = fits.problem
    most = 1 if found.is_exact or problem.design.has_groups else batch_size(problem.n)
    if problem.effort.few_refits:
        most = min(most, _FEW_PLACES)
    behind = found.gains.max(initial=0) - found.gains
    near = np.flatnonzero(behind <= _WITHIN_REACH * problem.noise(fits.value))
    return found.places[near[behind[near].argsort(kind="stable")[:most]]]


def _rows_along(problem: Problem, position: int) -> Array:
    """Return the index at the rows of all curves that have this one's knots."""
    together = [problem.curves[j].index[0] for j in _moving_together(problem, position)]
    return np.concatenate(together) * np.sign(problem.curves[position].unit[0])


def back_on_rows(problem: Problem, theta: Array) -> Array:
    """Put exact steps just beside their rows again, after a trip through the user's units."""
    theta, parts = theta.copy(), problem.layout(theta).parts
    for curve, block, lay in problem.parts(theta):
        theta[block][lay.knots] += curve.given_shift
    for position, knot in free_steps(problem, theta):
        index, (block, lay) = _rows_along(problem, position), parts[position]
        gaps = np.abs(index - theta[block][lay.knots][knot])
        if gaps.min() < _ROUNDED:
            place = problem.curves[position].step_between(row := index[gaps.argmin()], row)
            for block, lay in (parts[j] for j in _moving_together(problem, position)):
                theta[block][lay.knots][knot] = place
    return theta


def _on_its_row(fits: Trials, position: int, knot: int) -> Trials:
    """Move a step to the row on its closed side, or as far as its bound allows.

    A start can lie between two rows. Any bend at the knot then moves too, so it is refitted.
    """
    problem, theta = fits.problem, fits.theta
    curve, (block, lay) = problem.curves[position], problem.layout(theta).parts[position]
    place, b = theta[block][lay.knots][knot], np.sign(curve.unit)
    index = _rows_along(problem, position)
    below = index <= place + TIE_TOLERANCE / 2
    wanted = curve.step_between(
        index[below].max(initial=-np.inf), index[~below].min(initial=np.inf)
    )
    if (limits := curve.constraints).lower is not None and limits.upper is not None:
        wanted = np.fmin(np.fmax(wanted, limits.lower[knot] @ b), limits.upper[knot] @ b)
    if not 2 * TIE_TOLERANCE < abs(wanted - place) < np.inf:
        return fits
    trial = refitted(problem, theta, position, knot, np.array([wanted]))
    return trial if np.isfinite(trial.value) else fits


def relocated(fits: Trials) -> Trials:
    """Move each exact step of the first fit to its best place in turn, until none moves."""
    problem, fits = fits.problem, fits.take(slice(1))
    steps, unmoved = free_steps(problem, fits.theta), 0
    for position, knot in steps if np.isfinite(fits.value) else ():
        fits = _on_its_row(fits, position, knot)
    for position, knot in steps * _MOST_ROUNDS:
        if unmoved == len(steps) or not problem.perfect < fits.value < np.inf:
            break
        constraints = problem.curves[position].constraints
        block, lay = problem.layout(fits.theta).parts[position]
        # Listed knots, and flat or continuous parts, are known by their order.
        anywhere = constraints.lower is None and not (constraints.flat or constraints.continuous)
        anywhere &= not problem.curves[position].shares_knots
        found = profile(problem, fits.theta, position, knot, anywhere)
        best = _promising(fits, found)
        best = best[np.abs(best - fits.theta[block][lay.knots][knot]) > 2 * TIE_TOLERANCE]
        unmoved += 1
        if len(best):
            trial = refitted(problem, fits.theta, position, knot, best, _GIVE_UP).best()
            if trial.value < fits.value - ROUNDING * abs(fits.value):
                fits, unmoved = trial, int(found.is_exact and len(steps) == 1)
    return fits
