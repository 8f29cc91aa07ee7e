"""Normal and t intervals around an estimate."""

import numpy as np
from scipy import stats

from ..._checks import number
from ..._types import Array


def critical_value(alpha: float, df: float | None) -> float:
    """Return the two-sided critical value of t, or of the normal if `df` is None."""
    tail = number("alpha", alpha, 0, 1) / 2
    return float(stats.norm.isf(tail) if df is None else stats.t.isf(tail, df))


def wald_columns(estimate: Array, error: Array, alpha: float, df: float | None) -> dict[str, Array]:
    z = np.abs(np.divide(estimate, error, out=np.full(len(error), np.nan), where=error > 0))
    half = critical_value(alpha, df) * error
    pvalue = 2 * (stats.norm.sf(z) if df is None else stats.t.sf(z, df))
    return {"std_err": error, "pvalue": pvalue, "lower": estimate - half, "upper": estimate + half}
