"""The knots against the best smooth curve that has no more parameters.

Every rival is first scored along the fit's own index, in a quadratic approximation to the loss.
The best few are then fitted in full, each with a direction of its own.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import interpolate, linalg, special

from .._problem.coupling import Local
from .._problem.problem import Problem
from .._problem.restrictions import binding_rows
from .._search.count import Rule
from .._search.evidence import Evidence
from .._search.subsample import split
from .._search.task import exactly
from .._solvers.solution import Solution
from .._types import TINY, Array

DECISIVE = 4.0  # units of AIC, by which a corner or a smooth curve must lead
_POLYNOMIALS = "line", "parabola", "cubic"

# Starts for the curves with a shape, along an index that runs from 0 to 1.
_RATES = -16.0, -8.0, -4.0, -2.0, 2.0, 4.0, 8.0, 16.0
_LOG_SHIFTS = np.log([0.002, 0.02, 0.1, 0.5])
_EVERY_SIZE, _SIZE_RATIO = 8, 1.3  # splines have every size up to the first, and then fewer
_FINALISTS = 3
_SURE = 4  # standard deviations, by which a lead in a subsample speaks for all rows
_STEPS, _HALVINGS = 25, 12
_CONVERGED = 0.02  # chi-squared units that the next step would gain
_DIFFERENCE = 1e-6  # for derivatives in the index and in the shape
_SINGULAR = 1e-11


class _Rival(NamedTuple):
    """A family of curves: the first `size` of some columns, of the index and of any `shape`."""

    name: str
    size: int
    columns: Callable[[Array, float], Array]
    shape: float | None = None

    def basis(self, index: Array, shape: float) -> Array:
        return self.columns(index, shape)[: self.size]

    def n_free(self, problem: Problem) -> int:
        """Count its parameters, with the direction's, less what other terms span."""
        d, spanned = problem.curve.d, problem.curve.spanned
        if self.name == "line":
            return d - spanned
        return self.size + d - 1 + (self.shape is not None or -(spanned == d))


class Comparison(NamedTuple):
    """By how much AIC prefers the knots to the best `rival`."""

    rival: str
    lead: float

    @property
    def verdict(self) -> str:
        if not abs(self.lead) > DECISIVE:
            return "unclear"
        return "corner" if self.lead > 0 else "smooth"


def _powers(index: Array, _: float = 0) -> Array:
    centred = 2 * index - 1
    return np.array([centred, square := centred * centred, square * centred])


def _exponential(index: Array, rate: float) -> Array:
    return (index * special.exprel(rate * index) / special.exprel(rate))[None]


def _logarithm(falling: bool, index: Array, log_shift: float) -> Array:
    """Return powers of a logarithm. With two or three, they follow roots and reciprocals too."""
    inverse = np.exp(-log_shift)
    return _powers(np.log1p((1 - index if falling else index) * inverse) / np.log1p(inverse))


def _spline(basis: interpolate.CubicSpline, index: Array, _: float) -> Array:
    return basis(index).T


def _rivals(problem: Problem, index: Array, n_free: int) -> Iterator[_Rival]:
    """Yield the line, and every other rival with at most `n_free` parameters."""
    found = [_Rival(name, size, _powers) for size, name in enumerate(_POLYNOMIALS, 1)]
    found += [_Rival("exponential", 1, _exponential, rate) for rate in _RATES]
    for columns in partial(_logarithm, False), partial(_logarithm, True):
        found += [
            _Rival("logarithm", k, columns, shift) for shift in _LOG_SHIFTS for k in (1, 2, 3)
        ]
    yield from (rival for rival in found if rival is found[0] or rival.n_free(problem) <= n_free)
    size, ordered = n_free - problem.curve.d + 1, np.sort(index)
    while size > 2:
        nodes = np.unique(ordered[np.linspace(0, len(index) - 1, size + 1).round().astype(int)])
        if len(nodes) <= size:  # tied rows share a quantile
            distinct = np.unique(index)
            nodes = np.quantile(distinct, np.linspace(0, 1, min(size + 1, len(distinct))))
        basis = interpolate.CubicSpline(nodes, np.eye(len(nodes))[:, 1:], bc_type="natural")
        yield _Rival("spline", len(nodes) - 1, partial(_spline, basis))
        size = size - 1 if size <= _EVERY_SIZE else int(size / _SIZE_RATIO)


def _solved(information: Array, right: Array) -> Array:
    """Solve normal equations whose columns may repeat each other."""
    size = np.abs(information.diagonal())
    return np.linalg.solve(information + np.diag(_SINGULAR * size + TINY), right)


class _Start(NamedTuple):
    """A rival with its linear coefficients, and the lead that the approximation gives the knots.

    Other errors would change that lead with the standard deviation `sd`.
    """

    lead: float
    sd: float
    rival: _Rival
    coefficients: Array


class _Contest:
    """A fit with one curve, whose index is rescaled to run from 0 to 1."""

    def __init__(self, fitted: Solution) -> None:
        self.fitted, self.problem = fitted, fitted.problem.pooling(True)
        self.n_free = fitted.n_free - fitted.problem.design.p
        direction, width = fitted.theta[fitted.layout.direction], np.ptp(fitted.index)
        self.weights, self.low = direction / width, fitted.index.min() / width
        self.turns = linalg.null_space(direction[None]).T / width

    def _index(self, problem: Problem) -> Array:
        return self.weights @ problem.curve.index - self.low

    def finalists(self, hopeless: float) -> list[_Start]:
        """Return the rivals that deserve a full fit, best first. Many rows are subsampled first."""
        problem, pilot = self.problem, split(self.problem, self.fitted.layout.n_knots)[1]
        rivals = list(_rivals(problem, self._index(pilot or problem), self.n_free))
        if pilot is not None:
            starts = self._scored(pilot, rivals)
            if all(start.lead - _SURE * start.sd > hopeless for start in starts):
                return _best(starts)
            # All the rows may have a use for more parameters than a few have.
            widest = max(rivals, key=lambda rival: rival.size)
            rivals = [*(start.rival for start in _best(starts)), widest]
        return _best(self._scored(problem, rivals))

    def _scored(self, problem: Problem, rivals: list[_Rival]) -> list[_Start]:
        index, eta = self._index(problem), problem.design.fitted(self.fitted.theta)
        widest = {
            (rival.columns, rival.shape): rival
            for rival in sorted(rivals, key=lambda rival: rival.size)
        }
        bases = [rival.basis(index, rival.shape or 0) for rival in widest.values()]
        firsts = dict(zip(widest, np.cumsum([0, *map(len, bases)]).tolist(), strict=False))
        columns, p = np.vstack([problem.design.linear, *bases, eta]), problem.design.p
        local = problem.local(eta)
        information = local.information(columns, rough=True)
        # The products of the columns with the working response, and then without the linear terms.
        scores = columns @ local.resid
        targets = information[-1] + scores
        information[-1] = information[:, -1] = targets
        information[-1, -1] += eta @ local.resid
        spill = _solved(information[:p, :p], information[:p, p:])
        left = information[p:, p:] - information[p:, :p] @ spill
        left += np.diag(_SINGULAR * information.diagonal()[p:] + TINY)
        starts, noise = [], problem.noise(local.value)
        for rival in rivals:
            place = slice(first := firsts[rival.columns, rival.shape], first + rival.size)
            slopes = np.linalg.solve(left[place, place], left[place, -1])
            rise = left[-1, -1] - slopes @ left[place, -1]
            lead = rise / noise + 2 * (rival.n_free(problem) - self.n_free)
            coefficients = np.append(spill[:, -1] - spill[:, place] @ slopes, slopes)
            pull = coefficients @ np.append(scores[:p], scores[p:][place]) - scores[-1]
            sd = 2 * np.sqrt(max(rise + 2 * pull, 0) / noise)  # twice the distance between the fits
            starts.append(_Start(float(lead), float(sd), rival, coefficients))
        return starts

    def full_fit(self, start: _Start) -> tuple[Array, float]:
        """Return a rival's predictor and loss, by Gauss-Newton steps in its direction and shape.

        After each the coefficients are solved for, or steps in the shape would have to be tiny.
        """
        problem, rival, linear = self.problem, start.rival, self.problem.design.linear
        along, across = self._index(problem), self.turns @ problem.curve.index

        def basis(point: Array, moved: float = 0, reshaped: float = 0) -> Array:
            turn, shape = point[: len(across)], point[len(across) :].sum()
            with np.errstate(all="ignore"):
                return rival.basis(along + turn @ across + moved, shape + reshaped)

        def rates(point: Array, curve: Array, slopes: Array) -> Array:
            def rate(moved: float, reshaped: float) -> Array:
                return np.nan_to_num(slopes @ (basis(point, moved, reshaped) - curve) / _DIFFERENCE)

            turning = across * rate(_DIFFERENCE, 0) if len(across) else across
            return np.vstack([turning, *(rate(0, _DIFFERENCE) for _ in point[len(across) :])])

        point = np.append(np.zeros(len(across)), [] if rival.shape is None else rival.shape)
        curve, coefficients, share = basis(point), start.coefficients, 1.0
        local = problem.local(eta := coefficients @ np.vstack([linear, curve]))
        for _ in range(_STEPS if np.isfinite(local.value) else 0):
            columns = np.vstack([linear, curve, rates(point, curve, coefficients[len(linear) :])])
            step = _solved(local.information(columns, rough=True), score := columns @ local.resid)
            if step @ score < _CONVERGED * problem.noise(local.value):
                break
            shares = min(2 * share, 1) * 0.5 ** np.arange(_HALVINGS)
            for share in shares:
                tried = point + share * step[len(coefficients) :]
                if np.isfinite(curve := basis(tried)).all():
                    coefficients, closer = _projected(local, eta, np.vstack([linear, curve]), share)
                    if (there := problem.local(closer)).value < local.value:
                        break
            else:
                break
            point, eta, local = tried, closer, there
        return eta, local.value


def _projected(local: Local, eta: Array, columns: Array, share: float) -> tuple[Array, Array]:
    """Fit a `share` of the working residuals at `eta`. Returns coefficients and a predictor."""
    products = local.information(np.vstack([columns, eta]), rough=True)[:-1]
    coefficients = _solved(products[:, :-1], products[:, -1] + share * (columns @ local.resid))
    return coefficients, coefficients @ columns


def _best(starts: list[_Start]) -> list[_Start]:
    """Keep the best start of each of the leading families."""
    ranked = sorted(starts, key=lambda start: -start.lead)
    best = {(start.rival.name, start.rival.shape and start.rival.size): start for start in ranked}
    return sorted(best.values(), key=lambda start: start.lead)[:_FINALISTS]


def has_rivals(fitted: Solution) -> bool:
    """Whether a free, smooth curve of the index alone, with a level, can stand in for this one."""
    curve = fitted.problem.curve
    held = curve.constraints.shape and len(binding_rows(fitted.problem, fitted.theta))
    return curve.origin is None and not (curve.form.smooth or curve.form.switches or held)


def compare_smooth(fitted: Solution, rule: Rule, hopeless: float = np.inf) -> Comparison:
    """Compare the fit of one curve with its rivals, in the units of noise that `rule` has.

    A rival is not fitted in full if the approximate lead is beyond `hopeless`.
    """
    contest = _Contest(fitted)
    if (starts := contest.finalists(hopeless))[0].lead > hopeless:
        return Comparison(starts[0].rival.name, starts[0].lead)
    knots, found = exactly(fitted), []
    for start in (start for start in starts if start.lead <= hopeless):
        eta, value = contest.full_fit(start)
        evidence, key = Evidence(fitted.problem, rule.dependence), start.coefficients
        evidence.remember(key, eta)
        rival = replace(knots, thetas=key[None], values=np.array([value]))
        robust, gain = rule.dependence.kind != "nonrobust", np.inf
        if np.isfinite(value):
            gain = rule.gain(evidence, rival, knots, -np.inf if robust else np.inf)[0]
        saved = contest.n_free - start.rival.n_free(fitted.problem)
        found.append(Comparison(start.rival.name, gain - 2 * saved))
    return min(found, key=lambda comparison: comparison.lead)
