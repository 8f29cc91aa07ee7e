"""Signs that a fit should not be taken at face value, each with what to do about it."""

from collections.abc import Iterator
from functools import partial

import numpy as np

from .._problem.curve import Curve
from .._problem.layout import LINEAR, Layout, without_knots
from .._problem.min_segment import NO_MIN_SEGMENT, segment_sizes
from .._problem.smoothing import EXACT
from .._search.setup import usual_min_segment
from .._solvers.descent import descend
from .._solvers.programme import solve
from .._solvers.solution import Solution
from .._solvers.step_smoothing import wanted_widths
from .._types import Array

_NO_WEIGHT = 0.03  # of the strongest variable's weight in the index
_UNSURE, _SURE = 2, 4  # z values of a variable's weight
_WEAK_BEND, _WALD = 2.5, 1.96  # the z value of a slope change, and that of a 95% interval
# Two knots are suspects for a jump if their slope changes cancel to this share, and the
# segment between has at most this multiple of the default min_segment, or this share of the rows.
_CANCEL, _SHORT, _SHORT_SHARE = 0.5, 1.5, 0.03
_JUMP_PLACES = 25
_JUMP_SLACK = 1.0  # chi-squared units: a jump has one parameter fewer, which is worth that much
_NUDGE = 1e-8  # index standard deviations: beyond rounding, and short of the next row
_RELEASE_STEPS, _RELEASE_TOL = 6, 0.05
_ENOUGH_SMOOTHING = 0.4  # of the bandwidth that the theory asks of a step
_RELEASED_GAIN = 0.01  # chi-squared units that a knot gains without min_segment, if that holds it
_VAGUE = (
    "The data cannot locate knot[{}] well: the {} is weak or near the edge of its segments. Check "
    "knot_test() and plot_knot_profile(), and consider fewer knots (n_knots) or fixing it (knots=)."
)
_AT_THE_LIMIT = (
    "Segment {} has only the rows or distinct values that min_segment demands. The limit, not the "
    "data, sets a knot's place, and standard errors do not apply. Lower min_segment, or fit fewer "
    "knots."
)


def weak_first_variable(
    curve: Curve, block: Array, lay: Layout, cov: Array, names: list[str]
) -> Iterator[str]:
    """Warn if an index is measured in units of a variable that hardly counts in it."""
    whiten, b = curve.axes.whiten, block[lay.direction]
    weights = np.abs(whiten @ b)
    errors = np.sqrt(np.abs(((whiten @ cov[lay.direction, lay.direction]) * whiten).sum(axis=1)))
    # A variable's weight in the index, per standard deviation that the others do not explain.
    size = np.linalg.norm(whiten, axis=1)
    best = int((weights / size).argmax())
    weights, errors = weights / size, errors / size
    if best and (
        weights[0] < _NO_WEIGHT * weights[best]
        or (weights[0] < _UNSURE * errors[0] and weights[best] > _SURE * errors[best])
    ):
        note = (
            f"The first index variable, {names[0]!r}, has almost no weight, so fixing its "
            "coefficient at 1 makes beta, the slopes and the knots unstable. Write "
            f"{names[best]!r} first in the index."
        )
        if curve.constraints.shape:
            note += " Check too that shape= runs the way that the first variable does."
        yield note


def _jump_fits_as_well(fitted: Solution, first: int) -> bool:
    """Whether a jump and a bend at one place do as well as knots `first` and the next."""
    problem, lay, index = fitted.problem.pooling(True), fitted.layout, fitted.index
    local, knots = problem.linearised(fitted.theta, EXACT)[0], fitted.theta[lay.knots]
    root = 1 if local.weights is None else np.sqrt(local.weights)
    rest = without_knots(fitted.theta, lay, np.array([first, first + 1]))
    others = problem.design.jacobian(rest, EXACT)[: lay.coefficients.stop - 2]
    others = local.swept(others) * root
    inverse = np.linalg.pinv(others @ others.T, hermitian=True)

    response = local.swept(local.y[None])[0] * root

    def fall(*columns: Array) -> float:
        extra = local.swept(np.array(columns, dtype=float)) * root
        extra -= extra @ others.T @ inverse @ others
        score = extra @ response
        return float(score @ np.linalg.pinv(extra @ extra.T, hermitian=True) @ score)

    low, high = knots[first : first + 2]
    between = np.unique(np.append(index[(index > low) & (index < high)], low))
    places = between[:: len(between) // _JUMP_PLACES + 1]
    jump = max(fall(index > place, np.maximum(index - place, 0)) for place in places)
    ramp = fall(np.maximum(index - low, 0), np.maximum(index - high, 0))
    return ramp - jump < _JUMP_SLACK * problem.noise(fitted.value) and not fitted.is_perfect


def _jumps(fitted: Solution, sizes: Array) -> Iterator[int]:
    """Yield the segments whose two knots imitate a jump."""
    problem, changes = fitted.problem, fitted.theta[fitted.layout.changes]
    fewest = max(problem.curve.min_segment.inner, usual_min_segment(problem, problem.curve)[1])
    for m in range(1, len(changes) if problem.curve.form == LINEAR else 0):
        cancel = abs(changes[m - 1] + changes[m]) < _CANCEL * np.abs(changes[m - 1 : m + 1]).min()
        short = sizes[m] <= max(_SHORT * fewest, _SHORT_SHARE * problem.curve.n_counted)
        if (
            cancel
            and short
            and 2 * sizes[m] < sizes[m - 1] + sizes[m + 1]
            and _jump_fits_as_well(fitted, m - 1)
        ):
            yield m


def _at_minimum_size(curve: Curve, index: Array, knots: Array) -> Array:
    """Flag the segments that could not lose a row, given the index on the rows that count."""
    min_segment = curve.min_segment
    spare = segment_sizes(index, knots) - min_segment.required(len(knots))
    tight = spare <= 0
    # Ties can stop a knot before the count does.
    if spare.min() < min_segment.ties or min_segment.suspect(index[None], knots[None])[0]:
        values, flat = np.sort(index), curve.constraints.flat_segments(len(knots))
        for m, side in np.ndindex(len(knots), 2):
            wanted = knots + (np.arange(len(knots)) == m) * (2 * side - 1) * _NUDGE
            moved = min_segment.project(values, wanted.tolist(), knots.tolist(), flat)
            tight[m + side] |= moved is None or np.abs(moved - wanted).max() > _NUDGE / 10
    return tight


def _held_by_min_segment(fitted: Solution, sizes: Array) -> list[int]:
    """Return the segments that would shrink, for a better fit, without min_segment."""
    knots = fitted.theta[fitted.layout.knots]
    tight = _at_minimum_size(fitted.problem.curve, fitted.counted_index, knots)
    if fitted.is_perfect or not tight.any():
        return []
    if fitted.problem.has_steps:
        return np.flatnonzero(
            sizes <= fitted.problem.curve.min_segment.required(len(sizes) - 1)
        ).tolist()
    problem = fitted.problem.pooling(True)
    smoothing = EXACT if problem.curve.d == 1 else fitted.smoothing
    release = partial(
        descend,
        smoothing=smoothing,
        maxiter=_RELEASE_STEPS,
        tol=_RELEASE_TOL,
        penalty=fitted.penalty,
    )
    held = release(problem, fitted.theta[None])
    # A knot that is stopped beside a row has to be lifted over it, to feel the slope beyond.
    starts = np.tile(held.theta, (1 + 2 * fitted.layout.n_knots, 1))
    moves = _NUDGE * np.eye(fitted.layout.n_knots)
    starts[1:, fitted.layout.knots] += np.vstack([moves, -moves])
    free = release(
        problem.changed(min_segment=NO_MIN_SEGMENT), starts[: None if problem.curve.d == 1 else 1]
    ).best()
    if problem.gain(held.value, free.value) < _RELEASED_GAIN:
        return []
    shorter = problem.segment_sizes(free.theta) < sizes
    if problem.curve.d == 1:  # among ties, a segment can narrow without losing a row
        moves = (free.theta - held.theta)[fitted.layout.knots]
        shorter |= np.diff(moves, prepend=0, append=0) < -_NUDGE
    return np.flatnonzero(tight & shorter).tolist()


def _knots(fitted: Solution, cov: Array) -> Iterator[str]:
    lay, index, min_segment = fitted.layout, fitted.counted_index, fitted.problem.curve.min_segment
    knots = fitted.theta[lay.knots]
    held = fitted.problem.curve.constraints.settled(fitted.theta, lay).fixed
    sizes, explained = segment_sizes(index, knots), set(held.tolist())
    rows = fitted.problem.counted_name
    # A partial likelihood has no leverages.
    outliers = "get_influence()" if fitted.problem.loss.has_variances else "martingale_residuals"
    for m in (m for m in _jumps(fitted, sizes) if not {m - 1, m} & set(held)):
        explained |= {m - 1, m}
        yield (
            f"knot[{m}] and knot[{m + 1}] are only {sizes[m]} {rows} apart, and a jump fits as "
            "well: they imitate a jump, which this continuous model cannot fit. "
            "Use jump=True or jump='auto', or raise min_segment."
        )
    for segment in _held_by_min_segment(fitted, sizes):
        beside = {m for m in (segment - 1, segment) if 0 <= m < lay.n_knots}
        if not beside <= explained:
            explained |= beside
            yield (
                f"{' and '.join(f'knot[{m + 1}]' for m in sorted(beside))} pressed against "
                f"min_segment: segment {segment} has {sizes[segment]} {rows}, and needs "
                f"{min_segment.required(lay.n_knots)[segment]} with two distinct index values. The "
                "limit, not the data, sets the place, and standard errors do not apply. Look for "
                f"outliers with {outliers}, then lower min_segment or fit fewer knots."
            )
    errors = np.sqrt(np.abs(cov.diagonal()))
    gaps = np.diff([index.min(), *knots, index.max()])
    for m in sorted(set(range(lay.n_knots)) - explained):
        places = lay.by_knot[: -1 if m in fitted.problem.curve.constraints.continuous else None, m]
        changes, kind = fitted.theta[places], "change" if fitted.problem.has_steps else "bend"
        weak = changes @ solve(cov[places][:, places], changes) < _WEAK_BEND**2
        if (weak and not fitted.is_perfect) or _WALD * errors[lay.knots][m] > gaps[m : m + 2].min():
            yield _VAGUE.format(m + 1, kind)


def diagnose_shared(curve: Curve, block: Array, lay: Layout, cov: Array) -> list[str]:
    """Return what is wrong with the knots that groups share, given the first group's curve."""
    if not lay.n_knots or curve.constraints.fixes_all:
        return []
    index, knots = block[lay.direction] @ curve.counted_variables, block[lay.knots]
    tight, gaps = _at_minimum_size(curve, index, knots), np.diff([index.min(), *knots, index.max()])
    free = np.isin(np.arange(lay.n_knots), curve.constraints.fixed, invert=True)
    limited = np.flatnonzero(tight & (np.append(free, False) | np.append(False, free)))
    vague = _WALD * np.sqrt(np.abs(cov.diagonal()[lay.knots])) > np.minimum(gaps[:-1], gaps[1:])
    vague &= free & ~(tight[:-1] | tight[1:])
    messages = [_AT_THE_LIMIT.format(segment) for segment in limited]
    return messages + [_VAGUE.format(m + 1, "bend") for m in np.flatnonzero(vague)]


def diagnose(fitted: Solution, cov: Array) -> list[str]:
    """Return a message for each thing that is wrong with the knots of a fit."""
    messages = []
    wanted = wanted_widths(fitted.problem, fitted.theta) if fitted.problem.has_steps else {}
    width = np.max(fitted.smoothing.along(fitted.theta[None, fitted.layout.direction]))
    if wanted and width < _ENOUGH_SMOOTHING * wanted[0] and not fitted.is_perfect:
        messages.append(
            "The jumps are too weak or too close together, or the bandwidth too small, for beta "
            "and the knots to be normal, so their errors are too small. The curve may be "
            "continuous: try jump=False with degree=1, or fewer knots."
        )
    if fitted.layout.n_knots and not fitted.problem.curve.constraints.fixes_all:
        messages.extend(_knots(fitted, cov))
    return messages
