"""Confidence intervals for knots, by inverting a score or likelihood-ratio test.

To test that a knot is at some place, hold it there and refit everything else. A
place is a point in the space of the index variables, so the test is of one linear
constraint, t_m = point'b. Each interval is found by walking out from the estimate.
"""

from dataclasses import replace

import numpy as np
from scipy import special, stats

from .._problem.dependence import Dependence
from .._problem.min_segment import NO_MIN_SEGMENT
from .._problem.restrictions import sharp_knots
from .._problem.smoothing import EXACT, Smoothing
from .._progress import tick
from .._solvers.descent import descend
from .._solvers.linear import GEOMETRY_PRIOR, free_directions
from .._solvers.solution import Solution, restricted_inverse
from .._solvers.trials import Trials
from .._types import TINY, Array, Rows
from .calibration import Calibration
from .covariance import adjusted, covariance, is_plain, meat

_SCORE_WIDTH = 1.7  # standard errors of the knot, over which the score test smooths its hinge
_NARROWEST, _WIDEST = 1e-12, 0.5  # that bandwidth, in index standard deviations
_CENTRE_STEPS, _CENTRE_TOL = 20, 0.01
_HELD_STEPS, _HELD_TOL = 8, 0.1
_LEAST_CUTOFF = 0.8  # share of the usual one
_REGULAR = 1e-3  # with a standard error under this many index sd, the ratio is chi-squared
# The walk to a limit, in standard errors.
_FIRST_MOVE = 0.3  # but the first is at most this many index sd, or the refit could lose its way
_LEAST_GROWTH, _MOST_GROWTH = 1.04, 1.6  # of the distance, until a place is rejected
_FAR = 1e4  # beyond this the limit is infinite
_MOST_MOVES = 60
_CLOSE = 0.04  # a statistic this close to the cutoff is near enough to extrapolate from
_NARROW, _NARROW_AT_THE_EDGE = 0.02, 0.05  # a bracket, as a share of the distance
_LEAST_SHARE = 0.2  # of a bracket, that each move cuts off
# A knot is weak when its standard error is this many index sd. Beyond its first limit,
# places are tried at this growth of the distance, up to this multiple of the cutoff.
_WEAK, _LOOK_BEYOND, _CLEARLY_REJECTED = 0.05, 1.15, 1.3


class KnotTests:
    """Tests on the place of each knot, on a `line` in the space of the index variables.

    That is a base and a direction in which the index rises: zero and the first variable, for the
    knots as reported. The knots are those of one curve, or those that groups share.
    """

    def __init__(
        self,
        fitted: Solution,
        dependence: Dependence,
        cov: Array,
        line: tuple[Array, Array],
        method: str,
        alpha: float,
    ) -> None:
        self.fitted, self.dependence, self.method, self.alpha = fitted, dependence, method, alpha
        self.lay, self.curve = lay, curve = fitted.layout.lead, fitted.problem.lead
        constraints = curve.constraints.settled(fitted.theta, lay)
        problem = fitted.problem.pooling(True).with_lead(
            min_segment=NO_MIN_SEGMENT, constraints=constraints
        )
        sharp = np.flatnonzero(sharp_knots(problem, fitted.theta)[lay.knots])
        self.problem, self.fixed = problem, np.union1d(constraints.fixed, sharp)
        self.base, self.ray = curve.axes.point(line[0]), line[1] @ curve.axes.whiten
        self.df = dependence.df(fitted.df_resid)
        # The tests use t whatever use_t says, which matters with few rows or clusters.
        self.critical = float(stats.t.isf(alpha / 2, self.df))
        theta, every = fitted.theta, np.arange(lay.n_knots)
        first = self.ray @ theta[lay.direction]
        self.estimates = (theta[lay.knots] - self.base @ theta[lay.direction]) / first
        self.simple = is_plain(fitted, dependence) and fitted.first_stage is None
        stated = self.simple or problem.loss.needs_tuning or not problem.loss.has_variances
        noise = fitted.dispersion if stated else fitted.pearson / fitted.df_resid
        self.noise = max(noise, problem.resolution**2)
        model, rows = self.noise * fitted.inverse[0], self._rows(every, self.estimates)
        robust, plain = (((rows @ matrix) * rows).sum(axis=1) for matrix in (cov, model))
        plain = np.abs(plain) + TINY
        robust[self.fixed] = plain[self.fixed] = 1  # these are never tested
        self.errors = np.sqrt(np.where(robust > 0, robust, plain)) / first
        self.inflation = np.ones(lay.n_knots) if self.simple else (self.errors * first) ** 2 / plain
        self.spread = np.sqrt(np.abs(model.diagonal()[lay.knots]))
        self.smoothing, self._calibrations = fitted.smoothing, dict[int, Calibration]()
        if method == "score":
            self.problem = problem = problem.pooling(False)
            self.smoothing = Smoothing(np.clip(_SCORE_WIDTH * self.spread, _NARROWEST, _WIDEST))
            if problem.coupling is not None:
                self.resid = adjusted(fitted, fitted.local.resid, dependence)
            elif not self.simple:
                resid, curvature = problem.loss.working(problem.y, fitted.eta)[1:]
                if dependence.kind == "nonrobust":
                    resid = problem.loss.pooled_scores(resid, curvature)
                self.resid = adjusted(fitted, problem.weigh(resid, None)[0], dependence)
        else:  # the ratio is taken to the estimate, min_segment and all
            problem = problem.with_lead(min_segment=curve.min_segment)
            if method == "calibrated" and curve.d == 1 and fitted.smoothing.unit is None:
                self.smoothing = EXACT
        self.centre = descend(
            problem, theta[None], self.smoothing, maxiter=_CENTRE_STEPS, tol=_CENTRE_TOL
        )

    def _rows(self, knots: Array, places: Array) -> Array:
        rows = np.zeros((len(knots), len(self.fitted.theta)))
        rows[np.arange(len(knots)), self.lay.knots.start + knots] = 1
        rows[:, self.lay.direction] = -(self.base + places[:, None] * self.ray)
        return rows

    def _inverse(self, theta: Array, information: Array) -> Array:
        return restricted_inverse(
            information, free_directions(self.problem, theta, self.smoothing)
        )[0]

    def hold(self, knots: Array, places: Array, near: Trials) -> Trials:
        """Refit with each knot held at its place, starting from a fit that is near."""
        rows, starts = self._rows(knots, places), near.thetas.copy()
        for start, row, information in zip(starts, rows, near.information, strict=True):
            bump = np.diag(GEOMETRY_PRIOR * self.noise * self.fitted.layout.is_geometry)
            path = self._inverse(start, information + bump) @ row
            start -= path * (row @ start) / (row @ path or 1)
        return descend(
            self.problem, starts, self.smoothing, maxiter=_HELD_STEPS, tol=_HELD_TOL, held=rows
        )

    def statistics(self, knots: Array, places: Array, fits: Trials) -> Array:
        """Return normal statistics, positive for a place above where the data put the knot.

        NaN marks a place outside the data.
        """
        problem, lay = self.problem, self.lay
        if self.method != "score":
            rise = np.maximum(2 * (fits.values - self.centre.value) / self.noise, 0)
            ratios = rise / self.inflation[knots]
            if self.method == "calibrated":
                ratios = np.array(list(map(self._calibrated, knots, fits.thetas, ratios)))
            z = np.copysign(np.sqrt(ratios), places - self.estimates[knots])
        else:
            z = np.empty(len(knots))
            scores = problem.expand(fits.thetas, self.smoothing).score
            for i, row in enumerate(self._rows(knots, places)):
                weights = self._inverse(fits.thetas[i], fits.information[i]) @ row
                variance = self._variance(fits.thetas[i], weights, row)
                z[i] = -(weights @ scores[i]) / np.sqrt(variance)
        for i, theta in enumerate(fits.thetas):
            b, knot = theta[lay.direction], theta[lay.knots][knots[i]]
            inside = (
                1
                < np.count_nonzero(b @ self.curve.counted_variables > knot)
                < self.curve.n_counted - 1
            )
            if not (inside and np.isfinite(fits.values[i]) and self.ray @ b > 0):
                z[i] = np.nan
        return z

    def _calibrated(self, knot: int, theta: Array, ratio: float) -> float:
        """Rescale a likelihood ratio so that its own cutoff falls on the usual one."""
        spread = self.spread[knot] * np.sqrt(self.inflation[knot])
        if spread < _REGULAR or not 0 < ratio < np.inf:
            return ratio
        own_noise = self.simple and self.problem.loss.dispersion is None
        if knot not in self._calibrations:
            noise, df = self.noise * self.inflation[knot], self.df if own_noise else None
            self._calibrations[knot] = Calibration(self.fitted, knot, spread, noise, df)
        place, change = theta[self.lay.knots][knot], theta[self.lay.changes][knot]
        cutoff = self._calibrations[knot].cutoff(place, change, ratio, self.alpha)
        if cutoff is None:
            return ratio
        # Beyond min_segment the simulated cutoff falls to nothing, but the data say no more there.
        usual = self.critical**2 if own_noise else special.ndtri(self.alpha / 2) ** 2
        return float(ratio * usual / max(cutoff, _LEAST_CUTOFF * usual))

    def _variance(self, theta: Array, weights: Array, row: Array) -> float:
        plain = abs(self.noise * weights @ row) + TINY
        if self.simple:
            return float(plain)
        design = self.problem.design

        def column(rows: Rows) -> Array:
            return (weights @ design.jacobian(theta, self.smoothing, rows))[None]

        robust = meat(self.fitted, column, 1, self.resid, self.dependence)[0, 0]
        return float(robust if robust > 0 else plain)

    def intervals(self, within: Array | None = None) -> Array:
        """Return the limits of each knot; infinite where no place in the data is rejected.

        With `within`, limits are looked for only up to those, and not where they are NaN.
        """
        found = np.tile([-np.inf, np.inf], (self.lay.n_knots, 1))
        reach = (found if within is None else within).copy()
        found[self.fixed], reach[self.fixed] = self.estimates[self.fixed, None], np.nan
        knots, sides = np.nonzero(~np.isnan(reach))
        if not len(knots):
            return found
        steps = (2 * sides - 1) * self.errors[knots]
        if self.fitted.is_perfect:
            found[knots, sides] = self.estimates[knots] + self.critical * steps
            return found
        spreads = (self.spread * np.sqrt(self.inflation))[knots]
        most = (reach[knots, sides] - self.estimates[knots]) / steps
        first = np.where(np.isinf(most), np.minimum(self.critical, _FIRST_MOVE / spreads), most)
        near = self.centre.take(np.zeros(len(knots), int))
        limits = self._walk(knots, steps, near, 0 * first, 0 * first, first, np.minimum(most, _FAR))
        if self.method == "calibrated" and within is None:
            for side in np.flatnonzero((spreads > _WEAK) & np.isfinite(limits)):
                one = slice(side, side + 1)
                limits[side] = self._outermost(
                    knots[one], steps[one], near.take(np.array([side])), limits[side]
                )
        found[knots, sides] = self.estimates[knots] + limits * steps
        return found

    def _test(
        self, knots: Array, steps: Array, distances: Array, near: Trials
    ) -> tuple[Array, Trials]:
        """Return the statistics at `distances` steps out, positive, and the held fits."""
        tick()
        places = self.estimates[knots] + distances * steps
        fits = self.hold(knots, places, near)
        return np.sign(steps) * self.statistics(knots, places, fits), fits

    def _outermost(self, knot: Array, step: Array, near: Trials, limit: float) -> float:
        """Go on beyond a first rejection, since a weak knot's ratio can fall again."""
        distance = limit
        for _ in range(_MOST_MOVES):
            distance *= _LOOK_BEYOND
            z, near = self._test(knot, step, np.array([distance]), near)
            if not z[0] < _CLEARLY_REJECTED * self.critical:
                break
            if z[0] < self.critical:
                start = np.array([distance])
                distance = limit = self._walk(
                    knot, step, near, start, z, start * _LOOK_BEYOND, np.array([_FAR])
                )[0]
                if np.isinf(limit):
                    break
        return limit

    def _walk(
        self,
        knots: Array,
        steps: Array,
        near: Trials,
        inner: Array,
        z_inner: Array,
        trial: Array,
        most: Array,
    ) -> Array:
        """Return the first rejected distance beyond each accepted one, `inner`, in steps.

        `near` holds the fits there, and is moved along. The limit stays between `inner`
        and `outer`, and is infinite if a distance of `most` is accepted.
        """
        critical, live = self.critical, np.arange(len(knots))
        outer, z_outer, limit = (np.full(len(knots), value) for value in (np.inf, np.nan, np.inf))
        for _ in range(_MOST_MOVES):
            z, fits = self._test(knots[live], steps[live], trial[live], near.take(live))
            accepted = z < critical
            passed, failed = live[accepted], live[~accepted]
            inner[passed], z_inner[passed] = trial[passed], z[accepted]
            outer[failed], z_outer[failed] = trial[failed], z[~accepted]
            near.thetas[passed] = fits.thetas[accepted]
            near.information[passed] = fits.information[accepted]

            # Interpolate towards a rejected place, and bisect towards one outside the data.
            bracketed, rejected = np.isfinite(outer), np.isfinite(z_outer)
            gap = np.where(bracketed, outer - inner, 0)
            rise = np.where(rejected, z_outer - z_inner, 1)
            share = np.where(rejected, (critical - z_inner) / rise, 0.5)
            limit[live] = np.where(rejected, inner + share * gap, np.inf)[live]
            close = np.abs(z - critical) < _CLOSE
            limit[live[close]] = (trial[live] * critical / np.where(close, z, 1))[close]
            narrow = bracketed & (gap < np.where(rejected, _NARROW, _NARROW_AT_THE_EDGE) * outer)
            done = close | narrow[live] | (inner >= most)[live]
            growth = np.clip(critical / np.maximum(z_inner, TINY), _LEAST_GROWTH, _MOST_GROWTH)
            trial = np.where(
                bracketed,
                inner + np.clip(share, _LEAST_SHARE, 1 - _LEAST_SHARE) * gap,
                inner * growth,
            )
            if not (live := live[~done]).size:
                break
        return limit

    def profile(self, knot: int, reach: float, points: int) -> tuple[Array, Array]:
        """Return places within `reach` standard errors, and the signed statistic at each."""
        shares = np.arange(1, points + 1) / points
        places = self.estimates[knot] + np.array([[-reach], [reach]]) * self.errors[knot] * shares
        z = np.full(places.shape, np.nan)
        near = self.centre.take(np.zeros(2, int))
        knots = np.full(2, knot)
        for j in range(points):
            tick()
            fits = self.hold(knots, places[:, j], near)
            z[:, j] = self.statistics(knots, places[:, j], fits)
            inside = np.isfinite(z[:, j])
            near.thetas[inside] = fits.thetas[inside]
            near.information[inside] = fits.information[inside]
        return np.append(places[0, ::-1], places[1]), np.append(z[0, ::-1], z[1])


def limit_from_a_bound(
    fitted: Solution,
    dependence: Dependence,
    line: tuple[Array, Array],
    alpha: float,
    knot: int,
    side: int,
) -> float:
    """Return the lower (0) or upper (1) limit of a knot that its other bound has stopped.

    The score is not zero at such an estimate, so this inverts the likelihood ratio to it.
    """
    problem, theta = fitted.problem, fitted.theta
    constraints = problem.lead.constraints.settled(theta, fitted.layout.lead, but=knot)
    free = replace(fitted, problem=problem.with_lead(constraints=constraints))
    tests = KnotTests(free, dependence, covariance(free, dependence), line, "profile", alpha)
    tests.centre = descend(
        problem.pooling(True), theta[None], tests.smoothing, maxiter=_CENTRE_STEPS, tol=_CENTRE_TOL
    )
    within = np.full((fitted.layout.lead.n_knots, 2), np.nan)
    within[knot, side] = np.inf if side else -np.inf
    return float(tests.intervals(within)[knot, side])
