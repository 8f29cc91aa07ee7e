"""The regression of endogenous variables on instruments, and what the search gets from it.

If an index variable is endogenous, the first stage's residuals v are among the linear terms, as a
control function. Otherwise each endogenous column d gives way to its fitted values, and the
response loses v times the coefficient of d. The residuals of that regression are the structural
ones, so the count and the tests see the right noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._types import Array
from .coupling import Coupling
from .design import Design
from .overlap import net_columns
from .problem import Problem
from .products import whitening

# While knots are searched, the first stage may bend at these quantiles of each index variable, if
# it has so many rows for each. Otherwise a bend in d could pass for one in the response.
_BENDS, _ROWS_PER_BEND = np.array([0.1, 0.3, 0.5, 0.7, 0.9]), 50


def hinges_of(values: Array) -> Array:
    return np.maximum(values - np.quantile(values, _BENDS)[:, None], 0)


class Roles(NamedTuple):
    """Positions among a sample's columns.

    The `endogenous` ones depend on an endogenous variable, and the `explained` ones have a first
    stage. Under a control function, the first of those have their residuals in the `controls`.
    The residuals of any others add nothing to these.
    """

    endogenous: list[int]
    explained: list[int]
    controls: list[int]


class Regression(NamedTuple):
    """Least squares on some columns beside any effects. `basis` is orthonormal under `weights`."""

    basis: Array
    weights: Array | None
    coupling: Coupling | None

    @classmethod
    def on(
        cls, columns: Array, weights: Array | None, coupling: Coupling | None, level: bool
    ) -> "Regression":
        """Leave out columns that the others span. With a `level`, they span a constant too."""
        if level:  # so that columns far from zero keep their digits
            centred = columns - columns.mean(axis=1, keepdims=True)
            columns = np.vstack([np.ones(columns.shape[1]), centred[np.ptp(columns, axis=1) > 0]])
        net = net_columns(columns, weights, coupling)
        scale = 1 if weights is None else weights
        mix = whitening((net * scale) @ net.T, (np.square(columns) * scale).sum(axis=1))
        return cls(mix @ net, weights, coupling)

    def coefficients(self, columns: Array) -> Array:
        return (columns if self.weights is None else columns * self.weights) @ self.basis.T

    def fitted(self, columns: Array) -> Array:
        """Return fitted values, without the effects' part."""
        return self.coefficients(columns) @ self.basis

    def residuals(self, columns: Array) -> Array:
        return net_columns(columns, self.weights, self.coupling) - self.fitted(columns)


@dataclass(frozen=True)
class FirstStage:
    """The first stage of a sample's `columns` and response `y`, in the user's units.

    `d` of the columns are index variables, and `switches` are as for `standardise`. The model may
    have a `level`. `resid` has v for each explained column, and `slopes` their coefficients in a
    smooth fit of the second stage.
    """

    roles: Roles
    columns: Array
    instruments: Array
    y: Array
    d: int
    switches: Sequence[Sequence[int]]
    level: bool
    resid: Array
    slopes: Array

    @classmethod
    def of(
        cls,
        roles: Roles,
        columns: Array,
        instruments: Array,
        y: Array,
        d: int,
        switches: Sequence[Sequence[int]],
        weights: Array | None,
        coupling: Coupling | None,
        level: bool,
    ) -> "FirstStage":
        included = np.delete(columns, roles.endogenous + roles.controls, axis=0)
        if not roles.controls and len(y) >= _ROWS_PER_BEND * len(_BENDS) * d:
            included = np.vstack([included, *map(hinges_of, columns[:d])])
        explained, slopes = columns[roles.explained], np.zeros(len(roles.explained))
        whole = Regression.on(np.vstack([included, instruments]), weights, coupling, level)
        resid = whole.residuals(explained)
        if not roles.controls:
            moved = Regression.on(included, weights, coupling, level).residuals(explained - resid)
            weighted = moved if weights is None else moved * weights
            mix = whitening(weighted @ moved.T, (weighted * moved).sum(axis=1))
            slopes = mix.T @ mix @ weighted @ y
        return cls(roles, columns, instruments, y, d, switches, level, resid, slopes)

    def on_rows(
        self, rows: Array, weights: Array | None, coupling: Coupling | None
    ) -> "FirstStage":
        """Fit it again on a resample."""
        data = self.columns[:, rows], self.instruments[:, rows], self.y[rows]
        return self.of(self.roles, *data, self.d, self.switches, weights, coupling, self.level)

    @property
    def second_stage(self) -> tuple[Array, Array]:
        """The columns and the response that the search gets."""
        columns = self.columns.copy()
        if self.roles.controls:
            columns[self.roles.controls] = self.resid[: len(self.roles.controls)]
        else:
            columns[self.roles.explained] -= self.resid
        return columns, self.y - self.slopes @ self.resid

    def regression(self, problem: Problem, *columns: Array) -> Regression:
        return Regression.on(np.vstack(columns), problem.weights, problem.coupling, self.level)

    def exogenous(self, first: int = 0) -> Array:
        """Return the exogenous columns, from the one at this position on."""
        others = [*range(first), *self.roles.endogenous, *self.roles.controls]
        return np.delete(self.columns, others, axis=0)

    def control(self, problem: Problem, theta: Array) -> Array:
        """Return the control function's part in a fit's predictor."""
        mix = problem.scaling.mix[np.array(self.roles.controls) - self.d]
        return mix @ theta[: problem.design.p] @ self.resid[: len(mix)]

    def switching(self, problem: Problem, position: int) -> dict[int, int]:
        """Map those of a curve's switches that are endogenous to their rows of `resid`."""
        indices, explained = problem.design.indices, self.roles.explained
        switches = self.switches[indices.index(problem.design.index_of(position))]
        return {k: explained.index(j) for k, j in enumerate(switches) if j in explained}

    def actual(self, problem: Problem) -> Problem:
        """Return a problem of two-stage least squares with the data's own columns and response."""
        scaling, curves = problem.scaling, list(problem.curves)
        for position, curve in enumerate(curves):
            if curve.multipliers is not None:
                multipliers = curve.multipliers.copy()
                for k, row in self.switching(problem, position).items():
                    multipliers[k] += self.resid[row, curve.rows] / curve.axes.switch_sd[k]
                curves[position] = replace(curve, multipliers=multipliers)
        lacking = scaling.mix[np.array(self.roles.explained) - self.d].T @ self.resid
        design = Design(problem.design.linear + lacking, tuple(curves), problem.design.counts)
        return replace(problem, design=design, y=(self.y - scaling.centre) / scaling.scale)
