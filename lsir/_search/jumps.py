"""Whether a knot is a bend or a jump: the choice of `jump="auto"`, and a check on a plain fit."""

from dataclasses import replace

import numpy as np

from .._problem.effort import STEPS
from .._problem.layout import without_knots
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._solvers.continuation import refine
from .._solvers.linear import fit_slopes
from .._solvers.trials import Trials, fits_at
from .._types import Array
from .count import Rule, bic_penalty
from .evidence import Evidence
from .improvement import bandwidths
from .placement import insertions

# In the penalties of a plain knot: what a jump must gain over a bend that it would replace, and
# over any bends for the user of a continuous fit to hear of it.
_JUMP_OVER_BEND, _FAR_BETTER = 1.0, 1.5


def with_idle_jumps(problem: Problem, theta: Array) -> tuple[Problem, Array]:
    """Return a continuous fit as one whose knots have jumps of 0."""
    lay = problem.layout(theta)
    stepped = problem.changed(form=problem.curve.form._replace(jump=True))
    return stepped, np.insert(theta, lay.knots.start, np.zeros(lay.n_knots))


def _beats(evidence: Evidence, rule: Rule, better: Trials, other: Trials, penalty: float) -> bool:
    """Whether a fit gains this penalty over another, after the rule's allowances."""
    return rule.weigh(evidence, other, better, penalty).margin > 0


def _as_bend(fits: Trials, knot: int) -> Trials:
    constraints = fits.problem.curve.constraints
    continuous = tuple(sorted({*constraints.continuous, knot}))
    problem = fits.problem.changed(constraints=replace(constraints, continuous=continuous))
    start = fit_slopes(problem.linearised(fits.theta, EXACT)[0], fits.thetas[:1], EXACT)[0]
    return refine(problem, start, bandwidths(problem), steps=2 * STEPS, keep=1)


def with_fewest_jumps(stepped: Trials, rule: Rule) -> Trials:
    """Turn the jumps that do not pay into bends, all but the last."""
    unit = bic_penalty(stepped.problem.size, rule.bic_constant)
    evidence = Evidence(stepped.problem, rule.dependence)
    while len(jumps := stepped.problem.curve.stepping(stepped.n_knots)) > 1:
        trial = min((_as_bend(stepped, knot) for knot in jumps), key=lambda fits: fits.value)
        if np.isinf(trial.value) or _beats(evidence, rule, stepped, trial, _JUMP_OVER_BEND * unit):
            break
        stepped = trial
    return stepped


def jumps_pay(bent: Trials, stepped: Trials, rule: Rule) -> bool:
    """Whether a fit with jumps is worth more than the best continuous one."""
    if not stepped.n_knots:
        return False
    problem, unit = stepped.problem, bic_penalty(stepped.problem.size, rule.bic_constant)
    evidence, jumps = Evidence(problem, rule.dependence), problem.curve.stepping(stepped.n_knots)
    # A jump is one more parameter, and must do more to take the place of a single bend.
    surplus = bent.n_knots - stepped.n_knots
    replacing = max(len(jumps) - abs(surplus), 0)
    penalty = rule.penalty(bent.problem, 0, stepped.n_knots) - rule.penalty(
        bent.problem, 0, bent.n_knots
    )
    penalty += unit * (len(jumps) / 2 + replacing * (_JUMP_OVER_BEND - 1 / 2))
    tuned_alike = replace(bent.problem, loss=problem.loss)
    other = fits_at(*with_idle_jumps(tuned_alike, bent.theta))
    if penalty <= 0:  # with fewer parameters, it loses only by as much as those are worth
        return not _beats(evidence, rule, other, stepped, -penalty)
    return _beats(evidence, rule, stepped, other, penalty)


def knot_that_jumps(problem: Problem, theta: Array, rule: Rule) -> int | None:
    """Return a knot of a continuous fit in whose place a jump, anywhere, fits far better."""
    lay, penalty = problem.layout(theta), _FAR_BETTER * bic_penalty(problem.size)
    problem, theta = with_idle_jumps(problem.pooling(True), theta)
    # What a jump adds to all the knots is the most that it can gain in place of one.
    value = float(problem.values(theta[None])[0])
    added = insertions(problem, theta, depth=1, keep=1, reached=value)
    if not added or problem.gain(value, added[0].predicted) < penalty:
        return None
    bent, trials, local = fits_at(problem, theta), [], problem.linearised(theta, EXACT)[0]
    for knot in range(lay.n_knots):
        rest = fit_slopes(local, without_knots(theta, problem.layout(theta), knot)[None], EXACT)[0]
        for proposal in insertions(problem, rest[0], depth=1, keep=1):
            start = fit_slopes(local, proposal.theta[None], EXACT)[0]
            trials.append((knot, fits_at(problem, start[0])))
    knot, best = min(trials, key=lambda trial: trial[1].value, default=(0, bent))
    return knot if _beats(Evidence(problem, rule.dependence), rule, best, bent, penalty) else None
