"""How much noise stands behind the gain of one fit over a smaller one.

Let D be the difference of their predictors, and r and W the better fit's scores and
curvatures. Twice the fall in loss is chi-squared in the unit

    Var(sum D r) / sum W D^2,

which is the dispersion if the errors are independent with equal variance. A knot
that follows noise shrinks the residuals around it, so r is enlarged as for HC3 and CRV3.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._problem.coupling import Centred, Local, has_free
from .._problem.dependence import INDEPENDENT, Dependence
from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._solvers.linear import steadied
from .._solvers.programme import solve
from .._solvers.trials import Trials
from .._types import TINY, Array

# The information is raised by this share, so that no residual grows more than 21-fold.
_LEVERAGE_SLACK = 0.05
# Only rows and clusters with at least this share of sum W D^2 have leverage that matters.
_HEAVY_ROW, _HEAVY_CLUSTER = 1e-3, 5e-3

_STRETCHES, _STRETCH_ROWS = 10, 100  # of the index, whose variances are compared, and their rows

Value = TypeVar("Value")


@dataclass(frozen=True)
class Evidence:
    """Units of noise for comparing fits.

    A fit's predictor, scores and p-value are remembered, since each meets several rivals.
    """

    problem: Problem
    dependence: Dependence = INDEPENDENT
    pvalues: dict[tuple[bytes, float], float] = field(default_factory=dict)
    _known: dict[tuple[str, bytes], Any] = field(default_factory=dict)

    def _once(self, name: str, theta: Array, work: Callable[[Array], Value]) -> Value:
        if (key := (name, theta.tobytes())) not in self._known:
            self._known[key] = work(theta)
        return self._known[key]

    def _eta(self, theta: Array) -> Array:
        return self._once("predictor", theta, self.problem.design.fitted)

    def remember(self, theta: Array, eta: Array) -> None:
        """Take note of a fit's predictor, which lets a smaller fit be of another design."""
        self._known["predictor", theta.tobytes()] = eta

    def _scores_of(self, theta: Array) -> Local:
        return self._once("scores", theta, lambda theta: self.problem.local(self._eta(theta)))

    def profile(self, theta: Array) -> float:
        """Return minus twice a fit's log-likelihood, with the nuisance parameters refitted."""
        return self._once("profile", theta, self._profiled)[0]

    def excess(self, theta: Array) -> float:
        """Return Pearson's statistic over n for that likelihood, which only outliers make large."""
        return self._once("profile", theta, self._profiled)[1]

    def _profiled(self, theta: Array) -> tuple[float, float]:
        problem = self.problem.refitted(eta := self._eta(theta))
        excess = 1.0 if problem.loss.quadratic else problem.local(eta).pearson / problem.n
        return problem.misfit_at(eta), excess

    def pooled(self, theta: Array, value: float) -> float:
        """Return the unit for equal variances: Pearson's statistic over n."""
        problem = self.problem
        if problem.loss.quadratic or problem.loss.needs_tuning:
            return problem.noise(value)
        return max(self._scores_of(theta).pearson, 2 * problem.perfect) / problem.size

    def quietest(self, theta: Array) -> float:
        """Return the least variance of the errors along a fit's index, over their mean variance.

        A bend there is that much surer than its gain says. Other losses than the squared error
        model their variances, and get 1.
        """
        return self._once("quiet", theta, self._least_share) if self.problem.loss.quadratic else 1

    def _least_share(self, theta: Array) -> float:
        problem = self.problem
        local, direction = self._scores_of(theta), theta[problem.layout(theta).direction]
        rows = slice(None) if problem.sketch is None else problem.sketch
        squares = local.resid[rows] ** 2 / (1 if local.curvature is None else local.curvature[rows])
        ordered = squares[np.dot(direction, problem.curve.index[:, rows]).argsort()]
        parts = np.array_split(ordered, min(_STRETCHES, len(ordered) // _STRETCH_ROWS + 1))
        return float(min(part.mean() for part in parts) / (squares.mean() + TINY))

    def sandwich(self, smaller: Trials, larger: Trials, better: Trials) -> float:
        """Return the unit for any variances and this dependence, from the `better` fit's scores."""

        def work(_: Array) -> float:
            information, local = larger.information[0], self._scores_of(better.theta)
            if larger.rough or not self.problem.effort.sparing:
                information = self.problem.expand(larger.thetas[:1], EXACT).information[0]
            return self._sandwich(smaller.theta, larger.theta, information, local)

        return self._once("sandwich", np.append(smaller.theta, larger.theta), work)

    def _sandwich(self, smaller: Array, larger: Array, information: Array, local: Local) -> float:
        problem, every = self.problem, slice(None)
        resid, curvature = local.resid, local.curvature
        raw = self._eta(larger) - self._eta(smaller)
        centred = local.held(raw[None])
        gap = centred.whitened(every)[0]
        weighted = gap if curvature is None else gap * curvature
        sizes = gap * weighted
        total = abs(raw @ weighted if has_free(problem.coupling) else sizes.sum()) + TINY
        noise = problem.noise(0) if problem.loss.needs_tuning else local.pearson / problem.size
        roomy = steadied(problem, larger, (1 + _LEVERAGE_SLACK) * information, noise)
        jacobian = partial(problem.design.jacobian, larger, EXACT)
        if problem.is_iterative:
            columns = local.held(jacobian(every), rough=True)
        else:
            columns = local.centred(jacobian, len(larger))

        rows = np.flatnonzero(sizes > _HEAVY_ROW * total)
        leverage = local.leverages(columns, solve(roomy, np.eye(len(roomy))), rows)
        growth = np.maximum(1 - leverage, _LEVERAGE_SLACK / (1 + _LEVERAGE_SLACK)) ** -1
        parts = centred.scores(every, resid)
        parts[:, rows] *= growth
        variance = INDEPENDENT.variances(parts)[0] * problem.dilution
        if self.dependence.serial:
            root = problem.root_weights(local)
            scores = self.dependence.innovation_scores(
                lambda rows: (gap * root)[None, rows], resid / root, fewest=0
            )
            variance = max(variance, INDEPENDENT.variances(scores(every))[0])
        elif ways := self.dependence.clusters(problem.n):
            parts = centred.scores(every, resid)
            for codes in ways:
                heavy = np.bincount(codes, sizes) > _HEAVY_CLUSTER * total
                parts += gap * _left_out(local, columns, roomy, codes, heavy)
            variance = max(variance, self.dependence.in_blocks().variances(parts)[0])
        return float(variance / total)


def _left_out(
    local: Local, jacobian: Centred, information: Array, codes: Array, which: Array
) -> Array:
    """Return what the rows of some clusters gain in score, a step towards the fit without each."""
    order, edges = np.argsort(codes, kind="stable"), np.bincount(codes + 1).cumsum()
    changes = np.zeros(len(codes))
    for code in np.flatnonzero(which):
        rows = order[edges[code] : edges[code + 1]]
        plain = jacobian.whitened(rows)
        weighted = plain if local.curvature is None else plain * local.curvature[rows]
        step = solve(information - weighted @ plain.T, plain @ local.errors[rows])
        changes[rows] = step @ weighted
    return changes
