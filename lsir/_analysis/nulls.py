"""A curve with so many knots, as the hypothesis that it lacks none."""

from dataclasses import replace

import numpy as np

from .._inference.score_process import Null
from .._options import Settings
from .._problem.dependence import Dependence
from .._problem.own_rows import on_own_rows, with_effects
from .._problem.problem import Problem
from .._search.conditional import alone, along
from .._search.count import Rule
from .._search.estimator import estimate
from .._search.setup import constrain
from .._search.shared_terms import SharedTerms
from .._search.turns import estimate_in_turns
from .analysis import Analysis
from .curve import FittedCurve


def _of_a_group(curve: FittedCurve, dependence: Dependence) -> tuple[Problem, Dependence]:
    """Return a group's rows with a direction of their own, and any shared terms that they sway."""
    joint = along(curve.fit.fitted, curve.position)
    problem, level = joint.problem, curve.level or 0
    rows, eta = np.asarray(curve.rows), with_effects(problem, joint.theta)
    rest = eta[rows] - alone(joint, range(level, level + 1)).own_eta[rows]
    free = SharedTerms(problem, problem.design.linear).free_on(rows)
    found = on_own_rows(problem, problem.curves[level], rest, free)[0]
    return found.straightened(), curve.own_rows.dependence(dependence)


def without_knots(
    analysis: Analysis, settings: Settings, dependence: Dependence, curve: FittedCurve | None
) -> Null:
    """Fit one index without knots or constraints, given any others as they were fitted."""
    if curve is not None and curve.by is not None:
        problem, dependence = _of_a_group(curve, dependence)
    elif curve is None or len(analysis.sample.indices) == 1:
        problem = analysis.slim.analysis.standardise()
    else:
        problem = curve.fitted.problem.straightened()
    plain = Settings(
        n_knots=0,
        degree=settings.degree,
        jump=settings.undecided().form.jump,
        switch=settings.switch,
        min_segment=settings.min_segment,
    )
    problem = constrain(problem, [plain])
    if settings.degree == 1:
        return Null(problem, dependence)
    if problem.is_profiled:
        found = estimate_in_turns(problem, [plain], Rule())
    else:
        found = estimate(problem, plain, Rule(), thorough=False)
    return Null(found.problem, dependence, found.theta)


def with_count(curve: FittedCurve, count: int, dependence: Dependence) -> Null:
    """Return a curve with its own count, or refitted with fewer knots, all of them free."""
    if not count:
        return without_knots(curve.fit.analysis, curve.settings, dependence, curve)
    fitted = curve.fitted
    if count < curve.n_knots:
        given = curve.settings
        options = replace(given, n_knots=count, knots=None, lam=None, solver="newton")
        options = replace(options, jump=given.form.jump if given.chooses_jumps else given.jump)
        if count < options.fewest_knots or isinstance(
            options.flat, tuple
        ):  # which segment is unknown
            options = replace(options, flat=None)
        fitted = estimate(constrain(fitted.problem, [options]), options, Rule())
    return Null(fitted.problem, curve.narrowed(dependence), fitted.theta, fitted.smoothing)
