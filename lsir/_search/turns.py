"""The search for a model with nuisance parameters, which take turns with it, or a first stage."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from .._options import Settings
from .._problem.curve import pooled
from .._problem.first_stage import FirstStage
from .._problem.problem import Problem
from .._solvers.linear import settled_line
from .._solvers.polish import polish
from .._solvers.solution import Solution
from .._solvers.two_stage import two_stage, with_first_stage
from .._types import Array
from .count import Rule
from .directions import stand_in
from .indices import estimate_all
from .setup import smoothing_for
from .subsample import split
from .task import precision_for, reported

_MOST_SEARCHES, _MOST_TURNS = 3, 100
# The search is repeated if refitting gains so many chi-squared units, in all and for each row.
# The second is about a variance that has changed by a tenth.
_STALE, _STALE_PER_ROW = 2.0, 0.005
_SETTLED = 1e-7  # chi-squared units


def estimate_in_turns(
    problem: Problem,
    settings: Sequence[Settings],
    rule: Rule,
    start: Array | None = None,
    *,
    like: Array | None = None,
    stage: FirstStage | None = None,
) -> Solution:
    """Do as `estimate_all` does, and estimate any nuisance parameters too.

    With a first `stage`, the problem is the second.
    """
    if stage is None and not problem.is_profiled:
        return estimate_all(problem, settings, rule, start, like=like)
    if settings[0].solver == "admm" or settings[0].lam is not None:
        raise ValueError(
            "lam and solver='admm' are not for a model with instruments, or with variances or "
            "alpha beside the curve. Leave them out."
        )
    if stage is not None:
        found = estimate_all(problem, settings, rule, start, like=like)
        return with_first_stage(found, stage) if stage.roles.controls else two_stage(found, stage)
    guide = start if like is None else like
    problem = _started(problem) if guide is None else problem.refitted(problem.design.fitted(guide))
    for _ in range(_MOST_SEARCHES):
        searched = estimate_all(problem, settings, rule, start, like=like)
        found = _settled(searched, settings)
        gain = searched.problem.misfit_at(found.own_eta) - found.problem.misfit_at(found.own_eta)
        if gain < max(_STALE, _STALE_PER_ROW * problem.n):
            break
        problem = problem.with_nuisance(found.problem.nuisance)
    return found


def _started(problem: Problem) -> Problem:
    """Estimate the nuisance parameters beside smooth curves. A line would inflate variances."""
    each = [
        problem.with_curves([pooled([problem.curves[j] for j in index], problem.n)], [0])
        for index in problem.design.indices
    ]
    lead = each[0].straightened()
    columns = np.vstack([stand_in(single.straightened(), 1) for single in each])[lead.curve.d :]
    smooth = lead.with_linear(np.vstack([lead.design.linear, columns]))
    theta = settled_line(split(smooth, 0)[1] or smooth, rough=True)[1]
    return problem.refitted(smooth.design.fitted(theta))


def _settled(fitted: Solution, settings: Sequence[Settings]) -> Solution:
    """Refit the nuisance parameters and the curve in turn, with the counts held."""
    smoothing, paths = smoothing_for(fitted.problem, settings), fitted.paths
    for _ in range(_MOST_TURNS):
        problem, eta = fitted.problem.refitted(fitted.own_eta), fitted.own_eta
        if fitted.problem.misfit_at(eta) - problem.misfit_at(eta) < _SETTLED:
            return replace(fitted, problem=problem, solver_information=None, paths=paths)
        precision = precision_for(settings[0])
        fitted = reported(polish(problem, fitted.theta[None], smoothing, precision, local=True))
    return replace(fitted, converged=False, paths=paths)
