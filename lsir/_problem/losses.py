"""What the search needs to know of a loss, and the squared error."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple

import numpy as np

from .._types import Array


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


def mean_and_sd(x: Array, weights: Array | None) -> tuple[float, float]:
    mean = float(np.average(x, weights=weights))
    return mean, float(np.sqrt(np.average((x - mean) ** 2, weights=weights))) or 1.0


class SquaredLoss(Loss):
    """(y - eta)^2 / 2."""

    quadratic = True

    def standardise(
        self, y: Array, weights: Array | None, offset: Array | None, centred: bool
    ) -> Response:
        y = y if offset is None else y - offset
        mean, scale = mean_and_sd(y, weights)
        centre = mean if centred else 0.0
        return Response(self, (y - centre) / scale, None, centre, scale)

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, None]:
        resid = y - eta
        return 0.5 * resid * resid, resid, None


def robust_sd(x: Array) -> float:
    """Return a standard deviation that outliers do not move and ties do not zero."""
    gaps = np.abs(x - np.median(x))
    return float(1.4826 * np.median(gaps)) or float(1.2533 * gaps.mean())
