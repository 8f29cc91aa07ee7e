"""Several curves: the one search for each in turn given the others, then joint steps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from .._options import Settings
from .._problem.problem import Problem
from .._problem.restrictions import with_positive_unit
from .._problem.smoothing import EXACT
from .._solvers.continuation import refine
from .._solvers.linear import fit_slopes
from .._solvers.solution import Solution
from .._solvers.trials import fits_at
from .._types import TINY, Array
from .count import Rule, bic_penalty
from .improvement import bandwidths, in_doubt

_MOST_SWEEPS, _JOINT_STEPS = 4, 12
_MOVED = 0.5  # of a knot's penalty: the change in a fit that can alter a search beside it
_MUCH_QUIETER = 0.8  # a search is stale once the noise has fallen to this share of what it saw


@dataclass
class Backfitting(ABC):
    """The parts of a problem, which are its indices or its groups, are searched in this `order`.

    Unless `searching`, each is merely improved from a given fit.
    """

    problem: Problem
    settings: Sequence[Settings]
    rule: Rule
    order: Sequence[int]
    searching: bool = True

    @abstractmethod
    def take_apart(self, fitted: Solution | None) -> None:
        """Begin a sweep from a fit of all parts, or without one from smooth curves."""

    @abstractmethod
    def given_others(self, j: int) -> Solution:
        """Return one part as it stands, as a fit of a problem of its own."""

    @abstractmethod
    def search(self, j: int, part: Solution, is_start: bool) -> Solution:
        """Search that problem, keep the result and return it. The `part` may join the starts."""

    @abstractmethod
    def joined(self) -> tuple[Solution, Array]:
        """Return the parts side by side, and a predictor that is near their best sum."""

    def run(self, fitted: Solution | None) -> Solution:
        """Sweep until no part is stale, or the counts repeat and the fit has come to rest."""
        latest, counts = dict[int, _Residuals](), list[tuple[int, ...]]()
        for _ in range(_MOST_SWEEPS if self.searching else 1):
            self.take_apart(before := fitted)
            searched = False
            for j in self.order:
                part = self.given_others(j)
                if j not in latest or _is_stale(latest[j], part):
                    latest[j] = _Residuals.of(self.search(j, part, before is not None))
                    searched = True
            if before and not searched:
                return before
            fitted = _refitted(*self.joined())
            if before and counts:
                worse = fitted.layout.counts == counts[-1] and fitted.value > before.value
                if worse or np.isinf(fitted.objective):
                    return before
                if fitted.layout.counts in counts and _is_at_rest(before, fitted):
                    break
            counts.append(fitted.layout.counts)
        assert fitted is not None
        return fitted


class _Residuals(NamedTuple):
    """All that is kept of a fit: its rows' scores and curvatures, and its error variance."""

    scores: Array
    curvature: Array | float
    noise: float

    @classmethod
    def of(cls, fit: Solution) -> "_Residuals":
        local = fit.problem.local(fit.own_eta)
        curvature = 1 if local.curvature is None else local.curvature + TINY
        return cls(local.resid, curvature, fit.problem.noise(local.value))

    def differ(self, other: "_Residuals", penalty: float) -> bool:
        """Whether another fit to these rows is far off, by the sum of W (eta_1 - eta_2)^2."""
        squares = 2 * (other.scores - self.scores) ** 2 / (other.curvature + self.curvature)
        return bool(squares.sum() / other.noise > _MOVED * penalty)


def _is_stale(found: _Residuals, part: Solution) -> bool:
    """Whether a search could now do better than it has `found`, since the others have moved."""
    problem, now, penalty = part.problem, _Residuals.of(part), bic_penalty(part.problem.size)
    if now.noise < _MUCH_QUIETER * found.noise:
        return True
    if not found.differ(now, penalty):
        return False
    return problem.design.has_groups or in_doubt(fits_at(problem, part.theta), penalty)


def _is_at_rest(before: Solution, after: Solution) -> bool:
    return not _Residuals.of(before).differ(_Residuals.of(after), bic_penalty(after.problem.size))


def _refitted(rough: Solution, eta: Array) -> Solution:
    """Take steps in all the parameters of curves that were searched apart."""
    problem = rough.problem.pooling(True).tuned_at(eta)
    starts = fit_slopes(problem.linearised_at(eta)[0], rough.theta[None], EXACT)[0]
    turning = any(curve.form.has_steps and curve.d > 1 for curve in problem.curves)
    widths = bandwidths(problem)[0 if turning and problem.design.has_groups else -1 :]
    fits = refine(problem, starts, widths, steps=_JOINT_STEPS, keep=1)
    theta = with_positive_unit(fits.theta, problem)
    return replace(rough, problem=problem, theta=theta, objective=fits.value)
