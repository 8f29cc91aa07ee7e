"""What the summary of a fit says."""

from typing import Any

import numpy as np
import pandas as pd

from .._analysis.fit import Fit
from .._types import Array
from .knot_limits import knot_limits, knots_at, other_means, usual_interval
from .tables import FrameSummary, Summary, Table, bounds, facts, figure, fixed


def index_equation(names: list[str], beta: Array) -> str:
    terms = [
        f"{'-' if b < 0 else '+'} {abs(b):.5g}*{name}"
        for name, b in zip(names[1:], beta[1:], strict=True)
    ]
    return " ".join(["index =", names[0], *terms])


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
    ) -> None:
        self.results, self.alpha = results, alpha
        self.record, self.headline = fit.record, headline
        self.sample = fit.sample
        parameters = fit.parameters
        names = parameters.names if xname is None else list(xname)
        if len(names) != len(parameters.names):
            raise ValueError(
                f"xname must have one name for each of the {len(parameters.names)} parameters."
            )
        self.title = title or fit.outcome.title
        self.yname = yname or self.sample.response

        statistic = "t" if results.use_t else "z"
        columns = ["coef", "std err", statistic, f"P>|{statistic}|", *bounds(alpha)]
        table = np.column_stack(
            [results.params, results.bse, results.tvalues, results.pvalues, results.conf_int(alpha)]
        )
        self.coefficients = pd.DataFrame(table, names, columns).iloc[: parameters.knots.start]

        self.method, at_means = usual_interval(fit)
        # Fixed knots are shown as the user gave them.
        self.at_means = at_means and self.sample.d > 1 and fit.has_free_knots
        rows, shift = self.record.segment_rows, other_means(fit, self.at_means) @ fit.beta
        knots, errors = knots_at(fit, self.at_means)
        limits = knot_limits(fit, self.method, self.at_means, alpha)
        self.knots = pd.DataFrame(
            np.column_stack([knots, errors, limits, 100 * np.cumsum(rows[:-1]) / sum(rows)]),
            names[parameters.knots],
            ["at means" if self.at_means else "knot", "std err", *bounds(alpha), "% below"],
        )
        if self.at_means:
            self.knots["knot"] = fit.knots
        elif self.sample.d > 1:
            self.knots["at means"] = knots_at(fit, True)[0]
        self.slopes = results.slopes(alpha)
        self.slopes[["start", "end"]] -= shift
        self.slopes.columns = ["from", "to", "rows", "slope", "std err", columns[3], *bounds(alpha)]
        self.equation = index_equation(self.sample.index_names, fit.beta)

    def _facts(self) -> list[list[str]]:
        results, record, settings = self.results, self.record, self.record.settings
        if settings.n_knots is not None:
            choice = [("Knots chosen by:", "user (fixed)" if settings.knots else "user (count)")]
        else:
            rule = {"robust": "robust BIC", "bic": "BIC"}[settings.criterion]
            choice = [
                ("Knots chosen by:", f"{settings.penalty.upper()} and {rule}"),
                ("Lambda:", f"{record.lam:.4g}"),
            ]
        left = [
            ("Dep. Variable:", self.yname),
            ("No. Observations:", str(record.nobs)),
            ("Rows dropped:", str(results.n_dropped)),
            ("Df Residuals:", str(int(results.df_resid))),
            ("Df Model:", str(int(results.df_model))),
            ("No. Knots:", str(record.n_knots)),
            *choice,
            ("Covariance Type:", results.cov_type),
        ]
        right = [
            *self.headline,
            ("Log-Likelihood:", fixed(results.llf, 2)),
            ("AIC:", fixed(results.aic, 1)),
            ("BIC:", fixed(results.bic, 1)),
            ("Kernel:", settings.kernel),
            ("Bandwidth:", f"{record.bandwidth:.4g}"),
            ("Converged:", "yes" if record.converged else "NO"),
        ]
        return facts(left, right)

    def _knot_caption(self) -> str:
        if self.record.settings.knots:
            return "Knots, held fixed"
        where = f" in units of {self.sample.index_names[0]}" * self.at_means
        return f"Knots{where}, with {100 * (1 - self.alpha):g}% {self.method} intervals"

    def _notes(self) -> list[str]:
        record, sample, notes = self.record, self.sample, []
        if sample.n_missing:
            notes.append(
                f"{sample.n_missing} row{' was' if sample.n_missing == 1 else 's were'} dropped "
                "for missing values."
            )
        if sample.n_zero_weight:
            notes.append(f"{sample.n_zero_weight} row(s) with a weight of zero were dropped.")
        if record.n_knots and sample.d > 1:
            notes.append(
                f"'at means' is {sample.index_names[0]} at the knot when the other index "
                "variables are at their means."
                + " So are 'from' and 'to'; 'knot' is on the index itself."
                * self.at_means
            )
        for name, (low, high) in self.knots.iloc[:, 2:4].iterrows():
            if np.isinf([low, high]).any():
                notes.append(unbounded_message(str(name), low, high))
        if record.settings.flat:
            notes.append(f"flat={record.settings.flat!r}: the slope is held at zero there.")
        if record.n_knots and not record.settings.knots:
            notes.append(
                "Inference takes the number of knots as given. Use knot_test() to test whether "
                "there is any knot."
            )
        elif not record.n_knots:
            notes.append("No knots: the fit is linear in the index.")
        if self.results.cov_type != "nonrobust":
            notes.append(self.results.cov_kwds["description"])
        return notes + [f"Warning: {note}" for note in record.notes]

    def summary(self) -> Summary:
        coefficients = [
            [
                name,
                figure(coef, error),
                figure(error) if error else "fixed",
                fixed(z),
                fixed(p),
                figure(low, error),
                figure(high, error),
            ]
            for name, coef, error, z, p, low, high in self.coefficients.itertuples()
        ]
        tables = [
            Table(self._facts(), None, self.title),
            Table(coefficients, ["", *self.coefficients.columns]),
        ]
        resolution = np.ptp(self.record.index_range) / 100
        if self.record.n_knots:
            knots = []
            for name, knot, error, low, high, below, *rest in self.knots.itertuples():
                places = [
                    figure(value, min(error or np.inf, resolution))
                    for value in (knot, low, high, *rest)
                ]
                knots.append(
                    [
                        name,
                        places[0],
                        figure(error) if error else "fixed",
                        *places[1:3],
                        f"{below:.1f}",
                        *places[3:],
                    ]
                )
            tables.append(Table(knots, ["", *self.knots.columns], self._knot_caption()))
        slopes = [
            [
                str(name),
                figure(start, resolution),
                figure(end, resolution),
                str(rows),
                figure(slope, error),
                figure(error) if error else "fixed",
                fixed(p),
                figure(low, error),
                figure(high, error),
            ]
            for name, start, end, rows, slope, error, p, low, high in self.slopes.itertuples()
        ]
        tables.append(
            Table(slopes, ["", *self.slopes.columns], f"Segment slopes along {self.equation}")
        )
        return Summary(tables, self._notes())

    def summary2(self, float_format: str) -> FrameSummary:
        coefficients = self.coefficients.rename(columns={"coef": "Coef.", "std err": "Std.Err."})
        frames = [("", pd.DataFrame(self._facts())), ("", coefficients)]
        frames += [(self._knot_caption(), self.knots)] * bool(self.record.n_knots)
        frames.append((f"Segment slopes along {self.equation}", self.slopes))
        return FrameSummary(self.title, frames, self._notes(), float_format)


def unbounded_message(name: str, low: float, high: float) -> str:
    side = " or ".join(word for word, limit in (("below", low), ("above", high)) if np.isinf(limit))
    return (
        f"The data do not bound {name} from {side}, so that limit is infinite. "
        "See plot_knot_profile(), and consider fewer knots."
    )
