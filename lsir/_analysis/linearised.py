"""Statistics of a fit as a linear regression on its Jacobian."""

import numpy as np
from scipy import linalg

from .._types import Array
from .fit import Fit


def row_pulls(fit: Fit) -> Array:
    """Return each row's first-order part in the error of `params`, as (rows, parameters)."""
    fitted = fit.fitted
    scores = fitted.columns.scores(slice(None), fitted.local.resid)
    return fit.sample.totals((fit.lift @ fitted.bread @ scores).T)


def f_statistic(fit: Fit) -> float:
    """Return the Wald statistic, over its degrees of freedom, that the predictor is constant."""
    fitted = fit.fitted
    # The predictor is the Jacobian times the coefficients, with nothing for knots and direction.
    basis = fitted.basis[:, int(fit.record.has_constant) :]
    if (stage := fitted.first_stage) is not None and stage.roles.controls:  # they may have any size
        resid = fitted.problem.weigh(stage.resid, None)[0]
        controls = resid @ fitted.problem.design.linear.T @ basis[fitted.layout.linear]
        controls /= np.linalg.norm(controls, axis=1, keepdims=True)
        basis = basis @ linalg.null_space(controls[: len(stage.roles.controls)])
    estimate = basis.T @ (fitted.theta * ~fitted.layout.is_geometry)
    cov = basis.T @ fit.uncertainty.cov @ basis
    size = np.sqrt(np.abs(cov.diagonal())) + np.finfo(float).tiny ** 0.25
    solved, _, rank, _ = np.linalg.lstsq(cov / np.outer(size, size), estimate / size, rcond=None)
    return float(estimate / size @ solved / rank) if rank else np.inf
