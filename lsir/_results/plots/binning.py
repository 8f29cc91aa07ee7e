"""The data of a plot, summed up in bins along the index."""

import numpy as np
from statsmodels.genmod.families.links import Identity

from ..._analysis.curve import FittedCurve
from ..._types import Array

_FEWEST_BINS, _MOST_BINS = 8, 50  # and each value is its own bin if there are no more
_MOST_HALVINGS, _FEWEST_ROWS = 6, 25  # of the bins at the ends


def bins_along(index: Array, knots: Array, closed_left: bool) -> Array:
    """Number each row's bin. No bin reaches across a knot."""
    edges = np.unique(index)
    if len(edges) > _MOST_BINS:
        count = int(np.clip(np.sqrt(len(index)), _FEWEST_BINS, _MOST_BINS))
        shares = np.arange(1, count) / count
        # Halve the outer bins again and again, or a long tail would have one point for all of it.
        outer = 0.5 ** np.arange(1, _MOST_HALVINGS) / count
        outer = outer[outer * len(index) >= _FEWEST_ROWS]
        edges = np.unique(np.quantile(index, [*outer, *shares, *1 - outer]))
        # A knot takes the place of the nearest edge, or it would cut off a sliver of a bin.
        ranks = np.sort(index).searchsorted
        nearest = np.abs(ranks(edges) - ranks(knots)[:, None]).argmin(axis=1)
        edges = np.union1d(np.delete(edges, nearest), knots)
    bins = edges.searchsorted(index, "right" if closed_left else "left")
    return np.asarray(np.unique(bins, return_inverse=True)[1])


def binned_quantiles(
    curve: FittedCurve, index: Array, bins: Array, partial: Array, q: float
) -> Array:
    """Return each bin's place and the quantile of its `partial` residuals, with limits, in rows.

    The limits are the quantiles one binomial standard error to either side.
    """
    weights, found = curve.fit.sample.weights, []
    weights = np.ones(len(index)) if weights is None else weights[curve.rows]
    for rows in np.split(np.lexsort([partial, bins]), np.bincount(bins).cumsum()[:-1]):
        shares = weights[rows] / weights[rows].sum()
        levels = q + np.sqrt(q * (1 - q) * shares @ shares) * np.array([0, -1, 1])
        quantiles = np.interp(levels, shares.cumsum() - shares / 2, partial[rows])
        found.append([shares @ index[rows], *quantiles])
    return np.transpose(found)


def binned_means(curve: FittedCurve, index: Array, bins: Array, heights: Array) -> Array:
    """Return each bin's place and its mean on the link's scale, with limits, in rows.

    The mean is moved by what the fit in that bin has beyond the `heights` of the plotted line. The
    limits are one standard error to either side.
    """
    fit = curve.fit
    sample, outcome = fit.sample, fit.outcome
    fitted = outcome.mean(fit.fitted.user_predictor(sample.offset))[curve.rows]
    sample = sample if curve.by is None else sample.take(np.asarray(curve.rows))
    weights = np.ones(sample.n) if sample.weights is None else sample.weights
    mass = np.bincount(bins, weights)

    def average(values: Array) -> Array:
        return np.bincount(bins, weights * values) / mass

    observed, expected = average(sample.y), average(fitted)
    on_curve = average(outcome.mean(heights))
    # A bin of all zeros, or all ones, has no place on the link's scale. It gets half an event.
    low, high = getattr(outcome.loss, "mean_range", (-np.inf, np.inf))
    whole = fit.outcome.states_dispersion(sample)
    half = 0.5 / ((mass if whole else np.bincount(bins)) + 1)
    observed = np.where(observed <= low, np.minimum(low + half, expected), observed)
    observed = np.where(observed >= high, np.maximum(high - half, expected), observed)
    errors = np.sqrt(np.bincount(bins, (weights * (sample.y - fitted)) ** 2)) / mass
    link = outcome.link or Identity()
    heights = link(observed) - link(expected) + link(on_curve)
    errors *= np.abs([link.deriv(expected), link.deriv(observed)]).max(axis=0)  # few cases widen it
    return np.array([average(index), heights, heights - errors, heights + errors])
