"""One group's part of a fit, for tests and intervals on its own rows.

There the index and the other terms are held at their estimates. `shared_share` says how much of
an error that leaves out.
"""

from dataclasses import dataclass, replace

import numpy as np

from .._problem.dependence import Dependence
from .._problem.design import Design
from .._problem.effects import Effects
from .._problem.own_rows import OwnRows, with_effects
from .._problem.products import times
from .._problem.smoothing import EXACT
from .._solvers.polish import own_smoothing
from .._solvers.solution import Solution
from .._types import TINY, Array
from .spare_knots import SpareKnots, spare_knots

_FEWEST_RESIDUALS = 3  # for a group to try one more knot


@dataclass(frozen=True)
class GroupFit:
    """`fitted` is the curve at `position` of the `joint` fit, on its `own` rows."""

    joint: Solution
    position: int
    own: OwnRows
    fitted: Solution

    @property
    def rows(self) -> Array:
        return np.asarray(self.joint.problem.curves[self.position].rows)

    def dependence(self, whole: Dependence) -> Dependence:
        narrow, effects = replace(whole.take(self.rows), absorbed=0), self.fitted.problem.coupling
        return narrow.with_effects(effects.codes) if isinstance(effects, Effects) else narrow

    def cov_from(self, fitted: Solution, cov: Array) -> Array:
        """Lay out the curve's part of a joint covariance for the own fit, with zeros elsewhere."""
        (block, lay), alone = fitted.layout.parts[self.position], self.own
        rows: Array = np.eye(lay.size)[: lay.direction.start]
        # A knot is read at the middle of the group, wherever the index turns.
        middle = self.joint.problem.curves[self.position].index.mean(axis=1)
        gaps = alone.theta[self.fitted.layout.knots] * alone.sd
        rows[lay.knots, lay.direction] = -middle - np.outer(gaps, alone.direction)
        rows = np.linalg.solve(alone.derivative, rows)
        return np.pad(rows @ cov[block, block] @ rows.T, (alone.problem.design.p, 1))

    def spare_knots(
        self, fitted: Solution, dependence: Dependence, places: Array, hinges: Array
    ) -> SpareKnots:
        """Try `hinges` on the group's rows. Only its own parameters in a joint fit make way."""
        alone, curve = self.fitted, self.joint.problem.curves[self.position]
        if curve.shares_knots and alone.layout.n_knots:
            anchors = alone.theta[alone.layout.knots, None]
            held = replace(alone.problem.curve.constraints, lower=anchors, upper=anchors)
            alone = replace(alone, problem=alone.problem.changed(constraints=held))
        empty = np.empty((len(fitted.theta), 0))
        none = SpareKnots(places[:0], places[:0], places[:0], empty, empty)
        if alone.df_resid < _FEWEST_RESIDUALS:
            return none
        found = spare_knots(
            alone, self.dependence(dependence), places, lambda rows: hinges[:, rows]
        )
        if not len(found.places):
            return none
        projection = self._lifted(fitted, found.projection, hinges[np.isin(places, found.places)])
        cross = self._lifted(fitted, found.cross, 0.0) if found.cross.size else found.cross
        return found._replace(projection=projection, cross=cross)

    def _lifted(self, fitted: Solution, moves: Array, imitated: Array | float) -> Array:
        """Lay out moves of the own fit, in columns, for a joint one.

        The group's level moves so that they have the means of the `imitated` columns.
        """
        start = fitted.layout.parts[self.position][0].start
        inner = self.own.derivative @ moves[self.own.problem.design.p : -1]
        block = slice(start, start + len(inner))
        curve = replace(fitted.problem.curves[self.position], group=None)
        part = fitted.theta[fitted.layout.parts[self.position][0]]
        columns = Design(curve.index[:0], (curve,)).jacobian(part, EXACT)[: len(inner)]
        level = np.average(imitated - inner.T @ columns, axis=1, weights=self.fitted.terms[1])
        dummy = fitted.problem.scaling.axes[self.position].dummy
        assert dummy is not None
        whole = np.zeros((len(fitted.theta), moves.shape[1]))
        whole[: len(dummy)], whole[block] = np.outer(dummy, level), inner
        return whole

    def shared_share(self, fitted: Solution, gradients: Array) -> Array:
        """Return the share of each knot's variance that is due to what the groups share.

        The `gradients` are the knots' in a joint fit's theta, in units of the first variable.
        """
        joint = (times(gradients, fitted.inverse[0]) * gradients).sum(axis=1)
        alone, lay = self.fitted, self.fitted.layout
        held = alone.inverse[0].diagonal()[lay.knots] / alone.problem.curve.unit[0] ** 2
        return np.clip(1 - held / (joint + TINY), 0, 1)


def group_fit(fitted: Solution, position: int) -> GroupFit:
    joint = fitted.slim or fitted
    if "with effects" not in joint.memo:
        joint.memo["with effects"] = with_effects(joint.problem, joint.theta)
    alone = OwnRows.of(joint.problem, joint.theta, position, joint.memo["with effects"])
    smoothing = own_smoothing(joint.smoothing.of(position), alone)
    return GroupFit(joint, position, alone, Solution(alone.problem, alone.theta, smoothing))
