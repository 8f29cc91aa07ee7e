"""What the summary of a fit says."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import groupby
from operator import attrgetter
from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.allowances import has_moving_kinks
from ..._analysis.curve import curves_of
from ..._analysis.fit import Fit
from ..quantities.first_stage import first_stage_table, method_note
from ..quantities.variances import variance_table
from .curve_summary import CurveReport, estimate_cells
from .evidence import evidence_lines
from .group_summary import GroupsReport
from .text import FrameSummary, Summary, Table, bounds, facts, figure, fixed

_RATIOS = "Hazard ratios, for one unit of each term and of the index in each segment"
_VARIANCES, _FIRST_STAGE = "Random effects", "First stage"
_RULES = {"robust": "robust BIC", "bic": "BIC", "test": "tests at {:g}%"}


def _hidden_controls(fit: Fit, controls: bool | Sequence[str]) -> list[str]:
    """Name the linear columns that `controls` leaves out. One that switches is no control."""
    sample = fit.sample
    if isinstance(controls, bool | np.bool_):
        controls = sample.linear_names if controls else []
    elif isinstance(controls, str) or not isinstance(controls, Iterable):
        raise TypeError(f"controls must be True, False or a list of terms, not {controls!r}.")
    kept = {name for options in fit.record.settings for name in options.switch or ()}
    for name in controls:
        if name in sample.linear_names:
            kept.add(name)
        elif name in sample.linear_terms:
            kept |= {sample.names[j] for j in sample.linear_terms[name]}
        else:
            raise ValueError(
                f"controls names {name!r}, but the linear terms are {list(sample.linear_terms)}."
            )
    return [name for name in sample.linear_names if name not in kept]


class Report:
    """The contents of a summary, as frames of numbers and lines of text."""

    def __init__(
        self,
        results: Any,
        fit: Fit,
        headline: list[tuple[str, str]],
        alpha: float,
        yname: str | None,
        xname: list[str] | None,
        title: str | None,
        controls: bool | Sequence[str],
    ) -> None:
        self.results, self.headline, self.fit = results, headline, fit
        self.record, self.sample, parameters = fit.record, fit.sample, fit.parameters
        names = fit.names if xname is None else list(xname)
        if len(names) != len(fit.names):
            raise ValueError(
                f"xname must have one name for each of the {len(fit.names)} parameters."
            )
        self.title = title or fit.outcome.title
        self.yname = yname or self.sample.response

        statistic = "t" if results.use_t else "z"
        columns = ["coef", "std err", statistic, f"P>|{statistic}|", *bounds(alpha)]
        table = np.column_stack(
            [results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)]
        )
        self.curves = curves_of(fit)
        self.reports: list[CurveReport | GroupsReport] = []
        self._hidden = _hidden_controls(fit, controls)
        shown = ~np.isin(fit.names, self._hidden)
        shown[np.flatnonzero(parameters.is_knot)] = False
        for _, curves in groupby(self.curves, attrgetter("index_name")):
            each = [CurveReport(curve, names, alpha) for curve in curves]
            self.reports.append(report := GroupsReport(each) if len(each) > 1 else each[0])
            for group in each if isinstance(report, GroupsReport) and report.is_complete else ():
                shown[group.curve.places.slopes] = False
        self.coefficients = pd.DataFrame(table, names, columns)[shown]
        binding = np.setdiff1d(fit.held, fit.always_held)
        self._binding = np.isin(np.arange(len(names)), binding)[shown]
        self.ratios, self.variances, self.first_stage = (
            None,
            variance_table(fit),
            first_stage_table(fit),
        )
        if fit.sample.status is not None:
            self.ratios = results.hazard_ratios(alpha).drop(index=self._hidden)

    def _choice(self) -> list[tuple[str, str]]:
        settings, first = self.record.settings, self.record.curves[0]
        if self.record.search is not None:
            return [("Knots chosen by:", "fit_structure")]
        if all(options.n_knots is not None for options in settings):
            held = all(options.fixes_knots for options in settings)
            return [("Knots chosen by:", "user (fixed)" if held else "user (count)")]
        rule = _RULES[first.settings.criterion].format(100 * first.settings.alpha)
        # The default search compares unpenalised fits, so no lambda has a say in it.
        if first.lam is None or (first.settings.lam is None and first.settings.solver != "admm"):
            return [("Knots chosen by:", rule)]
        return [
            ("Knots chosen by:", f"{first.settings.penalty.upper()} and {rule}"),
            ("Lambda:", f"{first.lam:.4g}"),
        ]

    def _smoothing(self) -> list[tuple[str, str]]:
        """Name the kernel and the bandwidth, if there is a kink that they smoothed."""
        curves = self.record.curves
        kinked = any(
            curve.n_knots and curve.bandwidth and not curve.settings.smooth for curve in curves
        )
        if self.fit.is_exact or not kinked:
            return []
        bandwidth = [("Bandwidth:", f"{curves[0].bandwidth:.4g}")] * (len(curves) == 1)
        return [("Kernel:", curves[0].settings.kernel), *bandwidth]

    def _counts(self) -> str:
        each = []
        for _, curves in groupby(self.curves, attrgetter("index_name")):
            lead, *others = curves
            counts = sorted({curve.n_knots for curve in [lead, *others]})
            kind = " shared" if lead.settings.share else " a group" * bool(others)
            each.append(f"{counts[0]}{f' to {counts[-1]}' * (len(counts) > 1)}{kind}")
        return " + ".join(each)

    def _likelihood(self) -> list[tuple[str, str]]:
        if self.fit.outcome.is_quasi or self.fit.without_likelihood:
            return []
        return [
            ("Log-Likelihood:", fixed(self.results.llf, 2)),
            ("AIC:", fixed(self.results.aic, 1)),
            ("BIC:", fixed(self.results.bic, 1)),
        ]

    def _facts(self) -> list[list[str]]:
        results, record = self.results, self.record
        left = [
            ("Dep. Variable:", self.yname),
            ("No. Observations:", str(record.nobs)),
            ("Rows dropped:", str(results.n_dropped)),
            ("Df Design:", str(results.df_design))
            if self.fit.is_survey
            else ("Df Residuals:", str(int(results.df_resid))),
            ("Df Model:", str(int(results.df_model))),
            ("No. Knots:", self._counts()),
            *self._choice(),
            ("Covariance Type:", results.cov_type),
        ]
        right = [
            *self.headline,
            *self._likelihood(),
            *self._smoothing(),
            ("Converged:", "yes" if record.converged else "NO"),
        ]
        return facts(left, right)

    def _notes(self) -> Iterator[str]:
        sample = self.sample
        if (search := self.record.search) is not None:
            yield f"The search chose {search['formula']}"
            if search["dropped"]:
                rows = " Rows with gaps in them stay out of this fit." * bool(sample.n_missing)
                yield f"It dropped {', '.join(search['dropped'])}.{rows}"
            yield (
                "The intervals and tests ignore that search, so they are too short and too "
                "significant. To publish them, choose on some rows and fit the formula on others."
            )
        if note := method_note(self.fit):
            yield note
        if self.fit.is_exact:
            yield "The fit is exact: the data fix every parameter, and leave nothing to test."
        if self._hidden:
            yield f"{len(self._hidden)} coefficient(s) of the controls are not shown."
        if sample.n_missing:
            yield (
                f"{sample.n_missing} row{' was' if sample.n_missing == 1 else 's were'} dropped "
                "for missing values."
            )
        if sample.n_zero_weight:
            yield f"{sample.n_zero_weight} row(s) with a weight of zero were dropped."
        if self.record.effects:
            factors = (f"{group.name} ({len(group.levels):,} levels)" for group in sample.groups)
            yield f"Absorbed effects: {', '.join(factors)}."
        if sample.strata is not None:
            yield f"Strata: {sample.strata.name} ({len(sample.strata.levels):,} levels)."
        if sample.n_singletons:
            yield f"{sample.n_singletons} row(s) that were alone in a level were dropped."
        if sample.n_all_zero:
            yield f"{sample.n_all_zero} zero count(s) that the effects give away were dropped."
        for j in self.record.absorbed_variables:
            first = any(span.start == j for span in sample.spans)
            beta = "its beta is identified only by how it moves the knots, and " * (not first)
            yield (
                f"The effects absorb {sample.names[j]}, so {beta}its marginal effects are not "
                "identified."
            )
        for report in self.reports:
            yield from report.notes()
        if len(self.record.binding):
            yield (
                "A constraint binds. What it sets has no ordinary test, and the other standard "
                "errors take it as known to bind; bootstrap() does not."
            )
        yield from evidence_lines(self.fit)
        if has_moving_kinks(self.fit) and (sample.d > 1 or self.curves[0].by is None):
            also = ", and so does beta_conf_int()" * (max(sample.widths) > 1)
            yield (
                "The coefficients have the paper's standard errors, which take the knots' places "
                f"as sharp and run a little short. The table of slopes allows for that{also}."
            )
        elif not self.fit.uncertainty.makes_allowances:
            yield (
                "An earlier version saved this fit, and its errors and intervals are as they were "
                "then. Fit it again for those of this version."
            )
        if max(sample.widths) > 1:
            yield "The variables of an index share its bends. specification_test() checks that."
        if self.results.cov_type != "nonrobust":
            yield self.results.cov_kwds["description"]
        yield from (f"Warning: {note}" for note in self.record.notes)

    def summary(self) -> Summary:
        coefficients = []
        for binds, row in zip(self._binding, self.coefficients.itertuples(), strict=True):
            name, coef, error, z, p, low, high = row
            cells = estimate_cells(coef, error, p, low, high, binds)
            coefficients.append([name, *cells[:2], fixed(z), *cells[2:]])
        tables = [
            Table(self._facts(), None, self.title),
            *[Table(coefficients, ["", *self.coefficients.columns])] * bool(coefficients),
            *(table for report in self.reports for table in report.tables()),
        ]
        if self.ratios is not None and len(self.ratios):
            rows = [[name, *map(figure, values)] for name, *values in self.ratios.itertuples()]
            tables.append(
                Table(rows, ["", "hazard ratio", *self.coefficients.columns[-2:]], _RATIOS)
            )
        if self.variances is not None:
            rows = [
                [name, *("" if np.isnan(value) else figure(value) for value in values)]
                for name, *values in self.variances.itertuples()
            ]
            tables.append(Table(rows, ["", *self.variances.columns], _VARIANCES))
        if self.first_stage is not None:
            rows = [
                [
                    name,
                    fixed(f, 1),
                    str(df),
                    fixed(p),
                    fixed(share),
                    *(fixed(value, 1) for value in more),
                ]
                for name, f, df, p, share, *more in self.first_stage.itertuples()
            ]
            header = ["", "F", "df", "P>F", "partial R-squared", "conditional F"][: len(rows[0])]
            tables.append(Table(rows, header, _FIRST_STAGE))
        return Summary(tables, list(self._notes()))

    def summary2(self, float_format: str) -> FrameSummary:
        coefficients = self.coefficients.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        frames = [("", pd.DataFrame(self._facts())), ("", coefficients)]
        frames += [frame for report in self.reports for frame in report.frames()]
        frames += [] if self.ratios is None else [(_RATIOS, self.ratios)]
        frames += [] if self.variances is None else [(_VARIANCES, self.variances)]
        frames += [] if self.first_stage is None else [(_FIRST_STAGE, self.first_stage)]
        return FrameSummary(self.title, frames, list(self._notes()), float_format)
