"""Cox's partial likelihood: a Poisson likelihood with the baseline hazard profiled out.

A *slot* is a time with an event, within a stratum. Each row is at risk in a run of slots.
The likelihood has a *term* for each slot, or under Efron's rule for each event, in which
a fraction of those who die in that slot have left the risk set.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Any, ClassVar

import numpy as np
from scipy import sparse

from .._problem.coupling import Centred, Columns, Coupling, Local, cell_sums
from .._problem.effects import Effects
from .._problem.losses import Loss, Response, mean_weight
from .._types import TINY, Array, Rows

_LARGEST_EXPONENT = 200.0
_FEW_STRATA = 200  # up to here, each is summed in turn
_PRECISION = 1e-6  # that a risk set's sum must keep, where late entry makes it a difference


@dataclass(frozen=True)
class HazardLoss(Loss):
    """The loss of a row whose predictor includes the log of its cumulative baseline hazard."""

    has_variances: ClassVar[bool] = False

    known_dispersion: float = 1.0

    @property
    def dispersion(self) -> float:
        return self.known_dispersion

    def noise(self, twice_mean: float) -> float:
        return 1.0

    def misfit(self, twice_mean: float) -> float:
        return twice_mean

    def standardise(
        self, y: Array, weights: Array | None, offset: Array | None, centred: bool
    ) -> Response:
        return Response(
            replace(self, known_dispersion=1 / mean_weight(weights)), y, offset, 0.0, 1.0
        )

    def working(self, y: Array, eta: Array) -> tuple[Array, Array, Array]:
        expected = np.exp(np.minimum(eta, _LARGEST_EXPONENT))
        return expected - y * eta, y - expected, expected


def _running(values: Array, strata: Array, dtype: Any) -> Array:
    """Return a zero, then running totals that start anew in each of the ascending strata."""
    totals = np.zeros((len(values) + 1, *values.shape[1:]), dtype)
    edges = [0, *(1 + (strata[1:] != strata[:-1]).nonzero()[0]), len(strata)]
    if len(edges) <= _FEW_STRATA:
        for start, stop in pairwise(edges):
            np.cumsum(values[start:stop], axis=0, dtype=dtype, out=totals[1:][start:stop])
        return totals
    totals[1:], reach = values, 1
    while len(later := reach + np.flatnonzero(strata[reach:] == strata[:-reach])):
        totals[1:][later] += totals[1:][later - reach]  # each total now covers twice the reach
        reach *= 2
    return totals


class RiskSets(Coupling):
    """Row i is at risk in the slots from `first[i]` up to, but not including, `last[i]`.

    As in statsmodels, that includes a slot at the very time of its entry.
    """

    informative_name = "events"

    def __init__(
        self,
        times: Array,
        events: Array,
        entry: Array | None,
        strata: Array,
        weights: Array | None,
        efron: bool,
    ) -> None:
        self._given = times, events, entry, strata
        self.events, self.strata, self.weights, self._efron = events, strata, weights, efron
        distinct = np.unique(times[events])
        stride = len(distinct) + 1
        keys = strata * stride + distinct.searchsorted(times, "right")
        slots, self.slot = np.unique(keys[events], return_inverse=True)
        self.slot_strata, self.slot_times = slots // stride, distinct[slots % stride - 1]
        self.last = slots.searchsorted(keys, "right")
        begins = self.slot_strata.searchsorted(strata)
        self.first = begins
        if entry is not None:
            self.first = slots.searchsorted(strata * stride + distinct.searchsorted(entry), "right")
        # Positions in `running` totals, the difference of which covers each row's slots.
        present = self.last > self.first
        self.through = self.last * present
        self.before = self.first * (present & (self.first > begins))
        self._precise = np.longdouble if self.before.any() else np.float64
        self._set_terms()
        self._cells = self._cell_matrix()

    def _set_terms(self) -> None:
        deaths = np.bincount(self.slot)
        total = (
            deaths if self.weights is None else np.bincount(self.slot, self.weights[self.events])
        )
        self.tied = self._efron and bool((deaths > 1).any())
        counts = deaths if self.tied else np.ones_like(deaths)
        self.term_starts = counts.cumsum() - counts
        self.term_slots = slots = np.repeat(np.arange(len(counts)), counts)
        self.fractions = (np.arange(len(slots)) - self.term_starts[slots]) / counts[slots]
        self.masses = (total / counts)[slots]

    def _cell_matrix(self) -> Any:
        """Mark each row's last slot, less the slot before its entry, and its slot of death."""
        size = len(self.slot_times)
        rows = [np.flatnonzero(self.through), np.flatnonzero(self.before)]
        cells = [self.through[rows[0]] - 1, self.before[rows[1]] - 1]
        if self.tied:
            rows, cells = [*rows, np.flatnonzero(self.events)], [*cells, size + self.slot]
        signs = np.repeat([1.0, -1.0, 1.0][: len(rows)], list(map(len, rows)))
        places = np.concatenate(cells), np.concatenate(rows)
        return sparse.csc_matrix((signs, places), (size * (1 + self.tied), len(self.events)))

    @property
    def absorbed(self) -> int:
        return 0

    @property
    def size(self) -> int:
        return max(len(self.slot), 1)

    @property
    def factors(self) -> Array:
        return self.strata[None]

    @property
    def widest_range(self) -> float:
        """The range of the predictor in a stratum up to which sums over risk sets are precise.

        Beyond it the loss counts as infinite.
        """
        if not self.before.any():
            return _LARGEST_EXPONENT
        return float(np.log(_PRECISION / np.finfo(self._precise).eps))

    def informative(self, index: Array) -> Array:
        return self.events

    def take(self, rows: Array, factors: Array | None = None) -> "RiskSets":
        times, events, entry, strata = self._given
        entry, weights = (None if part is None else part[rows] for part in (entry, self.weights))
        strata = strata[rows] if factors is None else factors[0]
        return RiskSets(times[rows], events[rows], entry, strata, weights, self._efron)

    def weighted(self, weights: Array | None) -> "RiskSets":
        return self if weights is self.weights else RiskSets(*self._given, weights, self._efron)

    def linearised(self, curvature: Array | None) -> Effects:
        return Effects(self.strata[None], curvature)

    def risk_sums(self, columns: Columns, width: int, risks: Array | None) -> Array:
        """Sum columns times `risks` over each term's risk set, as (terms, columns)."""
        cells, size = cell_sums(self._cells, columns, width, risks), len(self.slot_times)
        later = _running(cells[size - 1 :: -1], -self.slot_strata[::-1], self._precise)
        sums = later[:0:-1].astype(float, copy=False)
        if not self.tied:
            return sums
        return sums[self.term_slots] - self.fractions[:, None] * cells[size:][self.term_slots]

    def running(self, by_slot: Array) -> Array:
        """Return a zero, then for each slot the sum over its stratum's slots so far."""
        return _running(by_slot, self.slot_strata, self._precise)

    def by_slot(self, by_term: Array) -> Array:
        return np.add.reduceat(by_term, self.term_starts) if self.tied else by_term

    def exposure(self, by_term: Array) -> "_Exposure":
        """Prepare to sum values, given as (terms, columns), over each row's time at risk."""
        spared = self.by_slot(by_term * self.fractions[:, None]) if self.tied else None
        return _Exposure(self, self.running(self.by_slot(by_term)), spared)

    def tops(self, eta: Array) -> Array:
        """Return the highest predictor in each stratum, whose baseline hazard absorbs it."""
        if not self.strata.any():
            return eta.max(keepdims=True)
        tops = np.full(self.strata.max() + 1, -np.inf)
        np.maximum.at(tops, self.strata, eta)
        return tops

    def at(self, loss: Loss, y: Array, eta: Array) -> "AtRisk":
        tops, weights = self.tops(eta), 1 if self.weights is None else self.weights
        top = tops[self.strata] if len(tops) > 1 else tops[0]
        eta = np.maximum(eta - top, -2 * _LARGEST_EXPONENT)
        if not -eta[self.events].min() <= self.widest_range:
            return replace(self.at(loss, y, np.zeros(len(eta))), value=np.inf)
        risks, deaths = weights * np.exp(eta), weights * y
        sums = self.risk_sums(lambda rows: risks[None, rows], 1, None)[:, 0]
        # Rounding must not leave less at risk than those who die.
        sums = np.maximum(
            sums, np.bincount(self.slot, risks[self.events])[self.term_slots] * (1 - self.fractions)
        )
        hazards = self.exposure((self.masses / sums)[:, None]).of(slice(None))[0]
        expected = risks * hazards
        return AtRisk(
            float(self.masses @ np.log(sums) - deaths @ eta),
            deaths - expected,
            expected,
            np.log(np.maximum(hazards, TINY)) - top,
            sets=self,
            risks=risks,
            sums=sums,
            hazards=hazards,
            tops=tops,
        )


@dataclass(frozen=True)
class _Exposure:
    """Running totals over the slots, and what those who die in a slot are `spared` of it."""

    sets: RiskSets
    totals: Array
    spared: Array | None

    def of(self, rows: Rows) -> Array:
        """Return each row's sums, as (columns, rows)."""
        last = self.sets.through[rows]
        sums = (self.totals[last] - self.totals[self.sets.before[rows]]).astype(float, copy=False).T
        if self.spared is not None:
            sums -= self.spared[last - 1].T * self.sets.events[rows]
        return sums


@dataclass(frozen=True, kw_only=True)
class AtRisk(Local):
    """`risks` and each term's `sums` of them are relative to their stratum's entry in `tops`.

    `hazards` are the rows' cumulative baseline hazards on that scale.
    """

    sets: RiskSets
    risks: Array
    sums: Array
    hazards: Array
    tops: Array

    @property
    def pearson(self) -> float:
        return self.sets.size  # its mean: the statistic itself has no finite variance

    def centred(self, columns: Columns, width: int) -> Centred:
        means = self.sets.risk_sums(columns, width, self.risks) / self.sums[:, None]
        return _AboutRiskSets(columns, means, self)

    def lost(self, first: Centred, second: Centred) -> Array:
        return (first.table.T * self.sets.masses) @ second.table

    def log_baseline(self) -> Array:
        """Return the log of the cumulative hazard at each slot, for a predictor of zero."""
        sets = self.sets
        totals = sets.running(sets.by_slot(sets.masses / self.sums))[1:]
        return np.log(totals.astype(float)) - self.tops[sets.slot_strata]


@dataclass(frozen=True)
class _AboutRiskSets(Centred):
    """`table` has the columns' means in each term's risk set."""

    local: AtRisk

    @cached_property
    def _exposure(self) -> _Exposure:
        local = self.local
        return local.sets.exposure(self.table * (local.sets.masses / local.sums)[:, None])

    @cached_property
    def _at_death(self) -> Array:
        sets = self.local.sets
        return sets.by_slot(self.table) / np.bincount(sets.term_slots)[:, None]

    def _while_at_risk(self, rows: Rows) -> Array:
        return self._exposure.of(rows) / np.maximum(self.local.hazards[rows], TINY)

    def swept(self, rows: Rows) -> Array:
        return self.columns(rows) - self._while_at_risk(rows)

    def scores(self, rows: Rows, resid: Array) -> Array:
        sets, means = self.local.sets, self._while_at_risk(rows)
        deaths = sets.events[rows] * (1 if sets.weights is None else sets.weights[rows])
        at_death = self._at_death[sets.last[rows] - 1].T
        return (self.columns(rows) - means) * resid[rows] + deaths * (means - at_death)
