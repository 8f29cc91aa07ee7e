"""The scores of a Cox model whose coefficients may change with time.

A column x gets the coefficient b + c g(t). The score of c is the sum of g times x's Schoenfeld
residuals (Grambsch and Therneau, 1994).
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats

from .._types import Array
from .risk_sets import AtRisk, RiskSets

TRANSFORMS = "km", "rank", "identity", "log"


def time_scale(
    transform: str, times: Array, events: Array, entry: Array | None
) -> Callable[[Array], Array]:
    """Return g for times with an event. "km" is the share who had one before, in all strata."""
    if transform == "identity":
        return np.positive
    if transform == "log":
        if (times[events] <= 0).any():
            raise ValueError("transform='log' needs events after time 0. Use transform='km'.")
        return np.log
    distinct, firsts = np.unique(times[events], return_index=True)
    if transform == "rank":
        values = stats.rankdata(times)[events][firsts]
    else:
        first = np.zeros(len(times), np.intp)
        deaths = np.bincount(distinct.searchsorted(times[events]))
        pooled = RiskSets(times, events, entry, first, None, efron=False)
        at_risk = pooled.risk_sums(lambda rows: np.ones((1, len(times)))[:, rows], 1, None)[:, 0]
        values = 1 - np.append(1, np.cumprod(1 - deaths / at_risk)[:-1])
    return lambda at: np.interp(at, distinct, values)


@dataclass(frozen=True)
class Schoenfeld:
    """Some `columns` of a fit, whose risk sets are `local`. A `g` has a value for each slot."""

    local: AtRisk
    columns: Array

    @cached_property
    def _means(self) -> Array:
        """The columns' means in each term's risk set, as (terms, columns)."""
        return self.local.held(self.columns).table

    @cached_property
    def residuals(self) -> Array:
        """Each event's columns less their means among those at risk, as (columns, events)."""
        sets = self.local.sets
        at_death = sets.by_slot(self._means) / np.bincount(sets.term_slots)[:, None]
        return self.columns[:, sets.events] - at_death[sets.slot].T

    def _expected(self, by_term: Array) -> Array:
        """Sum values over the events that each row is expected to have, as (columns, rows)."""
        local = self.local
        hazards = (local.sets.masses / local.sums)[:, None]
        return local.risks * local.sets.exposure(by_term * hazards).of(slice(None))

    def scores(self, g: Array) -> Array:
        """Return each row's part in the scores of the columns times g."""
        sets, by_term = self.local.sets, g[self.local.sets.term_slots, None]
        parts = self._expected(by_term * self._means) - self.columns * self._expected(by_term)
        weights = 1 if sets.weights is None else sets.weights[sets.events]
        parts[:, sets.events] += weights * g[sets.slot] * self.residuals
        return parts

    def information(self, g: Array) -> Array:
        """Return the sum over events of g times the columns' covariance among those at risk."""
        sets, by_term = self.local.sets, g[self.local.sets.term_slots]
        squares = (self.columns * self._expected(by_term[:, None])) @ self.columns.T
        return squares - (self._means.T * sets.masses * by_term) @ self._means
