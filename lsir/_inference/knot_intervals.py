"""Confidence intervals for knots, by inverting a score or likelihood-ratio test.

To test that a knot is at some place, hold it there and refit everything else. A
place is a point in the space of the index variables, so the test is of one linear
constraint, t_m = point'b. Each interval is found by walking out from the estimate.
"""

from dataclasses import replace

import numpy as np

from .._problem.smoothing import Smoothing
from .._solvers.descent import descend
from .._solvers.fits import Fits
from .._types import Array, Rows
from .dependence import Dependence
from .fitted import Fitted, free_directions, restricted_inverse

_SCORE_WIDTH = 1.7  # standard errors of the knot
_FAR = 1e4  # standard errors


class KnotTests:
    """Tests on the place of each knot, measured along the first index variable.

    `base` gives the values of the other index variables at which places are read:
    zeros for the knots as reported.
    """

    def __init__(
        self, fitted: Fitted, dependence: Dependence, cov: Array, method: str, base: Array
    ) -> None:
        self.fitted, self.dependence, self.method = fitted, dependence, method
        self.problem = problem = replace(fitted.problem, floors=None)
        self.lay = lay = fitted.layout
        self.base = fitted.scaling.point(np.concatenate([[0], base[1:]]))
        theta, every = fitted.theta, np.arange(lay.n_knots)
        first = problem.unit @ theta[lay.direction]
        self.estimates = (theta[lay.knots] - self.base @ theta[lay.direction]) / first
        rows = self._rows(every, self.estimates)
        self.unit = max(fitted.dispersion(problem.n - fitted.n_free), problem.resolution**2)
        model = self.unit * fitted.inverse[0]
        robust, plain = (((rows @ matrix) * rows).sum(axis=1) for matrix in (cov, model))
        self.errors = np.sqrt(np.where(robust > 0, robust, plain)) / first
        self.simple = dependence.kind == "nonrobust" and problem.loss.score_variance is None
        self.inflation = np.ones(lay.n_knots) if self.simple else (self.errors * first) ** 2 / plain
        self.spread = np.sqrt(model.diagonal()[lay.knots])
        self.smoothing = fitted.smoothing
        if method == "score":
            self.smoothing = Smoothing(np.clip(_SCORE_WIDTH * self.spread, 1e-12, 0.5))
            if not self.simple:
                resid, curvature = problem.loss.working(problem.y, fitted.eta)[1:]
                if dependence.kind == "nonrobust":
                    resid = problem.loss.pooled_scores(resid, curvature)
                self.resid = fitted.adjusted(problem.weigh(resid, None)[0], dependence)
        self.centre = descend(problem, theta[None], self.smoothing, maxiter=20, tol=0.01)

    def _rows(self, knots: Array, places: Array) -> Array:
        rows = np.zeros((len(knots), self.lay.size))
        rows[np.arange(len(knots)), self.lay.knots.start + knots] = 1
        rows[:, self.lay.direction] = -(self.base + places[:, None] * self.problem.unit)
        return rows

    def _inverse(self, theta: Array, information: Array) -> Array:
        return restricted_inverse(
            information, free_directions(self.problem, theta, self.smoothing)
        )[0]

    def hold(self, knots: Array, places: Array, near: Fits) -> Fits:
        """Refit with each knot held at its place, starting from a fit that is near."""
        rows, starts = self._rows(knots, places), near.thetas.copy()
        for start, row, information in zip(starts, rows, near.information, strict=True):
            bump = np.diag(9 * self.unit * self.lay.is_geometry)
            path = self._inverse(start, information + bump) @ row
            start -= path * (row @ start) / (row @ path or 1)
        return descend(self.problem, starts, self.smoothing, maxiter=12, tol=0.03, held=rows)

    def statistics(self, knots: Array, places: Array, fits: Fits) -> Array:
        """Return normal statistics, positive for a place above where the data put the knot.

        NaN marks a place outside the data.
        """
        problem, lay = self.problem, self.lay
        if self.method == "profile":
            rise = np.maximum(2 * (fits.values - self.centre.values[0]) / self.unit, 0)
            z = np.sign(places - self.estimates[knots]) * np.sqrt(rise / self.inflation[knots])
        else:
            z = np.empty(len(knots))
            scores = problem.expand(fits.thetas, self.smoothing).score
            for i, row in enumerate(self._rows(knots, places)):
                weights = self._inverse(fits.thetas[i], fits.information[i]) @ row
                variance = self._variance(fits.thetas[i], weights, row)
                z[i] = -(weights @ scores[i]) / np.sqrt(variance)
        for i, theta in enumerate(fits.thetas):
            b, knot = theta[lay.direction], theta[lay.knots][knots[i]]
            inside = 1 < np.count_nonzero(b @ problem.design.index > knot) < problem.n - 1
            if not (inside and np.isfinite(fits.values[i]) and problem.unit @ b > 0):
                z[i] = np.nan
        return z

    def _variance(self, theta: Array, weights: Array, row: Array) -> float:
        plain = abs(self.unit * weights @ row) + 1e-300
        if self.simple:
            return float(plain)
        design = self.problem.design

        def scores(rows: Rows) -> Array:
            return (weights @ design.jacobian(theta, self.smoothing, rows) * self.resid[rows])[None]

        robust = self.dependence.meat(scores, 1, design.n, self.fitted.n_free)[0, 0]
        return float(robust if robust > 0 else plain)

    def intervals(self, critical: float) -> Array:
        """Return the first rejected place on each side of each knot; infinite if there is none."""
        k = self.lay.n_knots
        knots, sides = np.repeat(np.arange(k), 2), np.tile([-1.0, 1.0], k)
        steps = sides * self.errors[knots]
        if self.fitted.is_perfect:
            return (self.estimates[knots] + critical * steps).reshape(k, 2)
        # Distances are in standard errors. The limit lies between `inner` and `outer`.
        inner, outer = np.zeros(2 * k), np.full(2 * k, np.inf)
        z_inner, z_outer = np.zeros(2 * k), np.full(2 * k, np.nan)
        trial = np.minimum(critical, 0.3 / (self.spread * np.sqrt(self.inflation))[knots])
        near = self.centre.take(np.zeros(2 * k, int))
        limit, live = np.full(2 * k, np.inf), np.arange(2 * k)
        for _ in range(60):
            places = self.estimates[knots[live]] + trial[live] * steps[live]
            fits = self.hold(knots[live], places, near.take(live))
            z = sides[live] * self.statistics(knots[live], places, fits)
            accepted = z < critical
            passed, failed = live[accepted], live[~accepted]
            inner[passed], z_inner[passed] = trial[passed], z[accepted]
            outer[failed], z_outer[failed] = trial[failed], z[~accepted]
            near.thetas[passed] = fits.thetas[accepted]
            near.information[passed] = fits.information[accepted]

            # Interpolate towards a rejected place, and bisect towards one outside the data.
            bracketed, rejected = np.isfinite(outer), np.isfinite(z_outer)
            gap, rise = (
                np.where(bracketed, outer - inner, 0),
                np.where(rejected, z_outer - z_inner, 1),
            )
            share = np.where(rejected, (critical - z_inner) / rise, 0.5)
            limit[live] = np.where(rejected, inner + share * gap, np.inf)[live]
            close = np.abs(z - critical) < 0.02
            limit[live[close]] = (trial[live] * critical / np.where(close, z, 1))[close]
            narrow = bracketed & (gap < np.where(rejected, 0.02, 0.05) * outer)
            done = close | narrow[live] | (inner[live] > _FAR)
            growth = np.clip(critical / np.maximum(z_inner, 1e-3), 1, 1.4)
            trial = np.where(
                bracketed, inner + np.clip(share, 0.1, 0.9) * gap, inner * (growth + 0.005)
            )
            if not (live := live[~done]).size:
                break
        return (self.estimates[knots] + limit * steps).reshape(k, 2)

    def profile(self, knot: int, reach: float, points: int) -> tuple[Array, Array]:
        """Return places within `reach` standard errors, and the squared statistic at each."""
        shares = np.arange(1, points + 1) / points
        places = self.estimates[knot] + np.array([[-reach], [reach]]) * self.errors[knot] * shares
        z, near, knots = (
            np.full(places.shape, np.nan),
            self.centre.take(np.zeros(2, int)),
            np.full(2, knot),
        )
        for j in range(points):
            fits = self.hold(knots, places[:, j], near)
            z[:, j] = self.statistics(knots, places[:, j], fits)
            inside = np.isfinite(z[:, j])
            near.thetas[inside], near.information[inside] = (
                fits.thetas[inside],
                fits.information[inside],
            )
        places, z = (np.concatenate([sides[0, ::-1], sides[1]]) for sides in (places, z))
        # The signed statistic is nearly straight, so a few places give a smooth curve.
        dense = np.union1d(places, np.linspace(places[0], places[-1], 200))
        return dense, np.interp(dense, places, z) ** 2
