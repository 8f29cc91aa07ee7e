"""The warnings about a fit, which depend on its covariance too."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial

import numpy as np

from .._data.sample import IndexTerm, Sample
from .._inference.diagnostics import diagnose, diagnose_shared, weak_first_variable
from .._inference.group_fit import group_fit
from .._inference.smooth_rivals import compare_smooth, has_rivals
from .._limits import MAX_KNOTS
from .._options import Settings
from .._problem.dependence import Dependence
from .._search.conditional import along, cov_along
from .._search.count import CONTEST_COLUMNS, Rule
from .._search.estimator import estimate
from .._search.jumps import knot_that_jumps
from .._search.placement import insertions
from .._search.setup import constrain, room_for_knots
from .._search.turns import estimate_in_turns
from .._solvers.solution import Solution
from .._types import Array
from .analysis import Analysis
from .error_notes import error_notes
from .fit import Fit
from .grouping import listed
from .instruments import first_stage_notes
from .record import CurveRecord, Record
from .weight_notes import sampling_weight_notes

_Call = Callable[[str, int], str]  # from a rival and the number of knots, to what fits it

_DISCOUNTED = 5  # penalties; the user hears of a larger gain than this that the rule has discounted
_SURELY_NOT_SMOOTH = 10  # in AIC: an approximate lead of the knots that no full fit overturns
_SMOOTHER = {
    "line": "degree=1, n_knots=0",
    "parabola": "degree=2, n_knots=0",
    "cubic": "degree=3, n_knots=0",
}
_NOT_IDENTIFIED = (
    "Some parameters are not identified at this fit, and their standard errors are "
    "meaningless. Fit fewer knots or a lower degree, or remove terms that can mimic a knot, "
    "such as a factor of an index variable."
)
_NO_BEND = (
    "{!r} is absorbed by the effects, and could only have moved a knot. There is none, so its "
    "beta means nothing. Remove it from the index."
)
_TOO_SMALL = (
    "There are too few {} for the knots, or none around a listed one, so the curve has no knot. "
    "Lower min_segment, merge groups, or use share='knots'."
)
_SKIPPED = "There are too few {} on a side of {}, so the curve passes straight through there."
NOT_CONVERGED = (
    "The fit did not converge, so its numbers are not reliable. Raise maxiter, or fit fewer knots."
)


def about(sample: Sample, position: int, note: str) -> str:
    """Say which curve a note is about, if there are several."""
    return about_all(sample, [(position, note)])[0]


def about_all(sample: Sample, notes: Iterable[tuple[int, str]]) -> list[str]:
    """Do so for notes on some curves. Groups get the same note only once."""
    merged: dict[tuple[int, str], list[int | None]] = {}
    for position, note in notes:
        curve = sample.curves[position]
        merged.setdefault((curve.position, note), []).append(curve.level)
    found = []
    for (j, note), levels in merged.items():
        index = sample.indices[j]
        if index.by is not None and len(levels) < len(index.by.levels):
            labels = listed(index.by.levels[levels].tolist())
            found.append(f"Index {index.name!r}, group{'s' * (len(levels) > 1)} {labels}: {note}")
        else:
            found.append(f"Index {index.name!r}: {note}" if len(sample.indices) > 1 else note)
    return found


def notes_on(
    analysis: Analysis,
    fitted: Solution,
    record: Record,
    dependence: Dependence,
    cov: Array,
) -> list[str]:
    settings = record.settings
    sample, outcome, nonrobust = analysis.sample, analysis.outcome, dependence.kind == "nonrobust"
    chosen = any(options.n_knots is None for options in settings)
    by_bic = chosen and settings[0].criterion == "bic" and fitted.layout.n_knots > 0
    notes = sampling_weight_notes(analysis, fitted) if nonrobust else []
    notes = notes or outcome.dispersion_notes(sample, fitted, errors=nonrobust, count=by_bic)
    notes += error_notes(analysis, fitted, dependence)
    notes += first_stage_notes(sample, fitted, dependence)
    rule = analysis.rule(settings, dependence)
    for index in fitted.problem.design.indices:
        span, (block, lay) = sample.curves[index[0]].span, fitted.layout.parts[index[0]]
        curve, names = fitted.problem.curves[index[0]], sample.index_names[span]
        found = list(weak_first_variable(curve, fitted.theta[block], lay, cov[block, block], names))
        if not any(record.counts[j] for j in index):
            absorbed = (k for k in analysis.overlap.absorbed if span.start < k < span.stop)
            found += [_NO_BEND.format(sample.names[k]) for k in absorbed]
        if curve.shares_knots and not fitted.is_perfect:
            found += diagnose_shared(curve, fitted.theta[block], lay, cov[block, block])
        each = [(j, note) for note in found for j in index]
        each += [(j, note) for note in _cutoff_notes(sample, span, record, index) for j in index]
        term = sample.indices[sample.curves[index[0]].position]
        call = partial(smoother_call, index=term, alone=len(sample.indices) == 1)
        for j in index:
            each += [(j, note) for note in _curve_notes(fitted, j, record, rule, cov, call)]
        notes += about_all(sample, each)
    return notes + [_NOT_IDENTIFIED] * (not fitted.inverse[1])


def _curve_notes(
    fitted: Solution, j: int, record: Record, rule: Rule, cov: Array, call: _Call
) -> list[str]:
    curve, kept = fitted.problem.curves[j], record.curves[j]
    if curve.shares_knots:
        return _shared_knot_notes(fitted, j, record)
    if curve.group is None:
        alone = along(fitted, j, exact=False)
        found = diagnose(alone, cov_along(fitted, alone, j, cov))
    elif not kept.n_knots and _has_no_room(fitted, j, record):
        return [_TOO_SMALL.format(fitted.problem.counted_name)]
    else:
        assert rule.within is not None
        group = group_fit(fitted, j)
        alone, rule = group.fitted, rule.within(group.rows)
        found = diagnose(alone, group.cov_from(fitted, cov)) if kept.n_knots else []
    found = _smooth_notes(alone, kept.settings, rule, call) + found
    found += _selection_notes(alone, kept) + _cap_notes(alone, kept.settings, rule)
    if not any("jump" in note for note in found):
        found += _jump_notes(alone, kept.settings, rule)
    return found


def _cutoff_notes(sample: Sample, span: slice, record: Record, index: range) -> list[str]:
    """Warn of rows on a fixed jump, whose side the user has not named."""
    settings = record.curves[index[0]].settings
    stepped = any(record.curves[j].settings.form.has_steps for j in index)
    if settings.closed or not stepped or span.stop - span.start > 1:
        return []
    fixed = [knot for knot in settings.knots or () if isinstance(knot, float)]
    count = int(np.isin(sample.columns[span.start], fixed).sum())
    return [
        f"{count} row(s) lie on a fixed jump, and count as below it. If the change begins with "
        "them, as at a cutoff or an intervention, use closed='left'. If not, use closed='right'."
    ] * bool(count)


def _has_no_room(fitted: Solution, j: int, record: Record) -> bool:
    """Whether a group's straight line is not of the user's or the criterion's choosing."""
    settings = record.curves[j].settings
    if settings.n_knots is not None:
        return any(record.curves[k].n_knots for k in fitted.problem.design.index_of(j))
    return settings.max_knots > 0 and len(record.curves[j].selection["chosen"]) == 1


def _shared_knot_notes(fitted: Solution, j: int, record: Record) -> list[str]:
    """Say which knots a group has skipped, and whether the count has reached max_knots."""
    found = _limit_notes(kept := record.curves[j])
    if kept.skipped:
        knots = " and ".join(f"knot[{m + 1}]" for m in kept.skipped)
        found.append(_SKIPPED.format(fitted.problem.counted_name, knots))
    return found


def smoother_call(rival: str, n_knots: int, index: IndexTerm, alone: bool) -> str:
    """Return a call that fits a rival, or a curve like it."""
    options = _SMOOTHER.get(rival, f"degree=2, smooth=True, n_knots={n_knots}")
    return f"fit({options})" if alone and not index.options else f"index(..., {options})"


def _smooth_notes(fitted: Solution, settings: Settings, rule: Rule, call: _Call) -> list[str]:
    """Warn if estimated knots only trace a smooth curve."""
    estimated = fitted.layout.n_knots and not settings.fixes_knots
    if not estimated or fitted.is_perfect or not has_rivals(fitted):
        return []
    if (found := compare_smooth(fitted, rule, _SURELY_NOT_SMOOTH)).verdict != "smooth":
        return []
    return [
        f"A smooth curve ({found.rival}) fits better than the knots, by {-found.lead:.1f} in AIC, "
        f"so they are no thresholds. Try {call(found.rival, fitted.layout.n_knots)}."
    ]


def _cap_notes(fitted: Solution, settings: Settings, rule: Rule) -> list[str]:
    """Warn if the count stops one short of max_knots because its next gain takes two knots."""
    problem, most = fitted.problem.pooling(True), settings.max_knots
    if settings.n_knots is not None or fitted.layout.n_knots != most - 1 or fitted.is_perfect:
        return []
    curve = problem.curve
    loose = (
        problem.changed(min_segment=curve.lowest_min_segment) if curve.min_segment.soft else problem
    )
    value = float(problem.values(fitted.theta[None])[0])
    pairs = insertions(loose, fitted.theta, depth=2, keep=1, reached=value)
    penalty = rule.penalty(problem, most - 1, most + 1)
    if not any(problem.gain(value, pair.predicted) > penalty for pair in pairs):
        return []
    wider = replace(settings.undecided(), max_knots=most + 1, lam=None, solver="newton")
    found = estimate(constrain(problem, [wider]), wider, rule, thorough=False, polished=False)
    return [
        f"max_knots={most} holds the count at {most - 1}: two more knots together would pay. "
        f"Raise max_knots (up to {MAX_KNOTS})."
    ] * (found.layout.n_knots > most)


def _jump_notes(fitted: Solution, settings: Settings, rule: Rule) -> list[str]:
    """Warn of a jump that straight, continuous segments have missed, unless jump= was given."""
    plain = settings.jump is None and settings.is_papers and not (settings.knots or settings.lam)
    if not (plain and fitted.layout.n_knots) or fitted.is_perfect:
        return []
    if (knot := knot_that_jumps(fitted.problem, fitted.theta, rule)) is None:
        return []
    return [
        f"A jump fits far better than the bend at knot[{knot + 1}], which may only imitate it. "
        "Try jump=True, jump='auto', or degree=0 for steps."
    ]


def _limit_notes(curve: CurveRecord) -> list[str]:
    settings, count = curve.settings, curve.n_knots
    if settings.n_knots is not None or not 0 < count == settings.max_knots:
        return []
    cure = ", which degree=2 may fit with fewer" if settings.degree == 1 else ""
    return [
        f"The number of knots reached max_knots={count}, so there may be more. Raise "
        f"max_knots (up to {MAX_KNOTS}), or check plot_fit() for a smooth curve{cure}."
    ]


def _selection_notes(fitted: Solution, curve: CurveRecord) -> list[str]:
    settings, count = curve.settings, curve.n_knots
    if settings.n_knots is not None or 0 < count == settings.max_knots:
        return _limit_notes(curve)
    if settings.max_knots and not room_for_knots(fitted.problem):
        return [
            f"No knot could be tried: there are too few {fitted.problem.counted_name} for two "
            "segments. Lower min_segment, or add data."
        ]
    row = curve.selection["chosen"].index(True)
    rival, gain, penalty, inflation, _ = (curve.selection[name][row] for name in CONTEST_COLUMNS)
    if gain * inflation > _DISCOUNTED * penalty:
        return [
            f"{rival:.0f} knot(s) fit far better than {count}, but so few rows or clusters carry "
            f"that gain that the robust criterion divided it by {inflation:.0f}. The bend may be "
            f"real: check knot_test(), and look at the fit with n_knots={rival:.0f}."
        ]
    return []


def recount_notes(fit: Fit, dependence: Dependence) -> list[str]:
    """Warn if the robust criterion would keep fewer knots under this dependence."""
    analysis, settings, counts = fit.analysis, fit.record.settings, fit.record.counts
    chosen = any(options.n_knots is None and k for options, k in zip(settings, counts, strict=True))
    # Without clusters or lags, the robust criterion has had its say already.
    stricter = dependence.correlated or (
        settings[0].criterion != "robust" and dependence.kind != "nonrobust"
    )
    if not (chosen and stricter):
        return []
    criterion = "test" if settings[0].criterion == "test" else "robust"
    settings = [
        replace(options.undecided(), criterion=criterion, lam=None, solver="newton")
        for options in settings
    ]
    problem = constrain(analysis.slim.analysis.standardise(), settings)
    found = estimate_in_turns(problem, settings, analysis.rule(settings, dependence))
    notes = [
        (
            j,
            f"The {count} knot(s) were chosen under another covariance. With cov_type="
            f"{dependence.kind!r}, the {criterion} criterion keeps {kept}. Pass this cov_type to "
            "fit() to choose the count under it.",
        )
        for j, (count, kept) in enumerate(zip(counts, found.layout.counts, strict=True))
        if kept < count
    ]
    return about_all(fit.sample, notes)
