"""How many knots to keep: the fewest that no larger count beats.

By default a larger count must gain what its knots cost, and the test for one more knot must agree.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import special

from .._problem.dependence import INDEPENDENT, Dependence
from .._problem.problem import Problem
from .._solvers.trials import Trials
from .._types import Array
from .evidence import Evidence

_F_LEVEL = 0.02  # a knot costs at least this critical value of F, which binds below about 150 rows
_PRIOR_ROWS = 8  # with this many residual degrees of freedom, half the log inflation is believed
_REMEMBERED = 512  # penalties, each of which a search asks for many times
CLOSE = 0.25  # a contest is close when the gain is within this share of the penalty
# The test is spared for a count that stands, unless one knot gains this many chi-squared units.
_WORTH_A_TEST = 9.0
# A bump takes two knots, and only the test for the second may see it, at this level.
_LATER_LEVEL = 0.005
_NEGLIGIBLE = 1e-4  # a bound on a p-value that is below every level


class _Levels(NamedTuple):
    """A gain needs the test to reject at the level `confirming`, unless it is `clear`: beyond its
    penalty by that of so many more knots. At the level `overruling`, the test needs no gain.
    """

    confirming: float
    clear: float
    overruling: float


# With dependent rows the variance of a gain is noisy, so the test alone keeps false knots rare.
# Its p-values are then counted among 1,000 draws, and cannot be smaller than about 0.001.
_INDEPENDENT_ROWS = _Levels(confirming=0.05, clear=1, overruling=2e-4)
_CLUSTERS = _Levels(confirming=0.02, clear=3, overruling=1e-3)
# Knots that follow a slow drift leave residuals that hide it, so hardly any gain is clear.
_SERIES = _CLUSTERS._replace(clear=30)


class Contest(NamedTuple):
    """A candidate against a larger one, in chi-squared units.

    `gain` allows for `inflation`, which is NaN where the gain falls well short without it.
    `pvalue` is that of the robust test for one more knot, where the choice came to rest on it.
    `test_says` whether the candidate is beaten, where the test has decided that.
    """

    rival: float = np.nan
    gain: float = np.nan
    penalty: float = np.nan
    inflation: float = np.nan
    pvalue: float = np.nan
    test_says: bool | None = None

    @property
    def margin(self) -> float:
        if self.test_says is not None:
            return np.inf if self.test_says else -np.inf
        return -np.inf if np.isnan(self.rival) else self.gain - self.penalty


CONTEST_COLUMNS = "rival", "gain", "charge", "inflation", "pvalue"  # of the table `selection`


@cache
def bic_penalty(n: int, constant: float | None = None) -> float:
    """Return what BIC charges for a knot (two parameters), in chi-squared units."""
    return float((constant or max(np.log(np.log(n)), 1)) * np.log(n))


@lru_cache(_REMEMBERED)
def _penalty(
    n: int, p: int, constant: float | None, counts: tuple[int, ...], tested: bool, exact: bool
) -> float:
    """Sum the penalty over each step through a curve's numbers of parameters, beside p linear ones.

    Any two cost as a plain knot. If `tested`, a knot must also pass a test, which is `exact` if
    the dispersion is known.
    """
    total = 0.0
    for before, after in pairwise(counts):
        # The critical value of an F test of two parameters, on the scale of n log(SSR).
        critical = -2 * math.log(_F_LEVEL) * n / (n if exact else max(n - p - after, 1))
        total += (after - before) / 2 * max(bic_penalty(n, constant), tested * critical)
    return total


def bic_misfit(problem: Problem, value: float) -> float:
    """Return minus twice the log-likelihood of a fit with this loss, up to a constant."""
    if known := problem.loss.dispersion:
        return 2 * value / known
    return problem.size * float(np.log(2 * max(value, problem.perfect) / problem.size))


def _likelihood_misfit(evidence: Evidence, fits: Trials) -> float:
    if evidence.problem.is_profiled and np.isfinite(fits.value):
        return evidence.profile(fits.theta)
    return bic_misfit(evidence.problem, fits.value)


@dataclass(frozen=True)
class Rule:
    """A criterion, with the paper's C_n (None for the default) and what is known of the errors.

    `alpha` is the level of the criterion "test". If `trusted`, the loss's stated dispersion is a
    lower bound for the true one. `test` gives the p-value of the test that a fit lacks a knot, or
    a bound on it below some level, or NaN. `within` gives the rule for some of the rows. Penalties
    are `caution` times the usual ones.
    """

    criterion: str = "robust"
    bic_constant: float | None = None
    alpha: float = 0.05
    dependence: Dependence = INDEPENDENT
    trusted: bool = False
    test: Callable[[Problem, Array, float], float] | None = None
    within: Callable[[Array], "Rule"] | None = None
    caution: float = 1.0

    @property
    def is_default(self) -> bool:
        """Whether both the gains and the test have a say."""
        return self.test is not None and self.criterion == "robust" and not self.bic_constant

    def _knows_dispersion(self, problem: Problem) -> bool:
        return self.trusted or problem.loss.needs_tuning

    def misfit(self, problem: Problem, value: float) -> float:
        """Return a loss in chi-squared units, before any allowance for unequal variances."""
        return bic_misfit(problem, value) if self.criterion == "bic" else problem.misfit(value)

    def bic(self, fits: Trials) -> float:
        """Return the paper's BIC, log(SSR / n) + (2 M + 2 + d1 + d2) C_n log(n) / (2 n)."""
        problem, unit = fits.problem, bic_penalty(fits.problem.size, self.bic_constant) / 2
        penalty = (problem.n_free(fits.n_knots) + 1) * unit
        return (_likelihood_misfit(Evidence(problem), fits) + penalty) / problem.size

    def penalty(self, problem: Problem, fewer: int, more: int) -> float:
        """Return the gain that justifies more knots."""
        tested = self.criterion != "bic" and not self.bic_constant
        curve = problem.lead
        counts = curve.n_free(more)[fewer:]
        if problem.has_steps and tested and curve.form.columns == 1:
            # The loss moves with every row that a lone step passes, and so finds more in noise.
            counts = tuple(free + k for k, free in enumerate(counts, fewer))
        exact = self._knows_dispersion(problem)
        penalty = _penalty(problem.size, problem.design.p, self.bic_constant, counts, tested, exact)
        if not curve.shares_knots or more == fewer:
            return self.caution * penalty
        # A shared knot has coefficients in every group. Noise must earn its penalty as seldom.
        one, many = curve.form.columns + 1, curve.form.columns * len(problem.curves) + 1
        if self.criterion == "bic":
            return penalty * many / one
        tail = max(special.chdtrc(one, penalty / (more - fewer)), np.finfo(float).tiny)
        return float((more - fewer) * special.chdtri(many, tail))

    def weigh(
        self, evidence: Evidence, small: Trials, large: Trials, penalty: float | None = None
    ) -> Contest:
        """Compare two fits, by default at the penalty for their counts.

        The robust criterion also penalises short segments.
        """
        problem = evidence.problem
        if penalty is None:
            penalty = self.penalty(problem, small.n_knots, large.n_knots)
        if self.criterion == "bic":
            gain = _likelihood_misfit(evidence, small) - _likelihood_misfit(evidence, large)
            return Contest(large.n_knots, gain, penalty, 1.0)
        penalty += max(large.shortfall - small.shortfall, 0) * bic_penalty(
            problem.size, self.bic_constant
        )
        gain, inflation = self.gain(evidence, small, large, (1 - CLOSE) * penalty)
        return Contest(large.n_knots, max(gain, 0), penalty, inflation)

    def gain(
        self, evidence: Evidence, small: Trials, large: Trials, enough: float
    ) -> tuple[float, float]:
        """Return by how many chi-squared units the larger fit is better, and the noise's inflation.

        A gain that is not `enough` gets no allowance for unequal or dependent errors, and NaN.
        """
        problem, better = evidence.problem, min(large, small, key=lambda fits: fits.value)
        n, known = problem.size, self._knows_dispersion(problem)
        fall = 2 * (max(small.value, problem.perfect) - max(large.value, problem.perfect))
        used = problem.n_free(*problem.layout(large.thetas).counts)
        kept = max(n - used, 1) / n  # the share of noise in residuals
        least = evidence.pooled(better.theta, better.value)
        if self.trusted and problem.loss.dispersion:
            least = max(least / kept, problem.loss.dispersion)

        def gain_in(unit: float) -> float:
            if problem.is_profiled and np.isfinite(fall):
                # One huge count makes alpha huge too, unless knots put a spike on it.
                rise = evidence.profile(small.theta) - evidence.profile(large.theta)
                return rise / max(unit / least, evidence.excess(small.theta))
            ratio = abs(fall) / unit
            return math.copysign(ratio if known else n * math.log1p(ratio / n), fall)

        if gain_in(least) < enough:
            return gain_in(least), np.nan
        unit = evidence.sandwich(small, large, better)
        # A handful of residuals says little of unequal variances, so the inflation is shrunk.
        belief = kept * n / (kept * n + _PRIOR_ROWS)
        inflation = max(1.0, (unit if known else unit * kept) / least) ** belief
        return gain_in(inflation * least), inflation

    def contests(
        self, evidence: Evidence, candidates: Sequence[Trials], untested: int | None = None
    ) -> list[Contest]:
        """Return for each count, ascending, a rival that beats it or else the closest one."""
        problem, found = evidence.problem, list[Contest]()
        for position, small in enumerate(candidates):
            rivals = sorted(
                candidates[position + 1 :],
                key=lambda large: (
                    problem.misfit(large.value) + self.penalty(problem, 0, large.n_knots)
                ),
            )
            closest = Contest()
            for large in rivals:
                contest = self.weigh(evidence, small, large)
                closest = max(closest, contest, key=lambda contest: contest.margin)
                if closest.margin > 0:
                    break
            if small.n_knots != untested and all(contest.margin > 0 for contest in found):
                closest = self._tested(evidence, small, candidates[position + 1 :], closest)
            found.append(closest)
        return found

    def _pvalue(self, evidence: Evidence, fits: Trials, enough: float = _NEGLIGIBLE) -> float:
        assert self.test is not None
        if (key := (fits.theta.tobytes(), enough)) not in evidence.pvalues:
            evidence.pvalues[key] = self.test(evidence.problem, fits.theta, enough)
        return evidence.pvalues[key]

    def _tested(
        self, evidence: Evidence, small: Trials, larger: Sequence[Trials], contest: Contest
    ) -> Contest:
        """Give the test for one more knot its say on the lowest count that is not yet beaten."""
        if not larger or not (self.is_default or self.criterion == "test"):
            return contest
        if self.criterion == "test":
            pvalue = self._pvalue(evidence, small)
            return contest._replace(pvalue=pvalue, test_says=pvalue < self.alpha)
        levels = _CLUSTERS if self.dependence.correlated else _INDEPENDENT_ROWS
        levels = _SERIES if self.dependence.serial else levels
        if contest.margin > levels.clear * bic_penalty(evidence.problem.size):
            return contest
        if contest.margin > 0:
            pvalue = self._pvalue(evidence, small, _LATER_LEVEL)
            between = (fits for fits in larger if fits.n_knots < contest.rival)
            later = (self._pvalue(evidence, fits, _LATER_LEVEL) for fits in between)
            unremarkable = pvalue > levels.confirming and not any(p < _LATER_LEVEL for p in later)
            return contest._replace(pvalue=pvalue, test_says=False if unremarkable else None)
        if not _may_hide_a_knot(evidence, small, larger):
            return contest
        pvalue = self._pvalue(evidence, small)
        return contest._replace(pvalue=pvalue, test_says=pvalue < levels.overruling or None)


def _may_hide_a_knot(evidence: Evidence, small: Trials, larger: Sequence[Trials]) -> bool:
    """Whether the test could be beyond doubt, though no larger count gains its penalty.

    A few large residuals beside a bend inflate the noise of a gain, since the larger fit chases
    them. The test weighs every place against the smaller fit's residuals.
    """
    problem = evidence.problem
    gains = [
        problem.gain(small.value, fits.value) / (fits.n_knots - small.n_knots) for fits in larger
    ]
    return not problem.has_steps and max(gains) > _WORTH_A_TEST * evidence.quietest(small.theta)


def winner(contests: Sequence[Contest]) -> int:
    """Return the position of the first candidate that no rival beats."""
    return next(position for position, contest in enumerate(contests) if contest.margin <= 0)
