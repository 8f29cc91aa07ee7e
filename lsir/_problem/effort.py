"""How much work a problem gets: its subsamples, starts and steps.

The fewer the rows, the more minima of similar depth the loss has, and the cheaper it is to try
them all. No other module asks how many rows there are in order to save work.
"""

import math
from typing import NamedTuple


class Effort(NamedTuple):
    """A start reaches its minimum by `steps` at each of some bandwidths, to within `tol`.

    The `widths` and `tol` are in standard errors. A count that could win gets so many `starts`,
    and one in doubt up to so many `rounds` of exchanges. With `every_count`, min_segment is a
    large share of the rows, and each count gets a full search. With `lists_all`, none is left
    out for looking hopeless. A `fine` search tells apart minima within
    a standard error of each other. A `sparing` one takes from some of the rows whatever need not
    be exact. Where no index can turn, the places are `scanned` close to the minima themselves.
    With `few_refits`, only the best fit's steps are moved, and only to their best few places.
    """

    widths: tuple[float, ...]
    steps: int
    tol: float
    starts: int
    rounds: int
    every_count: bool = False
    lists_all: bool = False
    fine: bool = False
    sparing: bool = False
    scanned: bool = False
    few_refits: bool = False

    @property
    def partition_places(self) -> int:
        """The places, times the regressors of a segment, among which steps are partitioned."""
        return _PARTITION_PLACES[self.fine]


# Each row serves up to so many rows of data.
_SOME_ROWS, _MANY_ROWS = 4_000, 20_000
_FULL = Effort(widths=(3, 1, 1 / 3), steps=6, tol=0.15, starts=6, rounds=4, fine=True)
_EFFORTS = {
    150: _FULL._replace(every_count=True, lists_all=True),
    _SOME_ROWS: _FULL,
    _MANY_ROWS: Effort(widths=(3, 1), steps=6, tol=0.15, starts=3, rounds=2),
    math.inf: Effort(widths=(1,), steps=12, tol=0.5, starts=3, rounds=2, sparing=True),
}
_SCANNED_STARTS = 3
_PARTITION_PLACES = {True: 4_200, False: 600}
STEPS = 6  # at each bandwidth, for a start that is near its minimum
KEPT = 4  # distinct fits kept for each count
PLACES = 3  # sets of places proposed for each count along a direction
ENOUGH_FOR_MIN_SEGMENT = _MANY_ROWS // 2  # rows, among which most segments are long enough already

_BUDGET, _FEWEST_STARTS, _MOST_STARTS = 24_000, 4, 64  # the first is rows times starts
# A pilot has this many rows, or more if there are many variables or may be many knots.
PILOT_ROWS = 2_000
STRUCTURE_ROWS = 30_000  # on which moves between structures are proposed
PILOT_GROUPS = 12  # of many, which settle a direction far better than any one needs it
_ROWS_PER_KNOT, _ROWS_PER_INDEX_VARIABLE, _ROWS_PER_LINEAR_VARIABLE = 400, 100, 10
_GROWTH = 60  # a pilot's fits start too far off for more than this many times its rows
_SKETCH_PER_ROOT_N = 16  # leaves a dozen rows in the shortest default segment
# Other curves are narrowed on this many rows for each column, and this share of all at least.
_ROWS_PER_COLUMN, _LEAST_SHARE = 50, 0.05


def effort_for(n: int, scanned: bool, groups: int, refits_places: bool, coupled: bool) -> Effort:
    """Return the effort for n rows, which may be those of one of several `groups`.

    If the search `refits_places`, each place that it tries for a step costs an iterative fit.
    A group that is `coupled` to the others, as by a baseline hazard, is searched repeatedly.
    """
    effort = next(effort for most, effort in _EFFORTS.items() if n <= most)
    if refits_places:  # without this, a Cox model with groups and jumps takes five times as long
        few = coupled and groups > 1
        effort = effort._replace(every_count=False, lists_all=False, few_refits=few)
    if groups > PILOT_GROUPS:  # nobody reads so many tables of counts
        effort = effort._replace(lists_all=False)
    if scanned and not effort.every_count:
        return effort._replace(widths=effort.widths[-1:], starts=_SCANNED_STARTS, scanned=True)
    return effort


def batch_size(n: int) -> int:
    """Return how many further starts are worth trying together."""
    return min(max(_BUDGET // n, _FEWEST_STARTS), _MOST_STARTS)


def subsample_rows(n: int, worth: int, d: int, p: int, knots: int) -> tuple[int, int]:
    """Return the rows of a pilot search and of a sketch for sums, or 0 where none is needed.

    The n rows are `worth` so many observations, and have d index and p linear variables.
    """
    wide = _ROWS_PER_INDEX_VARIABLE * d + _ROWS_PER_LINEAR_VARIABLE * p
    smallest = max(PILOT_ROWS, wide, _ROWS_PER_KNOT * knots) * n // worth
    if n <= 2 * smallest:
        return 0, 0
    levels = math.ceil(math.log(n / smallest, _GROWTH))
    sketch = max(2 * smallest, int(_SKETCH_PER_ROOT_N * math.sqrt(n)))
    sketched = n > _MANY_ROWS or (d == 1 and n > 2 * sketch)
    return round(n * (smallest / n) ** (1 / levels)), sketch * sketched


def narrowing_rows(n: int, worth: int, width: int) -> int:
    """Return the rows from which so many columns of other curves are narrowed to a few."""
    size = max(_SOME_ROWS, _ROWS_PER_COLUMN * width) * n // worth
    size = max(size, int(_LEAST_SHARE * n))
    return n if 2 * size > n else size
