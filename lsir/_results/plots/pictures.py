"""What a panel of `plot_fit` shows: a section of the fit, or a coefficient that switches."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.curve import FittedCurve
from ..._types import Array
from ..quantities.contrasts import band, ratio_name
from ..quantities.knot_limits import knot_limits, knots_at, usual_interval
from ..quantities.sections import Section
from ..quantities.segments import regime_table
from .binning import binned_means, binned_quantiles, bins_along
from .drawing import Picture
from .labels import band_label, plain, response_label, section_label

_CURVE_POINTS = 200
_BESIDE = 1e-7  # of the range of the axis: where the curve is read on either side of a step
_MOST_SUBJECTS, _SUBJECT_POINTS = 300, 40  # that are drawn, and places on the whole axis for each
_MOST_TURNS = 4  # of a function of the axis; any other column runs up and down from row to row
_SHORT_SERIES = 400  # counts, that are still drawn one by one


class Panel:
    """A section's `places` on the axis, and its `knots` (place, lower, upper in columns)."""

    def __init__(self, section: Section, alpha: float) -> None:
        self.section, self.curve, self.alpha = section, section.curve, alpha
        self.places, self._gaps, knots = section.grid(_CURVE_POINTS), list[float](), []
        for other, reading in section.knotted():
            limits = knot_limits(other, usual_interval(other)[0], reading, alpha)
            found = np.column_stack([knots_at(other, reading)[0], limits])
            found = section.placed(other, reading, found)
            found[:, 1:].sort(axis=1)
            shown = section.covers(found[:, 0]) | (other is self.curve and section.covers_index)
            shown[list(other.record.skipped)] = False
            knots.append(found[shown])
            for place, steps in zip(found[shown, 0], other.steps[shown], strict=True):
                self._add(place, other if steps else None)
        self.knots = np.vstack([np.empty((0, 3)), *knots])

    def _add(self, knot: float, stepping: FittedCurve | None) -> None:
        """Add a knot to the places, or both sides of a step."""
        new, beside = [knot], _BESIDE * np.ptp(self.section.ends)
        if stepping is not None:
            sides = np.array([-1, 1])
            if stepping.d == 1 and self.section.names == Section(stepping).names:
                sides[int(stepping.closed_left)] = 0  # the knot itself is on that side
            new = list(knot + beside * sides)
            self._gaps.append(float(np.mean(new)))
        self.places = np.union1d(self.places[np.abs(self.places - knot) > 2 * beside], new)

    def _picture(self, line: Array, ylabel: str, legend: str, **data: Any) -> Picture:
        """Return a line and its band, with a gap at each step."""
        section = self.section
        line = np.insert(line, line[0].searchsorted(self._gaps), np.nan, axis=1)
        labels = section_label(section), ylabel
        return Picture(
            line, self.knots, 1 - self.alpha, labels, legend, section.clock, section.levels, **data
        )

    def _on_axis(self, values: Any) -> Array:
        levels = self.section.levels
        return np.asarray(values if levels is None else pd.Index(levels).get_indexer(values), float)

    def against(self, reference: Any, named: bool) -> Picture:
        """Return the difference from a place on the axis, or the ratio to it."""
        section, sample, ratio = self.section, self.curve.fit.sample, ratio_name(self.curve.fit)
        places = self.places if section.levels else np.union1d(self.places, reference)
        line = np.vstack([self._on_axis(places), band(section, places, reference, self.alpha)])
        rug = self._on_axis(section.rows)
        if sample.status is not None:
            rug = rug[sample.status[self.curve.rows] == 1]
        text = section.clock.text if section.clock else str if section.levels else "{:.5g}".format
        against = "the first knot" if named else f"{plain(section.title)} = {text(reference)}"
        return self._picture(
            line,
            f"{ratio or f'difference in {plain(sample.response)}'} against {against}",
            band_label(self.curve, self.alpha, has_level=False),
            reference=float(self._on_axis([reference])[0]),
            is_ratio=ratio is not None,
            rug=None if section.levels else rug,
            rug_label="rows" if sample.status is None else "events",
        )

    def with_rows(self, means: bool, crowded: bool) -> Picture:
        """Return partial residuals or their bins, on the link's scale or that of the `means`."""
        curve, fit, section = self.curve, self.curve.fit, self.section
        sample, outcome, q = fit.sample, fit.outcome, getattr(fit.outcome, "q", None)
        line = band(section, self.places, None, self.alpha, with_rows=True)
        line, rows = np.vstack([self._on_axis(self.places), line]), self._on_axis(section.rows)
        heights = np.interp(rows, *line[:2, np.isfinite(line[1])])
        resid = outcome.working_resid(sample.y, fit.fitted.user_predictor(sample.offset))
        partial, bins = (
            heights + resid[curve.rows],
            bins_along(rows, self.knots[:, 0], curve.closed_left),
        )

        def shown(found: Array) -> Array:
            return np.vstack([found[0], outcome.mean(found[1:])]) if means else found

        data: dict[str, Any] = {"points": np.array([rows, partial])}
        if crowded and q is not None:
            found = binned_quantiles(curve, rows, bins, partial, q)
            data = {"bins": shown(found), "bins_label": f"binned {q:g} quantile ± 1 std err"}
        elif (means or outcome.discrete) and self._is_short_series(rows):
            data = {"points": shown(binned_means(curve, rows, np.arange(len(rows)), heights))[:2]}
        elif crowded or means or outcome.discrete:
            found = binned_means(curve, rows, bins, heights)
            data = {"bins": shown(found), "bins_label": "binned mean ± 1 std err"}
        legend = band_label(curve, self.alpha, has_level=True)
        return self._picture(shown(line), response_label(curve, means), legend, **data)

    def with_subjects(self) -> Picture:
        """Return the population's curve, and each subject's over the range of its own rows."""
        curve, section, subjects = self.curve, self.section, self.curve.fit.sample.subjects
        assert subjects is not None
        assert curve.fit.record.random_effects is not None
        line = band(section, self.places, None, self.alpha, with_rows=True)
        line, rows = np.vstack([self._on_axis(self.places), line]), self._on_axis(section.rows)
        drawn, columns_at = line[:2, np.isfinite(line[1])], self._random_columns()
        bends = np.append(self.knots[:, 0], drawn[0, :: _CURVE_POINTS // _SUBJECT_POINTS])
        codes, lines = subjects.codes[curve.rows], []
        levels = np.unique(codes)
        for code in levels[:: -(-len(levels) // _MOST_SUBJECTS)]:
            inside = rows[codes == code]
            x = np.union1d(inside, bends[(bends > inside.min()) & (bends < inside.max())])
            y = np.interp(x, *drawn) + curve.fit.record.random_effects[code] @ columns_at(x)
            lines.append(np.array([[*x, np.nan], [*y, np.nan]]))
        alone = [line[:, :1] for line in lines if line.shape[1] == 2]
        data: dict[str, Any] = {
            "lines": np.hstack(lines),
            "points": np.hstack(alone) if alone else None,
        }
        legend = band_label(curve, self.alpha, has_level=True)
        return self._picture(line, response_label(curve, False), legend, **data)

    def _random_columns(self) -> Callable[[Array], Array]:
        """Return the random effects' columns by place. Those that do not follow it are at means."""
        random, section = self.curve.fit.sample.auxiliary, self.section
        assert random is not None
        values = self._on_axis(section.rebuilder.values(section.names[0]))
        order = values.argsort(kind="stable")
        values, columns = values[order], random.columns[:, order]
        follows = np.abs(np.diff(columns)).sum(axis=1) <= _MOST_TURNS * np.ptp(columns, axis=1)
        columns[~follows] = columns[~follows].mean(axis=1, keepdims=True)
        return lambda places: np.array([np.interp(places, values, column) for column in columns])

    def _is_short_series(self, rows: Array) -> bool:
        """Whether each row has a place of its own, and tells more than a yes or a no."""
        y = self.curve.fit.sample.y[self.curve.rows]
        return len(np.unique(rows)) == len(rows) <= _SHORT_SERIES and len(np.unique(y)) > 2

    def coefficient(self, name: str) -> Picture:
        """Return a coefficient that switches, with its interval in each segment."""
        curve, rows = self.curve, self._on_axis(self.section.rows)
        table = regime_table(curve, self.alpha).xs(name, level="term")
        index = curve.index(self.section.columns(self.places))
        segments = curve.knots.searchsorted(index, "right" if curve.closed_left else "left")
        line = np.vstack(
            [self.places, table[["estimate", "lower", "upper"]].to_numpy()[segments].T]
        )
        label = f"coefficient of {plain(name)}"
        return self._picture(line, label, f"{1 - self.alpha:.0%} band", rug=rows, rug_label="rows")
