"""What the search needs to know of a loss: squared error, deviance or check loss."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._types import Array
from .smoothing import density


class Response(NamedTuple):
    """A response recast so that the user's predictor is centre + scale * eta."""

    loss: "Loss"
    y: Array
    offset: Array | None
    centre: float
    scale: float


class Loss(ABC):
    """A loss on one row, as a function of the linear predictor eta."""

    quadratic: ClassVar[bool] = False
    is_exact: ClassVar[bool] = True  # False for a smoothed loss, which needs tuning

    @property
    def dispersion(self) -> float | None:
        """The unit in which twice a fall in loss is chi-squared; None if it is estimated."""
        return None

    @property
    def score_variance(self) -> float | None:
        """The variance of a row's score, where that is not dispersion times curvature."""
        return None

    @abstractmethod
    def standardise(
        self, y: Array, weights: Array | None, offset: Array | None, centred: bool
    ) -> Response:
        """Recast the problem so that eta is of order one."""

    @abstractmethod
    def working(self, y: Array, eta: Array) -> tuple[Array, Array, Array | None]:
        """Return the loss, minus its derivative, and its curvature (None for one)."""

    def second_derivative(self, y: Array, eta: Array) -> Array | None:
        """Return the observed, not the expected, curvature."""
        return self.sandwich_terms(y, eta)[1]

    def start(self, y: Array) -> Array | None:
        """Return a rough eta for each row, or None to start from zero."""
        return None

    def tuned(self, y: Array, eta: Array, weights: Array | None) -> "Loss":
        """Return the loss with its smoothing, if it has any, suited to these residuals."""
        return self

    def tuning(self) -> dict[str, float]:
        """Return what `tuned` has set."""
        return {}

    def with_tuning(self, tuning: dict[str, float]) -> "Loss":
        return self

    def sharpened(self) -> "Loss":
        """Return a less smoothed loss."""
        return self

    def unsmoothed(self, y: Array, eta: Array) -> Array:
        return self.working(y, eta)[0]

    def sandwich_terms(self, y: Array, eta: Array) -> tuple[Array, Array | None]:
        """Return each row's score and expected curvature, for inference."""
        return self.working(y, eta)[1:]

    def pooled_scores(self, resid: Array, curvature: Array | None) -> Array:
        """Return the score's standard deviation at each row, when rows are independent."""
        return resid


def _mean_and_sd(x: Array, weights: Array | None) -> tuple[float, float]:
    mean = float(np.average(x, weights=weights))
    return mean, float(np.sqrt(np.average((x - mean) ** 2, weights=weights))) or 1.0


class SquaredLoss(Loss):
    """(y - eta)^2 / 2."""

    quadratic = True

    def standardise(
        self, y: Array, weights: Array | None, offset: Array | None, centred: bool
    ) -> Response:
        y = y if offset is None else y - offset
        mean, scale = _mean_and_sd(y, weights)
        centre = mean if centred else 0.0
        return Response(self, (y - centre) / scale, None, centre, scale)

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, None]:
        resid = y - eta
        return 0.5 * resid * resid, resid, None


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
        mean, scale = _mean_and_sd(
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


def robust_sd(x: Array) -> float:
    """Return a standard deviation that outliers do not move and ties do not zero."""
    gaps = np.abs(x - np.median(x))
    return float(1.4826 * np.median(gaps)) or float(1.2533 * gaps.mean())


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
