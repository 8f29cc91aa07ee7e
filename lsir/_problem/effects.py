"""Fixed effects, profiled out of least squares or of a Poisson deviance."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._types import TINY, Array, Rows
from .coupling import Centred, Columns, Coupling, Local, cell_sums
from .deviance import PoissonLoss
from .losses import Loss
from .sweeping import Normal, indicator

# Poisson effects match each level's total to this share. Rescaling the levels in turn does
# that in a few rounds if the factors are well connected. Newton steps help if it does not.
_MATCHED, _PLAIN_ROUNDS, _MOST_ROUNDS = 1e-11, 20, 60
_LONGEST_STEP = 1.0
_WIDEST_RANGE = 150  # of the log means, beyond which the loss counts as infinite
_WHOLE_UNITS = 100  # a subsample keeps units whole if they have at most this many rows on average
_SAME = 1e-10  # whitened values this close do not vary


class Effects(Coupling):
    """`codes` has a row for each factor. Its levels are renumbered, and the widest put first."""

    def __init__(self, codes: Array, weights: Array | None) -> None:
        numbered = np.array([(np.cumsum(np.bincount(row) > 0) - 1)[row] for row in codes])
        self.order = np.argsort(-numbered.max(axis=1), kind="stable")
        self.codes, self.weights = numbered[self.order], weights
        self.sizes = self.codes.max(axis=1) + 1
        self.dummies = indicator(self.codes, self.sizes)
        self._cells = self.dummies.T

    @property
    def absorbed(self) -> int:
        return int(self.sizes.sum()) - len(self.sizes) + 1

    @property
    def size(self) -> int:
        return max(self.codes.shape[1] - self.absorbed, 1)

    @property
    def units(self) -> Array | None:
        return self.codes[0] if self.codes.shape[1] <= _WHOLE_UNITS * self.sizes[0] else None

    @cached_property
    def normal(self) -> Normal:
        return Normal(self.dummies, self.sizes[0], self.weights)

    def informative(self, index: Array) -> Array:
        # Where the index is constant within a level, that level's effect absorbs any curve.
        flags = np.ones(index.shape[1], bool)
        for codes, size in zip(self.codes, self.sizes, strict=True):
            example = np.empty(size, np.intp)
            example[codes] = np.arange(len(codes))
            differs = (np.abs(index - index.take(example[codes], axis=1)) > _SAME).any(axis=0)
            flags &= (np.bincount(codes, differs) > 0)[codes]
        return flags

    def take(self, rows: Array) -> "Effects":
        weights = None if self.weights is None else self.weights[rows]
        return Effects(self.codes[:, rows], weights)

    def weighted(self, weights: Array | None) -> "Effects":
        if weights is self.weights:
            return self
        other = copy.copy(self)
        other.weights = weights
        vars(other).pop("normal", None)
        return other

    def linearised(self, curvature: Array) -> "Effects":
        return self.weighted(curvature)

    def fit(self, columns: Columns, width: int) -> Array:
        """Return the effects in a regression of each column on them, as (levels, columns)."""
        return self.normal.solve(cell_sums(self._cells, columns, width, self.weights))

    def by_factor(self, effects: Array) -> list[Array]:
        """Split values for all levels into those of each factor, in the order first given."""
        parts = np.split(effects, np.cumsum(self.sizes)[:-1])
        return [parts[position] for position in np.argsort(self.order)]

    def at(self, loss: Loss, y: Array, eta: Array) -> "_Swept":
        if loss.quadratic:
            gaps = y - eta
            shift = self.dummies @ self.fit(lambda rows: gaps[None, rows], 1)[:, 0]
            gaps -= shift
            resid = gaps if self.weights is None else gaps * self.weights
            return _Swept(0.5 * float(resid @ gaps), resid, self.weights, shift, effects=self)
        assert isinstance(loss, PoissonLoss)
        if not np.ptp(eta) * loss.scale <= _WIDEST_RANGE:
            return replace(self.at(loss, y, np.zeros(len(eta))), value=np.inf)
        shift = self._matching_totals(y, eta * loss.scale) / loss.scale
        losses, resid, curvature = loss.working(y, eta + shift)
        if self.weights is not None:
            losses, resid, curvature = (part * self.weights for part in (losses, resid, curvature))
        return _Swept(
            float(losses.sum()), resid, curvature, shift, effects=self.weighted(curvature)
        )

    def _matching_totals(self, y: Array, eta: Array) -> Array:
        """Return what to add to the log of the means, for each level's total to be y's."""
        weights = 1 if self.weights is None else self.weights
        start = weights * np.exp(eta - (top := eta.max()))
        mean, observed = start.copy(), weights * y
        totals = [np.bincount(codes, observed) for codes in self.codes]
        for rounds in range(_MOST_ROUNDS):
            worst = 0.0
            for codes, total in zip(self.codes, totals, strict=True):
                ratio = total / np.maximum(np.bincount(codes, mean), TINY)
                mean *= ratio[codes]
                worst = max(worst, np.abs(ratio[total > 0] - 1).max(initial=0))
            if worst < _MATCHED or len(totals) == 1:
                break
            if rounds >= _PLAIN_ROUNDS:
                gaps = self._cells @ (observed - mean)
                step = self.dummies @ self.weighted(mean).normal.solve(gaps[:, None])[:, 0]
                mean *= np.exp(step / max(np.abs(step).max() / _LONGEST_STEP, 1))
        return np.log(np.maximum(mean / start, TINY)) - top


@dataclass(frozen=True)
class _Demeaned(Centred):
    effects: Effects

    def swept(self, rows: Rows) -> Array:
        swept, start = np.array(self.columns(rows), dtype=float), 0
        for codes, size in zip(self.effects.codes, self.effects.sizes, strict=True):
            swept -= self.table.take(codes[rows] + start, axis=0).T
            start += size
        return swept


@dataclass(frozen=True)
class _Swept(Local):
    """`effects` are weighted by the curvature."""

    effects: Effects = field(kw_only=True)

    def centred(self, columns: Columns, width: int) -> Centred:
        return _Demeaned(columns, self.effects.fit(columns, width), self.effects)

    def lost(self, first: Centred, second: Centred) -> Array:
        return first.table.T @ (self.effects.normal.matrix @ second.table)

    def leverage(self) -> Array:
        variances = self.effects.normal.variances(self.effects.dummies)
        return variances if self.curvature is None else variances * self.curvature
