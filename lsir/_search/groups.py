"""A curve for each group: the one search on each group's own rows, then joint steps."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._options import Settings
from .._problem.curve import Curve
from .._problem.effort import STEPS
from .._problem.own_rows import OwnRows, with_effects
from .._problem.problem import Problem
from .._problem.restrictions import with_positive_unit
from .._problem.smoothing import EXACT, Smoothing
from .._progress import tick
from .._solvers.continuation import refine
from .._solvers.linear import fit_line, fit_slopes
from .._solvers.solution import Solution
from .._types import Array
from .count import Contest, Rule
from .estimator import estimate
from .group_guide import along_direction, first_guide
from .improvement import UNSMOOTHED, bandwidths
from .setup import room_for_knots
from .shared_terms import SharedTerms
from .task import NoRoomError, exactly, tabulated

_MOST_SWEEPS = 3
_STALE = 4  # chi-squared units by which joint steps may move a group before it is searched again


def joint_steps(problem: Problem, theta: Array, eta: Array) -> tuple[Array, float]:
    """Refit curves that were searched apart, whose sum is near `eta`. Also returns the loss."""
    starts = fit_slopes(problem.linearised_at(eta)[0], theta[None], EXACT)[0]
    turning = any(curve.form.has_steps and curve.d > 1 for curve in problem.curves)
    widths = bandwidths(problem)[0 if turning and problem.design.has_groups else -1 :]
    fits = refine(problem, starts, widths, steps=2 * STEPS, keep=1)
    if fits.value > problem.values(starts)[0]:  # smoothing has led away from a sharp minimum
        fits = fits.joined(refine(problem, starts, UNSMOOTHED, steps=STEPS, keep=1)).best()
    return fits.theta, fits.value


def estimate_groups(
    problem: Problem,
    settings: Sequence[Settings],
    rule: Rule,
    guide: Solution | None = None,
    *,
    search: bool = True,
) -> Solution:
    """Fit the curves of one index, without polishing them.

    `guide` is a fit of them that joins the starts, or without `search` is merely improved.
    """
    problem = problem.pooling(True)
    if problem.lead.shares_knots:
        hints: dict[str, Any] = (
            {} if guide is None else {"like" if search else "start": guide.theta}
        )
        return estimate(problem, settings[0], rule, polished=False, **hints)
    if guide is None:
        guided, theta = first_guide(problem)
    else:
        guided = replace(guide.problem, loss=problem.loss)
        theta = with_positive_unit(guide.theta, guided)
    found: dict[int, tuple[OwnRows, Solution]] = {}
    fitted, stale = Solution(guided, theta), list(range(len(settings)))
    hint = None if guide is None else "like" if search else "start"
    for _ in range(_MOST_SWEEPS):
        eta, shared = with_effects(fitted.problem, fitted.theta), _shared_terms(fitted)
        for j in stale:
            tick(f"group {j + 1} of {len(settings)}")
            free = shared.free_on(np.arange(problem.n)[problem.curves[j].rows])
            own = OwnRows.of(fitted.problem, fitted.theta, j, eta, free)
            own = replace(own, problem=replace(own.problem, loss=problem.loss))
            found[j] = own, _search(own, problem.curves[j], settings[j], rule, hint, False)
        rough = _with_groups(fitted, {j: found[j] for j in stale}, problem.curves)
        joint = rough.problem.tuned(rough.theta)
        theta, value = joint_steps(joint, rough.theta, rough.own_eta)
        paths = [found[j][1].paths[0] for j in range(len(settings))]
        before = with_effects(joint, rough.theta)
        fitted = Solution(joint, with_positive_unit(theta, joint), objective=value, paths=paths)
        if not search or not (stale := _moved(fitted, before)):
            break
        hint = "like"
    _check_some_room(settings, fitted)
    return fitted


def are_separate(problem: Problem) -> bool:
    """Whether the groups of a problem's only index have no parameter in common."""
    lead, p = problem.lead, problem.design.p
    plain = problem.coupling is None and not problem.loss.needs_tuning and not problem.overlaps
    single = len(problem.design.indices) == 1 and lead.d == 1 and not lead.shares_knots
    return plain and single and lead.group is not None and p == len(problem.curves)


def estimate_separately(
    problem: Problem, settings: Sequence[Settings], rule: Rule
) -> Solution | None:
    """Fit and polish groups that `are_separate`, unless one is too small for its options."""
    count, direction = len(settings), np.sign(problem.lead.unit)
    problem = problem.with_curves(problem.curves, [0] * count)
    blank = Solution(problem, along_direction(problem, direction, [np.empty(0)] * count))
    found, eta = {}, np.zeros(problem.n)
    for j, curve in enumerate(problem.curves):
        tick(f"group {j + 1} of {count}")
        own = OwnRows.of(problem, blank.theta, j, eta)
        found[j] = own, _search(own, curve, settings[j], rule, None, True)
        if np.isnan(found[j][1].objective):
            return None
    each = [
        replace(fit.smoothing, width=fit.smoothing.width * own.sd)
        if fit.smoothing.unit is None
        else replace(fit.smoothing, unit=problem.lead.unit)
        for own, fit in found.values()
    ]
    fits = [fit for _, fit in found.values()]
    return replace(
        _with_groups(blank, found, problem.curves),
        smoothing=Smoothing.joined(each),
        objective=sum(fit.objective for fit in fits),
        converged=all(fit.converged for fit in fits),
        iterations=max(fit.iterations for fit in fits),
        paths=[fit.paths[0] for fit in fits],
    )


def _shared_terms(fitted: Solution) -> SharedTerms:
    """Return the linear terms, and how the curves move as their index turns."""
    problem, columns = fitted.problem, fitted.problem.design.linear
    if (d := problem.lead.d) > 1:
        derivatives = problem.design.sparse_derivatives(fitted.theta, EXACT)[1]
        every = np.arange(len(fitted.theta))[fitted.layout.direction] - problem.design.p
        turning = np.vstack([derivatives[every[k::d]].sum(axis=0) for k in range(d)])
        b = fitted.theta[fitted.layout.lead.direction]
        columns = np.vstack([columns, (np.eye(d) - np.outer(b, b)) @ np.asarray(turning)])
    return SharedTerms(problem, columns)


def _search(
    own: OwnRows, curve: Curve, settings: Settings, rule: Rule, hint: str | None, polished: bool
) -> Solution:
    """Search one group. If that has no room for its knots, it gets a line, with no objective."""
    problem, options = own.like(curve), dict[str, Any]()
    if rule.within is not None:
        rule = rule.within(np.asarray(curve.rows))
    if own.dilution > 1:  # effects that are held have taken up a part of the noise and of any bend
        if rule.criterion == "test":
            raise ValueError(
                "criterion='test' tests each group on its own rows, which cannot estimate effects "
                "whose small levels cross the groups. Leave criterion out."
            )
        rule = replace(rule, caution=own.dilution**2, test=None)
    count = own.problem.layout(own.theta).n_knots
    if hint and not settings.chooses_jumps and settings.n_knots in (None, count):
        options[hint] = own.theta
    thorough = polished or settings.n_knots is not None
    if settings.n_knots == 0 or room_for_knots(problem) or settings.fixes_knots:
        try:
            found = estimate(
                problem, settings, rule, thorough=thorough, polished=polished, **options
            )
            return replace(found, theta=with_positive_unit(found.theta, found.problem))
        except NoRoomError:
            pass
    problem = problem.changed(
        constraints=replace(problem.curve.constraints, lower=None, upper=None)
    )
    line = Solution(problem, fit_line(problem)[0])
    return replace(line, paths=[tabulated(rule, [np.nan], [exactly(line)], [Contest()], 0)])


def _with_groups(
    fitted: Solution, found: dict[int, tuple[OwnRows, Solution]], given: Sequence[Curve]
) -> Solution:
    """Put what the search of some groups has found in a fit of all. `given` are their curves."""
    problem, lay = fitted.problem, fitted.layout
    linear, blocks = (
        fitted.theta[lay.linear].copy(),
        [fitted.theta[block] for block, _ in lay.parts],
    )
    curves, counts = list(problem.curves), list(lay.counts)
    for j, (own, fit) in found.items():
        blocks[j], rise = own.block(fit.problem, fit.theta)
        dummy, searched = given[j].axes.dummy, fit.problem.curve
        assert dummy is not None
        linear[: len(dummy)] += rise * dummy
        constraints = replace(given[j].constraints, continuous=searched.constraints.continuous)
        if searched.constraints.lower is None:
            constraints = replace(constraints, lower=None, upper=None)
        curves[j] = replace(
            given[j], form=searched.form, min_segment=searched.min_segment, constraints=constraints
        )
        counts[j] = fit.layout.n_knots
    return Solution(problem.with_curves(curves, counts), np.concatenate([linear, *blocks]))


def _moved(fitted: Solution, before: Array) -> list[int]:
    """Return the groups whose predictor has changed by more than a constant since their search."""
    problem, gaps = fitted.problem, with_effects(fitted.problem, fitted.theta) - before
    curvature = problem.local(fitted.own_eta).curvature
    weights, stale = np.ones(problem.n) if curvature is None else curvature, []
    for j, curve in enumerate(problem.curves):
        own, mass = gaps[curve.rows], weights[curve.rows]
        squares = mass @ own**2 - (mass @ own) ** 2 / max(mass.sum(), np.finfo(float).tiny)
        stale += [j] * bool(squares > _STALE * problem.noise(fitted.objective))
    return stale


def _check_some_room(settings: Sequence[Settings], fitted: Solution) -> None:
    if (wanted := max(own.n_knots or 0 for own in settings)) and not fitted.layout.n_knots:
        raise NoRoomError(
            f"No group has room for {wanted} knot(s). Ask for fewer, lower min_segment, or let "
            "the groups pool their rows with share='knots'."
        )
