"""The sandwich covariance of a fit, on the standardised scale."""

from .._types import Array
from .dependence import Dependence
from .fitted import AnyFitted


def covariance(fitted: AnyFitted, dependence: Dependence) -> Array:
    """Return bread @ meat @ bread; without dependence, the paper's sandwich."""
    problem = fitted.problem
    if dependence.kind != "nonrobust":
        resid = fitted.adjusted(fitted.terms[0], dependence)
        meat = fitted.meat(fitted.columns.columns, len(fitted.theta), resid, dependence)
    elif (variance := problem.loss.score_variance) is not None:
        meat = variance * fitted.gram(None if problem.weights is None else problem.weights**2)
    elif fitted.bread is fitted.inverse[0]:
        return fitted.dispersion * fitted.bread
    else:
        meat = fitted.dispersion * fitted.information
    return fitted.bread @ meat @ fitted.bread
