"""Random effects for one factor, profiled out of least squares.

Over the residual variance, a group's rows have the covariance V = I + Z D Z', and the loss is
r' V^-1 r / 2. With D = L L' and Z L turned so that its columns e are orthogonal within each group,

    V^p = I + sum over e of ((1 + e'e)^p - 1) / e'e * e e'.
"""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from scipy import optimize, sparse

from .._types import TINY, Array, Rows
from .coupling import Centred, Columns, Coupling, Local, cell_sums
from .losses import Loss
from .nuisance import Nuisance

_WHOLE_UNITS = 100  # a subsample keeps groups whole if they have at most this many rows on average
_NO_VARIANCE = 1e-8  # of an effect of unit size, over the residual variance
_ROUNDING = 1e-12  # the share of the residuals' sum of squares that the effects always leave
_GRADIENT = 1e-7  # of minus twice the log-likelihood, in each group


class RandomEffects(Coupling, Nuisance):
    """`columns` are Z, in rows, and `relative_cov` is D. By default each effect has unit size."""

    is_free: ClassVar[bool] = False
    weights = None

    def __init__(self, codes: Array, columns: Array, relative_cov: Array | None = None) -> None:
        self.codes, self.columns = (np.cumsum(np.bincount(codes) > 0) - 1)[codes], columns
        self.n_groups, q = int(self.codes.max()) + 1, len(columns)
        # L is kept for orthonormal columns, whatever the units and the origin of the user's.
        left, sizes, _ = np.linalg.svd(columns / np.sqrt(len(codes)), full_matrices=False)
        sizes = np.maximum(sizes, _ROUNDING * sizes.max() + TINY)
        self._mix, unmix = left / sizes, left * sizes
        self._z = self._mix.T @ columns
        self._gram = self._group_sums(self._z[:, None] * self._z)
        self._root = np.eye(q) if relative_cov is None else _root(unmix.T @ relative_cov @ unmix)

    def _group_sums(self, values: Array) -> Array:
        """Sum over the last axis within groups, which become the first."""
        flat = values.reshape(-1, len(self.codes))
        sums = np.array([np.bincount(self.codes, row) for row in flat])
        return sums.T.reshape(self.n_groups, *values.shape[:-1])

    @property
    def relative_cov(self) -> Array:
        root = self._mix @ self._root
        return root @ root.T

    @property
    def rank(self) -> int:
        return int(self._root.any(axis=0).sum())

    @property
    def largest_ratio(self) -> float:
        """The variance of the largest effect in a typical row, over the residual variance."""
        return float(np.square(self._root).sum(axis=0).max())

    @cached_property
    def _spectrum(self) -> tuple[Array, Array]:
        """Each group's e'e, and the e as (effects, rows)."""
        values, turns = np.linalg.eigh(self._root.T @ self._gram @ self._root)
        axes = np.einsum("ai,iab->bi", self._root.T @ self._z, turns[self.codes])
        return np.maximum(values, 0), axes

    @cached_property
    def _cells(self) -> Any:
        """The e of all groups, as a sparse matrix of (groups times effects, rows)."""
        axes = self._spectrum[1]
        places = self.codes[:, None] * len(axes) + np.arange(len(axes))
        starts = np.arange(0, axes.size + 1, len(axes))
        shape = self.n_groups * len(axes), len(self.codes)
        return sparse.csc_matrix((axes.T.ravel(), places.ravel(), starts), shape)

    def products(self, columns: Columns, width: int) -> Array:
        """Return e'c for each e and each column c."""
        return cell_sums(self._cells, columns, width, None)

    def shares(self, power: float) -> Array:
        """Return the multiple of each e e' in V to this power."""
        values = self._spectrum[0].reshape(-1, 1) + TINY
        return np.expm1(power * np.log1p(values)) / values

    def spread(self, table: Array, rows: Rows) -> Array:
        """Return the sum of e times its row of the table, as (columns, rows)."""
        axes, first = self._spectrum[1][:, rows], self.codes[rows] * len(self.columns)
        parts = (table.take(first + j, axis=0).T * axis for j, axis in enumerate(axes))
        return np.asarray(sum(parts))

    def times(self, values: Array, power: float) -> Array:
        """Return V to this power, times a value for each row."""
        return values + self._cells.T @ (self.shares(power)[:, 0] * (self._cells @ values))

    @property
    def log_determinant(self) -> float:
        return float(np.log1p(self._spectrum[0]).sum())

    def predicted(self, gaps: Array) -> Array:
        """Return each group's effects D Z' V^-1 r, given the residuals r of the population."""
        return self._group_sums(self.columns * self.times(gaps, -1)) @ self.relative_cov

    @property
    def absorbed(self) -> int:
        return 0

    @property
    def size(self) -> int:
        return len(self.codes)

    @property
    def factors(self) -> Array:
        return self.codes[None]

    @property
    def units(self) -> Array | None:
        return self.codes if self.size <= _WHOLE_UNITS * self.n_groups else None

    @property
    def loadings(self) -> Array:
        values, axes = self._spectrum
        return axes / np.sqrt(1 + values[self.codes].T)

    def informative(self, index: Array) -> Array:
        return np.ones(self.size, bool)

    def take(self, rows: Array, factors: Array | None = None) -> "RandomEffects":
        other = self._with_root(self._root)
        codes = self.codes[rows] if factors is None else factors[0]
        other.codes = (np.cumsum(np.bincount(codes) > 0) - 1)[codes]
        other.n_groups = int(other.codes.max()) + 1
        other.columns, other._z = self.columns[:, rows], self._z[:, rows]
        other._gram = other._group_sums(other._z[:, None] * other._z)
        return other

    def weighted(self, weights: Array | None) -> "RandomEffects":
        assert weights is None
        return self

    def linearised(self, curvature: Array | None) -> "RandomEffects":
        return self.weighted(curvature)

    def at(self, loss: Loss, y: Array, eta: Array) -> "_Shrunk":
        resid = self.times(gaps := y - eta, -1)
        effects = self._cells @ resid  # in this form the loss cannot be negative
        value = 0.5 * float(resid @ resid + effects @ effects)
        return _Shrunk(value, resid, None, gaps - resid, effects=self)

    def _with_root(self, root: Array) -> "RandomEffects":
        other = copy.copy(self)
        other._root = root
        for name in "_spectrum", "_cells":
            vars(other).pop(name, None)
        return other

    def misfit_at(self, y: Array, eta: Array, weights: Array | None) -> float:
        return self._likelihood(y - eta).expansion(self._root)[0]

    def _likelihood(self, gaps: Array) -> "_Likelihood":
        return _Likelihood(
            self._gram, self._group_sums(self._z * gaps), float(gaps @ gaps), self.size
        )

    def refitted(self, y: Array, eta: Array, weights: Array | None) -> "RandomEffects":
        root = self._likelihood(y - eta).best_root(self._root)
        return self._with_root(_root(root @ root.T))


def _root(cov: Array) -> Array:
    """Return L with L L' = cov, whose columns are exactly 0 where that has no variance."""
    values, vectors = np.linalg.eigh(cov)
    return vectors * np.sqrt(np.where(values > _NO_VARIANCE, values, 0))


@dataclass(frozen=True)
class _Likelihood:
    """n log r' V^-1 r + log det V as a function of L, given Z'Z and Z'r by group, and r'r."""

    gram: Array
    cross: Array
    total: float
    n: int

    def expansion(self, root: Array) -> tuple[float, Array, Array]:
        """Return the value, and its gradient and Hessian in D."""
        q, cov = len(root), root @ root.T
        inner = np.eye(q) + self.gram @ cov
        solved = np.linalg.solve(inner, np.dstack([self.gram, self.cross]))
        a, u = solved[:, :, :q], solved[:, :, q]  # Z' V^-1 Z and Z' V^-1 r
        left = max(self.total - np.sum(u @ cov * self.cross), _ROUNDING * self.total) + TINY
        value = self.n * np.log(left) + np.linalg.slogdet(inner)[1].sum()
        outer, precision = u[:, :, None] * u[:, None], self.n / left
        summed = outer.sum(axis=0)
        hessian = np.tensordot(a, 2 * precision * outer - a, (0, 0)).transpose(1, 2, 0, 3)
        hessian -= precision / left * np.multiply.outer(summed, summed)
        return float(value), a.sum(axis=0) - precision * summed, hessian

    def best_root(self, start: Array) -> Array:
        """Minimise over triangular L, by Newton's method, which can leave a variance of 0."""
        q = len(start)
        lower = np.tril_indices(q)
        moves = np.zeros((len(lower[0]), q, q))
        moves[np.arange(len(moves)), lower[0], lower[1]] = 1
        known: dict[bytes, tuple[float, Array, Array]] = {}

        def in_root(entries: Array) -> tuple[float, Array, Array]:
            if (key := entries.tobytes()) not in known:
                root = np.tensordot(entries, moves, 1)
                value, gradient, hessian = self.expansion(root)
                changes = moves @ root.T + root @ moves.swapaxes(1, 2)
                flat = changes.reshape(len(moves), -1)
                second = flat @ hessian.reshape(q * q, -1) @ flat.T
                second += 2 * np.einsum("ab,iac,jbc->ij", gradient, moves, moves)
                known[key] = value, flat @ gradient.ravel(), second
            return known[key]

        cov = start @ start.T
        inside = np.linalg.cholesky(cov + np.diag(_ROUNDING * cov.diagonal() + _NO_VARIANCE))
        found = optimize.minimize(
            lambda entries: in_root(entries)[:2],
            inside[lower],
            method="trust-exact",
            jac=True,
            hess=lambda entries: in_root(entries)[2],
            options={"gtol": _GRADIENT * len(self.gram) ** 0.5},
        )
        return np.tensordot(found.x, moves, 1)


@dataclass(frozen=True, kw_only=True)
class _Shrunk(Local):
    """`resid` is V^-1 r, which is also what the predicted effects leave of r."""

    effects: RandomEffects
    _whitened: dict[int, tuple[Array, Array]] = field(default_factory=dict)

    @property
    def pearson(self) -> float:
        return 2 * self.value

    @property
    def errors(self) -> Array:
        return self.uncorrelated(self.resid)

    def uncorrelated(self, resid: Array) -> Array:
        """Turn V^-1 r into V^-1/2 r. Each block of scores asks for that again."""
        if id(resid) not in self._whitened:
            self._whitened.clear()
            self._whitened[id(resid)] = resid, self.effects.times(resid, 0.5)
        return self._whitened[id(resid)][1]

    def centred(self, columns: Columns, width: int) -> Centred:
        return _PartlyDemeaned(columns, self.effects.products(columns, width), self)

    def lost(self, first: Centred, second: Centred) -> Array:
        return first.table.T @ (-self.effects.shares(-1) * second.table)


@dataclass(frozen=True)
class _PartlyDemeaned(Centred):
    """`table` has e'c for each e and each column c."""

    local: _Shrunk
    _tables: dict[float, Array] = field(default_factory=dict)

    def _times(self, power: float, rows: Rows) -> Array:
        effects = self.local.effects
        if power not in self._tables:
            self._tables[power] = effects.shares(power) * self.table
        return self.columns(rows) + effects.spread(self._tables[power], rows)

    def swept(self, rows: Rows) -> Array:
        return self._times(-1, rows)

    def whitened(self, rows: Rows) -> Array:
        return self._times(-0.5, rows)

    def scores(self, rows: Rows, resid: Array) -> Array:
        return self.whitened(rows) * self.local.uncorrelated(resid)[rows]
