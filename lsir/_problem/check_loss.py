"""The smoothed check loss of quantile regression."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._types import Array
from .losses import Loss, Response, robust_sd
from .smoothing import density

_WIDTH_FACTOR = 0.9  # Silverman's constant for a robust standard deviation
_LEAST_SD = 1e-5  # of the residuals, so that noise-free data keep some smoothing
_LARGEST_EXPONENT = 40  # exp(-40) is below rounding
_STABILISER = 0.002  # curvature that keeps Newton steps finite when no residual is near zero
# Few residuals are near zero in a short segment, where a long step would overshoot. So the
# search mixes this share of the mean curvature into each row's.
_POOLED_SHARE = 0.4
_SHARPENING = 4  # each sharpening divides the width by this


@dataclass(frozen=True)
class CheckLoss(Loss):
    """The check loss u (q - 1[u < 0]) of u = y - eta, convolved with a logistic kernel."""

    is_exact: ClassVar[bool] = False

    q: float
    width: float = 0.3
    unit: float = 0.5
    pooled: bool = False

    @property
    def dispersion(self) -> float:
        return self.unit

    @property
    def score_variance(self) -> float:
        return self.q * (1 - self.q)

    def standardise(
        self, y: Array, weights: Array | None, offset: Array | None, centred: bool
    ) -> Response:
        centre, scale = float(np.quantile(y, self.q)) if centred else 0.0, robust_sd(y)
        return Response(self, (y - centre) / scale, None, centre, scale)

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        u = y - eta
        size = np.abs(u)
        tail = np.exp(-np.minimum(size / self.width, _LARGEST_EXPONENT))
        beyond = tail / (1 + tail)
        loss = (self.q - 0.5) * u + 0.5 * size + self.width * np.log1p(tail)
        resid = self.q - 0.5 + np.copysign(0.5 - beyond, u)
        curvature = beyond * (1 - beyond) / self.width
        if self.pooled:
            # Far out, reweighted least squares gives the curvature that is safe for any step.
            pooled = np.minimum(
                _POOLED_SHARE * self.score_variance / self.unit, 0.5 / (size + self.width)
            )
            return loss, resid, (1 - _POOLED_SHARE) * curvature + pooled
        return loss, resid, curvature + _STABILISER / (size + self.width)

    def unsmoothed(self, y: Array, eta: Array) -> Array:
        return (y - eta) * (self.q - (y < eta))

    def tuned(self, y: Array, eta: Array, weights: Array | None) -> "CheckLoss":
        u = y - eta
        # n^(-1/3) is Hall and Sheather's rate for the density at a quantile.
        width = max(robust_sd(u), _LEAST_SD) * _WIDTH_FACTOR * len(u) ** (-1 / 3)
        _, resid, curvature = CheckLoss(self.q, width).working(u, np.quantile(u, self.q))
        spread = np.average(resid**2, weights=weights)
        unit = max(spread, 0.5 * self.score_variance) / curvature.mean()
        return replace(self, width=width, unit=float(unit))

    def tuning(self) -> dict[str, float]:
        return {"width": self.width, "unit": self.unit}

    def with_tuning(self, tuning: dict[str, float]) -> "CheckLoss":
        return replace(self, width=tuning["width"], unit=tuning["unit"])

    def pooling(self, on: bool) -> "CheckLoss":
        return replace(self, pooled=on)

    def sharpened(self) -> "CheckLoss":
        return replace(self, width=self.width / _SHARPENING, unit=self.unit / _SHARPENING)

    def sandwich_terms(self, y: Array, eta: Array) -> tuple[Array, Array]:
        # The residuals' density needs a wider kernel than the loss, or few rows would carry it.
        return self.q - (y < eta), density(y - eta, "logistic", 2 * self.width)

    def second_derivative(self, y: Array, eta: Array) -> Array:
        return density(y - eta, "logistic", self.width)

    def pooled_scores(self, resid: Array, curvature: Array | None) -> Array:
        return np.full(len(resid), np.sqrt(np.mean(resid**2)))
