"""What a summary says of the evidence for the knots."""

from functools import partial

import numpy as np

from ..._analysis.curve import FittedCurve, curves_of
from ..._analysis.fit import Fit
from ..._analysis.notes import about
from ..._inference.smooth_rivals import Comparison
from ..._types import Array
from ..quantities.verdicts import SMALLEST_PVALUE, figures

_LEVEL = 0.05  # at which a summary says that the count and its test disagree
_MOST_CURVES = 10  # whose evidence a summary gives


def _shown(pvalue: float) -> str:
    if np.isnan(pvalue):
        return "no test"
    return f"p < {SMALLEST_PVALUE}" if pvalue < SMALLEST_PVALUE else f"p = {pvalue:.3f}"


def _line(curve: FittedCurve, found: Array, rival: str) -> str:
    (any_knot, one_more, lead), count = found, curve.n_knots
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
    curves = [
        curve for curve in curves_of(fit) if not curve.settings.fixes_knots and not fit.is_exact
    ]
    own_knots = [curve for curve in curves if not curve.settings.share]
    lines = []
    for curve in own_knots if len(own_knots) <= _MOST_CURVES else ():
        name = f"evidence {curve.position}"
        if fit.dependence is not None or name in fit.allowances:  # an old file may lack both
            found, rival = fit.kept(name, partial(figures, curve))
            lines.append(about(fit.sample, curve.position, _line(curve, found, str(rival[0]))))
    if len(lines) < len(curves):
        call = "indices[name].knot_test()" if len(fit.record.curves) > 1 else "knot_test()"
        lines.append(f"These tables take the number of knots as given. {call} tests for any knot.")
    return lines
