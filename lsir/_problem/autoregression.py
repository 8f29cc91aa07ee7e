"""Errors along time, as e_i = sum_l phi_l e_(i-l) + innovation_i.

The innovations are independent, but need not have one variance. Series are held in rows.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft, linalg, signal

from .._types import TINY, Array

_ROWS_PER_LAG, _MOST_LAGS = 8, 30  # that an autoregression may have
_LAG_PENALTY = 3.0  # chi-squared units: AIC's 2 fits noise, and BIC misses slow decay
_LARGEST_ROOT = 0.98  # to which correcting the bias may take the persistence
_SHRINKINGS = 21  # shares of that correction that are tried, from all of it to none
_FORGOTTEN = 0.01  # the share of an innovation that is left when it no longer matters
_BARTLETT_CONSTANT, _MOST_LAGS_PER_ROW = 1.1447, 0.25
_RIDGE = 1e-10  # keeps the autocovariances of an exact series positive definite


def autocovariances(series: Array, lags: int) -> Array:
    """Return the mean of e_i e_(i-l) for l = 0 to `lags`, on the last axis."""
    n = series.shape[-1]
    size = fft.next_fast_len(n + lags, real=True)
    spectrum = fft.rfft(series, size)
    return fft.irfft(spectrum.real**2 + spectrum.imag**2, size)[..., : lags + 1] / n


def bartlett_lags(n: int, errors: Array | None = None) -> int:
    """Return the lags of a HAC variance: Newey and West's, or more if the errors persist.

    That is judged by the plug-in rule of Andrews (1991) for a first-order autoregression.
    """
    lags = 4 * (n / 100) ** (2 / 9)
    if errors is not None:
        rho = float(np.clip(_yule_walker(errors, 1)[0], -_LARGEST_ROOT, _LARGEST_ROOT))
        lags = max(lags, _BARTLETT_CONSTANT * (n * (2 * rho / (1 - rho**2)) ** 2) ** (1 / 3))
    return int(min(lags, _MOST_LAGS_PER_ROW * n))


def innovation_variances(errors: Array, most: int) -> Array:
    """Return what autoregressions of order 0 to `most` leave unexplained."""
    matrix = linalg.toeplitz(autocovariances(errors, most))
    matrix += (_RIDGE * matrix[0, 0] + TINY) * np.eye(most + 1)
    return np.linalg.cholesky(matrix).diagonal() ** 2


def _yule_walker(series: Array, order: int) -> Array:
    covariances, lags = autocovariances(series, order), np.arange(order)
    ridge = (_RIDGE * covariances[..., :1, None] + TINY) * np.eye(order)
    matrices = covariances[..., np.abs(lags[:, None] - lags)] + ridge
    return np.linalg.solve(matrices, covariances[..., 1:, None])[..., 0]


@dataclass(frozen=True)
class Autoregression:
    """The `coefficients` are phi_1, phi_2, ..., and there may be none."""

    coefficients: Array

    @classmethod
    def fit(cls, errors: Array, most: int, fewest: int = 1) -> "Autoregression":
        """Fit by Yule and Walker's equations, with the order chosen between these limits."""
        n = len(errors)
        most = max(min(most, n // _ROWS_PER_LAG, _MOST_LAGS), fewest)
        # A first lag that is optional pays BIC's penalty, so that white noise seldom gets one.
        penalties = _LAG_PENALTY * np.arange(most + 1.0)
        penalties[0] = _LAG_PENALTY - np.log(n)
        criterion = n * np.log(innovation_variances(errors, most)) + penalties
        return cls(_yule_walker(errors, fewest + int(criterion[fewest:].argmin())))

    @cached_property
    def _polynomial(self) -> Array:
        return np.append(1, -self.coefficients)

    @cached_property
    def _persistence(self) -> float:
        """The share of a shock that outlasts one more row, in the long run."""
        return float(np.abs(np.roots(self._polynomial)).max(initial=0))

    def memory(self, n: int) -> int:
        """Return for how many of n rows an innovation matters."""
        decay = -np.log(max(self._persistence, _FORGOTTEN))
        return int(min(len(self.coefficients) - np.log(_FORGOTTEN) / max(decay, TINY), n))

    def innovations(self, errors: Array) -> Array:
        found, order = signal.lfilter(self._polynomial, 1, errors), len(self.coefficients)
        # The first rows have no past to take off, and are scaled like the others instead.
        share = (found[order:] @ found[order:]) / (errors[order:] @ errors[order:] + TINY)
        found[:order] = errors[:order] * np.sqrt(share)
        return found

    def errors(self, innovations: Array) -> Array:
        """Invert `innovations`, from a past of zeros."""
        return signal.lfilter([1], self._polynomial, innovations)

    def loadings(self, columns: Array) -> Array:
        """Return each innovation's weight in the sum of a column times the errors."""
        return self.errors(columns[..., ::-1])[..., ::-1]

    def without_bias(self, residuals: Array) -> "Autoregression":
        """Correct the coefficients, given the residuals of series that were drawn with them."""
        bias = _yule_walker(residuals, len(self.coefficients)).mean(axis=0) - self.coefficients
        for share in np.linspace(1, 0, _SHRINKINGS):
            corrected = Autoregression(self.coefficients - share * bias)
            if corrected._persistence <= _LARGEST_ROOT:
                break
        return corrected
