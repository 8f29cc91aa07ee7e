"""Losses that do not split by rows, because the rows share parameters that are profiled out.

Fixed effects and a baseline hazard are such parameters. At their best values the loss has
a score and a curvature for each row, like any other. But they follow any move in the
predictor, so the Hessian of columns J is not J'WJ: it has lost what they can imitate.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from .._types import TINY, Array, Rows
from .losses import Loss

Columns = Callable[[Rows], Array]  # rows -> (width, rows)

_BLOCK = 8_000_000  # numbers; each block costs a pass over all the shared parameters


@dataclass(frozen=True)
class Centred:
    """Some columns, with a `table` of how the shared parameters follow each of them."""

    columns: Columns
    table: Array

    def swept(self, rows: Rows) -> Array:
        """Return the columns less what the shared parameters imitate: W times this is H J."""
        return self.columns(rows)

    def whitened(self, rows: Rows) -> Array:
        """Return columns whose weighted products are J'HJ. Only shrunken effects need others."""
        return self.swept(rows)

    def scores(self, rows: Rows, resid: Array) -> Array:
        """Return each row's part in the columns' scores, given a score for every row."""
        return self.swept(rows) * resid[rows]


@dataclass(frozen=True)
class Local:
    """A loss near one predictor. This class serves a loss that splits by rows.

    `resid` and `curvature` include the weights. Adding `shift` to the predictor puts the
    shared parameters in it.
    """

    value: float
    resid: Array
    curvature: Array | None
    shift: Array | float = 0.0

    @property
    def pearson(self) -> float:
        """Pearson's chi-squared."""
        if self.curvature is None:
            return float(self.resid @ self.resid)
        return float(self.resid @ (self.resid / np.maximum(self.curvature, TINY)))

    @property
    def errors(self) -> Array:
        """The residuals that go with `whitened` columns, as `resid` does with plain ones."""
        return self.resid

    def centred(self, columns: Columns, width: int) -> Centred:
        return Centred(columns, np.empty((0, width)))

    def lost(self, first: Centred, second: Centred) -> Array | float:
        """Return the part of the columns' weighted products that the Hessian lacks."""
        return 0.0

    def leverage(self) -> Array | float:
        """Return the shared parameters' part in each row's leverage."""
        return 0.0

    def leverages(self, columns: Centred, inverse: Array, rows: Rows) -> Array:
        """Return these columns' part in it, given the inverse of their information."""
        swept = columns.whitened(rows)
        sizes = (swept * (inverse @ swept)).sum(axis=0)
        return sizes if self.curvature is None else sizes * self.curvature[rows]

    def held(self, columns: Array, *, rough: bool = False) -> Centred:
        """Centre columns that are at hand for all rows."""
        return self.centred(lambda rows: columns[:, rows], len(columns))

    def information(self, columns: Array, *, rough: bool = False) -> Array:
        """Return the Gauss-Newton Hessian of columns that are at hand for all rows.

        If that saves much time, a `rough` one may be a little too large.
        """
        weighted = columns if self.curvature is None else columns * self.curvature
        centred = self.held(columns)
        return weighted @ columns.T - self.lost(centred, centred)


def cell_sums(cells: Any, columns: Columns, width: int, weights: Array | None) -> Array:
    """Return cells @ (weights * columns)', for a sparse CSC matrix of (cells, rows)."""
    n, total = cells.shape[1], np.zeros((cells.shape[0], width))
    size = max(_BLOCK // max(width, 1), 1)
    for start in range(0, n, size):
        rows = slice(start, start + size)
        part = columns(rows) if weights is None else columns(rows) * weights[rows]
        total += (cells if n <= size else cells[:, rows]) @ part.T
    return total


class Coupling(ABC):
    """The shared parameters of some rows, which are weighted by `weights`."""

    weights: Array | None
    informative_name: ClassVar[str] = "rows"  # what messages call the rows of `informative`
    # Whether they are free, and so take the place of an intercept. Random effects are shrunk.
    is_free: ClassVar[bool] = True

    @property
    @abstractmethod
    def absorbed(self) -> int:
        """The residual degrees of freedom that they use."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of observations that the rows are worth beside them."""

    @property
    @abstractmethod
    def factors(self) -> Array:
        """For each factor, a row of codes: rows with the same code share parameters."""

    @property
    def units(self) -> Array | None:
        """Codes of the groups of rows that a subsample must keep whole, if there are any."""
        return None

    @property
    def is_iterative(self) -> bool:
        """Whether a rough information differs from the exact one."""
        return False

    @property
    def loadings(self) -> Array:
        """Rows u such that the first factor explains (sum of weight * c * u)^2 of a column c.

        The sum is within each level, and the squares are added over the levels and these rows.
        """
        codes = self.factors[0]
        return np.bincount(codes, self.weights)[None, codes] ** -0.5

    def thinned(self, rows: Array) -> "Coupling | None":
        """Return those that a subsample can still estimate, unless it can estimate all."""
        return None

    def within(self, rows: Array) -> tuple["Coupling | None", float]:
        """Return those that one group's rows can estimate, and the `dilution` by the others."""
        return self.take(rows), 1.0

    @abstractmethod
    def informative(self, index: Array) -> Array:
        """Flag the rows that can say something of a knot in these index variables."""

    @abstractmethod
    def take(self, rows: Array, factors: Array | None = None) -> "Coupling":
        """Return the same for some rows, which may get other `factors`."""

    @abstractmethod
    def weighted(self, weights: Array | None) -> "Coupling":
        """Return the same for other weights."""

    @abstractmethod
    def linearised(self, curvature: Array | None) -> "Coupling":
        """Return what stands for these parameters in least squares with these weights."""

    @abstractmethod
    def at(self, loss: Loss, y: Array, eta: Array) -> Local:
        """Profile them out at a predictor that includes any offset."""


def has_free(coupling: Coupling | None) -> bool:
    """Whether there are shared parameters that take the place of an intercept."""
    return coupling is not None and coupling.is_free
