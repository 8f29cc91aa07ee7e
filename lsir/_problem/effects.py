"""Fixed effects, profiled out of least squares or of a Poisson deviance."""

import copy
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from .._types import TINY, Array, Rows
from .coupling import Centred, Columns, Coupling, Local, cell_sums
from .losses import Loss
from .sweeping import MOST_FACTORISED, Normal, indicator

# Poisson effects match each level's total to this share. Rescaling the levels in turn does
# that in a few rounds if the factors are well connected. Newton steps help if it does not.
_MATCHED, _PLAIN_ROUNDS, _MOST_ROUNDS = 1e-11, 20, 60
_LONGEST_STEP = 1.0
_SETTLED, _RUNNING = 1e-4, 0.3  # steps in a log mean that has a limit, and in one that has none
# Ranges of the log means: one that needs no care, and one beyond which the loss counts as infinite.
_PLAIN_RANGE, _WIDEST_RANGE = 20, 150
_WHOLE_UNITS = 100  # a subsample keeps units whole if they have at most this many rows on average
_FEWEST_EACH = 5  # rows for each level of any other factor, or a subsample cannot estimate it
_MOST_LEVERAGE = 0.9  # of crossed factors, whose separate leverages can add up to more than 1
_SAME = 1e-10  # whitened values this close do not vary


def _shortened(step: Array) -> Array:
    return step / max(np.abs(step).max() / _LONGEST_STEP, 1)


class Effects(Coupling):
    """`codes` has a row for each factor. Its levels are renumbered, and the widest put first."""

    def __init__(self, codes: Array, weights: Array | None) -> None:
        numbered = np.array([(np.cumsum(np.bincount(row) > 0) - 1)[row] for row in codes])
        self.order = np.argsort(-numbered.max(axis=1), kind="stable")
        self.codes, self.weights = numbered[self.order], weights
        self.sizes = self.codes.max(axis=1) + 1
        self.dummies = indicator(self.codes, self.sizes)
        self._cells = self.dummies.T
        self._latest: tuple[Array, Array] | None = None

    @property
    def absorbed(self) -> int:
        return int(self.sizes.sum()) - len(self.sizes) + 1

    @property
    def size(self) -> int:
        return max(self.codes.shape[1] - self.absorbed, 1)

    @property
    def factors(self) -> Array:
        return self.codes

    @property
    def is_iterative(self) -> bool:
        return bool(self.sizes[1:].sum() > MOST_FACTORISED)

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

    def take(self, rows: Array, factors: Array | None = None) -> "Effects":
        weights = None if self.weights is None else self.weights[rows]
        return Effects(self.codes[:, rows] if factors is None else factors, weights)

    def thinned(self, rows: Array) -> "Effects | None":
        codes = self.codes[:, rows]
        kept = np.array([len(np.unique(factor)) * _FEWEST_EACH <= len(rows) for factor in codes])
        kept[0] |= self.units is not None
        return None if kept.all() else self.take(rows, codes[kept] if kept.any() else 0 * codes[:1])

    def within(self, rows: Array) -> tuple["Effects | None", float]:
        codes, kept, leverage = self.codes[:, rows], [], 0.0
        for factor, sizes in zip(codes, self._level_rows, strict=True):
            levels, counts = np.unique(factor, return_counts=True)
            nested = (counts == sizes[levels]).all()
            kept.append(nested or len(levels) * _FEWEST_EACH <= len(rows))
            leverage += 0 if kept[-1] else (1 / sizes[factor]).mean()
        effects = self.take(rows, codes[kept]) if any(kept) else None
        return effects, 1 / (1 - min(leverage, _MOST_LEVERAGE))

    @cached_property
    def _level_rows(self) -> list[Array]:
        return list(map(np.bincount, self.codes))

    def weighted(self, weights: Array | None) -> "Effects":
        if weights is self.weights:
            return self
        other = copy.copy(self)
        other.weights, other._latest = weights, None
        vars(other).pop("normal", None)
        return other

    def linearised(self, curvature: Array | None) -> "Effects":
        return self.weighted(curvature)

    def fit(self, columns: Columns, width: int) -> Array:
        """Return the effects in a regression of each column on them, as (levels, columns)."""
        return self.normal.solve(cell_sums(self._cells, columns, width, self.weights))

    def imitation(self, values: Array) -> Array:
        """Return the fitted values of that regression for one column."""
        if self._latest is not None and np.array_equal(values, self._latest[0]):
            return self._latest[1]
        fitted = self.dummies @ self.fit(lambda rows: values[None, rows], 1)[:, 0]
        if self.is_iterative:  # a search often asks twice in a row
            self._latest = values.copy(), fitted
        return fitted

    def by_factor(self, effects: Array) -> list[Array]:
        """Split values for all levels into those of each factor, in the order first given."""
        parts = np.split(effects, np.cumsum(self.sizes)[:-1])
        return [parts[position] for position in np.argsort(self.order)]

    def at(self, loss: Loss, y: Array, eta: Array) -> "_Swept":
        if loss.quadratic:
            gaps = y - eta
            shift = self.imitation(gaps)
            gaps -= shift
            resid = gaps if self.weights is None else gaps * self.weights
            return _Swept(0.5 * float(resid @ gaps), resid, self.weights, shift, effects=self)
        scale = loss.log_scale
        assert scale is not None
        # Only what the effects cannot imitate of the predictor has to fit in the exponent.
        within = eta
        if _PLAIN_RANGE < np.ptp(eta) * scale < np.inf:
            within = eta - self.imitation(eta)
        if not np.ptp(within) * scale <= _WIDEST_RANGE:
            return replace(self.at(loss, y, np.zeros(len(eta))), value=np.inf)
        shift = self._matching_totals(y, within * scale) / scale + (within - eta)
        losses, resid, curvature = loss.working(y, eta + shift)
        if self.weights is not None:
            losses, resid, curvature = (part * self.weights for part in (losses, resid, curvature))
        return _Swept(
            float(losses.sum()), resid, curvature, shift, effects=self.weighted(curvature)
        )

    def separated(self, positive: Array) -> Array:
        """Flag the zero counts that several factors together predict without error.

        Every level must have a positive count. In a fit of the effects alone, Newton's method
        lowers the log of such a row's mean by about 1 at each step, while the others settle.
        """
        flags, mean = np.zeros(len(positive), bool), np.ones(len(positive))
        if len(self.codes) == 1 or positive.all():
            return flags
        totals = [np.bincount(codes, positive) for codes in self.codes]
        for rounds in range(_MOST_ROUNDS):
            if self._rescale(mean, totals) < _SETTLED**2:
                return np.zeros(len(positive), bool)
            if rounds < _PLAIN_ROUNDS:
                continue
            step = self._newton_step(positive, mean)
            flags = ~positive & (step < -_RUNNING) & (mean < _SETTLED)
            if np.abs(step[~flags]).max() < _SETTLED:
                break
            mean *= np.exp(_shortened(step))
        return flags

    def _rescale(self, mean: Array, totals: list[Array]) -> float:
        """Give each factor's levels their totals in turn, in place. Returns the largest change."""
        worst = 0.0
        for codes, total in zip(self.codes, totals, strict=True):
            ratio = total / np.maximum(np.bincount(codes, mean), TINY)
            mean *= ratio[codes]
            worst = max(worst, np.abs(ratio[total > 0] - 1).max(initial=0))
        return worst

    def _newton_step(self, observed: Array, mean: Array) -> Array:
        """Return what Newton's method would add to the log of each mean."""
        gaps = self._cells @ (observed - mean)
        return self.dummies @ self.weighted(mean).normal.solve(gaps[:, None])[:, 0]

    def _matching_totals(self, y: Array, eta: Array) -> Array:
        """Return what to add to the log of the means, for each level's total to be y's."""
        weights = 1 if self.weights is None else self.weights
        start = weights * np.exp(eta - (top := eta.max()))
        mean, observed = start.copy(), weights * y
        totals = [np.bincount(codes, observed) for codes in self.codes]
        for rounds in range(_MOST_ROUNDS):
            if self._rescale(mean, totals) < _MATCHED or len(totals) == 1:
                break
            if rounds >= _PLAIN_ROUNDS:
                step = self._newton_step(observed, mean)
                mean *= np.exp(_shortened(step))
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

    def held(self, columns: Array, *, rough: bool = False) -> Centred:
        if not (rough and self.effects.is_iterative):
            return super().held(columns)
        weighted = columns if self.curvature is None else columns * self.curvature
        squares = np.einsum("ij,ij->i", weighted, columns)
        table = self.effects.normal.solve(self.effects.dummies.T @ weighted.T, squares)
        return _Demeaned(lambda rows: columns[:, rows], table, self.effects)

    def information(self, columns: Array, *, rough: bool = False) -> Array:
        if not self.effects.is_iterative:
            return super().information(columns)
        # What is left of the columns has errors of the second order only.
        swept = columns.T - self.effects.dummies @ self.held(columns, rough=rough).table
        return (swept.T if self.curvature is None else swept.T * self.curvature) @ swept

    def lost(self, first: Centred, second: Centred) -> Array:
        return first.table.T @ (self.effects.normal.matrix @ second.table)

    def leverage(self) -> Array:
        variances = self.effects.normal.variances(self.effects.dummies)
        return variances if self.curvature is None else variances * self.curvature
