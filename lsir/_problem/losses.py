"""What the search needs to know of a loss, and the squared error."""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import numpy as np

from .._types import Array

_PROBED_ROWS = 200  # on which a loss is checked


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
    needs_tuning: ClassVar[bool] = False  # to the size of the residuals, which also sets its noise
    is_smoothed: ClassVar[bool] = False  # it stands in for a loss with a corner, as for a quantile
    has_variances: ClassVar[bool] = True  # whether a squared score estimates its row's variance
    by_deviance: bool = False  # estimate the dispersion from the loss, not from Pearson's statistic

    @property
    def dispersion(self) -> float | None:
        """The unit in which twice a fall in loss is chi-squared; None if it is estimated."""
        return None

    @property
    def log_scale(self) -> float | None:
        """For a Poisson deviance, the log of the mean over eta. Only it can absorb effects too."""
        return None

    def noise(self, twice_mean: float) -> float:
        """Return the search's own such unit, for a fit with this doubled mean loss.

        It is always estimated, so that overdispersion and the size of the weights
        do not steer the search. A loss that is tuned has estimated it then.
        """
        return (self.dispersion or math.nan) if self.needs_tuning else twice_mean

    def misfit(self, twice_mean: float) -> float:
        """Return the integral of 1 / noise, whose differences times n are chi-squared."""
        return (twice_mean if self.needs_tuning else math.log(twice_mean)) / self.noise(1.0)

    def check(self, y: Array) -> None:
        """Raise if this standardised loss lacks something that the solvers or inference need."""
        kind, y = type(self), y[:: len(y) // _PROBED_ROWS + 1]
        if self.needs_tuning:
            for name in "dispersion", "tuned", "tuning", "with_tuning":
                if getattr(kind, name) is getattr(Loss, name):
                    raise TypeError(f"{kind.__name__} has needs_tuning, so it needs {name}.")
        start = self.start(y)
        _, score, curvature = self.working(y, np.zeros(len(y)) if start is None else start)
        if curvature is not None and ((curvature <= 0) & (score != 0)).any():
            raise TypeError(
                f"{kind.__name__}.working must give a positive curvature wherever it gives a "
                "score. Where the loss is straight, give the score over the residual."
            )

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

    def pooling(self, on: bool) -> "Loss":
        """Return the loss with a steadier curvature, for long steps, or with its exact one."""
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


def mean_and_sd(x: Array, weights: Array | None) -> tuple[float, float]:
    mean = float(np.average(x, weights=weights))
    return mean, float(np.sqrt(np.average((x - mean) ** 2, weights=weights))) or 1.0


@dataclass(frozen=True)
class SquaredLoss(Loss):
    """(y - eta)^2 / 2."""

    quadratic: ClassVar[bool] = True

    known_dispersion: float | None = None

    @property
    def dispersion(self) -> float | None:
        return self.known_dispersion

    def standardise(
        self, y: Array, weights: Array | None, offset: Array | None, centred: bool
    ) -> Response:
        y = y if offset is None else y - offset
        mean, scale = mean_and_sd(y, weights)
        centre = mean if centred else 0.0
        known = self.known_dispersion and self.known_dispersion / (mean_weight(weights) * scale**2)
        return Response(SquaredLoss(known), (y - centre) / scale, None, centre, scale)

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, None]:
        resid = y - eta
        return 0.5 * resid * resid, resid, None


def mean_weight(weights: Array | None) -> float:
    """Return the factor that standardising takes out of the weights."""
    return 1.0 if weights is None else float(weights.mean())


_SD_PER_MEDIAN_GAP, _SD_PER_MEAN_GAP = 1.4826, 1.2533  # under normality


def robust_sd(x: Array) -> float:
    """Return a standard deviation that outliers do not move and ties do not zero."""
    gaps = np.abs(x - np.median(x))
    return float(_SD_PER_MEDIAN_GAP * np.median(gaps)) or float(_SD_PER_MEAN_GAP * gaps.mean())
