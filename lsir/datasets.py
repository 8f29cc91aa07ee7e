"""The simulation designs of Qu, Lv, Hao and Sun."""

from numbers import Integral

import numpy as np
import pandas as pd
from scipy.special import ndtr

__all__ = ["simulate", "true_params"]

_GAMMA = 0.5
_ERRORS = ("normal", "chi2", "t")


def _design(case: int, slope_change: float | None) -> tuple[float, float, list[float], list[float]]:
    """Return beta_2, alpha_0, the slope changes and the knots."""
    if case not in (1, 2, 3, 4, 5):
        raise ValueError(f"case must be 1, 2, 3, 4 or 5, not {case!r}.")
    if case <= 3 and slope_change is not None:
        raise ValueError(
            f"slope_change applies to cases 4 and 5 only; leave it out for case {case}."
        )
    size = 0.0 if slope_change is None else float(slope_change)
    return {
        1: (-1.0, -1.0, [1.5], [0.0]),
        2: (-1.0, 1.0, [-2.0, 2.0], [-1.0, 1.0]),
        3: (-2.0, -1.0, [3.0, -2.0, -2.0, 3.0], [-4.0, -2.0, 2.0, 4.0]),
        4: (-1.0, 1.0, [size], [0.0]),
        5: (-1.0, 1.0, [size, size], [-1.0, 1.0]),
    }[case]


def true_params(case: int, *, slope_change: float | None = None) -> pd.Series:
    """Return the parameters that `simulate` uses.

    Parameters
    ----------
    case, slope_change
        As in `simulate`.

    Returns
    -------
    pandas.Series
        Named and ordered like the ``params`` of a fit of
        ``y ~ index(x1 + x2) + z1 - 1``. The true intercept is zero.
    """
    beta, slope, changes, knots = _design(case, slope_change)
    params = {"z1": _GAMMA, "beta[x2]": beta, "slope[0]": slope}
    if any(changes):
        params |= {f"slope_change[{m}]": value for m, value in enumerate(changes, 1)}
        params |= {f"knot[{m}]": value for m, value in enumerate(knots, 1)}
    return pd.Series(params)


def simulate(
    case: int,
    n: int,
    error: str = "normal",
    rng: int | np.random.Generator | None = 0,
    *,
    slope_change: float | None = None,
) -> pd.DataFrame:
    """Draw a sample from one of the paper's five cases.

    Parameters
    ----------
    case : {1, 2, 3, 4, 5}
        Cases 1 to 3 have one, two and four knots. Cases 4 and 5 have one and two
        knots of size `slope_change`, for studying the knot test.
    n : int
        Number of rows.
    error : {"normal", "chi2", "t"}
        Standard normal; chi-squared with 2 degrees of freedom, standardised; or
        Student's t with 4, not rescaled.
    rng : int, numpy.random.Generator or None
        Seed or generator. None draws a fresh sample on every call.
    slope_change : float, optional
        For cases 4 and 5. The default, zero, is a straight line.

    Returns
    -------
    pandas.DataFrame
        Columns ``y``, ``x1``, ``x2`` and ``z1``. See `true_params`.
    """
    beta, slope, changes, knots = _design(case, slope_change)
    if not isinstance(n, Integral) or n < 1:
        raise ValueError(f"n must be a positive integer, not {n!r}.")
    if error not in _ERRORS:
        raise ValueError(f"error must be one of {_ERRORS}, not {error!r}.")
    generator = np.random.default_rng(rng)
    shared, *separate = generator.standard_normal((4, n))
    x1, latent, z1 = (shared + np.array(separate)) / np.sqrt(2)
    x2 = 3.5 * (2 * ndtr(latent) - 1)
    if error == "normal":
        noise = generator.standard_normal(n)
    elif error == "chi2":
        noise = generator.chisquare(2, n) / 2 - 1
    else:
        noise = generator.standard_t(4, n)
    index = x1 + beta * x2
    y = _GAMMA * z1 + slope * index + noise
    for change, knot in zip(changes, knots, strict=True):
        y += change * np.maximum(index - knot, 0)
    return pd.DataFrame({"y": y, "x1": x1, "x2": x2, "z1": z1})
