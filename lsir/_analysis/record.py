"""What a fit consists of, apart from its data: plain values in the user's units."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg

from .._options import Settings
from .._problem.smoothing import Smoothing
from .._types import TINY, Array

_HELD = 1e-7  # the share of a gradient that the constraints may leave, by rounding
ROUND_OFF = 1e-12  # of a standardised parameter


def forbidden_axes(constraints: Array) -> Array:
    """Return an orthonormal basis, in columns, of the moves that these constraints forbid."""
    if not len(constraints):
        return constraints.T
    return linalg.orth((constraints / np.linalg.norm(constraints, axis=1, keepdims=True)).T, _HELD)


def held_by(axes: Array, gradients: Array) -> Array:
    """Flag the gradients that only a move along the `forbidden_axes` could follow."""
    if not axes.size:
        return np.zeros(gradients.shape[:-1], bool)
    gradients = gradients / (np.abs(gradients).max(axis=-1, keepdims=True) + TINY)
    left = np.linalg.norm(gradients - gradients @ axes @ axes.T, axis=-1)
    return left <= _HELD * np.linalg.norm(gradients, axis=-1)


def without_round_off(values: Array, gradients: Array) -> Array:
    """Return 0 for what only rounding keeps from it, given standardised gradients in rows.

    Those give each value its own unit: the standardised parameters are about 1 in size.
    """
    with np.errstate(over="ignore"):
        units = np.abs(gradients).sum(axis=-1)
    return np.where(np.abs(values) < ROUND_OFF * units, 0.0, values)


def errors_of(gradients: Array, spread: Array) -> Array:
    """Return standard errors, given gradients in rows and their product with the covariance."""
    with np.errstate(invalid="ignore", over="ignore"):  # two-way variances can be negative
        errors = np.sqrt((spread * gradients).sum(axis=-1))
    return without_round_off(errors, gradients)


class Shifted(NamedTuple):
    """The parameters of the same fit with the index variables measured from `origin`.

    Far from zero, the terms of a polynomial cancel each other beyond what floats can hold. So
    `params` is only reported, and heights and slopes are worked out from these.
    """

    origin: Array
    params: Array
    jacobian: Array


@dataclass(frozen=True)
class CurveRecord:
    """What a fit knows of one curve, beside its parameters.

    That of a group has the `linear_values` of its intercept, and then its typical ones.
    It may have `skipped` some of the knots that the groups share.
    """

    settings: Settings
    n_knots: int
    bandwidth: float
    lam: float | None
    floors: tuple[int, int]  # the fewest rows in an end and an inner segment; a saved key
    selection: dict[str, list[float]]
    index_range: tuple[float, float]
    segment_rows: list[int]
    linear_values: Array | None = None
    skipped: tuple[int, ...] = ()


@dataclass(frozen=True)
class Record:
    """The estimate and its fit statistics. Nothing here has a value for each row.

    `jacobian` is the derivative of `params` in the standardised parameters. Keeping it
    apart from their covariance keeps standard errors of predictions exact when a variable
    is far from zero. In those parameters too, `equalities` has the gradients of the
    constraints that always hold, and `binding` those of the others that hold this fit.
    `tuning` is the smoothing of a check loss. `effects` has an estimate for each level of
    each absorbed factor. `baseline` has three rows, for each time with an event: its
    stratum, that time, and the log of the cumulative hazard. Those two go with the `shifted`
    parameters, if there are any. After `fit_structure`, `search` has the "formula" that it
    chose, its "steps" by column, and the candidates that it "dropped". `random_effects` has a row
    for each subject.
    """

    curves: list[CurveRecord]
    params: Array
    jacobian: Array
    shifted: Shifted | None
    equalities: Array
    binding: Array
    n_free: int
    n_absorbed: int
    effects: list[Array]
    absorbed_variables: tuple[int, ...]
    baseline: Array | None
    nobs: int
    has_constant: bool
    converged: bool
    iterations: int
    statistics: dict[str, float]
    tuning: dict[str, float]
    means: Array
    notes: list[str]
    search: dict[str, Any] | None = None
    random_effects: Array | None = None

    @property
    def settings(self) -> list[Settings]:
        return [curve.settings for curve in self.curves]

    @property
    def constraints(self) -> Array:
        return np.vstack([self.equalities, self.binding])

    @property
    def counts(self) -> list[int]:
        return [curve.n_knots for curve in self.curves]

    def smoothing(self, share: float = 1) -> Smoothing:
        """Return the fit's smoothing in the user's units, with this share of each bandwidth."""
        each = [Smoothing(share * curve.bandwidth, curve.settings.kernel) for curve in self.curves]
        return Smoothing.joined(each)


@dataclass(frozen=True)
class Uncertainty:
    """The covariance of the standardised parameters, and how to use it.

    A fit that was saved before format 4 makes no `allowances`, and reports what it did then.
    `lags` are those of a HAC covariance. `extra` has the covariances of a nuisance parameter
    in `params`: with the standardised parameters, and then with itself.
    """

    cov: Array
    scale: float
    use_t: bool
    df: int
    cov_type: str
    description: str
    makes_allowances: bool = True
    lags: int | None = None
    extra: Array | None = None
