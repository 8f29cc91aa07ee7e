"""The verdict on whether the knots are corners."""

from .._analysis.curve import FittedCurve
from .._analysis.notes import smoother_call
from .._inference.smooth_rivals import DECISIVE
from .._progress import reporting
from .quantities.verdicts import comparison_of, has_smooth_rivals
from .tables.text import Displayed, Summary, Table, facts, fixed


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


def smooth_comparison(curve: FittedCurve) -> SmoothComparisonResults:
    fit = curve.fit
    fit.require_data("compare_smooth")
    if not has_smooth_rivals(curve):
        raise ValueError(
            "compare_smooth() sets the corners of one curve against smooth curves with a level. "
            "Refit with an intercept, and without smooth=, switch=, share= or a shape that binds."
        )
    if not curve.n_knots:
        advice = "The fit has no knot. To see whether one would make a corner, use n_knots=1."
        rival = ("line", "line", "parabola", "cubic")[curve.settings.degree]
        return SmoothComparisonResults("unclear", rival, 0.0, fit.uncertainty.cov_type, advice)
    with reporting("fitting smooth curves"):
        found = comparison_of(curve)
    indices = fit.sample.indices
    call = smoother_call(found.rival, curve.n_knots, indices[curve.index_position], not indices[1:])
    advice = {
        "corner": "The knots fit better than any smooth curve of their size.",
        "unclear": "The data cannot tell these knots from a smooth curve.",
        "smooth": f"The knots only trace a curve, and are no thresholds. Try {call}.",
    }[found.verdict]
    return SmoothComparisonResults(found.verdict, *found, fit.uncertainty.cov_type, advice)
