"""The evidence for a curve's knots: tests of each count, and a corner told from a smooth curve."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.curve import FittedCurve, curves_of
from .._analysis.fit import Fit
from .._analysis.notes import about, smoother_call
from .._analysis.nulls import with_count
from .._checks import choice, generator, integer, warn
from .._inference.knot_test import KnotTest
from .._inference.maxima import NoTestError
from .._inference.score_process import Null
from .._inference.smooth_rivals import DECISIVE, Comparison, compare_smooth, has_rivals
from .._limits import MAX_TEST_DRAWS
from .._problem.dependence import INDEPENDENT, Dependence
from .._progress import reporting
from .._types import Array
from .tables import Displayed, Summary, Table, facts, fixed

_LEVEL = 0.05  # at which a summary says that the count and its test disagree
_MOST_CURVES = 10  # whose evidence a summary gives
_SMALLEST_SHOWN = 0.001  # the least p-value that 1,000 draws can give


class SmoothComparisonResults(Displayed):
    """The knots against the best smooth curve, from `compare_smooth`.

    Attributes
    ----------
    verdict : {"corner", "unclear", "smooth"}
        "corner" if `lead` is above 4, and "smooth" if it is below -4.
    rival : {"line", "parabola", "cubic", "exponential", "logarithm", "spline"}
    lead : float
        The rival's AIC less that of the knots. Under a robust `cov_type`, the difference in
        fit is first divided by how much that covariance inflates its noise.
    """

    def __init__(self, verdict: str, rival: str, lead: float, errors: str, advice: str) -> None:
        self.verdict, self.rival, self.lead = verdict, rival, lead
        self._errors, self._advice = errors, advice

    def summary(self) -> Summary:
        """Return the verdict and what it means, as a printable table."""
        left = [("Verdict:", self.verdict), ("Lead in AIC:", fixed(self.lead, 1))]
        right = [("Best smooth curve:", self.rival), ("Errors:", self._errors)]
        rule = f"A lead above {DECISIVE:g} is a corner, and one below -{DECISIVE:g} is smooth."
        return Summary([Table(facts(left, right), None, "Corner or curve")], [rule, self._advice])


def _comparison(curve: FittedCurve) -> Comparison:
    rule = curve.fit.analysis.rule([curve.settings], curve.dependence("compare_smooth"))
    return compare_smooth(curve.fitted, rule)


def _has_rivals(curve: FittedCurve) -> bool:
    return not curve.settings.share and has_rivals(curve.fitted)


def smooth_comparison(curve: FittedCurve) -> SmoothComparisonResults:
    fit = curve.fit
    fit.require_data("compare_smooth")
    if not _has_rivals(curve):
        raise ValueError(
            "compare_smooth() sets the corners of one curve against smooth curves with a level. "
            "Refit with an intercept, and without smooth=, switch=, share= or a shape that binds."
        )
    if not curve.n_knots:
        advice = "The fit has no knot. To see whether one would make a corner, use n_knots=1."
        rival = ("line", "line", "parabola", "cubic")[curve.settings.degree]
        return SmoothComparisonResults("unclear", rival, 0.0, fit.uncertainty.cov_type, advice)
    with reporting("fitting smooth curves"):
        found = _comparison(curve)
    indices = fit.sample.indices
    call = smoother_call(found.rival, curve.n_knots, indices[curve.index_position], not indices[1:])
    advice = {
        "corner": "The knots fit better than any smooth curve of their size.",
        "unclear": "The data cannot tell these knots from a smooth curve.",
        "smooth": f"The knots only trace a curve, and are no thresholds. Try {call}.",
    }[found.verdict]
    return SmoothComparisonResults(found.verdict, *found, fit.uncertainty.cov_type, advice)


def _null(curve: FittedCurve, count: int, dependence: Dependence) -> Null:
    """Return the fit with so many knots, unless min_segment forbids one more."""
    own = (null := with_count(curve, count, dependence)).curve
    if curve.settings.min_segment is not None and own.floors.capacity(own.n_counted) <= count:
        raise NoTestError
    return null


def count_table(curve: FittedCurve, method: str | None, n_boot: int, rng: Any) -> pd.DataFrame:
    fit, dependence = curve.fit, curve.fit.require_data("count_tests")
    classical = method is not None and bool(choice("method", method, ["F"]))
    if curve.settings.share:
        raise ValueError(
            "count_tests() tests one curve's own knots, so it does not go with share='knots'. "
            "Use indices[name].knot_test() for each group, or fit without share."
        )
    if classical and not fit.outcome.loss.quadratic:
        raise ValueError("method='F' is for least squares. Leave method out.")
    if classical and dependence.kind != "nonrobust":
        warn(
            "method='F' assumes independent errors of equal variance, whatever cov_type says. "
            "Leave method out for tests that follow it."
        )
    n_boot, rows = integer("n_boot", n_boot, 1, MAX_TEST_DRAWS), []
    trusted = fit.analysis.trusts_dispersion(dependence)
    with reporting("testing the counts"):
        for count in range(curve.n_knots + 1):
            test = KnotTest(curve.settings, trusted, n_boot, generator(rng), classical)
            try:
                found = test.one_more(_null(curve, count, INDEPENDENT if classical else dependence))
                rows.append([found.statistic, found.pvalue])
            except NoTestError:
                rows.append([np.nan, np.nan])
    return pd.DataFrame(rows, columns=["statistic", "pvalue"]).rename_axis("n_knots")


def _figures(curve: FittedCurve, dependence: Dependence) -> list[Array]:
    """Return the p-values of any knot and of one more with the lead, and then the rival."""
    test, pvalues = KnotTest(curve.settings, curve.fit.analysis.trusts_dispersion(dependence)), {}
    found = Comparison("", np.nan)
    with reporting("weighing the evidence"):
        for count in {0, curve.n_knots}:
            try:
                pvalues[count] = test.pvalue(_null(curve, count, dependence), _SMALLEST_SHOWN)
            except NoTestError:
                pvalues[count] = np.nan
        if curve.n_knots and _has_rivals(curve):
            found = _comparison(curve)
    return [np.array([pvalues[0], pvalues[curve.n_knots], found.lead]), np.array([found.rival])]


def _shown(pvalue: float) -> str:
    if np.isnan(pvalue):
        return "no test"
    return f"p < {_SMALLEST_SHOWN}" if pvalue < _SMALLEST_SHOWN else f"p = {pvalue:.3f}"


def _line(curve: FittedCurve, figures: Array, rival: str) -> str:
    (any_knot, one_more, lead), count = figures, curve.n_knots
    against = ", against a free line" * bool(curve.settings.flat or curve.settings.shape)
    line = f"Any knot{against}: {_shown(any_knot)}."
    if not count:
        chosen = curve.settings.n_knots is None and curve.settings.max_knots > 0
        doubt = " The test finds one all the same: see the fit with n_knots=1"
        doubt += ", or use criterion='test'." if chosen and not curve.settings.shape else "."
        return f"The fit has no knot. {line}{doubt if any_knot < _LEVEL else ''}"
    line += f" One more: {_shown(one_more)}."
    if not rival:
        return line
    verdict, side = Comparison(rival, lead).verdict, "better" if lead > 0 else "worse"
    return (
        f"{line} Corner or curve: {verdict}, as AIC is {abs(lead):.1f} {side} than the best "
        f"smooth curve's ({rival})."
    )


def evidence_lines(fit: Fit) -> list[str]:
    """Return a summary's line on each curve whose knots the user has not fixed."""
    curves = [own for own in curves_of(fit) if not own.settings.fixes_knots and not fit.is_exact]
    own_knots = [own for own in curves if not own.settings.share]
    lines = []
    for curve in own_knots if len(own_knots) <= _MOST_CURVES else ():
        name = f"evidence {curve.position}"
        if fit.dependence is not None or name in fit.allowances:  # an old file may lack both
            figures, rival = fit.kept(name, partial(_figures, curve))
            lines.append(about(fit.sample, curve.position, _line(curve, figures, str(rival[0]))))
    if len(lines) < len(curves):
        call = "indices[name].knot_test()" if len(fit.record.curves) > 1 else "knot_test()"
        lines.append(f"These tables take the number of knots as given. {call} tests for any knot.")
    return lines
