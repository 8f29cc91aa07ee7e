"""Products of columns, taken over blocks of rows.

Variables are held in rows. Many that are mostly zero, as a factor's dummies are, are
multiplied as a sparse matrix. Their means are small, so they lose nothing by late centring.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from scipy import sparse

from .._types import TINY, Array

_REDUNDANT = 1e-11  # share of a column's sum of squares that the others leave unexplained
_BLOCK = 144_000  # numbers in one block of work: about a megabyte, which stays in cache
_FEWEST_ROWS = 256  # in a block, or the loop costs more than the work
_PRODUCT_WIDTH = 32
# A sparse product pays from this many variables, each nonzero in at most this share of rows.
_MANY, _RARE = 50, 0.05
_WIDE, _SPARSE = 300, 0.02  # the size and the share of entries from which sparse products pay


def blocks(n: int, width: int) -> Iterator[slice]:
    """Cut n rows into slices that hold a cache-sized block at `width` numbers a row."""
    count = math.ceil(n / max(_BLOCK // max(width, 1), _FEWEST_ROWS))
    size = math.ceil(n / count) if n else 1
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def long_blocks(n: int) -> Iterator[slice]:
    """Cut n rows for products of matrices, which gain from long blocks however wide they are."""
    return blocks(n, _PRODUCT_WIDTH)


def combine(weights: Array, variables: Array, out: Array | None = None) -> Array:
    """Return weights @ variables. NumPy's matmul is slow for a single variable."""
    return (np.multiply if len(variables) == 1 else np.matmul)(weights, variables, out=out)


def _split(columns: Array) -> tuple[Array, Any] | None:
    """Return flags for the variables that are mostly zero, and those as a sparse matrix."""
    if len(columns) < _MANY:
        return None
    n = columns.shape[1]
    every = (np.flatnonzero(variable != 0) for variable in columns)
    places = {j: found for j, found in enumerate(every) if len(found) <= _RARE * n}
    if len(places) < _MANY:
        return None
    values = np.concatenate([columns[j, found] for j, found in places.items()])
    starts = np.cumsum([0, *map(len, places.values())])
    matrix = sparse.csr_matrix(
        (values, np.concatenate(list(places.values())), starts), (len(places), n)
    )
    return np.isin(np.arange(len(columns)), list(places)), matrix.tocsc()


def _dense_mean_and_cov(columns: Array, share: Array) -> tuple[Array, Array]:
    rough, n = columns[:, 0], len(share)
    # Summing deviations from one row keeps a constant exactly constant.
    mean = rough + sum((columns[:, rows] - rough[:, None]) @ share[rows] for rows in long_blocks(n))
    cov = np.zeros((len(columns), len(columns)))
    for rows in long_blocks(n):
        centred = (columns[:, rows] - mean[:, None]) * np.sqrt(share[rows])
        cov += centred @ centred.T
    return mean, cov


def mean_and_cov(columns: Array, weights: Array | None) -> tuple[Array, Array]:
    """Return the weighted mean and covariance of the variables."""
    k, n = columns.shape
    share = np.full(n, 1 / n) if weights is None else weights / weights.sum()
    if (split := _split(columns)) is None:
        return _dense_mean_and_cov(columns, share)
    rare, thin = split
    rest, weighted = columns[~rare], thin @ sparse.diags(share)
    mean, cov = np.empty(k), np.empty((k, k))
    mean[rare] = thin @ share
    mean[~rare], cov[np.ix_(~rare, ~rare)] = _dense_mean_and_cov(rest, share)
    cov[np.ix_(rare, rare)] = (weighted @ thin.T).toarray() - np.outer(mean[rare], mean[rare])
    rest -= mean[~rare, None]
    cross = weighted @ rest.T - np.outer(mean[rare], rest @ share)
    cov[np.ix_(rare, ~rare)], cov[np.ix_(~rare, rare)] = cross, cross.T
    return mean, cov


def transformed(columns: Array, mean: Array, matrix: Array) -> Array:
    """Return matrix' (columns - mean)."""
    out, parts = np.empty(columns.shape), long_blocks(columns.shape[1])
    if (split := _split(columns)) is None:
        for rows in parts:
            out[:, rows] = np.dot(matrix.T, columns[:, rows] - mean[:, None])
        return out
    rare, thin = split
    of_rare = matrix[rare]
    of_rest = np.vstack([matrix[~rare], -mean[rare] @ of_rare])
    for rows in parts:
        rest = columns[~rare, rows] - mean[~rare, None]
        np.matmul(of_rest.T, np.vstack([rest, np.ones(rest.shape[1])]), out=out[:, rows])
        out[:, rows] += (thin[:, rows].T @ of_rare).T
    return out


def times(rows: Array, matrix: Array) -> Array:
    """Return rows @ matrix. With hundreds of groups, most entries of the rows are zero."""
    if len(matrix) < _WIDE:
        return rows @ matrix
    flat = rows.reshape(-1, len(matrix))
    if len(used := np.flatnonzero(flat.any(axis=0))) < _SPARSE * len(matrix):
        return rows[..., used] @ matrix[used]
    if np.count_nonzero(flat) > _SPARSE * flat.size:
        return rows @ matrix
    return np.asarray(sparse.csr_matrix(flat) @ matrix).reshape(*rows.shape[:-1], matrix.shape[1])


def whitening(gram: Array, squares: Array, redundant: float = _REDUNDANT) -> Array:
    """Return rows that mix columns into orthonormal ones, less those that are redundant.

    `gram` has their products once other columns are taken out, and `squares` their own before.
    """
    size = np.sqrt(squares) + TINY
    values, vectors = np.linalg.eigh(gram / np.outer(size, size))
    kept = values > redundant
    return (vectors[:, kept] / np.sqrt(values[kept])).T / size
