"""Counts whose variance is mu + alpha mu^2, with alpha estimated."""

from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from scipy import optimize, special
from statsmodels.genmod import families

from .._problem.nuisance import Nuisance, NuisanceTerms
from .._types import TINY, Array
from .deviance import LARGEST_EXPONENT, DevianceLoss, x_log_x

_LEAST_EXCESS = 1e-5  # alpha times the mean count, below which the counts are Poisson's
_LARGEST_ALPHA = 1e6
# In log alpha: the steps that look for a change in the sign of the score, and the root's error.
_FIRST_STEP, _GROWTH, _LONGEST_STEP, _PRECISION = 0.05, 5, 1.5, 1e-7


def family_with(alpha: float) -> Any:
    return families.NegativeBinomial(alpha=alpha) if alpha else families.Poisson()


def alpha_of(family: Any) -> float:
    return float(getattr(family, "alpha", 0))


def log_likelihoods(y: Array, mean: Array, alpha: float) -> Array:
    """Return each row's, in a form that keeps its digits as alpha goes to 0."""
    if not alpha:
        return special.xlogy(y, mean) - mean - special.gammaln(y + 1)
    positions, counts = pd.factorize(y)
    ways = -special.betaln(1 / alpha, counts + 1) - np.log(counts + 1 / alpha)
    return (
        ways[positions] + y * np.log(alpha * mean + TINY) - (y + 1 / alpha) * np.log1p(alpha * mean)
    )


def best_alpha(y: Array, mean: Array, weights: Array | None, start: float) -> float:
    """Return the maximum likelihood estimate at these means, which may be 0."""
    shares = np.full(len(y), 1.0) if weights is None else weights
    positions, counts = pd.factorize(y)
    masses = np.bincount(positions, shares)

    @cache
    def slope(log_alpha: float) -> float:
        """The score, over 1 / alpha^2."""
        size = np.exp(-log_alpha)
        total = masses @ (special.digamma(counts + size) - special.digamma(size))
        return float(shares @ (np.log1p(mean / size) + (y - mean) / (size + mean)) - total)

    least, most = np.log([_LEAST_EXCESS / (mean.mean() + TINY), _LARGEST_ALPHA])
    here = float(np.clip(np.log(start or 1), least, most))
    sign, step = np.sign(slope(here)), _FIRST_STEP
    while (there := float(np.clip(here + sign * step, least, most))) != here:
        if np.sign(slope(there)) != sign:
            return float(np.exp(optimize.brentq(slope, here, there, xtol=_PRECISION)))
        here, step = there, min(_GROWTH * step, _LONGEST_STEP)
    return 0.0 if sign < 0 else float(np.exp(here))


@dataclass(frozen=True)
class NegativeBinomialLoss(DevianceLoss, Nuisance):
    """The deviance under the log link. At alpha = 0 the `family` is Poisson."""

    def _mean(self, eta: Array) -> Array:
        return np.exp(np.minimum(eta * self.scale, LARGEST_EXPONENT))

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        alpha, log_mean = alpha_of(self.family), np.minimum(eta * self.scale, LARGEST_EXPONENT)
        mean = np.exp(log_mean)
        damping = 1 / (1 + alpha * mean)
        rest = mean - y
        if alpha:
            rest = (y + 1 / alpha) * np.log1p(rest / (y + 1 / alpha))
        loss = np.maximum(x_log_x(y) - y * log_mean + rest, 0)
        return loss, self.scale * (y - mean) * damping, self.scale**2 * mean * damping

    def second_derivative(self, y: Array, eta: Array) -> Array:
        alpha, mean = alpha_of(self.family), self._mean(eta)
        return self.scale**2 * mean * (1 + alpha * y) / (1 + alpha * mean) ** 2

    def refitted(self, y: Array, eta: Array, weights: Array | None) -> "NegativeBinomialLoss":
        alpha = best_alpha(y, self._mean(eta), weights, alpha_of(self.family))
        loss = replace(self, family=family_with(alpha))
        return replace(loss, pearson_ratio=loss._ratio_at_a_constant(y, weights))

    def misfit_at(self, y: Array, eta: Array, weights: Array | None) -> float:
        each = log_likelihoods(y, self._mean(eta), alpha_of(self.family))
        return -2 * float(each.sum() if weights is None else each @ weights)

    def terms(self, y: Array, eta: Array) -> NuisanceTerms | None:
        if not (alpha := alpha_of(self.family)):
            return None
        size, mean = 1 / alpha, self._mean(eta)
        # The first two derivatives in the size, 1 / alpha.
        first = special.digamma(y + size) - special.digamma(size)
        first += (mean - y) / (size + mean) - np.log1p(mean / size)
        second = special.polygamma(1, y + size) - special.polygamma(1, size)
        second += mean / (size * (size + mean)) + (y - mean) / (size + mean) ** 2
        cross = self.scale * (y - mean) * mean / (1 + alpha * mean) ** 2
        return NuisanceTerms(-(size**2) * first, -(size**4) * second - 2 * size**3 * first, cross)
