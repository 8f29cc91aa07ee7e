"""The table of a curve's segments."""

import numpy as np
import pandas as pd

from .._analysis.curve import Curve
from .wald import wald_columns


def segment_table(curve: Curve, alpha: float) -> pd.DataFrame:
    lay, (low, high) = curve.layout, curve.record.index_range
    gradients = np.zeros((lay.n_knots + 1, lay.size))
    gradients[:, lay.slopes] = np.tri(lay.n_knots + 1)
    if curve.settings.flat in ("last", "both"):
        gradients[-1] = 0
    slopes, edges = gradients @ curve.theta, [low, *curve.knots, high]
    columns = {
        "start": edges[:-1],
        "end": edges[1:],
        "rows": curve.record.segment_rows,
        "slope": slopes,
    }
    tests = wald_columns(slopes, curve.errors(gradients), alpha, curve.fit.df)
    return pd.DataFrame(columns | tests).rename_axis("segment")
