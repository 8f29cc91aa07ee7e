"""Marginal effects, and their derivatives in the parameters.

Each gradient has one more entry than theta: the error that absorbed effects add of their own.
"""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ..._problem.design import Design
from ..._problem.layout import derivative, evaluated, pieces
from ..._problem.products import blocks
from ..._problem.smoothing import EXACT, density
from ..._types import TINY, Array

_SILVERMAN = 1.06  # with n^(-1/5), the bandwidth for the density of the index at a knot
Rates = dict[int, Array | float]  # how some columns rise with a variable: by 1, or row by row


class Averaging(NamedTuple):
    """The rows' weights, what is added to their predictor, and the link, if any.

    `sensitivity` is the derivative of that `offset` in theta, as (parameters, rows), if it has one.
    `own_error` gives the error, given theta, of the sum of the offsets times some numbers.
    The effect on each row counts `rates` times.
    """

    weights: Array
    offset: Array | float
    sensitivity: Array | None
    link: Any
    own_error: Callable[[Array], float]
    rates: Array | float = 1.0

    def jacobian(self, design: Design, theta: Array, rows: slice) -> Array:
        jacobian = design.jacobian(theta, EXACT, rows)
        return jacobian if self.sensitivity is None else jacobian + self.sensitivity[:, rows]


def _through(link: Any, eta: Array) -> tuple[Array, Array, Array]:
    """Return the mean, and its first two derivatives in the predictor."""
    if link is None:
        return eta, np.ones_like(eta), np.zeros_like(eta)
    with np.errstate(all="ignore"):  # inf / inf, where the mean has reached its bound
        gain, bend = (
            np.nan_to_num(f(eta), posinf=0, neginf=0)
            for f in (link.inverse_deriv, link.inverse_deriv2)
        )
        return link.inverse(eta), gain, bend


def marginal_effects(
    design: Design,
    theta: Array,
    position: int,
    averaging: Averaging,
) -> tuple[Array, Array]:
    """Return one index's mean effects as (segments + 1, variables), and their gradients.

    The gradients lie along a third axis. The last row is the mean over the curve's rows. A row's
    effect is g'(eta) f'(w) beta_j, with g the inverse of `link`, or the identity if that is None.
    """
    (block, lay), n, curve = design.layout(theta).parts[position], design.n, design.curves[position]
    of_curve, variables = theta[block], curve.on_all_rows(curve.index, n)
    beta, knots, k = of_curve[lay.direction], of_curve[lay.knots], lay.n_knots
    index = beta @ variables
    segment, (weights, offset, _, link, own_error, rates) = knots.searchsorted(index), averaging
    weights = curve.on_all_rows(weights[curve.rows], n)
    mass = np.bincount(segment, weights, k + 1).astype(float)
    weights, polynomials = weights * rates, pieces(of_curve, lay)
    slopes, gain = evaluated(polynomials[segment], index, 1), weights
    d_totals, shared_error = np.zeros((k + 1, len(theta) + 1)), 0.0
    if link is not None:
        _, gain, bend = (weights * part for part in _through(link, design.fitted(theta) + offset))
        pulls = bend * slopes
        for rows in blocks(n, len(theta)):
            inside = segment[rows] == np.arange(k + 1)[:, None]
            d_totals[:, :-1] += (inside * pulls[rows]) @ averaging.jacobian(design, theta, rows).T
        d_totals[:, -1] = [own_error(pulls * (segment == m)) for m in range(k + 1)]
        shared_error = own_error(pulls)
    totals = np.bincount(segment, gain * slopes, k + 1)
    d_polynomials = derivative(lambda blocks: pieces(blocks, lay), of_curve)
    for power in range(1, lay.form.degree + 1):
        moments = np.bincount(segment, gain * power * index ** (power - 1), k + 1)
        d_totals[:, block] += moments[:, None] * d_polynomials[:, power]
    turning = gain * evaluated(polynomials[segment], index, 2)
    for j, values in enumerate(variables if lay.form.degree > 1 else ()):
        d_totals[:, block.start + lay.direction.start + j] += np.bincount(
            segment, turning * values, k + 1
        )

    # Moving a knot or turning the index also moves rows between segments, which changes the mean.
    d_all, width = d_totals.sum(axis=0), _SILVERMAN * float(index[curve.rows].std())
    d_all[-1], width = shared_error, width * curve.index.shape[1] ** -0.2
    for m, change in enumerate(of_curve[lay.kinks] if width > 0 else ()):
        crossing = change * gain * density(index - knots[m], "gaussian", width)
        if (flow := crossing.sum()) != 0:
            centre = variables @ crossing / flow
            centre[0] += knots[m] - beta @ centre
            d_all[block][lay.knots.start + m] -= flow
            d_all[block][lay.direction] += flow * centre
    mass = np.append(mass, mass.sum()) + TINY
    means = np.append(totals, totals.sum()) / mass
    d_means = np.vstack([d_totals, d_all]) / mass[:, None]
    gradients = d_means[:, None] * beta[:, None]
    gradients[..., block][..., lay.direction] += means[:, None, None] * np.eye(len(beta))
    return np.outer(means, beta), gradients


def _average(design: Design, theta: Array, averaging: Averaging, order: int) -> tuple[float, Array]:
    """Return the average of the mean (order 0) or of its derivative (1), and its gradient."""
    weights, offset, _, link, own_error, rates = averaging
    values, total = _through(link, design.fitted(theta) + offset), weights.sum()
    weights = weights * rates
    pulls = weights * values[order + 1]
    gradient = sum(
        averaging.jacobian(design, theta, rows) @ pulls[rows]
        for rows in blocks(design.n, len(theta))
    )
    return float(weights @ values[order] / total), np.append(gradient, own_error(pulls)) / total


def _of_an_index(
    design: Design, theta: Array, index: range, averaging: Averaging
) -> tuple[Array, Array]:
    """Return the mean effect of an index's variables over all its curves, and the gradients."""
    each = [marginal_effects(design, theta, position, averaging) for position in index]
    masses = [averaging.weights[design.curves[position].rows].sum() for position in index]
    means, gradients = ([found[part][-1] for found in each] for part in (0, 1))
    return np.average(means, 0, masses), np.average(gradients, 0, masses)


def through_linear_terms(
    design: Design, theta: Array, rates: Rates, averaging: Averaging
) -> tuple[float, Array]:
    """Return the mean effect of a variable through the linear columns, and its gradient."""
    d = sum(design.curves[index[0]].d for index in design.indices)
    linear = {column - d: rate for column, rate in rates.items() if column >= d}
    if not linear:
        return 0.0, np.zeros(len(theta) + 1)
    total = sum(theta[j] * rate for j, rate in linear.items())
    mean, gradient = _average(design, theta, averaging._replace(rates=total), 1)
    gains = averaging.weights * _through(averaging.link, design.fitted(theta) + averaging.offset)[1]
    gradient[list(linear)] += [
        (gains * rate).sum() / averaging.weights.sum() for rate in linear.values()
    ]
    return mean, gradient


def variable_effects(
    design_on: Callable[[Array], Design],
    columns: Array,
    theta: Array,
    averaging: Averaging,
    moves: dict[int, Rates],
    dummies: Array,
) -> tuple[Array, Array]:
    """Return the mean effect of some columns, and their gradients in rows.

    Each `moves` the others with it. For the `dummies`, the effect is the change from 0 to 1.
    """
    design = design_on(columns)
    owners = [(index, k) for index in design.indices for k in range(design.curves[index[0]].d)]
    plain = {index: _of_an_index(design, theta, index, averaging) for index in design.indices}
    gain, d_gain = _average(design, theta, averaging, 1)

    def parts(column: int, rates: Rates) -> Iterator[tuple[Any, Array]]:
        if dummies[column]:
            for level, sign in (1, 1), (0, -1):
                moved = columns.copy()
                for j, rate in rates.items():
                    moved[j] += rate * (level - columns[column])
                mean, gradient = _average(design_on(moved), theta, averaging, 0)
                yield sign * mean, sign * gradient
            return
        varying = {j: rate for j, rate in rates.items() if np.ndim(rate)}
        yield through_linear_terms(design, theta, varying, averaging)
        for j, rate in rates.items():
            if j < len(owners):
                index, k = owners[j]
                found = (
                    _of_an_index(design, theta, index, averaging._replace(rates=rate))
                    if j in varying
                    else plain[index]
                )
                yield found[0][k], found[1][k]
            elif j not in varying:
                gradient = theta[j - len(owners)] * d_gain
                gradient[j - len(owners)] += gain
                yield gain * theta[j - len(owners)], gradient

    each = [[sum(terms) for terms in zip(*parts(*move), strict=True)] for move in moves.items()]
    return np.array([pair[0] for pair in each]), np.array([pair[1] for pair in each])
