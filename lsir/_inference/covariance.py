"""Covariances of a fit, on the standardised scale."""

from dataclasses import replace

import numpy as np
from scipy import linalg

from .._problem.coupling import Columns
from .._problem.dependence import Dependence, Scores
from .._problem.first_stage import FirstStage
from .._problem.products import long_blocks
from .._problem.smoothing import Smoothing
from .._solvers.solution import Solution, restricted_inverse
from .._solvers.two_stage import instruments_at
from .._types import TINY, Array, Rows

_BLUR = 2.0  # standard errors of a knot, over which its hinge is smoothed
_SHARPEST, _WIDEST = 1e-12, 0.5  # that bandwidth, in index standard deviations


def covariance(fitted: Solution, dependence: Dependence) -> Array:
    """Return bread @ meat @ bread. Without dependence it is the sandwich of the paper's Theorem 3,

    sigma^2 / n * (V_n + Sigma_lambda)^-1 V_n (V_n + Sigma_lambda)^-1.
    """
    plain, stage = is_plain(fitted, dependence), fitted.first_stage
    if stage is not None and not stage.roles.controls:
        return _two_stage_covariance(fitted, stage, dependence)
    if (blur := _blur(fitted)) is not None:
        return fitted.bread @ _blurred_meat(fitted, dependence, blur) @ fitted.bread
    if (joint := joint_covariance(fitted, dependence)) is not None:
        return joint[:-1, :-1]
    if plain and stage is None and fitted.bread is fitted.inverse[0]:
        return fitted.dispersion * fitted.bread
    if plain and stage is None:
        inner = fitted.dispersion * fitted.information
    else:
        inner = score_covariance(fitted, fitted.columns.columns, len(fitted.theta), dependence)
    return fitted.bread @ inner @ fitted.bread


def joint_covariance(fitted: Solution, dependence: Dependence) -> Array | None:
    """Return that of theta and then of a nuisance parameter, if there is one that has terms.

    It comes from the observed information, as in statsmodels' models of counts.
    """
    problem, size = fitted.problem, len(fitted.theta) + 1
    if problem.nuisance is None or (terms := problem.nuisance.terms(problem.y, fitted.eta)) is None:
        return None
    weights = np.ones(problem.n) if problem.weights is None else problem.weights
    cross = sum(
        fitted.jacobian(rows) @ (weights * terms.cross)[rows] for rows in long_blocks(problem.n)
    )
    observed = fitted.gram(weights * problem.nuisance.second_derivative(problem.y, fitted.eta))
    information = linalg.block_diag(observed, weights @ terms.information)
    information[-1, :-1] = information[:-1, -1] = cross
    bread = restricted_inverse(information, linalg.block_diag(fitted.basis, 1))[0]
    if dependence.kind == "nonrobust":
        return fitted.dispersion * bread
    resid, pulls = adjusted(fitted, fitted.terms[0], dependence), weights * terms.score

    def scores(rows: Rows) -> Array:
        return np.vstack([fitted.columns.scores(rows, resid), pulls[rows]])

    return bread @ _summed(fitted, scores, size, dependence, fitted.n_free + 1) @ bread


def _two_stage_covariance(fitted: Solution, stage: FirstStage, dependence: Dependence) -> Array:
    """Return the sandwich of the Jacobian's projection on the instruments."""
    problem, theta, smoothing = fitted.problem, fitted.theta, fitted.smoothing
    regression = stage.regression(
        problem, *instruments_at(stage, problem, theta, smoothing, geometry=True)
    )
    design = regression.coefficients(stage.actual(problem).design.jacobian(theta, smoothing))
    bread, blur = restricted_inverse(design @ design.T, fitted.basis)[0], _blur(fitted)
    if dependence.kind == "nonrobust" and blur is None:
        return fitted.dispersion * bread
    resid = adjusted(fitted, fitted.terms[0] + (0 if blur is None else blur), dependence)

    def scores(rows: Rows) -> Array:
        return design @ regression.basis[:, rows] * resid[rows]

    return bread @ _summed(fitted, scores, len(theta), dependence, fitted.n_free) @ bread


def _through_the_control(fitted: Solution, columns: Columns) -> tuple[Array, Array, Array] | None:
    """Return how the first stage's errors enter these columns' scores, if through a control.

    Row i adds (coefficients @ basis[:, i]) * control[i]. This returns those three.
    """
    if (stage := fitted.first_stage) is None or not stage.roles.controls:
        return None
    problem = fitted.problem
    basis = stage.regression(problem, stage.exogenous(), stage.instruments).basis
    weighted = problem.weigh(basis, None)[0]
    coefficients = sum(columns(rows) @ weighted[:, rows].T for rows in long_blocks(problem.n))
    return np.asarray(coefficients), basis, stage.control(problem, fitted.theta)


def _blur(fitted: Solution) -> Array | None:
    """Return what smoothing a step adds to each row's score, if any step is smoothed."""
    problem, theta = fitted.problem, fitted.theta
    if not any(
        curve.d > 1 and curve.stepping(lay.n_knots) for curve, _, lay in problem.parts(theta)
    ):
        return None
    gaps = fitted.own_eta - problem.design.fitted(theta, fitted.smoothing)
    curvature = fitted.terms[1]
    return gaps if curvature is None else gaps * curvature


def _blurred_meat(fitted: Solution, dependence: Dependence, blur: Array) -> Array:
    """Return the covariance of the smoothed scores, as in Seo and Linton (2007)."""
    columns, width = fitted.columns.columns, len(fitted.theta)
    if dependence.kind == "nonrobust":
        noise = score_covariance(fitted, columns, width, dependence)
        return noise + fitted.products(fitted.jacobian, width, blur**2)
    return meat(
        fitted, columns, width, adjusted(fitted, fitted.terms[0] + blur, dependence), dependence
    )


def smoothed_covariance(fitted: Solution, dependence: Dependence, cov: Array) -> Array:
    """Return the sandwich with each hinge smoothed by as much as its knot is uncertain.

    The paper's sandwich `cov` credits each row near a knot to one segment, though it may belong
    to the other, and so makes the slopes and beta look surer than they are.
    """
    each = []
    for j, (curve, block, lay) in enumerate(fitted.problem.parts(fitted.theta)):
        if curve.form.has_steps:
            each.append(fitted.smoothing.of(j))
            continue
        part = fitted.theta[block]
        gradients = np.eye(lay.size)[lay.knots]  # of the knots, along a direction of length one
        gradients[:, lay.direction] = -np.outer(part[lay.knots], part[lay.direction])
        errors = np.sqrt(np.abs(((gradients @ cov[block, block]) * gradients).sum(axis=1)))
        each.append(Smoothing(np.clip(_BLUR * errors, _SHARPEST, _WIDEST), "gaussian"))
    blurred = replace(fitted, smoothing=Smoothing.joined(each), solver_information=None)
    return covariance(blurred, dependence)


def without_inequalities(fitted: Solution) -> Solution:
    """Return the same estimate, as one of a problem without its shapes and bounds."""
    curves = [
        replace(curve, constraints=curve.constraints.without_inequalities())
        for curve in fitted.problem.curves
    ]
    return replace(fitted, problem=fitted.problem.with_curves(curves))


def is_plain(fitted: Solution, dependence: Dependence) -> bool:
    """Whether the scores' covariance is the dispersion times the information."""
    return dependence.kind == "nonrobust" and fitted.problem.loss.score_variance is None


def score_covariance(
    fitted: Solution, columns: Columns, width: int, dependence: Dependence
) -> Array:
    """Return the covariance of the scores for these columns."""
    if is_plain(fitted, dependence):
        information = fitted.dispersion * fitted.information_of(columns, width)
        if (first := _through_the_control(fitted, columns)) is None:
            return information
        coefficients, _, control = first
        variance = fitted.problem.weigh(control, None)[0] @ control / fitted.df_resid
        return information + variance * coefficients @ coefficients.T
    if dependence.kind != "nonrobust":
        return meat(
            fitted, columns, width, adjusted(fitted, fitted.terms[0], dependence), dependence
        )
    weights, variance = fitted.problem.weights, fitted.problem.loss.score_variance
    return variance * fitted.products(columns, width, None if weights is None else weights**2)


def adjusted(fitted: Solution, resid: Array, dependence: Dependence) -> Array:
    """Return row scores enlarged for what the fit has absorbed, as HC2 to CRV3 prescribe."""
    n, kind = fitted.problem.n, dependence.kind
    if kind == "cluster-crv3":
        assert dependence.groups is not None
        return _left_out(fitted, resid, dependence.groups[0])
    if kind not in ("HC2", "HC3"):
        return resid
    parts = (
        fitted.local.leverages(fitted.columns, fitted.inverse[0], rows) for rows in long_blocks(n)
    )
    leverage = np.concatenate(list(parts)) + fitted.local.leverage()
    return resid * np.maximum(1 - leverage, 1e-10) ** (-0.5 if kind == "HC2" else -1)


def meat(
    fitted: Solution, columns: Columns, width: int, resid: Array, dependence: Dependence
) -> Array:
    """Return the covariance of some columns' scores, given the `adjusted` row scores."""
    centred, first = fitted.local.centred(columns, width), _through_the_control(fitted, columns)

    def scores(rows: Rows) -> Array:
        if first is None:
            return centred.scores(rows, resid)
        coefficients, basis, control = first
        added = basis[:, rows] * fitted.problem.weigh(control[rows], None, rows)[0]
        return centred.scores(rows, resid) + coefficients @ added

    return _summed(fitted, scores, width, dependence, fitted.n_free)


def _summed(fitted: Solution, scores: Scores, width: int, dependence: Dependence, k: int) -> Array:
    total = dependence.meat(scores, width, fitted.problem.n, k)
    return total * (fitted.problem.n / fitted.df_resid if dependence.kind == "HC1" else 1)


def effective_df(fitted: Solution, dependence: Dependence, gradients: Array) -> float:
    """Return the degrees of freedom that an HC covariance has for these combinations, in rows.

    They are those of the Wishart matrix that varies as much, for normal errors. Few rows may carry
    a combination, as when it is a small group's.
    """
    resid, pulls = adjusted(fitted, fitted.terms[0], dependence), gradients @ fitted.bread
    cov = (
        pulls @ meat(fitted, fitted.columns.columns, len(fitted.theta), resid, dependence) @ pulls.T
    )
    shares = np.linalg.pinv(cov, hermitian=True)
    fourth = 0.0
    for rows in long_blocks(fitted.problem.n):
        moves = pulls @ fitted.columns.scores(rows, resid=resid)
        fourth += np.square((moves * (shares @ moves)).sum(axis=0)).sum()
    # A squared normal has two thirds of its fourth moment as its variance.
    return len(cov) * (len(cov) + 1) / max(2 / 3 * fourth, TINY)


def _left_out(fitted: Solution, resid: Array, codes: Array) -> Array:
    """Return each row's score one Newton step towards the fit without its cluster."""
    resid, curvature = resid.copy(), fitted.terms[1]
    inverse = fitted.basis.T @ fitted.inverse[0] @ fitted.basis
    for rows in np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1]):
        part = fitted.jacobian(rows)
        weighted = part if curvature is None else part * curvature[rows]
        rest = fitted.basis.T @ (fitted.information - weighted @ part.T) @ fitted.basis
        if np.abs(np.linalg.eigvals(inverse @ rest)).min() < 1e-8:
            raise ValueError(
                "cov_type='cluster-crv3' leaves out each cluster in turn, and without one of "
                "them the model is not identified, as with a dummy for each cluster. Use "
                "cov_type='cluster'."
            )
        resid[rows] += (
            fitted.basis @ np.linalg.solve(rest, fitted.basis.T @ part @ resid[rows]) @ weighted
        )
    return resid
