"""Where a curve's parameters sit in a vector, and the polynomial that they give each segment.

    f(w) = sum_r a_r w^r + sum_r sum_m c_rm (w - t_m)+^r,    w = x'b

A parameter vector `theta` holds (gamma, a, c by power and then by knot, t, b), where gamma
are the coefficients of the linear terms. A batch `thetas` has one such row for each fit.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from .._types import Array

_STEP = 1e-60  # lost beside any parameter, yet far from underflow


class Form(NamedTuple):
    """The degree of the segments. A `smooth` curve changes only its top power at a knot."""

    degree: int = 1
    smooth: bool = False

    @property
    def powers(self) -> range:
        """The powers whose coefficients change at a knot."""
        return range(self.degree if self.smooth else 1, self.degree + 1)

    @property
    def per_knot(self) -> int:
        """The parameters that a knot adds."""
        return len(self.powers) + 1


LINEAR = Form()


class Layout:
    """Where each kind of parameter sits in `theta`.

    `slopes` are all the curve's coefficients, of the powers `degrees`. Those that belong to
    knots are `changes`, and of these the `kinks` are changes of slope.
    """

    def __init__(self, p: int, d: int, n_knots: int, form: Form) -> None:
        self.n_knots, self.form = n_knots, form
        self.degrees = np.append(np.arange(1, form.degree + 1), np.repeat(form.powers, n_knots))
        self.n_coefficients = p + len(self.degrees)
        self.size = self.n_coefficients + n_knots + d
        self.linear = slice(0, p)
        self.slope = p
        self.polynomial = slice(p, p + form.degree)
        self.slopes = slice(p, self.n_coefficients)
        self.changes = slice(p + form.degree, self.n_coefficients)
        self.kinks = slice(self.changes.start, self.changes.start + n_knots * (not form.smooth))
        self.knots = slice(self.n_coefficients, self.size - d)
        self.direction = slice(self.size - d, self.size)
        self.coefficients = slice(0, self.n_coefficients)
        self.geometry = slice(self.n_coefficients, self.size)
        self.is_geometry = np.arange(self.size) >= self.n_coefficients
        # The positions of the changes, as (powers, knots).
        self.by_knot = np.arange(self.size)[self.changes].reshape(len(form.powers), n_knots)
        # Each curve's block of theta, with the layout inside that block. Here there is one.
        alone = Layout(0, d, n_knots, form) if p else self
        self.parts: list[tuple[slice, Layout]] = [(slice(p, self.size), alone)]

    def with_variables(self, d: int) -> "Layout":
        """Return the layout of the same curve alone, along an index of d variables."""
        return layout_for(0, d, self.n_knots, self.form)


layout_for = cache(Layout)


def without_knots(theta: Array, lay: Layout, which: Array | int) -> Array:
    kept = np.ones(len(theta), bool)
    kept[lay.by_knot[:, which]] = kept[lay.knots][which] = False
    return theta[kept]


def with_knots(theta: Array, lay: Layout, knots: Array, changes: Array) -> Array:
    """Add knots, whose `changes` are given as (powers, knots), and put all in order."""
    knots = np.concatenate([theta[lay.knots], knots])
    order = knots.argsort()
    changes = np.concatenate([theta[lay.by_knot], changes], axis=1).take(order, axis=1)
    return np.concatenate(
        [theta[: lay.changes.start], changes.ravel(), knots[order], theta[lay.direction]]
    )


def expanded(power: int, factor: Array | float, shift: Array, degree: int) -> Array:
    """Return the coefficients of (factor * w + shift)^power, up to w^degree, on a last axis."""
    terms = np.zeros((*shift.shape, degree + 1), shift.dtype)
    for j in range(power + 1):
        terms[..., j] = math.comb(power, j) * factor**j * shift ** (power - j)
    return terms


def pieces(thetas: Array, lay: Layout) -> Array:
    """Return each segment's polynomial in the index, as (..., segments, powers from 0)."""
    degree = lay.form.degree
    steps = np.zeros((*thetas.shape[:-1], lay.n_knots + 1, degree + 1), thetas.dtype)
    steps[..., 0, 1:] = thetas[..., lay.polynomial]
    for power, places in zip(lay.form.powers, lay.by_knot, strict=True):
        steps[..., 1:, :] += thetas[..., places, None] * expanded(
            power, 1, -thetas[..., lay.knots], degree
        )
    return steps.cumsum(axis=-2)


def evaluated(polynomials: Array, places: Array, order: int = 0) -> Array:
    """Return a derivative of each segment's polynomial, at one place for each."""
    total = 0 * places
    for power in range(polynomials.shape[-1] - 1, order - 1, -1):
        total = total * places + math.perm(power, order) * polynomials[..., power]
    return total


def with_derivative(function: Callable[[Array], Array], thetas: Array) -> tuple[Array, Array]:
    """Return a function of theta, and its Jacobian with the parameters along the last axis.

    The function must take batches with any leading axes. It gets one more in front. An
    imaginary step is exact to rounding, if the function is made of arithmetic alone.
    """
    size = thetas.shape[-1]
    steps = 1j * _STEP * np.eye(size).reshape(size, *[1] * (thetas.ndim - 1), size)
    values = function(thetas + steps)
    return values[0].real.copy(), np.moveaxis(values.imag / _STEP, 0, -1)


def derivative(function: Callable[[Array], Array], thetas: Array) -> Array:
    return with_derivative(function, thetas)[1]
