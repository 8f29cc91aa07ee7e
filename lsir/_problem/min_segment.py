"""The fewest rows that a segment may hold, and moving knots so that it does."""

from bisect import bisect_left, bisect_right
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._types import Array

# Index values closer than this are tied. Knots keep this far from a row that
# they press against, so that rounding cannot change its segment.
TIE_TOLERANCE = 1e-11
_LONG_ROW = 5_000  # from here, counting one knot at a time is quicker


# The default sizes. The method page gives the reasons.
_ROWS_PER_ROOT_N = 0.75
_FEWEST_ROWS = 3  # two rows are fitted exactly, whatever they are
_NARROW_INDEX = 3
_ROWS_PER_EXTRA_VARIABLE = 5
LEEWAY = 2 / 3  # a minimum that gives way falls to this share of the segment that needed it


def default_min_segment(n: int, d: int = 1) -> tuple[int, int]:
    """Return the default fewest rows in an end segment and in an inner one.

    With many index variables (d), turning the index can pick the rows of a short segment.
    """
    end = max(_FEWEST_ROWS, round(_ROWS_PER_ROOT_N * np.sqrt(n)))
    return end, 2 * end + _ROWS_PER_EXTRA_VARIABLE * max(d - _NARROW_INDEX, 0)


def rows_below(index: Array, knots: Array) -> Array:
    """Count the rows at or below each knot: (..., n) and (..., K) give (..., K)."""
    below = index[..., None, :] <= knots[..., None]
    if index.shape[-1] < _LONG_ROW:
        return below.view(np.uint8).sum(axis=-1, dtype=np.uint16).astype(np.intp)
    counts = [np.count_nonzero(row) for row in below.reshape(-1, index.shape[-1])]
    return np.array(counts, dtype=np.intp).reshape(knots.shape)


def segment_sizes(index: Array, knots: Array) -> Array:
    below = rows_below(index, knots)
    sizes = np.empty((*knots.shape[:-1], knots.shape[-1] + 1), dtype=np.intp)
    sizes[..., :-1], sizes[..., -1] = below, index.shape[-1]
    sizes[..., 1:] -= below
    return sizes


# Values are hashed to a table with few enough cells to be quick, and enough to seldom collide.
_TIE_RESOLUTION, _SPARE_BITS, _MOST_BITS = 2**28 - 1, 4, 16


def most_ties(values: Array) -> int:
    """Return an upper bound on the number of equal values, counted without a sort."""
    cells = 2 ** min(len(values).bit_length() + _SPARE_BITS, _MOST_BITS)
    hashed = (values * _TIE_RESOLUTION + np.pi).astype(np.int64) & (cells - 1)
    return int(np.bincount(hashed).max(initial=0))


@dataclass(frozen=True)
class MinSegment:
    """The fewest rows in end and inner segments. Each also needs two distinct index values.

    `ties` bounds the rows that share an index value. `soft` sizes are defaults,
    which give way to evidence. A fit pays a knot's penalty for each of their `halvings`.
    """

    end: int
    inner: int
    ties: int = 1
    soft: bool = False
    halvings: float = 0.0

    def __bool__(self) -> bool:
        return self.end > 0

    def lowest(self, d: int) -> "MinSegment":
        """Return how far soft minima can give way, if a segment has d parameters of its own."""
        rows = min(_FEWEST_ROWS + d - 1, self.end)
        return MinSegment(rows, rows, self.ties)

    def capacity(self, n: int) -> int:
        """Return the most knots that n rows allow."""
        return max(0, (n - 2 * self.end) // self.inner + 1)

    def required(self, n_knots: int) -> Array:
        return np.array([self.end, *[self.inner] * (n_knots - 1), self.end])

    def suspect(self, index: Array, knots: Array) -> Array:
        """Flag the fits that counting alone, without a sort, cannot clear."""
        below, end = rows_below(index, knots), max(self.end, self.ties + 1)
        flags = (below[:, 0] < end) | (below[:, -1] > index.shape[1] - end)
        if knots.shape[1] > 1:
            flags |= (below[:, 1:] - below[:, :-1]).min(axis=1) < max(self.inner, self.ties + 1)
        return flags

    def shortfall(self, sizes: Array) -> float:
        """Return how many times the sizes must be halved, segment by segment, to allow these."""
        return float(np.log2(np.maximum(self.required(len(sizes) - 1) / sizes, 1)).sum())

    def below(self, sizes: Array, d: int) -> "MinSegment":
        """Return minima that leave segments of these sizes some room to move."""
        end = LEEWAY * min(sizes[0], sizes[-1])
        inner = LEEWAY * sizes[1:-1].min(initial=sizes.sum())
        least = self.lowest(d).end
        end, inner = np.clip([end, inner], least, [self.end, self.inner])
        return MinSegment(int(end), int(inner), self.ties)

    def _first_place(self, values: Sequence[float], left: float, fewest: int) -> float:
        """Return the lowest place for a knot whose left neighbour is at `left`."""
        if (last := bisect_right(values, left) + fewest - 1) >= len(values):
            return np.inf
        second = bisect_left(
            values, values[bisect_left(values, left - 2 * TIE_TOLERANCE)] + TIE_TOLERANCE
        )
        if second >= len(values):
            return np.inf
        return max(values[last] + TIE_TOLERANCE, values[second] - TIE_TOLERANCE)

    def _last_place(self, values: Sequence[float], right: float, fewest: int) -> float:
        if (first := bisect_right(values, right) - fewest) < 0:
            return -np.inf
        second = bisect_left(
            values, values[bisect_left(values, right + 2 * TIE_TOLERANCE) - 1] - TIE_TOLERANCE
        )
        return (
            min(values[first] - TIE_TOLERANCE, values[second - 1] + TIE_TOLERANCE)
            if second
            else -np.inf
        )

    def project(
        self, index: Array, wanted: list[float], current: list[float], flat: Collection[int]
    ) -> list[float] | None:
        """Return allowed knots near `wanted`, or None if there are none.

        The `index` is sorted. Two knots that close in on each other stop
        where they are (`current`) rather than one pushing the other along. An end segment
        among the `flat` ones has no slope to tell, and so needs only one index value.
        """
        values: Any = index.data  # plain floats are several times quicker to handle one by one
        knots, k = list(wanted), len(wanted)
        for j in range(k - 2, -1, -1):
            if knots[j] > current[j]:
                room = self._last_place(values, max(knots[j + 1], current[j + 1]), self.inner)
                knots[j] = min(knots[j], max(room, current[j]))
        first = self._first_place(values, -np.inf, self.end)
        last = self._last_place(values, np.inf, self.end)
        if 0 in flat and self.end <= len(values):
            first = values[self.end - 1] + TIE_TOLERANCE
        if k in flat and self.end <= len(values):
            last = values[-self.end] - TIE_TOLERANCE
        knots[0] = max(knots[0], first)
        for j in range(1, k):
            knots[j] = max(knots[j], self._first_place(values, knots[j - 1], self.inner))
        if knots[-1] > last:
            knots[-1] = last
            for j in range(k - 2, -1, -1):
                knots[j] = min(knots[j], self._last_place(values, knots[j + 1], self.inner))
        return knots if first - 2 * TIE_TOLERANCE <= knots[0] < np.inf else None


NO_MIN_SEGMENT = MinSegment(0, 0)
