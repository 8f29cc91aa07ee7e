"""One curve of a fit, with its knots and slopes, in the user's units."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._inference.group_fit import GroupFit, group_fit
from .._problem.curve import Curve
from .._problem.dependence import Dependence
from .._problem.design import Design
from .._search.conditional import along
from .._solvers.solution import Solution
from .._types import Array, Rows
from .fit import Fit


class FittedCurve:
    """The curve at `position`: that of an index, or of one `level` of its groups `by`.

    `theta` is its block of the fit's, laid out as `layout` says, with the variables measured from
    `origin`. `reported` is the same block of `params`.
    """

    def __init__(self, fit: Fit, position: int) -> None:
        self.fit, self.position = fit, position
        self.record = fit.record.curves[position]
        self.settings, self.n_knots = self.record.settings, self.record.n_knots
        self.name, self.index_position, self.span, self.level = fit.sample.curves[position]
        self.index_name, self.d, _, self.clock, self.by = fit.sample.indices[self.index_position]
        self.variables, self.means = fit.sample.index_names[self.span], fit.record.means[self.span]
        self.places = fit.parameters.places[position]
        self.knot_names = fit.parameters.names[self.places.knots]
        self.block, self.layout = fit.parameters.layout.parts[position]
        self.theta, self.origin = fit.theta[self.block], fit.shifted.origin[self.span]
        self.reported = fit.reported[self.block]

    @property
    def beta(self) -> Array:
        return self.theta[self.layout.direction].copy()

    @property
    def knots(self) -> Array:
        return self.reported[self.layout.knots].copy()

    @property
    def edges(self) -> Array:
        """The ends of the segments."""
        low, high = self.record.index_range  # a shared knot may lie beyond a group's rows
        return np.array([self.knots.min(initial=low), *self.knots, self.knots.max(initial=high)])

    @property
    def label(self) -> Any:
        """The group's label, if the curve has one."""
        return None if self.by is None else self.by.levels.tolist()[self.level]

    @property
    def borrows_knots(self) -> bool:
        """Whether its knots are those of an earlier group."""
        return bool(self.settings.share and self.level)

    @property
    def with_its_knots(self) -> "FittedCurve":
        """This curve, or the one that it borrows its knots from."""
        return (
            FittedCurve(self.fit, self.position - (self.level or 0)) if self.borrows_knots else self
        )

    @property
    def has_own_rows(self) -> bool:
        """Whether it is a group's, with knots of its own, which are judged on its rows."""
        return self.by is not None and not self.settings.share

    def rows_among(self, members: Sequence[Array | None]) -> Rows:
        """Return which of some rows are on this curve, given their groups."""
        codes = members[self.index_position] if self.by is not None else None
        return slice(None) if codes is None else np.flatnonzero(codes == self.level)

    @cached_property
    def rows(self) -> Rows:
        return self.rows_among(self.fit.sample.members)

    @property
    def intercept(self) -> Array:
        """The value of each linear column that makes up this curve's intercept, or else 0."""
        values = self.record.linear_values
        return self.fit.intercept if values is None else values[0]

    def dated(self, table: pd.DataFrame, *columns: str) -> pd.DataFrame:
        """Return the table with these columns as dates, if the index is of dates."""
        if (clock := self.clock) is None:
            return table
        return table.assign(**{name: clock.dates(table[name]) for name in columns if name in table})

    @property
    def has_free_knots(self) -> bool:
        return self.n_knots > 0 and not self.settings.fixes_knots

    @property
    def steps(self) -> Array:
        """Flags for the knots at which the predictor is discontinuous."""
        flags = np.full(self.n_knots, self.settings.form.has_steps)
        flags[list(self.settings.continuous(self.n_knots))] = False
        return flags

    @property
    def closed_left(self) -> bool:
        """Whether a row on a step is above it."""
        return self.settings.closed == "left" and self.d == 1 and bool(self.steps.any())

    @property
    def sharp_knots(self) -> Array:
        """Flags for those that were placed among the rows of one variable, and have no error."""
        flags = self.steps & (self.d == 1)
        if self.settings.knots:
            flags &= np.diff(self.settings.knot_limits)[:, 0] != 0
        return flags

    @cached_property
    def estimable(self) -> Array:
        """Flags for the segments that have coefficients of their own.

        Those that skipped knots have joined share one set, which the fullest of them tells of.
        """
        rows, flags = np.array(self.record.segment_rows), np.zeros(self.n_knots + 1, bool)
        kept = [m + 1 for m in range(self.n_knots) if m not in self.record.skipped]
        for joined in np.split(np.arange(self.n_knots + 1), kept):
            flags[joined[rows[joined].argmax()]] = True
        return flags

    @property
    def is_reported(self) -> Array:
        """Flags for those, and for any other segment in which the group has rows."""
        return self.estimable | (np.array(self.record.segment_rows) > 0)

    @property
    def held_knots(self) -> Array:
        """Flags for the knots that are fixed, on a bound, or sharp."""
        return np.isin(np.arange(len(self.fit.record.params))[self.places.knots], self.fit.held)

    @property
    def bound_knots(self) -> Array:
        """Flags for the knots that are on a bound."""
        rows = np.eye(len(self.fit.record.params))[self.places.knots]
        return self.held_knots & ~self.fit.holds(rows, always=True)

    @property
    def fitted(self) -> Solution:
        """The standardised fit along this index, or that of a group with knots of its own."""
        return self.own_rows.fitted if self.has_own_rows else along(self.fit.fitted, self.position)

    @cached_property
    def own_rows(self) -> GroupFit:
        return group_fit(self.fit.fitted, self.position)

    def dependence(self, what: str) -> Dependence:
        """Return the errors' dependence as `fitted` needs it, or raise if `what` lacks data."""
        return self.narrowed(self.fit.require_data(what))

    def narrowed(self, dependence: Dependence) -> Dependence:
        """Return a dependence of all the rows as `fitted` needs it."""
        if self.has_own_rows:
            return self.own_rows.dependence(dependence)
        if self.fit.fitted.slim is None:
            return dependence
        return replace(dependence, absorbed=self.fitted.problem.absorbed)

    def design(self, variables: Array, columns: Array | None = None) -> Design:
        """Return this curve alone, on these values of its variables.

        Those that switch are as in `columns`, laid out like a sample's, or else at their means.
        """
        columns = self.fit.record.means[:, None] if columns is None else columns
        switching = columns[self.fit.sample.switches[self.index_position]]
        multipliers = np.broadcast_to(switching, (len(switching), variables.shape[1]))
        curve = Curve(variables - self.origin[:, None], self.settings.form, multipliers=multipliers)
        return Design(variables[:0], (replace(curve, closed_left=self.closed_left),))

    def index(self, columns: Array) -> Array:
        """Return the index on rows that are laid out like a sample's columns."""
        return self.beta @ columns[self.span]

    def padded(self, gradients: Array) -> Array:
        """Lay gradients in this curve's block out for the whole of theta."""
        padded = np.zeros((*gradients.shape[:-1], len(self.fit.theta)))
        padded[..., self.block] = gradients
        return padded

    def errors(self, gradients: Array) -> Array:
        """Return standard errors of functions of this curve, given their gradients in rows."""
        return self.fit.errors(self.padded(gradients))

    def holds(self, gradients: Array, *, always: bool = False) -> Array:
        """Flag the functions of this curve that constraints set: here, or `always`."""
        return self.fit.sets(self.padded(gradients), always=always)


def curves_of(fit: Fit) -> list[FittedCurve]:
    return [FittedCurve(fit, position) for position in range(len(fit.record.curves))]
