"""The columns of a knot at many places, through sums over the rows beyond each place.

Beyond a place t, each such column is a combination of the same few *bases*: the powers of the
index, and the variables that switch. So the tail sums of the bases give every product.
"""

from collections.abc import Callable

import numpy as np

from .._types import Array
from .layout import Form, expanded
from .products import blocks


def bases(form: Form, index: Array, multipliers: Array | None) -> Array:
    """Return the powers of the index from 0, and then the multipliers, in rows."""
    top = max(form.powers, default=0)
    found = np.empty((top + 1 + form.switches, len(index)))
    found[0] = 1
    for power in range(top):
        np.multiply(found[power], index, out=found[power + 1])
    if form.switches:
        found[top + 1 :] = multipliers
    return found


def loadings(form: Form, places: Array) -> Array:
    """Return each column of a knot in terms of the bases, as (columns, places, bases)."""
    top = max(form.powers, default=0)
    found = np.zeros((form.columns, len(places), top + 1 + form.switches))
    for column, power in enumerate(form.powers):
        found[column, :, : top + 1] = expanded(power, 1, -places, top)
    for switch in range(1, form.switches + 1):
        found[-switch, :, -switch] = 1
    return found


def columns_at(form: Form, gaps: Array, multipliers: Array | None) -> Array:
    """Return the columns of knots, by column and then by place, given the index less each place."""
    if form.columns == 1 and form.powers == (1,):
        return np.maximum(gaps, 0)
    beyond = gaps > 0
    switched = [beyond * variable for variable in (() if multipliers is None else multipliers)]
    return np.vstack([beyond * gaps**power for power in form.powers] + switched[: form.switches])


def tail_sums(columns: Callable[[slice], Array], width: int, index: Array, grid: Array) -> Array:
    """Sum `columns(rows)`, of shape (width, rows), over the rows beyond each place on a grid."""
    bins = np.zeros((width, len(grid) + 1))
    for rows in blocks(len(index), width):
        cells = grid.searchsorted(index[rows]).astype(np.uint16)
        counts = np.bincount(cells, minlength=len(grid) + 1)
        used = np.flatnonzero(counts)
        ordered = columns(rows).take(cells.argsort(kind="stable"), axis=1)
        bins[:, used] += np.add.reduceat(ordered, (counts.cumsum() - counts)[used], axis=1)
    return np.cumsum(bins[:, :0:-1], axis=1)[:, ::-1]


def products_with(loaded: Array, sums: Array) -> Array:
    """Turn sums of (bases, others, places) into the products of (others, columns and places)."""
    return np.einsum("cpb,bop->ocp", loaded, sums).reshape(sums.shape[1], -1)


def gram_of(loaded: Array, sums: Array) -> Array:
    """Return the products of all columns at ascending places, from (bases, bases, places)."""
    columns, size, width = loaded.shape
    # Two columns are both nonzero beyond the higher of their places.
    upper = loaded.reshape(-1, width) @ products_with(loaded, sums)
    places = np.tile(np.arange(size), columns)
    return np.where(places >= places[:, None], upper, upper.T)


def gains(score: Array, variance: Array, usable: Array, negligible: float) -> Array:
    """Return twice the fall in loss that each place offers, or -1 if it cannot be used.

    A place's columns have scores (columns, ..., places) and a covariance with two such axes.
    """
    usable, total = usable & (variance[0, 0] > negligible), 0.0
    while True:  # Gaussian elimination, a column at a time
        pivot = np.where(variance[0, 0] > negligible, variance[0, 0], np.inf)
        total = total + score[0] ** 2 / pivot
        if len(score) == 1:
            return np.where(usable, total, -1)
        share = variance[1:, 0] / pivot
        score = score[1:] - share * score[0]
        variance = variance[1:, 1:] - share[:, None] * variance[0, 1:]
