"""Harrell's concordance, without listing the pairs."""

import numpy as np

from .._types import Array
from .risk_sets import RiskSets

_TIED = 1e-10  # predictors this close are equal


def _lower_and_later(ranks: Array, ends: Array, weights: Array, bars: Array, slots: Array) -> Array:
    """Sum the weights of rows with a rank below each bar, and an end beyond its slot.

    The ranks below a bar are a union of aligned blocks, one for each bit that is set in it.
    """
    totals, stride = np.zeros(len(bars)), int(max(ends.max(), slots.max())) + 1
    for bit in range(int(bars.max()).bit_length()):
        keys = (ranks >> bit) * stride + ends
        order = keys.argsort()
        keys, running = keys[order], np.append(0, weights[order].cumsum())
        asks = np.flatnonzero((bars >> bit) & 1)
        start = ((bars[asks] >> bit) - 1) * stride
        low = keys.searchsorted(start + slots[asks], "right")
        high = keys.searchsorted(start + stride)
        totals[asks] += running[high] - running[low]
    return totals


def concordance(sets: RiskSets, eta: Array) -> float:
    """Return the share of comparable pairs in which the higher predictor has the event first.

    A row with an event is compared with those of its stratum that are at risk then and
    have none then. A tie in the predictor counts a half, and a pair's weight is a product.
    """
    order, ranks = eta.argsort(), np.empty(len(eta), np.int64)
    ranks[order] = np.append(0, np.cumsum(np.diff(eta[order]) > _TIED))
    weights = np.ones(len(eta)) if sets.weights is None else sets.weights
    # A row is at risk in a slot if it leaves later, unless it also enters later.
    late = sets.first > 0
    ends = np.append(sets.last - sets.events, sets.first[late])
    rows = np.append(ranks, ranks[late]), ends, np.append(weights, -weights[late])
    of_events = ranks[sets.events]
    bars = np.concatenate([of_events, of_events + 1, np.full(len(of_events), ranks.max() + 1)])
    counts = _lower_and_later(*rows, bars, np.tile(sets.slot, 3))
    lower, not_higher, pairs = counts.reshape(3, -1) @ weights[sets.events]
    return float((lower + not_higher) / (2 * pairs)) if pairs > 0 else np.nan
