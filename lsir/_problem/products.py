"""The products of the data's columns that standardising needs."""

import numpy as np

from .._types import Array
from .spline import long_blocks


def mean_and_cov(columns: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the weighted mean and covariance of variables held in rows."""
    n = columns.shape[1]
    share = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    rough = columns[:, 0]
    # Summing deviations from one row keeps a constant exactly constant.
    mean = rough + sum((columns[:, rows] - rough[:, None]) @ share[rows] for rows in long_blocks(n))
    cov = np.zeros((len(columns), len(columns)))
    for rows in long_blocks(n):
        centred = (columns[:, rows] - mean[:, None]) * np.sqrt(share[rows])
        cov += centred @ centred.T
    return mean, cov


def transformed(columns: Array, mean: Array, matrix: Array) -> Array:
    out = np.empty(columns.shape)
    for rows in long_blocks(columns.shape[1]):
        out[:, rows] = np.dot(matrix.T, columns[:, rows] - mean[:, None])
    return out
