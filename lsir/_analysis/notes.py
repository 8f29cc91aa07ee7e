"""The warnings about a fit, which depend on its covariance too."""

from dataclasses import replace

from .._inference.dependence import Dependence
from .._inference.diagnostics import diagnose
from .._inference.fitted import Fitted
from .._limits import MAX_KNOTS
from .._search.estimator import estimate
from .._search.settings import Settings, constrain, room_for_knots
from .._types import Array
from .analysis import Analysis
from .fit import Fit

NOT_CONVERGED = (
    "The fit did not converge, so its numbers are not reliable. Raise maxiter, or fit fewer knots."
)


def notes_on(
    analysis: Analysis, fitted: Fitted, settings: Settings, dependence: Dependence, cov: Array
) -> list[str]:
    sample, outcome, nonrobust = analysis.sample, analysis.outcome, dependence.kind == "nonrobust"
    by_bic = settings.n_knots is None and settings.criterion == "bic" and fitted.layout.n_knots > 0
    return [
        *outcome.dispersion_notes(sample, fitted, errors=nonrobust, count=by_bic),
        *diagnose(fitted, cov, sample.index_names),
        *_selection_notes(fitted, settings),
    ]


def _selection_notes(fitted: Fitted, settings: Settings) -> list[str]:
    if settings.n_knots is not None:
        return []
    if 0 < (count := fitted.layout.n_knots) == settings.max_knots:
        return [
            f"The number of knots reached max_knots={count}, so there may be more. Raise "
            f"max_knots (up to {MAX_KNOTS}), or check plot_fit() for a smooth curve."
        ]
    if settings.max_knots and not room_for_knots(fitted.problem):
        return [
            "No knot could be tried: there are too few rows for two segments. Lower min_segment, "
            "or add data."
        ]
    return []


def survival_notes(fit: Fit, dependence: Dependence) -> list[str]:
    """Warn if the robust criterion would keep fewer knots under this dependence."""
    analysis, settings, count = fit.analysis, fit.record.settings, fit.record.n_knots
    chosen = settings.n_knots is None and count > settings.fewest_knots
    # Without clusters or lags, the robust criterion has had its say already.
    stricter = dependence.correlated or (
        settings.criterion == "bic" and dependence.kind != "nonrobust"
    )
    if not (chosen and stricter):
        return []
    settings = replace(settings, criterion="robust", lam=None, solver="newton")
    problem, scaling = analysis.standardise()
    found = estimate(
        constrain(problem, scaling, settings), settings, analysis.rule(settings, dependence)
    )
    if (kept := problem.design.layout(found.solution.theta).n_knots) >= count:
        return []
    return [
        f"The {count} knot(s) were chosen under another covariance. With cov_type="
        f"{dependence.kind!r}, the robust criterion keeps {kept}. Pass this cov_type to fit() "
        "to choose the count under it."
    ]
