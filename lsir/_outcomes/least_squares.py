"""The paper's outcome: a mean, by least squares."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from .._data.sample import Sample
from .._problem.losses import SquaredLoss
from .._solvers.solution import Solution
from .._types import TINY, Array
from .base import SMALLEST_LOSS, Likelihood, Outcome


def normal_likelihood(total: float, n: int, weights: Array | None) -> Likelihood:
    """Return the concentrated normal log-likelihood, as a function of half the SSR."""
    total = max(total, SMALLEST_LOSS)
    value = -n / 2 * (np.log(4 * np.pi * total / n) + 1)
    value += 0 if weights is None else np.log(weights).sum() / 2
    return Likelihood(float(value), -n / (2 * total), n / (2 * total**2))


@dataclass(frozen=True)
class LeastSquares(Outcome):
    title = "Linear Spline Index Regression Results"
    loss_name = "ssr"
    saved_as = "least_squares"

    @property
    def loss(self) -> SquaredLoss:
        return SquaredLoss()

    def loss_factor(self, sample: Sample, fitted: Solution) -> float:
        return 2 * fitted.problem.scaling.scale**2 * sample.mean_weight

    def scale(self, sample: Sample, fitted: Solution) -> float:
        return fitted.dispersion * self.loss_factor(sample, fitted) / 2

    def statistics(self, sample: Sample, fitted: Solution) -> dict[str, float]:
        factor, n = self.loss_factor(sample, fitted), sample.n
        # The standardised response is centred only if the model has a level, as R-squared needs.
        ssr, tss = factor * fitted.value, factor * fitted.problem.total(np.zeros(n))
        constants = fitted.problem.scaling.constant is not None or bool(sample.groups)
        found = {}
        if sample.groups:
            found["rsquared_within"] = 1 - fitted.value / (fitted.problem.blank_value + TINY)
        return found | {
            "ssr": ssr,
            "_residual_sd": float(np.sqrt(self.scale(sample, fitted) / sample.mean_weight)),
            "llf": normal_likelihood(ssr / 2, n, sample.weights).value,
            "rsquared": 1 - ssr / tss,
            "rsquared_adj": 1 - ssr / tss * (n - constants) / fitted.df_resid,
        }

    def likelihood(
        self, sample: Sample, total: float, eta: Array, statistics: Mapping[str, float]
    ) -> Likelihood:
        return normal_likelihood(total, sample.n, sample.weights)
