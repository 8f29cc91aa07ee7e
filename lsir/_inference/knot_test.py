"""The sup-score test of a straight line against at least one knot, or of a fit against more.

    T = sup over places of (sum_i q(w_i - tau) e_i)^2 / sum_i (u_i(tau) e_i)^2,

where e are the null fit's residuals and u is the hinge less its projection on that
fit's regressors. Against the straight line of its equation (5), this is the test of the paper's
Section 4.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._problem.dependence import Dependence
from .._problem.floors import MARGIN, default_floors
from .._problem.problem import Problem
from .._problem.smoothing import EXACT, Smoothing
from .._search.count import Rule
from .._search.directions import signed, spread
from .._types import Array
from .maxima import Maxima, NoTestError, by_multipliers, by_new_residuals
from .score_process import Null, Process

LEVELS = (0.1, 0.05, 0.01)
GRID = 100  # places, by default
_SMALL_P_DRAWS = 200  # importance sampling needs no more for a p-value far in the tail
_FEW_RESIDUALS = 30  # degrees of freedom, too few to estimate a variance for each place
_TIED = 1e-9  # index values this close are one
# By the number of index variables: fixed directions, places on each, and the share of rows
# left out at each end. More directions get fewer places, which keeps the covariance small.
_SEARCHES = {2: (16, 9, 0.1), 3: (64, 5, 0.15), 4: (128, 5, 0.15)}
_WIDE_SEARCH = 256, 3, 0.22
# Places on a variable of its own: the fewest and the most, those of all variables together,
# and the share of rows left out at each end.
_OWN_PLACES, _ALL_OWN_PLACES, _OWN_TRIM = (3, 15), 300, 0.05
_SKEWED_TRIM = 0.1  # of the events, at each end: the score of a few survival times is too skewed
_SKETCH_ROWS = 5_000  # enough to place the grid on a fixed direction


@dataclass(frozen=True)
class SupScore:
    """The test's outcome. The process is shown along `direction`, where it peaks."""

    statistic: float
    pvalue: float
    critical_values: Array
    direction: Array
    places: Array
    process: Array


def has_few_residuals(null: Null) -> bool:
    """Whether the test is calibrated by new residuals, and not by multipliers."""
    few = null.problem.n - null.k < _FEW_RESIDUALS and null.problem.coupling is None
    return few and null.problem.loss.is_exact and not null.dependence.correlated


def _range(index: Array, information: Array | None, margin: int) -> tuple[float, float]:
    """Return the ends of a grid that leaves out `margin` rows, and any tie, at each end."""
    n, values = len(index), np.sort(index)
    low, high = values[margin], values[-margin - 1]
    if information is not None:
        # Where events are rare, many rows say little and their scores are far from normal.
        shares = np.cumsum(information[index.argsort()]) / information.sum()
        first, last = values[shares[:-1].searchsorted([margin / n, 1 - margin / n])]
        low, high = max(low, first), min(high, last)
    # Outside these, every hinge is a dummy for the end value.
    second = values[min(values.searchsorted(values[0] + _TIED), n - 1)]
    last_but_one = values[max(values.searchsorted(values[-1] - _TIED) - 1, 0)]
    low, high = max(low, second), min(high, last_but_one)
    return (low, high) if high - low > _TIED else (second, last_but_one)


def _margin(null: Null, n: int, share: float = 0) -> int:
    """Return how many of n rows to leave out at each end: a share, or a default floor's worth."""
    worth = null.problem.size / null.problem.n
    share = share if null.problem.loss.has_variances else max(share, _SKEWED_TRIM)
    floor = round(default_floors(round(n * worth))[0] / worth)
    return min(max(int(share * n), floor), (n - 1) // 2)


def _even(low: float, high: float, size: int) -> Array:
    return np.unique(np.linspace(low, high, size) if size > 1 else (low + high) / 2)


def _places(null: Null, index: Array, low: float, high: float, size: int) -> Array:
    """Space places for a bend evenly along the index, and those for a step among its rows."""
    if not null.curve.form.has_steps:
        return _even(low, high, size)
    inside = index[(index >= min(low, high)) & (index <= max(low, high))]
    return np.unique(np.quantile(inside, _even(0, 1, size), method="lower")) + MARGIN


def default_grid(null: Null, size: int) -> Array:
    """Return even places along the null fit's index where a default fit could put a knot."""
    index, n = null.direction @ null.curve.index, null.design.n
    margin = 1 if has_few_residuals(null) and not null.problem.has_steps else _margin(null, n)
    grid = _places(null, index, *_range(index, null.information, margin), size)
    if len(null.knots):  # beside a knot, a hinge shows only the error in that knot's place
        ranks, taken = (np.sort(index).searchsorted(places) for places in (grid, null.knots))
        apart = (np.abs(ranks - taken[:, None]) >= margin).all(axis=0)
        grid = grid[apart] if apart.any() else grid
    return grid


def _fixed_directions(null: Null) -> list[tuple[Array, Array]]:
    """Return each fixed direction of the search, with its places."""
    design, information = null.design, null.information
    count, size, trim = _SEARCHES.get(null.curve.d, _WIDE_SEARCH)
    rows = np.argsort(null.direction @ null.curve.index)[:: design.n // _SKETCH_ROWS + 1]
    variables, n = null.curve.index[:, rows], len(rows)
    margin = _margin(null, n, trim)
    information = None if information is None else information[rows]
    return [
        (b, _places(null, b @ variables, *_range(b @ variables, information, margin), size))
        for b in signed(null.problem, spread(null.curve.d, count))
    ]


def _maxima(
    null: Null,
    variables: Array,
    directions: Array,
    places: Array,
    smoothing: Smoothing | None,
    dispersion: float | None,
    n_draws: int,
    rng: np.random.Generator,
) -> Maxima:
    """Test for a knot at any of `places`, each along its own direction among `variables`."""
    if null.is_perfect:
        ones = np.ones(len(places))
        return by_multipliers(Process(0 * ones, np.diag(ones), ones), n_draws, rng)
    if smoothing is not None and has_few_residuals(null):
        gaps = directions @ variables - places[:, None]
        return by_new_residuals(null, gaps, smoothing, dispersion, n_draws, rng)
    return by_multipliers(null.anywhere(variables, directions, places, smoothing), n_draws, rng)


def own_bends(
    null: Null, variables: Array, dispersion: float | None, n_draws: int, rng: np.random.Generator
) -> tuple[Maxima, Array, Array]:
    """Test for a knot in any one of some standardised variables.

    Also returns the variable and the place of each entry in the process.
    """
    size = int(np.clip(_ALL_OWN_PLACES // len(variables), *_OWN_PLACES))
    margin = _margin(null, null.design.n, _OWN_TRIM)
    grids = []
    for values in variables:
        low, high = _range(values, null.information, margin)
        inside = values[(values >= low) & (values <= high)]
        grids.append(np.unique(np.quantile(inside, np.linspace(0, 1, size), method="nearest")))
    which = np.repeat(np.arange(len(grids)), [len(grid) for grid in grids])
    directions, places = np.eye(len(grids))[which], np.concatenate(grids)
    found = _maxima(null, variables, directions, places, EXACT, dispersion, n_draws, rng)
    return found, which[found.usable], places[found.usable]


def sup_score_test(
    null: Null,
    grid: Array,
    smoothing: Smoothing,
    *,
    search: bool,
    dispersion: float | None,
    n_draws: int,
    rng: np.random.Generator,
) -> SupScore:
    """Run the test on `grid` along the null fit's direction and, with `search`, others too.

    `dispersion` is the stated one, if that can be trusted.
    """
    lines, steps = [(null.direction, grid)], null.curve.form.has_steps
    if search and null.curve.d > 1:
        lines += _fixed_directions(null)
    which = np.repeat(np.arange(len(lines)), [len(places) for _, places in lines])
    directions = np.array([direction for direction, _ in lines])[which]
    places = np.concatenate([places for _, places in lines])
    independent = not (null.dependence.correlated or steps) and null.problem.coupling is None
    if len(lines) == 1 and independent and not (null.is_perfect or has_few_residuals(null)):
        found = by_multipliers(null.along_index(places, smoothing), n_draws, rng)
    else:
        own = None if steps else smoothing
        found = _maxima(null, null.curve.index, directions, places, own, dispersion, n_draws, rng)
    which, places = which[found.usable], places[found.usable]
    peak = which[found.process.argmax()]
    return SupScore(
        float(found.process.max()),
        found.pvalue,
        np.quantile(found.draws, 1 - np.array(LEVELS)),
        lines[peak][0],
        places[which == peak],
        found.process[which == peak],
    )


def further_knot_pvalue(dependence: Dependence, problem: Problem, theta: Array) -> float:
    """Test a fit against one more knot, for the count, which heeds only a tiny p-value.

    Outside least squares, a pooled variance is fooled by unequal ones and a robust variance by
    skewed scores. With independent rows both are tried, and the larger p-value counts.
    """
    problem, n_knots = problem.pooling(False), problem.layout(theta).n_knots
    kinds = [dependence]
    if not (dependence.correlated or problem.loss.quadratic):
        kinds = [Dependence("nonrobust"), Dependence("HC0")]

    def pvalue(kind: Dependence) -> float:
        null = Null(
            problem, kind, None if problem.curve.is_plain and not n_knots else theta, wary=True
        )
        return sup_score_test(
            null,
            default_grid(null, GRID),
            EXACT,
            search=not n_knots,
            dispersion=None,
            n_draws=_SMALL_P_DRAWS,
            rng=np.random.default_rng(0),
        ).pvalue

    try:
        return max(map(pvalue, kinds))
    except NoTestError:
        return 1.0


def rule_for(rule: Rule, dependence: Dependence, n: int) -> Rule:
    """Return a criterion that allows for the dependence among n rows."""
    return replace(
        rule,
        clusters=dependence.clusters(n),
        test=partial(further_knot_pvalue, dependence),
        within=partial(_rule_within, rule, dependence),
    )


def _rule_within(rule: Rule, dependence: Dependence, rows: Array) -> Rule:
    return rule_for(rule, dependence.take(rows), len(rows))
