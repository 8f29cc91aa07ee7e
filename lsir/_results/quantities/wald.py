"""Normal and t intervals around an estimate."""

import numpy as np
from scipy import stats

from ..._analysis.fit import Fit
from ..._checks import number
from ..._types import Array


def critical_value(alpha: float, df: float | None) -> float:
    """Return the two-sided critical value of t, or of the normal if `df` is None."""
    tail = number("alpha", alpha, 0, 1) / 2
    return float(stats.norm.isf(tail) if df is None else stats.t.isf(tail, df))


def check_design_df(fit: Fit, count: int) -> None:
    """Refuse a joint test of more parameters than a survey's covariance has rank for."""
    if fit.is_survey and count > fit.uncertainty.df:
        raise ValueError(
            f"The test has {count} parameters, but the design has only {fit.uncertainty.df} "
            "degrees of freedom. Test fewer at once, merge levels, or widen any subset."
        )


def adjusted_f(statistic: float, count: int, df: int) -> tuple[float, int]:
    """Return Hotelling's F for a Wald statistic from a covariance with `df`, and F's own df."""
    spare = df - count + 1
    return (statistic * spare / (df * count) if spare > 0 else np.nan), spare


def wald_columns(estimate: Array, error: Array, alpha: float, df: float | None) -> dict[str, Array]:
    z = np.abs(np.divide(estimate, error, out=np.full(len(error), np.nan), where=error > 0))
    half = critical_value(alpha, df) * error
    pvalue = 2 * (stats.norm.sf(z) if df is None else stats.t.sf(z, df))
    return {"std_err": error, "pvalue": pvalue, "lower": estimate - half, "upper": estimate + half}
