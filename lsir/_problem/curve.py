"""One curve: its variables, what it must obey, and its columns for a batch of fits.

    f = alpha_0 (x + origin)'b + sum_m alpha_m q(x'b - t_m)

This is the bending part of the paper's model (1), with its hinge smoothed to q, as in equation
(4). A `Form` adds further powers of the index and of each hinge, steps among them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._types import TINY, Array, Rows
from .axes import AS_GIVEN, Axes
from .constraints import UNCONSTRAINED, Constraints, fewest_knots
from .effort import ENOUGH_FOR_MIN_SEGMENT
from .layout import LINEAR, Form, Layout, Shape, layout_for
from .min_segment import NO_MIN_SEGMENT, TIE_TOLERANCE, MinSegment
from .products import combine
from .smoothing import EXACT, Smoothing, bend, hinge, hinge_in_place
from .tails import bases, columns_at


class Group(NamedTuple):
    """The rows, ascending, of one `level` of `by=`. Level 0 leads the curves of its index.

    If they share their knots, min_segment counts the rows of all groups, which are `pooled`.
    """

    rows: Array
    level: int
    pooled: Array | None = None

    def among(self, rows: Rows, n: int) -> tuple[Array, Rows]:
        """Return where the group is among some of n rows, and which of its own rows those are."""
        if isinstance(rows, slice):
            start, stop, _ = rows.indices(n)
            within = slice(*self.rows.searchsorted([start, stop]).tolist())
            return self.rows[within] - start, within
        places = self.rows.searchsorted(rows)
        inside = np.flatnonzero(np.append(self.rows, -1)[places] == rows)
        return inside, places[inside]


@dataclass(frozen=True)
class Curve:
    """`index` holds the variables, with one *column* for each observation.

    In a problem they are whitened by `axes`, so every direction b gives an index of unit
    variance. Only a model without a level has an `origin`, and its segments are straight.
    If only some rows count towards min_segment, `counted` flags them. Other terms have
    `spanned` so many dimensions of the variables, which no constraint holds yet. The
    `multipliers` are the variables whose coefficients switch. The curve of a `group` holds
    that group's rows alone, and is 0 on all others. If `closed_left`, a row on a step is above it.
    """

    index: Array
    form: Form = LINEAR
    origin: Array | None = None
    axes: Axes = AS_GIVEN
    min_segment: MinSegment = NO_MIN_SEGMENT
    constraints: Constraints = UNCONSTRAINED
    counted: Array | None = None
    spanned: int = 0
    multipliers: Array | None = None
    group: Group | None = None
    closed_left: bool = False

    @property
    def rows(self) -> Rows:
        """Its rows among those of the design."""
        return slice(None) if self.group is None else self.group.rows

    @property
    def leads(self) -> bool:
        """Whether this is the first curve of its index."""
        return self.group is None or not self.group.level

    @property
    def shares_knots(self) -> bool:
        return self.group is not None and self.group.pooled is not None

    @property
    def borrows_knots(self) -> bool:
        """Whether its knots are copies of the leading curve's."""
        return self.shares_knots and not self.leads

    @property
    def d(self) -> int:
        return len(self.index)

    @property
    def unit(self) -> Array:
        """`unit @ b` is the coefficient of the first variable as the user wrote it."""
        return self.axes.whiten[0]

    @property
    def oriented(self) -> bool:
        """Whether b and -b are different models, so that `unit @ b` must stay positive."""
        return self.origin is not None or self.constraints.active or self.form.has_steps

    @property
    def fewest_knots(self) -> int:
        """The knots needed for the index to have any effect, given the flat segments."""
        return fewest_knots(self.constraints.flat, self.form)

    @property
    def freedom(self) -> int:
        """The parameters with which a segment can adapt to its rows, its knot aside."""
        return self.d + self.form.columns - 1

    @property
    def lowest_min_segment(self) -> MinSegment:
        """How far a soft min_segment can give way."""
        return self.min_segment.lowest(self.freedom)

    @property
    def is_plain(self) -> bool:
        """Whether the fit without knots is the ordinary straight line."""
        return self.form.degree == 1 and not self.constraints.holds_slopes

    @property
    def has_straight_part(self) -> bool:
        """Whether any slope can be added to all segments."""
        return self.form.bends and not self.constraints.flat

    @cached_property
    def is_sharp(self) -> bool:
        """Whether its steps are exact, and placed among the rows. With several variables they
        are smoothed, and move with all other parameters.
        """
        return self.d == 1 and self.form.has_steps

    def stepping(self, n_knots: int) -> list[int]:
        """Return the knots at which the predictor is discontinuous."""
        every = range(n_knots * self.form.has_steps)
        return [m for m in every if m not in self.constraints.continuous]

    @cached_property
    def order(self) -> Array:
        """The rows from the lowest value of a single variable."""
        return np.argsort(self.index[0] * np.sign(self.unit[0]))

    @cached_property
    def counted_variables(self) -> Array:
        """The variables on the rows that count towards min_segment."""
        if self.group is not None and self.group.pooled is not None:
            return self.group.pooled
        return self.index if self.counted is None else self.index[:, self.counted]

    @property
    def n_counted(self) -> int:
        return int(self.counted_variables.shape[1])

    @cached_property
    def _ascending(self) -> dict[bool, Array]:
        """A single variable's sorted index, by whether its weight is positive."""
        values = np.sort(self.counted_variables[0])
        return {True: values, False: -values[::-1]}

    def shares(self, places: Array) -> tuple[Array, Array]:
        """Count the rows, and their distinct values, at or below places on a single variable."""
        values = self._ascending[bool(self.unit[0] > 0)]
        rows = values.searchsorted(places + TIE_TOLERANCE / 2, "right")
        return rows, self._distinct_below[rows]

    @cached_property
    def _distinct_below(self) -> Array:
        values = self._ascending[bool(self.unit[0] > 0)]
        return np.append(0, np.cumsum(np.diff(values, prepend=-np.inf) > TIE_TOLERANCE))

    def step_between(self, below: Any, above: Any) -> Any:
        """Return the place of a step between two neighbouring values of the index."""
        return above - 2 * TIE_TOLERANCE if self.closed_left else below + TIE_TOLERANCE

    @property
    def given_shift(self) -> float:
        """What a given knot is moved by, so that the rows on it fall on their side."""
        return -3 * TIE_TOLERANCE * (self.closed_left and self.is_sharp)

    @property
    def fewest_values(self) -> int:
        """The distinct index values that a segment between two steps needs."""
        return self.form.degree * self.form.bends + self.form.jump or 1

    def has_room(self, knots: Array) -> bool:
        """Whether min_segment allows a sharp curve these knots."""
        rows, values = np.diff(self.shares(np.array([-np.inf, *knots, np.inf])))
        return bool(
            (rows >= self.min_segment.required(len(knots))).all()
            and values.min() >= self.fewest_values
        )

    def suspects(self, directions: Array, knots: Array, among: Array) -> list[tuple[int, Array]]:
        """Return the fits whose knots min_segment may forbid, each with its index.

        That of a single variable is sorted, and any other is in the order of the rows.
        """
        variables, large = self.counted_variables, self.n_counted > 2 * ENOUGH_FOR_MIN_SEGMENT
        if self.d == 1 and not large:
            positive = (directions[:, 0] > 0).tolist()
            return [(i, self._ascending[positive[i]]) for i in among.nonzero()[0].tolist()]
        some = variables[:, :ENOUGH_FOR_MIN_SEGMENT]
        if large and not self.min_segment.suspect(np.dot(directions, some), knots).any():
            return []
        index = np.dot(directions, variables)
        which = (self.min_segment.suspect(index, knots) & among).nonzero()[0].tolist()
        if self.d == 1:
            return [(i, self._ascending[bool(directions[i, 0] > 0)]) for i in which]
        return [(i, index[i]) for i in which]

    def shape(self, n_knots: int) -> Shape:
        return Shape(len(self.index), n_knots, self.form)

    def n_free(self, most: int) -> tuple[int, ...]:
        """Return the number of estimated parameters with 0, 1, ..., `most` knots.

        Those of a group leave out the direction, and any knots that it borrows.
        """
        while len(known := self._n_free) <= most:
            lay = layout_for(0, self.shape(len(known)))
            idle = self.spanned if lay.n_coefficients == 1 else self.spanned == self.d
            held = self.constraints.count(lay) + idle * self.has_straight_part
            if self.group is not None:
                held += self.d - 1 + lay.n_knots * self.borrows_knots
            known.append(max(lay.size - 1 - held, 0))
        return tuple(known[: most + 1])

    @cached_property
    def _n_free(self) -> list[int]:
        return []

    def take(self, rows: Array) -> "Curve":
        group = self.group
        if group is not None:
            inside, within = group.among(rows, 0)
            group, rows = group._replace(rows=inside), np.asarray(within)
        counted = None if self.counted is None else self.counted[rows]
        multipliers = None if self.multipliers is None else self.multipliers.take(rows, axis=1)
        index = self.index.take(rows, axis=1)
        return replace(self, index=index, counted=counted, multipliers=multipliers, group=group)

    def by_groups(self, codes: Array | None, n_levels: int) -> list["Curve"]:
        """Return a curve for each level, given the level of each row, or else this one."""
        if codes is None:
            return [self]
        order = np.argsort(codes, kind="stable")
        edges = codes[order].searchsorted(np.arange(n_levels + 1))
        each = np.split(order, edges)[1:-1]  # a code of -1 is in no group
        return [replace(self.take(rows), group=Group(rows, j)) for j, rows in enumerate(each)]

    def on_all_rows(self, values: Array, n: int) -> Array:
        """Lay out values at the curve's own rows, on the last axis, for all n rows."""
        if self.group is None:
            return values
        whole = np.zeros((*values.shape[:-1], n))
        whole[..., self.group.rows] = values
        return whole

    def bases(self, index: Array, rows: Rows) -> Array:
        """Return what the columns of a knot are made of, given the index at these rows."""
        return bases(self.form, index, self._multipliers(rows))

    def columns_at(self, gaps: Array, rows: Rows) -> Array:
        """Return the exact columns of knots, given the index at these rows less each place."""
        return columns_at(self.form, gaps, self._multipliers(rows))

    def step_sizes(self, changes: Array) -> Array:
        """Return by how much a knot with these changes would lift each row that stood on it."""
        return changes @ self.columns_at(np.full((1, self.index.shape[1]), TINY), slice(None))

    def _multipliers(self, rows: Rows) -> Array | None:
        return None if self.multipliers is None else self.multipliers[:, rows]

    def variables(self, rows: Rows = slice(None)) -> Array:
        """Return the variables as a straight line sees them."""
        index = self.index[:, rows]
        return index if self.origin is None else index + self.origin[:, None]

    def write(
        self, blocks: Array, lay: Layout, smoothing: Smoothing, rows: Rows, out: Array
    ) -> Array:
        """Return the heights, as (fits, rows), and write their derivatives to `out`.

        That is (parameters, fits, rows), and may have room for the coefficients alone.
        """
        x, b, degree = self.index[:, rows], blocks[:, lay.direction], self.form.degree
        index, moves = combine(b, x, out[0]), len(out) > lay.n_coefficients
        for power in range(1, degree):
            np.multiply(out[power - 1], index, out=out[power])
        if self.is_sharp and not self.constraints.continuous:
            smoothing = EXACT
        for power, multiplier, place in lay.by_column:
            hinges, first = out[place], place.start == degree
            np.subtract(index, blocks.T[lay.knots, :, None], out=hinges)
            if smoothing is EXACT and power == 1 and not moves:  # the commonest case, in one pass
                np.maximum(hinges, 0, out=hinges)
                continue
            steps = out[lay.knots] if moves and first else np.empty(hinges.shape)
            if self.is_sharp and not power:
                if self.axes is AS_GIVEN:
                    (np.greater_equal if self.closed_left else np.greater)(hinges, 0, out=hinges)
                else:  # a standardised knot lies just beside its row, whatever the rounding
                    np.greater(hinges, TIE_TOLERANCE / 2, out=hinges)
                steps[...] = 0
            else:
                hinge_in_place(hinges, steps, smoothing.kernel, smoothing.along(b), power)
            if multiplier is not None and self.multipliers is not None:
                hinges *= self.multipliers[multiplier, rows]
                steps *= self.multipliers[multiplier, rows]
            if moves:
                steps *= -blocks.T[place, :, None]
            if moves and not first:
                out[lay.knots] += steps
        if moves:
            slope = blocks[:, :1] - out[lay.knots].sum(axis=0)
            for power in range(1, degree):
                slope += (power + 1) * blocks[:, power, None] * out[power - 1]
            np.multiply(x[:, None], slope, out=out[lay.direction])
        if self.origin is not None:
            index += (b @ self.origin)[:, None]
            if moves:
                out[lay.direction] += self.origin[:, None, None] * blocks[:, :1]
        if lay.n_coefficients == 1:
            return blocks[:, :1] * index
        return (blocks[:, None, lay.slopes] @ out[lay.slopes].transpose(1, 0, 2))[:, 0]

    def curvature(
        self, block: Array, lay: Layout, smoothing: Smoothing, rows: Rows, resid: Array
    ) -> Array:
        """Return sum_i resid_i * d^2 f_i / d block^2, which Gauss-Newton leaves out."""
        x, b = self.index[:, rows], block[None, lay.direction]
        index, width = np.dot(b, x), smoothing.along(b)
        gaps, upper = index - block[lay.knots, None, None], np.zeros((lay.size, lay.size))
        upper[0, lay.direction] = self.variables(rows) @ resid
        at_knots, overall = np.zeros((lay.n_knots, len(resid))), np.zeros(len(resid))
        for power in range(2, self.form.degree + 1):
            lower = power * index[0] ** (power - 2) * resid
            upper[power - 1, lay.direction] = x @ (lower * index[0])
            overall += (power - 1) * block[power - 1] * lower
        for power, multiplier, place in lay.by_column:
            if self.is_sharp and not power:
                continue
            steps = hinge(gaps, smoothing.kernel, width, power)[1][:, 0] * resid
            if multiplier is not None and self.multipliers is not None:
                steps *= self.multipliers[multiplier, rows]
            upper[place, lay.knots] = -np.diag(steps.sum(axis=1))
            upper[place, lay.direction] = steps @ x.T
            if smoothing is not EXACT or power > 1:
                at_knots += (
                    bend(gaps, smoothing.kernel, width, power)[:, 0] * resid * block[place, None]
                )
        upper[lay.knots, lay.direction] = -at_knots @ x.T
        total = upper + upper.T
        total[lay.knots, lay.knots] = np.diag(at_knots.sum(axis=1))
        total[lay.direction, lay.direction] = (x * (overall + at_knots.sum(axis=0))) @ x.T
        return total


def pooled(curves: Sequence[Curve], n: int) -> Curve:
    """Return one curve like the first, on the n rows of all the groups of an index."""
    if (lead := curves[0]).group is None:
        return lead

    def gathered(name: str) -> Array | None:
        if (first := getattr(lead, name)) is None:
            return None
        whole = np.zeros((*first.shape[:-1], n), first.dtype)
        for curve in curves:
            whole[..., curve.rows] = getattr(curve, name)
        return whole

    parts: dict[str, Any] = {name: gathered(name) for name in ("index", "counted", "multipliers")}
    return replace(lead, group=None, axes=replace(lead.axes, dummy=None), **parts)
