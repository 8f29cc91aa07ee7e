"""Linear constraints on the parameters: flat end segments and fixed knots."""

from dataclasses import dataclass

import numpy as np

from .._types import Array
from .spline import Layout

_FLAT_SEGMENTS = {None: 0, "first": 1, "last": 1, "both": 2}


@dataclass(frozen=True)
class Constraints:
    """The `flat` end segments have slope zero, and knot m is fixed at `anchors[m] @ b`."""

    flat: str | None = None
    anchors: Array | None = None

    @property
    def active(self) -> bool:
        return self.flat is not None or self.anchors is not None

    @property
    def fewest_knots(self) -> int:
        """The knots needed for the index to matter at all."""
        return _FLAT_SEGMENTS[self.flat]

    def count(self, n_knots: int) -> int:
        """Return how many parameters are held."""
        return _FLAT_SEGMENTS[self.flat] + (0 if self.anchors is None else n_knots)

    def rows(self, lay: Layout) -> Array:
        """Return rows c with c @ theta = 0."""
        if not self.active:
            return np.empty((0, lay.size))
        rows = np.zeros((2 + lay.n_knots, lay.size))
        rows[0, lay.slope] = self.flat in ("first", "both")
        rows[1, lay.slopes] = self.flat in ("last", "both")
        if self.anchors is not None and lay.n_knots == len(self.anchors):
            rows[2:, lay.knots], rows[2:, lay.direction] = np.eye(lay.n_knots), -self.anchors
        return rows[rows.any(axis=1)]


UNCONSTRAINED = Constraints()
