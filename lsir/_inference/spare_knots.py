"""How a fit would move with one more knot, and intervals that allow for having missed it.

A hinge at each of some places joins the fit's Jacobian in turn, for one Newton step. That gives
the hinge a statistic z, and moves any prediction to a new estimate with a variance v. The
likelihood ratio of a value m for the prediction, against the best of these fits, is then about

    min over places of  (m - estimate)^2 / v  +  max z^2 - z^2

and the interval holds the values at which that is below a cutoff, and those of the fit's own
interval. A curve is missed most at a corner, so a knot beside the very point of a prediction
is spared most of the last two terms.
"""

from typing import NamedTuple

import numpy as np
from scipy import stats

from .._problem.coupling import Columns
from .._problem.dependence import Dependence
from .._problem.products import long_blocks
from .._solvers.solution import Solution
from .._types import Array, Rows
from .covariance import is_plain, score_covariance

_NO_VARIANCE = 1e-9  # the share of a hinge that is left, if the fit has it already
# The next three lines were set by simulation, for 90% at a corner with the least width.
_CUTOFF_SHARE = 0.95  # of the usual cutoff: a union over many places reaches beyond any one of them
_BESIDE, _LEAST_SHARE = 1.5, 1 / 3  # within so many places of a point, a deficit falls to this
_OUTER = 2  # places at each end, which keep their whole deficits, or the ends would flare


class Alternatives(NamedTuple):
    """The errors of some predictions, and the degrees of freedom of those.

    The rest has a row for each prediction and a column for each place: how far a knot there
    moves it, its variance then, and what that place adds to the likelihood ratio.
    """

    errors: Array
    df: int
    shifts: Array
    variances: Array
    deficits: Array

    def reach(self, alpha: float) -> Array:
        """Return how far the intervals reach below and above the predictions, in two columns."""
        # As for knot intervals, t serves whatever use_t says, which matters with few clusters.
        critical = stats.t.isf(alpha / 2, self.df)
        room = _CUTOFF_SHARE * critical**2 - self.deficits
        half = np.where(room > 0, np.sqrt(np.maximum(self.variances * room, 0)), -np.inf)
        sides = np.stack([half - self.shifts, half + self.shifts], axis=1).max(axis=2, initial=0)
        return np.maximum(sides, critical * self.errors[:, None])


class SpareKnots(NamedTuple):
    """The `places` at which a knot was tried, with the estimate and the variance of its change.

    Each column of `projection` imitates a hinge by the Jacobian, and that of `cross` is the
    covariance of the fit's parameters with that change. It is empty where the model makes it zero.
    """

    places: Array
    changes: Array
    variances: Array
    projection: Array
    cross: Array

    def alternatives(
        self, index: Array, gradients: Array, hinges: Array, errors: Array, df: int
    ) -> Alternatives:
        """Return what becomes of predictions, which each have a row of gradients and of hinges.

        A difference of two has both their values of the index, in two rows.
        """
        left = hinges - gradients @ self.projection
        more = left**2 * self.variances
        if self.cross.size:
            more += 2 * left * (gradients @ self.cross)
        squares = self.changes**2 / self.variances
        shares = np.min([self._shares(values) for values in np.atleast_2d(index)], axis=0)
        deficits = (squares.max(initial=0) - squares) * shares
        return Alternatives(errors, df, left * self.changes, errors[:, None] ** 2 + more, deficits)

    def _shares(self, index: Array) -> Array:
        """Return the share of each place's deficit that counts at each value of the index."""
        numbers, shares = np.arange(len(self.places)), np.ones((len(index), len(self.places)))
        if len(inner := numbers[_OUTER:-_OUTER]):
            distances = np.abs(np.interp(index, self.places, numbers)[:, None] - inner)
            shares[:, inner] = np.clip(distances / _BESIDE, _LEAST_SHARE, 1)
        return shares


def spare_knots(
    fitted: Solution, dependence: Dependence, places: Array, hinges: Columns
) -> SpareKnots:
    """Try the `hinges` at these places, each on its own. Those that the fit has are left out."""
    k, width = len(fitted.theta), len(fitted.theta) + len(places)

    def columns(rows: Rows) -> Array:
        return np.vstack([fitted.columns.columns(rows), hinges(rows)])

    information = fitted.information_of(columns, width)
    projection = fitted.inverse[0] @ information[:k, k:]
    left = np.vstack([-projection, np.eye(len(places))])  # what the Jacobian leaves of each hinge
    sizes = (left * (information @ left)).sum(axis=0)
    # Each change is its column of `left`, times the scores, over its size.
    usable = sizes > _NO_VARIANCE * information.diagonal()[k:]
    left = left * np.divide(1, sizes, out=np.zeros(len(sizes)), where=usable)
    scores = sum(columns(rows) @ fitted.terms[0][rows] for rows in long_blocks(fitted.problem.n))
    spread = score_covariance(fitted, columns, width, dependence) @ left
    variances = (left * spread).sum(axis=0)
    cross = spread[:0] if is_plain(fitted, dependence) else fitted.bread @ spread[:k]
    found = SpareKnots(places, scores @ left, variances, projection, cross)
    return SpareKnots(*(part[..., variances > 0] for part in found))
