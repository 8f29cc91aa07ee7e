"""The smoothed check loss of quantile regression."""

from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._types import Array
from .losses import Loss, Response, robust_sd
from .smoothing import density


@dataclass(frozen=True)
class CheckLoss(Loss):
    """The check loss u (q - 1[u < 0]) of u = y - eta, convolved with a logistic kernel."""

    is_exact: ClassVar[bool] = False

    q: float
    width: float = 0.3
    unit: float = 0.5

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
        tail = np.exp(-np.minimum(size / self.width, 40))
        beyond = tail / (1 + tail)
        loss = (self.q - 0.5) * u + 0.5 * size + self.width * np.log1p(tail)
        resid = self.q - 0.5 + np.copysign(0.5 - beyond, u)
        # The second term keeps Newton steps finite when no residual is near zero.
        return loss, resid, beyond * (1 - beyond) / self.width + 0.002 / (size + self.width)

    def unsmoothed(self, y: Array, eta: Array) -> Array:
        return (y - eta) * (self.q - (y < eta))

    def tuned(self, y: Array, eta: Array, weights: Array | None) -> "CheckLoss":
        u = y - eta
        # n^(-1/3) is Hall and Sheather's rate for the density at a quantile.
        width = max(robust_sd(u), 1e-5) * 0.9 * len(u) ** (-1 / 3)
        _, resid, curvature = replace(self, width=width).working(u, np.quantile(u, self.q))
        spread = np.average(resid**2, weights=weights)
        return CheckLoss(
            self.q, width, float(max(spread, 0.5 * self.q * (1 - self.q)) / curvature.mean())
        )

    def tuning(self) -> dict[str, float]:
        return {"width": self.width, "unit": self.unit}

    def with_tuning(self, tuning: dict[str, float]) -> "CheckLoss":
        return replace(self, **tuning)

    def sharpened(self) -> "CheckLoss":
        return replace(self, width=self.width / 4, unit=self.unit / 4)

    def sandwich_terms(self, y: Array, eta: Array) -> tuple[Array, Array]:
        # The residuals' density needs a wider kernel than the loss, or few rows would carry it.
        return self.q - (y < eta), density(y - eta, "logistic", 2 * self.width)

    def second_derivative(self, y: Array, eta: Array) -> Array:
        return density(y - eta, "logistic", self.width)

    def pooled_scores(self, resid: Array, curvature: Array | None) -> Array:
        return np.full(len(resid), np.sqrt(np.mean(resid**2)))
