"""Where the stepwise search begins: the straight line, and knots along the best direction."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from .._problem.effort import STEPS
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._progress import tick
from .._solvers.linear import ROUGH_TOL, fit_line
from .._solvers.trials import fits_at
from .._types import Array
from .count import Rule
from .directions import FLEXIBLE, equally_spaced_start, flexible_fit, seeds, turned_round
from .group_guide import lines_of_groups
from .improvement import UNSMOOTHED
from .placement import Proposal
from .shared_knots import refined
from .stepwise import Stepwise
from .subsample import split

_PILOT_PENALTY = 0.5  # of the usual one, since all the rows will show more knots than a pilot does
_CLEAR_BEND = 4  # penalties' worth of gain, above which a pilot has surely seen the direction


class Beginning(NamedTuple):
    """A `search` with no knots yet, the straight `line`, and a smooth fit as its `guide`."""

    search: Stepwise
    line: Array
    guide: Array


def begin(
    problem: Problem,
    rule: Rule,
    most: int,
    starts: Sequence[Array] = (),
    guide: Array | None = None,
) -> Beginning:
    """Propose up to `most` knots. With many rows, a pilot search on a subsample does.

    A smoothed loss is tuned to `guide`, by default the best smooth fit.
    """
    tick("finding directions")
    problem, subsample = split(problem.pooling(True), most)
    if problem.design.has_groups:
        problem, line = lines_of_groups(problem)
        problem, guide = (problem, line) if guide is None else (problem.tuned(guide), guide)
        proposals = seeds(problem, line, EXACT, most)
    elif subsample is None:
        line = fit_line(problem, tol=ROUGH_TOL)[0]
        smooth = flexible_fit(problem, line)
        guide = smooth if guide is None else guide
        if problem.loss.needs_tuning:
            problem = problem.tuned(guide)
            line = fit_line(problem, tol=ROUGH_TOL, start=line)[0]
        proposals = seeds(problem, smooth, FLEXIBLE, most)
    else:
        pilot, line, guide = begin(subsample, Rule(), most, starts, guide)
        pilot.run(most, listing=False)
        problem = problem.tuned(guide)
        line = fit_line(problem, tol=ROUGH_TOL, start=line)[0]
        top = max(pilot.leader(_PILOT_PENALTY), problem.curve.fewest_knots)
        carried = [fits.theta for count, fits in pilot.fits.items() if 0 < count <= top]
        proposals = [_proposed(problem, theta, problem.n / subsample.n) for theta in carried]
        bend = subsample.gain(pilot.fits[0].value, pilot.largest.value)
        # Without this second look, a faint V in 60,000 rows can be missed.
        if problem.curve.d > 1 and bend < _CLEAR_BEND * pilot.penalty:
            proposals += seeds(problem, flexible_fit(problem, line, turned=1), FLEXIBLE, most)
    proposals += [_proposed(problem, theta) for theta in starts]
    if problem.is_line(line):
        return Beginning(Stepwise(fits_at(problem, line), proposals, rule), line, guide)
    guides = [line, guide]
    if (opposite := turned_round(problem, line)) is not None:
        guides.append(opposite)
        proposals += seeds(problem, opposite, EXACT, most)
    bases = np.vstack([equally_spaced_start(problem, theta, 0, FLEXIBLE) for theta in guides])
    without_knots = refined(problem, bases, UNSMOOTHED, 2 * STEPS).best()
    return Beginning(Stepwise(without_knots, proposals, rule), line, guide)


def _proposed(problem: Problem, theta: Array, excess: float = 1) -> Proposal:
    """Propose a fit to other rows, which refitting should improve by `excess` a parameter."""
    count, value = problem.layout(theta).counts[0], problem.values(theta[None])[0]
    fall = 0.5 * problem.noise(value) * excess * problem.n_free(count)
    return Proposal(value - min(fall, value / 2), count, theta)
