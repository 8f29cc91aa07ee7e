"""A standardised fitting problem: data, loss and constraints."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from .._types import Array, Rows
from .constraints import UNCONSTRAINED, Constraints
from .floors import Floors
from .losses import Loss, SquaredLoss
from .smoothing import EXACT, REACH, Smoothing
from .spline import Design, blocks

# Linear constraints enter normal equations as rows of this relative weight.
STIFFNESS = 1e7

# Beyond this many rows, minima a bandwidth apart differ by nothing that matters.
MANY_ROWS = 20_000


class Expansion(NamedTuple):
    """For each fit: the loss, minus its gradient, and its Gauss-Newton Hessian."""

    value: Array
    score: Array
    information: Array


@dataclass(frozen=True)
class Problem:
    """Minimise sum_i weights_i * loss(y_i, offset_i + eta_i) over theta with |b| = 1.

    The index variables are whitened, so every direction b gives an index of unit
    variance. `unit @ b` is the coefficient of the first variable as the user wrote
    it. `resolution` is the smallest residual that rounding in the data could not
    explain. `sketch` is a subsample of the index variables, for quantiles that need not be exact.
    """

    design: Design
    y: Array
    loss: Loss
    unit: Array
    weights: Array | None = None
    offset: Array | None = None
    resolution: float = 1e-9
    floors: Floors | None = None
    constraints: Constraints = UNCONSTRAINED
    sketch: Array | None = None

    @property
    def n(self) -> int:
        return len(self.y)

    @property
    def oriented(self) -> bool:
        """Whether b and -b are different models, so that `unit @ b` must stay positive."""
        return self.design.origin is not None or self.constraints.active

    def take(self, rows: Array) -> "Problem":
        weights = None if self.weights is None else self.weights[rows]
        offset = None if self.offset is None else self.offset[rows]
        design = self.design.take(rows)
        return replace(
            self, design=design, y=self.y[rows], weights=weights, offset=offset, sketch=None
        )

    def predictor(self, theta: Array, smoothing: Smoothing = EXACT) -> Array:
        """Return eta of one fit at every row, offset included."""
        eta = self.design.fitted(theta, smoothing)
        return eta if self.offset is None else eta + self.offset

    def weigh(
        self, resid: Array, curvature: Array | None, rows: Rows = slice(None)
    ) -> tuple[Array, Array | None]:
        if self.weights is None:
            return resid, curvature
        weights = self.weights[rows]
        return resid * weights, weights if curvature is None else curvature * weights

    def working(self, eta: Array, rows: Rows) -> tuple[Array, Array, Array | None]:
        """Return the summed loss, and each row's weighted score and curvature."""
        if self.offset is not None:
            eta = eta + self.offset[rows]
        loss, resid, curvature = self.loss.working(self.y[rows], eta)
        value = loss.sum(axis=-1) if self.weights is None else loss @ self.weights[rows]
        return value, *self.weigh(resid, curvature, rows)

    def values(self, thetas: Array, smoothing: Smoothing = EXACT) -> Array:
        total = np.zeros(len(thetas))
        for rows in blocks(self.n, len(thetas) * (thetas.shape[1] - self.design.p)):
            total += self.working(self.design.predictor(thetas, smoothing, rows), rows)[0]
        return total

    def unsmoothed(self, theta: Array) -> float:
        """Return the loss of one fit with neither the hinges nor the loss smoothed."""
        return self.n * float(
            np.average(self.loss.unsmoothed(self.y, self.predictor(theta)), weights=self.weights)
        )

    @cached_property
    def blank_value(self) -> float:
        """The loss with every coefficient at zero."""
        return float(self.working(np.zeros(self.n), slice(None))[0])

    @cached_property
    def _linear_gram(self) -> Array:
        gram = np.zeros((self.design.p, self.design.p))
        for rows in blocks(self.n, 16):
            z = self.design.linear[:, rows]
            gram += (z if self.weights is None else z * self.weights[rows]) @ z.T
        return gram

    def expand(self, thetas: Array, smoothing: Smoothing) -> Expansion:
        """Sum the normal equations of every fit over blocks of rows."""
        (size, k), p = thetas.shape, self.design.p
        value, total = np.zeros(size), np.zeros((size, k, k + 1))
        for rows in blocks(self.n, size * (k - p + 1 if self.loss.quadratic else k + 1)):
            eta, plain = self.design.derivatives(thetas, smoothing, rows)
            part, resid, curvature = self.working(eta, rows)
            weighted = plain if curvature is None else plain * curvature
            weighted[-1] = resid
            right, z = weighted.transpose(1, 2, 0), self.design.linear[:, rows]
            value += part
            total[:, p:, p:] += plain[:-1].transpose(1, 0, 2) @ right
            total[:, :p, p:] += z @ right
            if not self.loss.quadratic:
                assert curvature is not None
                total[:, :p, :p] += (z * curvature[:, None]) @ z.T
        if self.loss.quadratic:
            total[:, :p, :p] = self._linear_gram
        total[:, p:, :p] = total[:, :p, p:k].transpose(0, 2, 1)
        return Expansion(value, total[:, :, k], total[:, :, :k])

    def curvature(self, theta: Array, smoothing: Smoothing) -> Array:
        """Return what the Hessian of the loss lacks of the Gauss-Newton one."""
        lay, total = self.design.layout(theta), np.zeros((len(theta), len(theta)))
        for block in blocks(self.n, 4):
            rows: Rows = block
            if self.n > MANY_ROWS:
                # The terms from rows away from the knots average out.
                b = theta[None, lay.direction]
                gaps = np.abs(np.dot(b, self.design.index[:, block]) - theta[lay.knots, None])
                near = gaps <= REACH[smoothing.kernel] * np.max(smoothing.along(b))
                rows = block.start + np.flatnonzero(near.any(axis=0))
            resid = self.working(self.design.predictor(theta[None], smoothing, rows)[0], rows)[1]
            total += self.design.curvature(theta, smoothing, rows, resid)
        return total

    @property
    def perfect(self) -> float:
        """The loss at which a fit is exact up to rounding."""
        return 0.5 * self.n * self.resolution**2

    def dispersion(self, value: float) -> float:
        """Return the unit in which twice a fall in the loss from `value` is chi-squared."""
        return self.loss.dispersion or 2 * max(value, self.perfect) / self.n

    def misfit(self, value: float) -> float:
        """Return minus twice the log-likelihood of a fit with this loss, up to a constant."""
        known = self.loss.dispersion
        return 2 * value / known if known else self.n * float(np.log(self.dispersion(value)))

    def n_free(self, n_knots: int) -> int:
        """Return the number of estimated parameters."""
        return self.design.p + self.design.d + 2 * n_knots - self.constraints.count(n_knots)

    def tuned(self, theta: Array) -> "Problem":
        """Return the problem with the smoothing of its loss suited to this fit."""
        if self.loss.is_exact:
            return self
        return replace(self, loss=self.loss.tuned(self.y, self.predictor(theta), self.weights))

    def linearised(self, theta: Array, smoothing: Smoothing) -> tuple["Problem", float]:
        """Return the least-squares problem that approximates this one near a fit.

        The second value is what to add to its loss to predict this one's.
        """
        if self.loss.quadratic:
            return self, 0.0
        eta = self.design.fitted(theta, smoothing)
        value, resid, curvature = self.working(eta, slice(None))
        assert curvature is not None
        curvature = curvature + 1e-3 * curvature.mean() + 1e-30
        local = replace(
            self, y=eta + resid / curvature, loss=SquaredLoss(), weights=curvature, offset=None
        )
        return local, float(value - 0.5 * resid @ (resid / curvature))
