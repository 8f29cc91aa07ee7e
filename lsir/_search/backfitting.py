"""Several curves: the one search for each in turn given the others, then joint steps."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace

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
        latest, counts = dict[int, Solution](), set[tuple[int, ...]]()
        for _ in range(_MOST_SWEEPS if self.searching else 1):
            self.take_apart(before := fitted)
            searched = False
            for j in self.order:
                part = self.given_others(j)
                if j not in latest or _is_stale(latest[j], part):
                    latest[j], searched = self.search(j, part, before is not None), True
            if before is not None and not searched:
                return before
            fitted = _refitted(*self.joined())
            if before and fitted.layout.counts in counts and not _has_moved(before, fitted):
                break
            counts.add(fitted.layout.counts)
        assert fitted is not None
        return fitted


def _has_moved(before: Solution, after: Solution) -> bool:
    """Whether two fits to the same rows are far apart, by the sum of W (eta_1 - eta_2)^2."""
    old, new = (fit.problem.local(fit.own_eta) for fit in (before, after))
    weights = 1 if new.curvature is None else (new.curvature + old.curvature) / 2 + TINY
    distance = ((new.resid - old.resid) ** 2 / weights).sum() / after.problem.noise(new.value)
    return bool(distance > _MOVED * bic_penalty(after.problem.size))


def _is_stale(found: Solution, part: Solution) -> bool:
    """Whether a search could now do better than it has `found`, since the others have moved."""
    problem, penalty = part.problem, bic_penalty(part.problem.size)
    if problem.noise(part.value) < _MUCH_QUIETER * found.problem.noise(found.value):
        return True
    if not _has_moved(found, part):
        return False
    return problem.design.has_groups or in_doubt(fits_at(problem, part.theta), penalty)


def _refitted(rough: Solution, eta: Array) -> Solution:
    """Take steps in all the parameters of curves that were searched apart."""
    problem = rough.problem.pooling(True).tuned_at(eta)
    starts = fit_slopes(problem.linearised_at(eta)[0], rough.theta[None], EXACT)[0]
    turning = any(curve.form.has_steps and curve.d > 1 for curve in problem.curves)
    widths = bandwidths(problem)[0 if turning and problem.design.has_groups else -1 :]
    fits = refine(problem, starts, widths, steps=_JOINT_STEPS, keep=1)
    theta = with_positive_unit(fits.theta, problem)
    return replace(rough, problem=problem, theta=theta, objective=fits.value)
