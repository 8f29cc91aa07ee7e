"""The table of a curve's regimes: the level and the switching coefficients in each segment."""

import numpy as np
import pandas as pd

from ..._analysis.curve import FittedCurve
from ..._analysis.record import errors_of, without_round_off
from ..._problem.layout import pieces, with_derivative
from ..._types import Array
from .wald import wald_columns


def regime_table(curve: FittedCurve, alpha: float) -> pd.DataFrame:
    """Return a row for each segment and term, with the segment's ends as numbers."""
    fit, lay, switch = curve.fit, curve.layout, curve.settings.switch or ()
    linear = [fit.sample.linear_names.index(name) for name in switch]

    def coefficients(thetas: Array) -> Array:
        blocks = thetas[..., curve.block]
        level = (
            pieces(blocks, lay)[..., 0] + thetas[..., fit.layout.linear] @ curve.intercept[:, None]
        )
        changes = blocks[..., lay.by_knot[len(lay.by_knot) - len(switch) :]]
        slopes = np.concatenate([thetas[..., linear, None], changes], axis=-1).cumsum(axis=-1)
        return np.concatenate([level[..., None, :], slopes], axis=-2).swapaxes(-1, -2)

    values, gradients = with_derivative(coefficients, fit.parameters.theta(fit.record.params))
    gradients = fit.parameters.gathered(gradients.reshape(values.size, -1))
    values = without_round_off(values.ravel(), gradients @ fit.lift)
    errors = errors_of(gradients @ fit.lift, fit.uncertainty.cov)
    rows = np.array(curve.record.segment_rows)
    places = {"start": curve.edges[:-1], "end": curve.edges[1:], "rows": rows}
    return pd.DataFrame(
        {name: np.repeat(own, 1 + len(switch)) for name, own in places.items()}
        | {"estimate": values}
        | wald_columns(values, errors, alpha, fit.df),
        pd.MultiIndex.from_product(
            [range(curve.n_knots + 1), ["level", *switch]], names=["segment", "term"]
        ),
    )
