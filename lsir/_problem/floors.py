"""The fewest rows that a segment may hold, and moving knots so that it does."""

from dataclasses import dataclass

import numpy as np

from .._types import Array

# Index values closer than this are tied. Knots keep this far from a row that
# they press against, so that rounding cannot change its segment.
MARGIN = 1e-11


def default_floors(n: int, d: int = 1) -> tuple[int, int]:
    """Return the default fewest rows in an end segment and in an inner one.

    With many index variables (d), turning the index can pick the rows of a short segment.
    """
    end = max(3, round(0.75 * np.sqrt(n)))
    return end, 2 * end + 5 * max(d - 3, 0)


def rows_below(index: Array, knots: Array) -> Array:
    """Count the rows at or below each knot: (..., n) and (..., K) give (..., K)."""
    below = index[..., None, :] <= knots[..., None]
    if index.shape[-1] < 5_000:
        return below.view(np.uint8).sum(axis=-1, dtype=np.uint16).astype(np.intp)
    counts = [np.count_nonzero(row) for row in below.reshape(-1, index.shape[-1])]
    return np.array(counts, dtype=np.intp).reshape(knots.shape)


def segment_sizes(index: Array, knots: Array) -> Array:
    below = rows_below(index, knots)
    sizes = np.empty((*knots.shape[:-1], knots.shape[-1] + 1), dtype=np.intp)
    sizes[..., :-1], sizes[..., -1] = below, index.shape[-1]
    sizes[..., 1:] -= below
    return sizes


def most_ties(values: Array) -> int:
    """Return an upper bound on the number of equal values, counted without a sort."""
    cells = 16 * min(len(values), 2**12) - 1
    return int(np.bincount((values * 2**28 + np.pi).astype(np.int64) % cells).max())


@dataclass(frozen=True)
class Floors:
    """Row floors for end and inner segments. Each also needs two distinct index values."""

    end: int
    inner: int
    ties: int = 1

    def capacity(self, n: int) -> int:
        """Return the most knots that n rows allow."""
        return max(0, (n - 2 * self.end) // self.inner + 1)

    def required(self, n_knots: int) -> Array:
        return np.array([self.end, *[self.inner] * (n_knots - 1), self.end])

    def suspect(self, index: Array, knots: Array) -> Array:
        """Flag the fits that counting alone, without a sort, cannot clear."""
        below, end = rows_below(index, knots), max(self.end, self.ties + 1)
        inner = (below[:, 1:] - below[:, :-1] < max(self.inner, self.ties + 1)).any(axis=1)
        return inner | (below[:, 0] < end) | (below[:, -1] > index.shape[1] - end)

    def _lowest(self, values: Array, left: float, floor: int) -> float:
        """Return the lowest place for a knot whose left neighbour is at `left`."""
        n = len(values)
        last = values.searchsorted(left, "right") + floor - 1
        if last >= n:
            return np.inf
        second = values.searchsorted(values[values.searchsorted(left - 2 * MARGIN)] + MARGIN)
        return np.inf if second >= n else max(values[last] + MARGIN, values[second] - MARGIN)

    def _highest(self, values: Array, right: float, floor: int) -> float:
        first = values.searchsorted(right, "right") - floor
        if first < 0:
            return -np.inf
        second = (
            values.searchsorted(values[values.searchsorted(right + 2 * MARGIN) - 1] - MARGIN) - 1
        )
        return -np.inf if second < 0 else min(values[first] - MARGIN, values[second] + MARGIN)

    def project(self, values: Array, wanted: Array, current: Array) -> Array | None:
        """Return allowed knots near `wanted`, or None if there are none.

        `values` is the sorted index. Two knots that close in on each other stop
        where they are (`current`) rather than one pushing the other along.
        """
        knots, k = wanted.tolist(), len(wanted)
        for j in range(k - 2, -1, -1):
            if knots[j] > current[j]:
                room = self._highest(values, max(knots[j + 1], current[j + 1]), self.inner)
                knots[j] = min(knots[j], max(room, current[j]))
        first, last = (
            self._lowest(values, -np.inf, self.end),
            self._highest(values, np.inf, self.end),
        )
        knots[0] = max(knots[0], first)
        for j in range(1, k):
            knots[j] = max(knots[j], self._lowest(values, knots[j - 1], self.inner))
        if knots[-1] > last:
            knots[-1] = last
            for j in range(k - 2, -1, -1):
                knots[j] = min(knots[j], self._highest(values, knots[j + 1], self.inner))
        return np.array(knots) if first - 2 * MARGIN <= knots[0] < np.inf else None
