"""A conditional quantile, through a smoothed check loss."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np

from .._data.sample import Sample
from .._problem.losses import Loss, Response, robust_sd
from .._problem.smoothing import density
from .._solvers.solution import Solution
from .._types import Array
from .base import SMALLEST_LOSS, Likelihood, Outcome

_WIDTH_FACTOR = 0.9  # Silverman's constant for a robust standard deviation
_LEAST_SD = 1e-5  # of the residuals, so that noise-free data keep some smoothing
_LARGEST_EXPONENT = 40  # exp(-40) is below rounding
_STABILISER = 0.002  # curvature that keeps Newton steps finite when no residual is near zero
# Few residuals are near zero in a short segment, where a long step would overshoot. So the
# search mixes this share of the mean curvature into each row's.
_POOLED_SHARE = 0.4
_SHARPENING = 4  # each sharpening divides the width by this
_FEWEST_BEYOND = 5  # rows expected beyond the quantile; also at least one for each column
_ON_THE_FIT = 0.01  # robust standard deviations of the response
# Any fit passes through a row for each parameter. Ties are heavy from three times that
# many, plus this share of the rows.
_TIES_PER_PARAMETER, _TIED_SHARE = 3, 0.1


@dataclass(frozen=True)
class CheckLoss(Loss):
    """The check loss u (q - 1[u < 0]) of u = y - eta, convolved with a logistic kernel."""

    needs_tuning: ClassVar[bool] = True
    is_smoothed: ClassVar[bool] = True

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


@dataclass(frozen=True)
class Quantile(Outcome):
    title = "Quantile Linear Spline Index Regression Results"
    loss_name = "smoothed_loss"
    saved_as = "quantile"

    q: float = 0.5

    @property
    def loss(self) -> CheckLoss:
        return CheckLoss(self.q)

    def check_size(self, sample: Sample) -> None:
        q, n, needed = self.q, sample.n, max(_FEWEST_BEYOND, len(sample.names))
        enough = int(np.ceil(round(needed / min(q, 1 - q), 6)))
        if n < enough:
            raise ValueError(
                f"Too few rows for the quantile q={q:g}: only about {n * min(q, 1 - q):.1f} of "
                f"{n} lie beyond it, and this model needs {needed}. Use a q nearer 0.5, or at "
                f"least {enough} rows."
            )

    def notes(self, sample: Sample, fitted: Solution) -> list[str]:
        y = fitted.problem.y
        on_the_fit = y[np.abs(y - fitted.eta) < _ON_THE_FIT]
        tied = np.unique(on_the_fit, return_counts=True)[1].max(initial=0)
        if fitted.is_perfect or tied < _TIES_PER_PARAMETER * fitted.n_free + _TIED_SHARE * len(y):
            return []
        return [
            f"{tied / len(y):.0%} of the rows share one value that lies on the fit: the "
            "response has heavy ties at this quantile, so standard errors and tests do not "
            "apply. Try another q, or GeneralizedLSIR for counts."
        ]

    def loss_factor(self, sample: Sample, fitted: Solution) -> float:
        return fitted.problem.scaling.scale * sample.mean_weight

    def statistics(self, sample: Sample, fitted: Solution) -> dict[str, float]:
        problem, factor = fitted.problem, self.loss_factor(sample, fitted)
        order = problem.y.argsort()
        mass = np.cumsum(np.ones(problem.n) if problem.weights is None else problem.weights[order])
        constant = problem.y[order[mass.searchsorted(self.q * mass[-1])]]
        total, null = factor * fitted.value, factor * problem.total(constant)
        return {
            "q": self.q,
            "check_loss": total,
            "prsquared": 1 - total / null,
            "llf": self.likelihood(sample, total, fitted.eta, {}).value,
            "_width": problem.loss.tuning()["width"] * fitted.problem.scaling.scale,
        }

    def likelihood(
        self, sample: Sample, total: float, eta: Array, statistics: Mapping[str, float]
    ) -> Likelihood:
        n, total = sample.n, max(total, SMALLEST_LOSS)
        value = n * (np.log(self.loss.score_variance * n / total) - 1)
        value += 0 if sample.weights is None else np.log(sample.weights).sum()
        return Likelihood(float(value), -n / total, n / total**2)

    def likelihood_loss(self, sample: Sample, statistics: Mapping[str, float]) -> CheckLoss:
        width = statistics.get("_width") or robust_sd(sample.y) * sample.n ** (-1 / 3)
        return CheckLoss(self.q, width)
