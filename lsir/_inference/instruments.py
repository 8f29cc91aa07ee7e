"""How strong the instruments of a fit are."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._problem.dependence import Dependence
from .._problem.first_stage import FirstStage, Regression
from .._problem.products import whitening
from .._problem.smoothing import EXACT
from .._solvers.solution import Solution
from .._solvers.two_stage import instruments_at
from .._types import TINY, Array


class Strength(NamedTuple):
    """The test that the instruments do not explain a column, and the share that they do."""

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
    cov = (weights @ resid**2 / spare) * np.eye(count)
    if dependence.kind != "nonrobust":
        scores = basis * (weights * resid)
        cov = dependence.meat(lambda rows: scores[:, rows], count, problem.n, k)
        cov *= problem.n / spare if dependence.kind in ("HC1", "HC2", "HC3") else 1
    total = weights @ values**2 + TINY
    wald = slopes @ np.linalg.solve(cov + np.finfo(float).eps ** 2 * total * np.eye(count), slopes)
    return Strength(float(wald) / count, count, float(slopes @ slopes / total))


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
    for j, own in enumerate(values):
        alone = _strength(fitted, included, stage.instruments, own, dependence)
        others = np.delete(np.arange(len(values)), j)
        left = (
            own - np.linalg.lstsq(explained[others].T, explained[j], rcond=None)[0] @ values[others]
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
) -> Iterator[tuple[int, int, int, float]]:
    """Yield a curve, a segment, an explained column that switches there, and its F in there."""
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
                yield position, segment, row, found.f
