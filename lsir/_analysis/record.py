"""What a fit consists of, apart from its data: plain values in the user's units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._data.sample import Sample
from .._problem.spline import Layout, layout_for
from .._search.settings import Settings
from .._types import Array


class Parameters:
    """Names and order of `params`, which leaves out beta_1 and puts beta before the slopes."""

    def __init__(self, sample: Sample, n_knots: int) -> None:
        p, d = len(sample.linear_names), sample.d
        self.layout: Layout = layout_for(p, d, n_knots)
        places, lay = np.arange(self.layout.size), self.layout
        self.order = np.concatenate(
            [places[lay.linear], places[lay.direction][1:], places[lay.slopes], places[lay.knots]]
        )
        self.betas = slice(p, p + d - 1)
        self.knots = slice(len(self.order) - n_knots, len(self.order))
        self.knot_names = [f"knot[{m}]" for m in range(1, n_knots + 1)]
        self.names = [
            *sample.linear_names,
            *(f"beta[{name}]" for name in sample.index_names[1:]),
            "slope[0]",
            *(f"slope_change[{m}]" for m in range(1, n_knots + 1)),
            *self.knot_names,
        ]

    @classmethod
    def matching(cls, sample: Sample, params: Any, argument: str = "params") -> "Parameters":
        """Infer the number of knots from the length of a parameter vector."""
        extra = np.size(params) - len(sample.names)
        if np.ndim(params) != 1 or extra < 0 or extra % 2:
            raise ValueError(
                f"{argument} must hold {cls(sample, 0).names}, then each slope change, then each "
                f"knot, but its shape is {np.shape(params)}."
            )
        return cls(sample, extra // 2)

    def theta(self, params: Any) -> Array:
        """Rearrange `params` into the layout of the numerical core."""
        theta = np.ones(self.layout.size)
        theta[self.order] = np.asarray(params, dtype=float)
        return theta


@dataclass(frozen=True)
class Record:
    """The estimate and its fit statistics. Nothing here grows with the number of rows.

    `jacobian` is the derivative of `params` in the standardised parameters. Keeping
    it apart from their covariance keeps standard errors of predictions exact when a
    variable is far from zero. `tuning` holds the smoothing of a check loss.
    """

    settings: Settings
    params: Array
    jacobian: Array
    n_knots: int
    n_free: int
    nobs: int
    has_constant: bool
    bandwidth: float
    lam: float | None
    converged: bool
    iterations: int
    floors: tuple[int, int]
    selection: dict[str, list[float]]
    statistics: dict[str, float]
    tuning: dict[str, float]
    means: Array
    index_range: tuple[float, float]
    segment_rows: list[int]
    notes: list[str]


@dataclass(frozen=True)
class Uncertainty:
    """The covariance of the standardised parameters, and how to use it."""

    cov: Array
    scale: float
    use_t: bool
    df: int
    cov_type: str
    description: str
