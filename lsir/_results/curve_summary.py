"""What a summary says of one index: its knots and its segments."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from .._analysis.curve import Curve
from .._analysis.notes import about
from .._types import Array
from .knot_limits import knot_limits, knots_at, other_means, usual_interval
from .segments import segment_table
from .tables import Table, bounds, figure, fixed


def index_equation(names: list[str], beta: Array, title: str = "index") -> str:
    terms = [
        f"{'-' if b < 0 else '+'} {abs(b):.5g}*{name}"
        for name, b in zip(names[1:], beta[1:], strict=True)
    ]
    return " ".join([title, "=", names[0], *terms])


def unbounded_message(name: str, low: float, high: float) -> str:
    side = " or ".join(word for word, limit in (("below", low), ("above", high)) if np.isinf(limit))
    return (
        f"The data do not bound {name} from {side}, so that limit is infinite. "
        "See plot_knot_profile(), and consider fewer knots."
    )


def estimate_cells(value: float, error: float, pvalue: float, low: float, high: float) -> list[str]:
    """Format an estimate and its test, with as many digits as its error supports."""
    spread = figure(error) if error else "fixed"
    return [figure(value, error), spread, fixed(pvalue), figure(low, error), figure(high, error)]


class CurveReport:
    """`names` are those of all the fit's parameters, as the summary shows them."""

    def __init__(self, curve: Curve, names: list[str], alpha: float) -> None:
        self.curve, self.alpha = curve, alpha
        self.method, at_means = usual_interval(curve)
        # Fixed knots are shown as the user gave them.
        self.at_means = at_means and curve.d > 1 and curve.has_free_knots
        rows, shift = curve.record.segment_rows, other_means(curve, self.at_means) @ curve.beta
        knots, errors = knots_at(curve, self.at_means)
        limits = knot_limits(curve, self.method, self.at_means, alpha)
        self.knots = pd.DataFrame(
            np.column_stack([knots, errors, limits, 100 * np.cumsum(rows[:-1]) / sum(rows)]),
            names[curve.places.knots],
            ["at means" if self.at_means else "knot", "std err", *bounds(alpha), "% below"],
        )
        if self.at_means:
            self.knots["knot"] = curve.knots
        elif curve.d > 1:
            self.knots["at means"] = knots_at(curve, True)[0]
        self.slopes = segment_table(curve, alpha)
        self.slopes[["start", "end"]] -= shift
        pvalue = "P>|z|" if curve.fit.df is None else "P>|t|"
        self.slopes.columns = ["from", "to", "rows", "slope", "std err", pvalue, *bounds(alpha)]

    @property
    def _knot_caption(self) -> str:
        if not self.curve.has_free_knots:
            return "Knots, held fixed"
        where = f" in units of {self.curve.variables[0]}" * self.at_means
        return f"Knots{where}, with {100 * (1 - self.alpha):g}% {self.method} intervals"

    @property
    def _slope_caption(self) -> str:
        curve = self.curve
        title = f"index {curve.name}" if curve.places.prefix else "index"
        return f"Segment slopes along {index_equation(curve.variables, curve.beta, title)}"

    def notes(self) -> list[str]:
        sample, position = self.curve.fit.sample, self.curve.position
        return [about(sample, position, note) for note in self._notes()]

    def _notes(self) -> Iterator[str]:
        curve = self.curve
        if curve.n_knots and curve.d > 1:
            yield (
                f"'at means' is {curve.variables[0]} at the knot when the other index "
                "variables are at their means."
                + " So are 'from' and 'to'; 'knot' is on the index itself."
                * self.at_means
            )
        for name, (low, high) in self.knots.iloc[:, 2:4].iterrows():
            if np.isinf([low, high]).any():
                yield unbounded_message(str(name), low, high)
        if curve.settings.flat:
            yield f"flat={curve.settings.flat!r}: the slope is held at zero there."
        if not curve.n_knots:
            yield "No knots: the fit is linear in the index."

    def frames(self) -> list[tuple[str, pd.DataFrame]]:
        knots = [(self._knot_caption, self.knots)] * bool(self.curve.n_knots)
        return [*knots, (self._slope_caption, self.slopes)]

    def tables(self) -> Iterator[Table]:
        resolution = np.ptp(self.curve.record.index_range) / 100
        knots = []
        for name, knot, error, low, high, below, *rest in self.knots.itertuples():
            digits = min(error or np.inf, resolution)
            first, *places = (figure(value, digits) for value in (knot, low, high, *rest))
            spread = figure(error) if error else "fixed"
            knots.append([name, first, spread, *places[:2], f"{below:.1f}", *places[2:]])
        if knots:
            yield Table(knots, ["", *self.knots.columns], self._knot_caption)
        slopes = [
            [
                str(name),
                figure(start, resolution),
                figure(end, resolution),
                str(rows),
                *estimate_cells(*test),
            ]
            for name, start, end, rows, *test in self.slopes.itertuples()
        ]
        yield Table(slopes, ["", *self.slopes.columns], self._slope_caption)
