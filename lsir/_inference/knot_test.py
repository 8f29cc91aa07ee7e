"""The sup-score test of a straight line against at least one knot.

    T = sup over places of (sum_i q(w_i - tau) e_i)^2 / sum_i (u_i(tau) e_i)^2,

where e are the straight line's residuals and u is the hinge less its projection on
the line's regressors. Given the data, the multiplier process sum_i G_i u_i e_i is
Gaussian on the grid, so it is drawn from its covariance, without a multiplier per row.
"""

from dataclasses import dataclass

import numpy as np

from .._problem.floors import default_floors
from .._problem.problem import Problem
from .._problem.scaling import Scaling
from .._problem.smoothing import Smoothing
from .._search.directions import signed, spread
from .._types import Array
from .dependence import Dependence
from .maxima import normal_draws, small_pvalue, square_root
from .score_process import Null

LEVELS = (0.1, 0.05, 0.01)


@dataclass(frozen=True)
class SupScore:
    """The test's outcome. The process is shown along `direction`, where it peaks."""

    statistic: float
    pvalue: float
    critical_values: Array
    direction: Array
    places: Array
    process: Array
    linear_direction: Array
    linear_error: float
    n_directions: int


def _default_grid(null: Null, direction: Array, size: int, trim: float = 0) -> Array:
    """Return even places where a default fit could put a knot, outside the outer `trim`."""
    index, n = direction @ null.design.index, null.design.n
    margin = min(max(int(trim * n), default_floors(n)[0]), (n - 1) // 2)
    low, high = np.partition(index, [margin, -margin - 1])[[margin, -margin - 1]]
    if null.information is not None:
        # Where events are rare, many rows say little and their scores are far from normal.
        order = index.argsort()
        shares = np.cumsum(null.information[order]) / null.information.sum()
        first, last = index[order[shares[:-1].searchsorted([margin / n, 1 - margin / n])]]
        low, high = max(low, first), min(high, last)
    if high - low < 1e-9:  # nearly all rows share one value
        low, high = index.min(), index.max()
    return np.linspace(low, high, size) if size > 1 else np.array([(low + high) / 2])


def sup_score_test(
    problem: Problem,
    scaling: Scaling,
    dependence: Dependence,
    smoothing: Smoothing,
    *,
    search: bool,
    grid: int | Array,
    n_draws: int,
    rng: np.random.Generator,
) -> SupScore:
    """Run the test along the least-squares direction and, with `search`, fixed others too.

    An array `grid` is in the units of the least-squares index with beta_1 = 1.
    """
    null, d = Null(problem, dependence), problem.design.d
    if isinstance(grid, int):
        places = _default_grid(null, null.direction, grid)
    else:
        places = scaling.first_axis(np.sort(grid)) @ null.direction
    directions, which = null.direction[None], np.zeros(len(places), int)
    if search and d > 1:
        others = signed(problem, spread(d, {2: 16, 3: 64, 4: 128}.get(d, 256)))
        size, trim = (9, 0.1) if d == 2 else (5, 0.15) if d <= 4 else (3, 0.22)
        places = np.concatenate([places, *(_default_grid(null, b, size, trim) for b in others)])
        directions, which = (
            np.vstack([directions, others]),
            np.append(which, np.repeat(np.arange(len(others)) + 1, size)),
        )
    if len(directions) == 1 and not dependence.correlated:
        scores, cov, scale, parts = null.along_line(places, smoothing)
    else:
        scores, cov, scale, parts = null.anywhere(directions, which, places, smoothing)

    usable = cov.diagonal() > 1e-9 * scale.max()
    if null.is_perfect:
        scores, cov, usable = 0 * scores, np.eye(len(places)), np.ones(len(places), bool)
    if not usable.any():
        raise ValueError(
            "No place on the grid could show a knot: the index needs at least three distinct "
            "values, and grid must lie inside its range. Leave grid=None for a default."
        )
    sd, places, which = np.sqrt(cov.diagonal()[usable]), places[usable], which[usable]
    process = (scores[usable] / sd) ** 2
    statistic, peak = float(process.max()), which[process.argmax()]
    # A self-normalised sum of few terms has lighter tails than a normal; random signs share that.
    signs = parts is not None
    root = (
        square_root(cov[np.ix_(usable, usable)] / np.outer(sd, sd))
        if parts is None
        else parts[usable] / sd[:, None]
    )
    maxima = np.concatenate(
        [(draws**2).max(axis=1) for draws in normal_draws(root, n_draws, rng, signs)]
    )
    exceed = int((maxima >= statistic).sum())
    rare = not signs and exceed < min(25, 0.025 * n_draws)
    pvalue = small_pvalue(root, statistic, n_draws, rng) if rare else (exceed + 1) / (n_draws + 1)
    return SupScore(
        statistic,
        pvalue,
        np.quantile(maxima, 1 - np.array(LEVELS)),
        directions[peak],
        places[which == peak],
        process[which == peak],
        null.direction,
        null.direction_error(),
        len(directions),
    )
