"""Marginal effects of the index variables, and their derivatives in the parameters."""

from typing import Any

import numpy as np

from .._problem.smoothing import EXACT, density
from .._problem.spline import Design, blocks
from .._types import Array


def marginal_effects(
    design: Design, theta: Array, weights: Array | None, offset: Array | None, link: Any
) -> tuple[Array, Array]:
    """Return mean effects as (segments + 1, variables), and their gradients along a third axis.

    The last row is the mean over all rows. A row's effect is g'(eta) mu_m beta_j,
    with g the inverse of `link`, or the identity if that is None.
    """
    lay, n = design.layout(theta), design.n
    beta, knots, k = theta[lay.direction], theta[lay.knots], lay.n_knots
    index = beta @ design.index
    segment, slopes = knots.searchsorted(index), np.cumsum(theta[lay.slopes])
    weights = np.ones(n) if weights is None else weights
    mass = np.bincount(segment, weights, k + 1)
    gain, d_gain = weights, np.zeros((k + 1, lay.size))
    if link is not None:
        eta = design.fitted(theta, EXACT) + (0 if offset is None else offset)
        with np.errstate(all="ignore"):  # inf / inf, where the mean has reached its bound
            gain, bend = (
                weights * np.nan_to_num(f(eta), posinf=0, neginf=0)
                for f in (link.inverse_deriv, link.inverse_deriv2)
            )
        for rows in blocks(n, lay.size):
            d_gain += ((segment[rows] == np.arange(k + 1)[:, None]) * bend[rows]) @ design.jacobian(
                theta, EXACT, rows
            ).T
    total_gain = np.bincount(segment, gain, k + 1)
    totals, d_totals = slopes * total_gain, slopes[:, None] * d_gain
    d_totals[:, lay.slopes] += np.tri(k + 1) * total_gain[:, None]

    # Moving a knot or turning the index also moves rows between segments, which changes the mean.
    d_all, width = d_totals.sum(axis=0), 1.06 * float(index.std()) * n**-0.2
    for m, change in enumerate(theta[lay.changes]):
        crossing = change * gain * density(index - knots[m], "gaussian", width)
        if (flow := crossing.sum()) != 0:
            centre = design.index @ crossing / flow
            centre[0] += knots[m] - beta @ centre
            d_all[lay.knots.start + m] -= flow
            d_all[lay.direction] += flow * centre
    mass = np.append(mass, mass.sum())
    means, d_means = (
        np.append(totals, totals.sum()) / mass,
        np.vstack([d_totals, d_all]) / mass[:, None],
    )
    gradients = d_means[:, None] * beta[:, None]
    gradients[:, :, lay.direction] += means[:, None, None] * np.eye(design.d)
    return np.outer(means, beta), gradients
