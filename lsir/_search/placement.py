"""Where to add knots to a fit, and which to take away."""

from collections.abc import Iterable
from dataclasses import replace
from itertools import combinations
from operator import sub
from typing import NamedTuple

import numpy as np

from .._problem.effort import PLACES
from .._problem.layout import with_knots, without_knots
from .._problem.problem import Problem
from .._problem.restrictions import with_positive_unit
from .._problem.smoothing import EXACT
from .._problem.tails import gains
from .._solvers.continuation import rough_covariance
from .._solvers.linear import fit_slopes, regular
from .._solvers.programme import solve
from .._solvers.trials import Trials
from .._types import Array
from .scan import scans_along

_FIRST_PLACES = 32  # from which sets of places are grown
_SAME_SET = 1 / 24  # sets closer than this share of the grid lead to the same minimum
_VERIFIED = 16  # places that are tried under constraints that a scan cannot see
_NO_VARIANCE = 1e-9  # share of the largest, at which a column adds nothing to the others
_NUDGE = 1e-3  # of its expected size, at which a shrunk slope change starts


class Proposal(NamedTuple):
    """A start for the descent, and the loss that it is expected to reach."""

    predicted: float
    n_knots: int
    theta: Array


def best_starts(proposals: Iterable[Proposal], count: int, most: int) -> Array:
    """Return the most promising starts with `count` knots, in rows."""
    ranked = sorted((p for p in proposals if p.n_knots == count), key=lambda p: p.predicted)
    return np.array([proposal.theta for proposal in ranked[:most]])


def _apart(sets: Array, falls: Array, gap: float, keep: int) -> list[tuple[float, Array]]:
    """Return the best sets of places that gain anything, no two within `gap` of each other."""
    kept: list[int] = []
    places, totals = sets.tolist(), falls.tolist()
    for j in (-falls).argsort(kind="stable").tolist():
        if totals[j] < 0 or len(kept) == keep:
            break
        if all(max(map(abs, map(sub, places[j], places[i]))) > gap for i in kept):
            kept.append(j)
    return [(totals[j], sets[j]) for j in kept]


class _Remainder:
    """What the hinges of a scan can still gain, after the places that each chain has picked."""

    def __init__(self, gram: Array, score: Array, size: int, negligible: float) -> None:
        hinges, self.negligible = len(score) // size, negligible
        self.gram = gram.reshape(hinges, size, hinges, size)
        self.score = score.reshape(hinges, 1, size)
        self.variance = np.einsum("aibi->abi", self.gram)[:, :, None]
        self.factors: list[Array] = []

    def take_out(self, pick: Array, alive: Array) -> None:
        """Take the hinges at each chain's latest place out of all the others."""
        chain, score, variance = np.arange(len(pick)), self.score, self.variance
        if not self.factors:
            score, variance = score.repeat(len(pick), axis=1), variance.repeat(len(pick), axis=2)
        for hinge in range(len(score)):
            pivot = variance[hinge, hinge, chain, pick][:, None]
            root = np.where(
                alive[:, None] & (pivot > self.negligible), np.sqrt(np.abs(pivot)), np.inf
            )
            row = self.gram[hinge, pick].transpose(1, 0, 2)
            row = (row - sum(old * old[hinge, chain, pick][:, None] for old in self.factors)) / root
            self.factors.append(row)
            score = score - score[hinge, chain, pick][:, None] / root * row
            variance = variance - row[:, None] * row
        self.score, self.variance = score, variance


def _total_gains(remainders: list[_Remainder], usable: Array) -> Array:
    """Return twice the fall in loss at each place, or -1 where no scan can use it."""
    each = [gains(left.score, left.variance, usable, left.negligible) for left in remainders]
    if len(each) == 1:
        return each[0]
    return np.where(np.max(each, axis=0) < 0, -1, np.maximum(each, 0).sum(axis=0))


def best_sets(gram: Array, score: Array, columns: int, depth: int) -> list[Array]:
    """Return the best set of 1, ..., `depth` places, given the products of their columns."""
    size, negligible = len(score) // columns, _NO_VARIANCE * gram.diagonal().max()
    remainder, anywhere = _Remainder(gram, score, size, negligible), np.ones(size, bool)
    return [
        places for _, places in _chains([remainder], np.arange(size), anywhere, 1, depth, 1, False)
    ]


def _chains(
    remainders: list[_Remainder],
    positions: Array,
    allowed: Array,
    inner: int,
    depth: int,
    keep: int,
    every: bool,
    exact: bool = False,
) -> list[tuple[float, Array]]:
    """Grow a set of places greedily from each of many first ones, or from `every` one.

    Returns up to `keep` well-separated sets of each size, with twice their fall in loss.
    Where the gains are `exact`, every peak for a single knot is a minimum of its own.
    """
    size, gain = len(positions), _total_gains(remainders, allowed)[0]
    usable, padded = gain >= 0, np.concatenate([[-1], gain, [-1]])
    peaks = usable & (gain >= padded[:-2]) & (gain >= padded[2:])
    spaced = np.arange(size) % (1 if every else max(1, size // _FIRST_PLACES)) == 0
    pick = np.flatnonzero(peaks | (usable & spaced & (depth > 1)))
    chain, total, picks = np.arange(len(pick)), gain[pick], pick[:, None]
    found: list[tuple[float, Array]] = []
    for level in range(depth if len(pick) else 0):
        if level:
            for remainder in remainders:
                remainder.take_out(pick, total >= 0)
            usable = usable & (np.abs(positions - positions[pick][:, None]) >= inner)
            gain = _total_gains(remainders, usable)
            pick = gain.argmax(axis=1)
            total = np.where(gain[chain, pick] < 0, -np.inf, total + gain[chain, pick])
            picks = np.column_stack([picks, pick])
        ranks = np.where(peaks[pick], total, -np.inf) if level == 0 else total
        found += _apart(
            np.sort(picks, axis=1), ranks, _SAME_SET * size if level or not exact else 0, keep
        )
    return found


def insertions(
    problem: Problem,
    theta: Array,
    *,
    depth: int,
    keep: int,
    refit: bool = False,
    reached: float | None = None,
    between: tuple[float, float] = (-np.inf, np.inf),
) -> list[Proposal]:
    """Propose up to `keep` fits with each of 1, ..., `depth` more knots, `between` two places.

    The new slope changes start at zero, so that no proposal is worse than `theta`. With
    `refit`, for a least-squares problem and no knots so far, all coefficients are solved for.
    `reached` is the loss of a converged `theta`: min_segment may forbid the gain that its next
    step promises.
    """
    curve, lay, proposals = problem.lead, problem.layout(theta), []
    if curve.shares_knots:
        theta, refit = with_positive_unit(theta, problem), False
    if depth < 1 or not (scans := scans_along(problem, theta)):
        return []
    scan, every = scans[0], curve.is_sharp and problem.effort.fine
    allowed = scan.allowed & (scan.grid >= between[0]) & (scan.grid <= between[1])
    remainders = [
        _Remainder(each.gram, each.score, len(scan.grid), each.negligible) for each in scans
    ]
    exact, inner = curve.d == 1 and problem.effort.fine, curve.min_segment.inner
    for gain, places in _chains(remainders, scan.ranks, allowed, inner, depth, keep, every, exact):
        hinges = (places + np.arange(0, len(scan.score), len(scan.grid))[:, None]).ravel()
        base, changes = theta, np.zeros(len(hinges))
        if refit:
            changes = solve(scan.gram[hinges][:, hinges], scan.score[hinges])
            base = theta.copy()
            base[lay.coefficients] += scan.step - scan.spill[:, hinges] @ changes
        start = with_knots(base, lay, scan.grid[places], changes.reshape(-1, len(places)))
        predicted = (reached or scan.value) - gain / 2
        proposals.append(Proposal(predicted, lay.counts[0] + len(places), start))
    hidden = curve.constraints.shape or set(curve.constraints.flat) - {0, -1}
    if hidden and problem.effort.fine:
        return _verified(problem, theta, scan.grid[allowed], proposals, keep)
    return proposals


def _verified(
    problem: Problem, theta: Array, places: Array, proposals: list[Proposal], keep: int
) -> list[Proposal]:
    """Rank proposals, and single new knots at some `places`, under what the scan left out.

    Without this, a concave curve's starts can all be convex bends, and lose 13 chi-squared units.
    """
    curve, lay = problem.lead, problem.layout(theta)
    idle = np.zeros((curve.form.columns, 1))
    places = places[np.linspace(0, len(places) - 1, min(_VERIFIED, len(places))).astype(int)]
    starts = [with_knots(theta, lay, place[None], idle) for place in places]
    if curve.constraints.flat and not lay.n_knots:  # an inner flat segment needs both its ends
        pairs = combinations(places[::2], 2)
        starts += [with_knots(theta, lay, np.array(pair), idle.repeat(2, axis=1)) for pair in pairs]
    starts += [proposal.theta for proposal in proposals]
    local, shift = problem.linearised(theta, EXACT)
    found = []
    for size in sorted(set(map(len, starts))):
        batch = np.array([start for start in starts if len(start) == size])
        if (count := problem.layout(batch).counts[0]) >= curve.fewest_knots:
            thetas, values, _ = fit_slopes(local, batch, EXACT)
            for j in np.argsort(values, kind="stable")[: min(keep, np.isfinite(values).sum())]:
                found.append(Proposal(float(values[j]) + shift, count, thetas[j]))
    return found


def with_shrunk_knot(problem: Problem, theta: Array, toll: float) -> Array | None:
    """Start the knot that gains most when each unit of slope change costs `toll`, if any does."""
    if not (scans := scans_along(problem, theta)):
        return None
    (scan,) = scans
    variance = np.maximum(scan.gram.diagonal(), scan.negligible)
    surplus = np.maximum(np.abs(scan.score) - toll, 0) * scan.allowed
    best = [(surplus**2 / variance).argmax()]
    # A small start leaves the fit as it is, and fixes the sign that the penalty needs.
    change = _NUDGE * np.sign(scan.score[best]) * surplus[best] / variance[best]
    lay = problem.layout(theta)
    return with_knots(theta, lay, scan.grid[best], change[None]) if change.any() else None


def deletions(fits: Trials) -> list[Proposal]:
    """Propose the best fit without each knot in turn, at the cost that a Wald test predicts."""
    problem, theta = fits.problem, fits.theta
    lay, cov, noise = problem.layout(theta), rough_covariance(fits), problem.noise(fits.value)
    part = np.ix_(~lay.is_geometry, ~lay.is_geometry)
    inverse, proposals = np.zeros(cov.shape), []
    inverse[part] = solve(regular(problem, fits.information[0][part]), np.eye(lay.n_coefficients))
    for m in range(fits.n_knots):
        changes = np.concatenate([block.start + inner.by_knot[:, m] for block, inner in lay.parts])
        start = theta - solve(inverse[changes][:, changes], theta[changes]) @ inverse[changes]
        cost = 0.5 * noise * theta[changes] @ solve(cov[changes][:, changes], theta[changes])
        rest = without_knots(start, lay, m)
        proposals.append(Proposal(fits.value + float(cost), fits.n_knots - 1, rest))
    return proposals


def relocations(fits: Trials) -> list[Proposal]:
    """Propose the best fit with each knot in turn taken out, and put back at its best places."""
    limits, lay = fits.problem.lead.constraints, fits.problem.layout(fits.theta).lead
    free = fits.problem.changed(constraints=replace(limits, lower=None, upper=None))
    b, edges = fits.theta[lay.direction], [-np.inf, *fits.theta[lay.knots], np.inf]
    proposals = []
    for m, fewer in enumerate(deletions(fits)):
        low, high = -np.inf, np.inf
        if limits.lower is not None and limits.upper is not None:  # listed knots keep their order
            low, high = (
                np.fmax(limits.lower[m] @ b, edges[m]),
                np.fmin(limits.upper[m] @ b, edges[m + 2]),
            )
        if low < high:
            proposals += insertions(free, fewer.theta, depth=1, keep=PLACES, between=(low, high))
    return proposals
