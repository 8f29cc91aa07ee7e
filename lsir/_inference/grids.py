"""The places at which a test tries a knot."""

import numpy as np

from .._problem.min_segment import TIE_TOLERANCE, default_min_segment
from .._search.directions import signed, spread
from .._types import Array
from .score_process import Null

GRID = 100  # places, by default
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
    """Return how many of n rows to leave out at each end: a share, or the default min_segment."""
    worth = null.problem.size / null.problem.n
    share = share if null.problem.loss.has_variances else max(share, _SKEWED_TRIM)
    fewest = round(default_min_segment(round(n * worth))[0] / worth) + null.curve.form.columns - 1
    return min(max(int(share * n), fewest), (n - 1) // 2)


def _even(low: float, high: float, size: int) -> Array:
    return np.unique(np.linspace(low, high, size) if size > 1 else (low + high) / 2)


def _places(null: Null, index: Array, low: float, high: float, size: int) -> Array:
    """Space places for a bend evenly along the index, and those for a step among its rows."""
    if not null.curve.form.has_steps:
        return _even(low, high, size)
    inside = index[(index >= min(low, high)) & (index <= max(low, high))]
    return np.unique(np.quantile(inside, _even(0, 1, size), method="lower")) + TIE_TOLERANCE


def default_grid(null: Null, size: int) -> Array:
    """Return even places along the null fit's index where a default fit could put a knot."""
    index, n, min_segment = null.direction @ null.curve.index, null.design.n, null.curve.min_segment
    margin = 1 if null.has_few_residuals and not null.problem.has_steps else _margin(null, n)
    if not min_segment.soft:  # the user's min_segment
        margin = max(margin, min(min_segment.end * n // max(null.curve.n_counted, 1), (n - 1) // 2))
    grid = _places(null, index, *_range(index, null.information, margin), size)
    if len(null.knots):  # beside a knot, a hinge shows only the error in that knot's place
        ranks, taken = (np.sort(index).searchsorted(places) for places in (grid, null.knots))
        apart = (np.abs(ranks - taken[:, None]) >= margin).all(axis=0)
        grid = grid[apart] if apart.any() else grid
    return grid


def fixed_directions(null: Null) -> list[tuple[Array, Array]]:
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


def search_size(d: int) -> int:
    """Return how many places a search over the directions of d variables tries at most."""
    count, size, _ = _SEARCHES.get(d, _WIDE_SEARCH)
    return GRID + count * size


def own_grids(null: Null, variables: Array) -> list[Array]:
    """Return places along each of some variables, at even shares of the rows."""
    size = int(np.clip(_ALL_OWN_PLACES // len(variables), *_OWN_PLACES))
    margin, grids = _margin(null, null.design.n, _OWN_TRIM), []
    for values in variables:
        low, high = _range(values, null.information, margin)
        inside = values[(values >= low) & (values <= high)]
        grids.append(np.unique(np.quantile(inside, np.linspace(0, 1, size), method="nearest")))
    return grids


def every_place(null: Null, most: int) -> Array:
    """Return each value of the index that leaves all segments enough rows, or `most` of them."""
    values, min_segment = np.sort(null.direction @ null.curve.index), null.curve.min_segment
    below = np.flatnonzero(np.diff(values) > TIE_TOLERANCE) + 1
    taken = values.searchsorted(null.knots + TIE_TOLERANCE / 2, "right")
    roomy = (below >= min_segment.end) & (len(values) - below >= min_segment.end)
    below = below[roomy & (np.abs(below - taken[:, None]) >= min_segment.inner).all(axis=0)]
    return values[below[:: len(below) // (most + 1) + 1] - 1] + TIE_TOLERANCE
