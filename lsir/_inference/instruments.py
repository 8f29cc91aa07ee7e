"""How strong the instruments of a fit are."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem.dependence import Dependence
from .._problem.first_stage import FirstStage, Regression, hinges_of
from .._problem.products import whitening
from .._problem.smoothing import EXACT
from .._solvers.solution import Solution
from .._solvers.two_stage import instruments_at
from .._types import TINY, Array

_SINGULAR = 1e-10  # of a robust covariance, beside the plain one


class Strength(NamedTuple):
    """The test that the instruments do not explain a column, and the share that they do.

    `f` is NaN if their covariance is singular, as with more instruments than clusters.
    """

    f: float
    df: float
    partial_rsquared: float


def _strength(
    fitted: Solution,
    included: Regression,
    instruments: Array,
    values: Array,
    dependence: Dependence,
) -> Strength:
    """Test the instruments in a regression of `values`, which the included columns have left."""
    problem = fitted.problem
    weights = np.ones(problem.n) if problem.weights is None else problem.weights
    net = included.residuals(instruments)
    spread = instruments - instruments.mean(axis=1, keepdims=True)
    basis = whitening((net * weights) @ net.T, np.square(spread) @ weights) @ net
    if not (count := len(basis)):
        return Strength(0.0, 0, 0.0)
    slopes, k = basis @ (weights * values), len(included.basis) + count
    resid, spare = values - slopes @ basis, max(problem.n - problem.absorbed - k, 1)
    total = weights @ values**2 + TINY
    variance = max(weights @ resid**2 / spare, np.finfo(float).eps ** 2 * total)
    cov = variance * np.eye(count)
    if (kind := dependence.kind) != "nonrobust":
        if kind in ("HC2", "HC3"):
            leverage = weights * np.square(np.vstack([included.basis, basis])).sum(axis=0)
            room = np.maximum(1 - leverage - fitted.local.leverage(), _SINGULAR)
            resid = resid * room ** (-0.5 if kind == "HC2" else -1)
        scores = basis * (weights * resid)
        errors = replace(dependence, kind="cluster") if kind == "cluster-crv3" else dependence
        cov = errors.meat(lambda rows: scores[:, rows], count, problem.n, k)
        cov *= problem.n / spare if kind == "HC1" else 1
    regular = np.linalg.eigvalsh(cov)[0] > _SINGULAR * variance
    wald = float(slopes @ np.linalg.solve(cov, slopes)) if regular else np.nan
    return Strength(wald / count, count, float(slopes @ slopes / total))


def _included(fitted: Solution, stage: FirstStage) -> Array:
    if stage.roles.controls:
        return stage.exogenous()
    return instruments_at(stage, fitted.problem, fitted.theta, EXACT, geometry=False).included


def strengths(fitted: Solution, stage: FirstStage, dependence: Dependence) -> Array:
    """Return a `Strength` for each explained column, and then its conditional F, in rows.

    That is Sanderson and Windmeijer's (2016): the F for what the other such columns leave.
    """
    exogenous, found = _included(fitted, stage), []
    included = stage.regression(fitted.problem, exogenous)
    values = included.residuals(stage.columns[stage.roles.explained])
    whole = stage.regression(fitted.problem, exogenous, stage.instruments)
    explained = whole.coefficients(values)
    for j, column in enumerate(values):
        alone = _strength(fitted, included, stage.instruments, column, dependence)
        others = np.delete(np.arange(len(values)), j)
        left = (
            column
            - np.linalg.lstsq(explained[others].T, explained[j], rcond=None)[0] @ values[others]
        )
        given = (
            _strength(fitted, included, stage.instruments, left, dependence)
            if len(others)
            else alone
        )
        found.append([*alone, given.f * given.df / max(given.df - len(others), 1)])
    return np.array(found)


def strengths_by_regime(
    fitted: Solution, stage: FirstStage, dependence: Dependence
) -> Iterator[tuple[int, int, int, Strength]]:
    """Yield a curve, a segment, an explained column that switches there, and its strength there."""
    problem = fitted.problem
    for position, (curve, block, lay) in enumerate(problem.parts(fitted.theta)):
        if not (lay.n_knots and (switching := stage.switching(problem, position))):
            continue
        theta, segments = fitted.theta[block], np.full(problem.n, -1)
        segments[curve.rows] = theta[lay.knots].searchsorted(theta[lay.direction] @ curve.index)
        inside = segments == np.arange(lay.n_knots + 1)[:, None]
        included = stage.regression(problem, _included(fitted, stage), inside)
        for segment, flags in enumerate(inside):
            for row in switching.values():
                values = included.residuals(stage.columns[[stage.roles.explained[row]]] * flags)[0]
                found = _strength(fitted, included, stage.instruments * flags, values, dependence)
                yield position, segment, row, found


def bends_of_the_first_stage(
    fitted: Solution, stage: FirstStage, dependence: Dependence
) -> Iterator[tuple[int, int, Strength]]:
    """Yield an exogenous index variable, a column with a control, and the test of a bend there."""
    if not stage.roles.controls:
        return
    included = stage.regression(fitted.problem, stage.exogenous(), stage.instruments)
    for column in np.setdiff1d(np.arange(stage.d), stage.roles.endogenous).tolist():
        hinges = hinges_of(stage.columns[column])
        for row, resid in enumerate(stage.resid[: len(stage.roles.controls)]):
            yield column, row, _strength(fitted, included, hinges, resid, dependence)
