"""What a fit consists of, apart from its data: plain values in the user's units."""

from dataclasses import dataclass

from .._problem.smoothing import Smoothing
from .._search.settings import Settings
from .._types import Array


@dataclass(frozen=True)
class CurveRecord:
    """What a fit knows of one index, beside its parameters."""

    settings: Settings
    n_knots: int
    bandwidth: float
    lam: float | None
    floors: tuple[int, int]
    selection: dict[str, list[float]]
    index_range: tuple[float, float]
    segment_rows: list[int]


@dataclass(frozen=True)
class Record:
    """The estimate and its fit statistics. Nothing here grows with the number of rows.

    `jacobian` is the derivative of `params` in the standardised parameters. Keeping
    it apart from their covariance keeps standard errors of predictions exact when a
    variable is far from zero. `tuning` holds the smoothing of a check loss. `effects` has
    an estimate for each level of each absorbed factor.
    """

    curves: list[CurveRecord]
    params: Array
    jacobian: Array
    n_free: int
    n_absorbed: int
    effects: list[Array]
    absorbed_variables: tuple[int, ...]
    nobs: int
    has_constant: bool
    converged: bool
    iterations: int
    statistics: dict[str, float]
    tuning: dict[str, float]
    means: Array
    notes: list[str]

    @property
    def settings(self) -> list[Settings]:
        return [curve.settings for curve in self.curves]

    @property
    def counts(self) -> list[int]:
        return [curve.n_knots for curve in self.curves]

    def smoothing(self, share: float = 1) -> Smoothing:
        """Return the fit's smoothing in the user's units, with this share of each bandwidth."""
        each = [Smoothing(share * own.bandwidth, own.settings.kernel) for own in self.curves]
        return Smoothing.joined(each)


@dataclass(frozen=True)
class Uncertainty:
    """The covariance of the standardised parameters, and how to use it."""

    cov: Array
    scale: float
    use_t: bool
    df: int
    cov_type: str
    description: str
