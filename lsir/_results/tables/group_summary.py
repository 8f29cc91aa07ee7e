"""What a summary says of an index with groups: one table of their knots and slopes."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from ..._analysis.notes import about_all
from .curve_summary import CurveReport, error_cell, index_equation
from .text import Table, bounds, figure


class GroupsReport:
    """A row for each segment of each group, which starts with the knot that it begins at."""

    def __init__(self, reports: list[CurveReport]) -> None:
        self.reports, self.lead = reports, reports[0]
        frames = {str(report.curve.label): self._segments(report) for report in reports}
        self.frame = pd.concat(frames, names=["group", "segment"])

    @property
    def is_complete(self) -> bool:
        """Whether the table says all that the coefficients of the curves do."""
        return self.lead.curve.settings.degree < 2 and not self.lead.curve.settings.switch

    def _segments(self, report: CurveReport) -> pd.DataFrame:
        curve, names = report.curve, ["knot", *bounds(report.alpha)]
        knots = pd.DataFrame(report.knots.iloc[:, [0, 2, 3]].to_numpy(), columns=names)
        frame = knots.set_axis(knots.index + 1).reindex(range(curve.n_knots + 1))
        frame["rows"] = curve.record.segment_rows
        if curve.settings.degree:
            starts = report.slopes.iloc[:: min(curve.settings.degree, 2)]
            frame["slope"], frame["std err"] = (
                starts["slope"].to_numpy(),
                starts["std err"].to_numpy(),
            )
        if any(other.curve.settings.form.jump for other in self.reports):
            jumps = np.eye(curve.layout.size)[
                curve.layout.by_knot[len(curve.settings.form.powers) - 1]
            ]
            jumps = jumps * (curve.steps * curve.settings.form.jump)[:, None]
            frame["jump"] = np.append(np.nan, jumps @ curve.theta)
            frame["jump's err"] = np.append(np.nan, curve.errors(jumps))
        return frame

    @property
    def _caption(self) -> str:
        curve, bent = (
            self.lead.curve,
            [report for report in self.reports if report.curve.has_free_knots],
        )
        assert curve.by is not None
        title = f"index {curve.index_name}" if len(curve.fit.sample.indices) > 1 else "index"
        equation = index_equation(curve.variables, curve.beta, title)
        caption = f"Segments by {curve.by.name}, along {equation}."
        if bent:
            methods = " or ".join(sorted({report.method for report in bent}))
            knots = "The shared knots" if curve.settings.share else "Knots"
            where = f" are in units of {curve.variables[0]}, and" * bent[0].at_means
            caption += f" {knots}{where} have {100 * (1 - self.lead.alpha):g}% {methods} intervals."
        return caption + " A slope is that at its segment's start." * (curve.settings.degree > 1)

    def frames(self) -> list[tuple[str, pd.DataFrame]]:
        return [(self._caption, self.lead.curve.dated(self.frame, *self.frame.columns[:3]))]

    def tables(self) -> Iterator[Table]:
        lines = []
        for report in self.reports:
            label, errors = str(report.curve.label), report.knots["std err"].to_numpy()
            resolution = np.ptp(report.curve.record.index_range) / 100
            for segment, *row in self.frame.loc[label].itertuples():
                digits = np.fmin(errors[segment - 1] or np.inf, resolution) if segment else np.nan
                cells = [report.place(value, digits) if segment else "" for value in row[:3]]
                cells.append(str(row[3]))
                for value, error in zip(row[4::2], row[5::2], strict=True):
                    cells += [figure(value, error), error_cell(error, False)]
                lines.append([label * (not segment), *cells])
        yield Table(lines, ["", *self.frame.columns], self._caption)

    def notes(self) -> list[str]:
        curve = self.lead.curve
        each = [
            (report.curve.position, note) for report in self.reports for note in report.own_notes()
        ]
        notes = about_all(curve.fit.sample, each)
        if any(report.at_means for report in self.reports):
            first = curve.variables[0]
            notes.insert(
                0, f"A knot is {first} there, with the other index variables at their means."
            )
        return [*notes, "compare_groups() tests whether the groups differ."]
