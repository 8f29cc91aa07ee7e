"""The evidence for a curve's knots: tests of each count, and a corner told from a smooth curve."""

from typing import Any

import numpy as np
import pandas as pd

from ..._analysis.curve import FittedCurve
from ..._analysis.nulls import with_count
from ..._checks import choice, generator, integer, warn
from ..._inference.knot_test import KnotTest
from ..._inference.maxima import NoTestError
from ..._inference.score_process import Null
from ..._inference.smooth_rivals import Comparison, compare_smooth, has_rivals
from ..._limits import MAX_TEST_DRAWS
from ..._problem.dependence import INDEPENDENT, Dependence
from ..._progress import reporting
from ..._types import Array

SMALLEST_PVALUE = 0.001  # that 1,000 draws can give


def comparison_of(curve: FittedCurve) -> Comparison:
    rule = curve.fit.analysis.rule([curve.settings], curve.dependence("compare_smooth"))
    return compare_smooth(curve.fitted, rule)


def has_smooth_rivals(curve: FittedCurve) -> bool:
    return not curve.settings.share and has_rivals(curve.fitted)


def _null(curve: FittedCurve, count: int, dependence: Dependence) -> Null:
    """Return the fit with so many knots, unless min_segment forbids one more."""
    refitted = (null := with_count(curve, count, dependence)).curve
    if (
        curve.settings.min_segment is not None
        and refitted.min_segment.capacity(refitted.n_counted) <= count
    ):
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
    if classical and not (fit.outcome.loss.quadratic and fit.sample.auxiliary is None):
        raise ValueError("method='F' is for ordinary least squares. Leave method out.")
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


def figures(curve: FittedCurve, dependence: Dependence) -> list[Array]:
    """Return the p-values of any knot and of one more with the lead, and then the rival."""
    test, pvalues = KnotTest(curve.settings, curve.fit.analysis.trusts_dispersion(dependence)), {}
    found = Comparison("", np.nan)
    with reporting("weighing the evidence"):
        for count in {0, curve.n_knots}:
            try:
                pvalues[count] = test.pvalue(_null(curve, count, dependence), SMALLEST_PVALUE)
            except NoTestError:
                pvalues[count] = np.nan
        if curve.n_knots and has_smooth_rivals(curve):
            found = comparison_of(curve)
    return [np.array([pvalues[0], pvalues[curve.n_knots], found.lead]), np.array([found.rival])]
