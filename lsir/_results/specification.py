"""The test of whether some variable bends on its own, and the formula that would let it."""

from typing import Any

import numpy as np
import pandas as pd

from .._analysis.curve import curves_of
from .._analysis.fit import Fit
from .._checks import generator, integer
from .._inference.knot_test import KnotTest
from .._inference.score_process import Null
from .._limits import MAX_TEST_DRAWS
from .._problem.coupling import has_free
from .._progress import reporting
from .._search.conditional import along
from .tables.text import Displayed, Summary, Table, facts, figure, fixed, shown_pvalue

_LEVEL = 0.05  # at which the summary gives advice


class SpecificationTestResults(Displayed):
    """The test that no variable bends on its own beyond the fit, from `specification_test`.

    Attributes
    ----------
    statistic, pvalue : float
    variable : str
        The column with the largest statistic.
    formula : str
        The model with that column as an index of its own, or if it is one already, with
        one more knot.
    table : pandas.DataFrame
        For each column: the ``place`` where it would bend most, its ``statistic``, and a
        ``pvalue`` that allows for trying all columns.
    """

    def __init__(self, pvalue: float, table: pd.DataFrame, formula: str, errors: str) -> None:
        self.statistic, self.variable = float(table["statistic"].iloc[0]), str(table.index[0])
        self.pvalue, self.table, self.formula, self._errors = pvalue, table, formula, errors

    def summary(self) -> Summary:
        """Return the test, each column's part in it and any advice, as printable tables."""
        left = [("Statistic:", fixed(self.statistic)), ("P-value:", shown_pvalue(self.pvalue))]
        right = [("Variable:", self.variable), ("Errors:", self._errors)]
        rows = [
            [name, figure(place), fixed(statistic), fixed(pvalue)]
            for name, place, statistic, pvalue in self.table.itertuples()
        ]
        tables = [
            Table(facts(left, right), None, "Specification test"),
            Table(rows, ["", "place", "statistic", "p-value"]),
        ]
        advice = f"{self.variable} bends on its own. Try: {self.formula}"
        search = (
            "Or let model.fit_structure() choose the indices among the variables in index(...)."
        )
        notes = ["H0: no variable bends on its own, beyond this fit."]
        return Summary(tables, notes + [advice, search] * (self.pvalue < _LEVEL))


def specification_test(fit: Fit, n_boot: int, rng: Any) -> SpecificationTestResults:
    dependence, sample = fit.require_data("specification_test"), fit.sample
    n_boot = integer("n_boot", n_boot, 1, MAX_TEST_DRAWS)
    # A column with two values has nowhere to bend, and a term of several has its own shape.
    single = sorted(
        places[0] for places in sample.terms.values() if len({sample.names[j] for j in places}) == 1
    )
    # A bend in an instrumented linear term would need instruments of its own.
    roles = sample.roles
    skipped = [] if roles is None else roles.controls or roles.endogenous
    tested = [j for j in single if j not in skipped and _has_three_values(sample.columns[j])]
    if not tested:
        raise ValueError("No variable has three distinct values, so none could bend.")
    columns = sample.columns[tested]
    means, sds = columns.mean(axis=1), columns.std(axis=1)
    with reporting("testing the specification"):
        fitted = along(fit.fitted, 0)
        trusted = fit.analysis.trusts_dispersion(dependence)
        test = KnotTest(fit.record.settings[0], trusted, n_boot, generator(rng))
        found, which, places = test.own_bends(
            Null(fitted.problem, dependence, fitted.theta, fitted.smoothing),
            (columns - means[:, None]) / sds[:, None],
        )
    every = pd.DataFrame(
        {"place": means[which] + sds[which] * places, "statistic": found.process},
        [sample.names[tested[j]] for j in which],
    ).sort_values("statistic", ascending=False, kind="stable")
    table = every[~every.index.duplicated()].copy()
    beyond = (found.draws >= table[["statistic"]].to_numpy()).sum(axis=1)
    table["pvalue"] = [found.pvalue, *np.maximum((beyond[1:] + 1) / (n_boot + 1), found.pvalue)]
    formula = _suggestion(fit, sample.names.index(table.index[0]))
    errors = dependence.kind if dependence.correlated else "independent"
    return SpecificationTestResults(found.pvalue, table, formula, errors)


def _has_three_values(column: Any) -> bool:
    return bool(((column > column.min()) & (column < column.max())).any())


def _suggestion(fit: Fit, column: int) -> str:
    """Write the formula that gives this column an index of its own, or one more knot."""
    sample, indices = fit.sample, list[str]()
    culprit = next(term for term, found in sample.terms.items() if column in found)
    # Indices that overlap keep their variables, or two of them might become one.
    shared = fit.analysis.overlap.exists
    taken = shared and sample.names[column] in (index.name for index in sample.indices)
    extra = [f"index({culprit}, name={culprit + ' alone'!r})" if taken else f"index({culprit})"]
    for j, (index, span) in enumerate(zip(sample.indices, sample.spans, strict=True)):
        terms, options = list(sample.terms_in(span)), dict(index.options)
        curves = [curve for curve in curves_of(fit) if curve.index_position == j]
        if terms == [culprit] and not curves[0].settings.degree:
            options["degree"], extra = 1, []
            options.setdefault("jump", True)
        elif terms == [culprit]:
            options.pop("knots", None)
            options["n_knots"], extra = max(curve.n_knots for curve in curves) + 1, []
        elif culprit in terms and not shared:
            terms.remove(culprit)
            options.pop("knots", None)  # the index has other units now
        if index.name != sample.names[span.start]:
            options["name"] = index.name
        switch = {sample.d + sample.linear_names.index(name) for name in options.pop("switch", ())}
        written = "".join(f", {name}={value!r}" for name, value in options.items())
        if switching := [
            term for term, places in sample.linear_terms.items() if places[0] in switch
        ]:
            written += f", switch={' + '.join(switching)}"
        written += "" if index.by is None else f", by={index.by.name}"
        indices.append(f"index({' + '.join(terms)}{written})")
    linear = [
        term for term, places in sample.linear_terms.items() if places[0] not in sample.controls
    ]
    right = " + ".join(indices + extra + [t for t in linear if t not in (culprit, "Intercept")])
    through_origin = "Intercept" not in linear and not has_free(fit.analysis.coupling)
    return f"{sample.response} ~ {right}" + " - 1" * through_origin
