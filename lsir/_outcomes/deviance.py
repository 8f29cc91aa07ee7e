"""The deviance of a generalised linear model, as a loss."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._problem.losses import Loss, Response, mean_and_sd, mean_weight
from .._types import Array


@dataclass(frozen=True)
class DevianceLoss(Loss):
    """Half the unit deviance of a statsmodels family, at the predictor scale * eta.

    `pearson_ratio` turns a mean deviance into a dispersion. It is taken as 1, unless most
    responses are at an end of their range, as with rare events.
    """

    family: Any
    mean_range: tuple[float, float]
    known_dispersion: float | None
    by_deviance: bool = False
    scale: float = 1.0
    pearson_ratio: float = 1.0

    @property
    def dispersion(self) -> float | None:
        return self.known_dispersion

    def noise(self, twice_mean: float) -> float:
        return twice_mean * self.pearson_ratio

    def _ratio_at_a_constant(self, y: Array, weights: Array | None) -> float:
        if np.isin(y, self.mean_range).mean() < 0.5:
            return 1.0
        mean = np.full(len(y), np.average(y, weights=weights))
        with np.errstate(all="ignore"):
            pearson = np.average((y - mean) ** 2 / self.family.variance(mean), weights=weights)
            ratio = pearson / np.average(self.family.resid_dev(y, mean) ** 2, weights=weights)
        return float(ratio) if 0 < ratio < np.inf else 1.0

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
        known = self.known_dispersion and self.known_dispersion / mean_weight(weights)
        ratio = self._ratio_at_a_constant(y, weights)
        loss = replace(self, known_dispersion=known, scale=scale, pearson_ratio=ratio)
        return Response(loss, y, shift / scale, centre, scale)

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


# Statsmodels' families take several times as long as these two closed forms.

LARGEST_EXPONENT = 200.0  # beyond any mean, and its square is still finite


def x_log_x(x: Array) -> Array:
    return x * np.log(np.maximum(x, np.finfo(float).tiny))


class LogitLoss(DevianceLoss):
    """The binomial deviance under the logit link."""

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        eta = np.clip(eta * self.scale, -LARGEST_EXPONENT, LARGEST_EXPONENT)
        odds = np.exp(eta)
        failure = 1 / (1 + odds)
        success = odds * failure
        loss = np.log1p(odds) - y * eta + (x_log_x(y) + x_log_x(1 - y))
        resid = (self.scale * y) * failure - (self.scale * (1 - y)) * success
        return np.maximum(loss, 0), resid, self.scale**2 * success * failure


class PoissonLoss(DevianceLoss):
    """The Poisson deviance under the log link."""

    @property
    def log_scale(self) -> float:
        return self.scale

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        eta = np.minimum(eta * self.scale, LARGEST_EXPONENT)
        mean = np.exp(eta)
        loss = mean - y * eta + (x_log_x(y) - y)
        return np.maximum(loss, 0), self.scale * (y - mean), self.scale**2 * mean
