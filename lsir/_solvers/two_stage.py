"""Two-stage least squares at given knots, with the instruments split where a term switches."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from .._problem.first_stage import FirstStage
from .._problem.problem import Expansion, Problem
from .._problem.smoothing import EXACT, Smoothing
from .._types import Array
from .linear import fit_slopes, free_directions
from .solution import Solution


class InstrumentSet(NamedTuple):
    """The `included` exogenous columns, the user's instruments, and those beyond each switch."""

    included: Array
    excluded: Array
    split: Array


def instruments_at(
    stage: FirstStage, problem: Problem, theta: Array, smoothing: Smoothing, *, geometry: bool
) -> InstrumentSet:
    """Return those of a fit. With `geometry`, they include its derivatives in knots and beta."""
    p, split = problem.design.p, [stage.instruments[:0]]
    jacobian = problem.design.jacobian(theta, smoothing)
    jacobian[:p] = 0
    if not geometry:
        jacobian[problem.layout(theta).is_geometry] = 0
    ones = [
        curve
        if curve.multipliers is None
        else replace(curve, multipliers=np.ones_like(curve.multipliers))
        for curve in problem.curves
    ]
    for position, (curve, block, lay) in enumerate(problem.parts(theta)):
        if switching := [len(curve.form.powers) + k for k in stage.switching(problem, position)]:
            jacobian[block.start + lay.by_knot[switching].ravel()] = 0
            steps = problem.with_curves(ones).design.jacobian(theta, smoothing)
            split += [step * stage.instruments for step in steps[block][lay.by_knot[switching[0]]]]
    # A shape or a bound that happens to bind takes no instrument away.
    loose = [
        replace(curve, constraints=curve.constraints.without_inequalities())
        for curve in problem.curves
    ]
    basis = free_directions(problem.with_curves(loose), theta, smoothing)[:, p:]
    included = np.vstack([stage.exogenous(stage.d), basis.T @ jacobian])
    return InstrumentSet(included, stage.instruments, np.vstack(split))


def two_stage(fitted: Solution, stage: FirstStage) -> Solution:
    """Refit the coefficients, with the knots and the index as they are."""
    problem, theta, part = fitted.problem, fitted.theta, fitted.layout.coefficients
    actual = stage.actual(problem)
    columns = instruments_at(stage, problem, theta, EXACT, geometry=False)
    regression = stage.regression(problem, *columns)
    design = regression.coefficients(actual.design.jacobian(theta, EXACT)[part])
    errors = regression.coefficients(actual.y - actual.design.fitted(theta))
    projected = Expansion(
        errors[None] @ errors / 2, (design @ errors)[None], (design @ design.T)[None]
    )
    theta = fit_slopes(problem, theta[None], EXACT, precise=True, expansion=projected)[0][0]
    return with_first_stage(replace(fitted, theta=theta, solver_information=None), stage)


def with_first_stage(fitted: Solution, stage: FirstStage) -> Solution:
    """Return a fit that knows its first stage, and whose residuals are the structural ones."""
    problem = fitted.problem
    if not stage.roles.controls:
        actual = stage.actual(problem)
        problem = replace(problem, y=fitted.own_eta + actual.y - actual.design.fitted(fitted.theta))
    return replace(fitted, problem=problem, first_stage=stage)


def reduced_form(fitted: Solution, stage: FirstStage) -> Solution:
    """Return the regression on fitted values that the search solved, at the same knots.

    A row that lies on the wrong side of a switch has first-stage noise too. These residuals show
    that, and the structural ones do not.
    """
    problem = fitted.problem
    response = stage.y - stage.slopes @ stage.resid
    problem = replace(problem, y=(response - problem.scaling.centre) / problem.scaling.scale)
    theta = fit_slopes(problem, fitted.theta[None], EXACT)[0][0]
    return Solution(problem, theta, fitted.smoothing)
