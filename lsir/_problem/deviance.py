"""The deviance of a generalised linear model, as a loss."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._types import Array
from .losses import Loss, Response, mean_and_sd


@dataclass(frozen=True)
class DevianceLoss(Loss):
    """Half the unit deviance of a statsmodels family, at the predictor scale * eta."""

    family: Any
    mean_range: tuple[float, float]
    known_dispersion: float | None
    scale: float = 1.0

    @property
    def dispersion(self) -> float | None:
        return self.known_dispersion

    def _rough_predictor(self, y: Array) -> Array:
        with np.errstate(all="ignore"):
            return np.asarray(self.family.link(self.family.starting_mu(y)))

    def standardise(
        self, y: Array, weights: Array | None, offset: Array | None, centred: bool
    ) -> Response:
        mean, scale = mean_and_sd(
            self._rough_predictor(y) - (0 if offset is None else offset), weights
        )
        centre = mean if centred else 0.0
        shift = np.full(len(y), centre) if offset is None else offset + centre
        # The search sees weights of mean one; their size goes into the dispersion.
        size = 1.0 if weights is None else float(weights.mean())
        known = self.known_dispersion and self.known_dispersion / size
        return Response(
            replace(self, known_dispersion=known, scale=scale), y, shift / scale, centre, scale
        )

    def start(self, y: Array) -> Array:
        return self._rough_predictor(y) / self.scale

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        low, high = self.mean_range
        eta = eta * self.scale
        with np.errstate(all="ignore"):
            mean = self.family.link.inverse(eta)
            slope = self.family.link.inverse_deriv(eta) * self.scale
            slope[np.isnan(slope)] = 0  # inf / inf, where the mean has reached its bound
            ratio = slope / self.family.variance(mean)
            loss = 0.5 * self.family.resid_dev(y, mean) ** 2
            resid, curvature = (y - mean) * ratio, slope * ratio
            invalid = ~((mean >= low) & (mean <= high) & (loss + curvature < 1e100))
        if invalid.any():
            loss[invalid], resid[invalid], curvature[invalid] = np.inf, 0, 0
        return loss, resid, curvature

    def second_derivative(self, y: Array, eta: Array) -> Array:
        link, variance = self.family.link, self.family.variance
        mean = link.inverse(eta * self.scale)
        bend = variance.deriv(mean) / variance(mean) + link.deriv2(mean) / link.deriv(mean)
        return self.working(y, eta)[2] * (1 + (y - mean) * bend)

    def pooled_scores(self, resid: Array, curvature: Array | None) -> Array:
        # Squared residuals are a skewed estimate of variance for counts and 0/1 data.
        assert curvature is not None
        return np.sqrt(curvature * (resid @ resid) / (curvature.sum() + 1e-300))
