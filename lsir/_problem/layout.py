"""Where the parameters sit in a vector, and the polynomial that they give each segment.

    f(w) = sum_r a_r w^r + sum_r sum_m c_rm (w - t_m)+^r,    w = x'b

A jump is the power 0. A coefficient that switches is that too, times its variable.

A parameter vector `theta` holds gamma, the coefficients of the linear terms, and then a *block*
(a, c by power and then by knot, t, b) for each curve. A batch `thetas` has a row for each fit.
"""

import math
from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np

from .._types import Array

_STEP = 1e-60  # lost beside any parameter, yet far from underflow
_REMEMBERED = 1024  # layouts


class Form(NamedTuple):
    """The degree of the segments. A `smooth` curve changes only its top power at a knot.

    At a knot the level may `jump`, and so many other variables' coefficients may switch. A curve
    of steps has no `bends`: it is one of degree 1 whose slope is held at 0.
    """

    degree: int = 1
    smooth: bool = False
    bends: bool = True
    jump: bool = False
    switches: int = 0

    @property
    def powers(self) -> tuple[int, ...]:
        """The powers whose coefficients change at a knot."""
        first = self.degree if self.smooth else 1
        return (*range(first, self.degree + 1),) * self.bends + (0,) * self.jump

    @property
    def has_steps(self) -> bool:
        return self.jump or self.switches > 0

    @property
    def columns(self) -> int:
        """The coefficients that a knot adds: one for each power, then for each switch."""
        return len(self.powers) + self.switches

    @property
    def per_knot(self) -> int:
        """The parameters that a knot adds."""
        return self.columns + 1


LINEAR = Form()


class Shape(NamedTuple):
    """What sets the size of a curve's block: its numbers of variables and knots, and its form."""

    d: int
    n_knots: int
    form: Form


def _spans(starts: Array, stops: Array) -> Any:
    """Return the positions in these ranges, as a slice if there is only one."""
    ranges = tuple(map(slice, starts.tolist(), stops.tolist()))
    return ranges[0] if len(ranges) == 1 else np.r_[ranges]


class Layout:
    """Where each kind of parameter sits in `theta`, for p linear variables and these curves.

    `slopes` are all the curves' coefficients. Those that belong to knots are `changes`, and of
    these the `kinks` are changes of slope. `parts` has each curve's block, and the layout
    inside it. The properties are for a single curve.
    """

    def __init__(self, p: int, *shapes: Shape) -> None:
        self.shapes, self.counts = shapes, tuple(shape.n_knots for shape in shapes)
        d, k, degree, per_knot, kinked = np.array(
            [(d, k, form.degree, form.per_knot, 1 in form.powers) for d, k, form in shapes]
        ).T
        edges = np.cumsum([p, *(degree + k * per_knot + d)])
        first, last = edges[:-1], edges[1:]
        self.size, self.n_knots, self.linear = int(last[-1]), int(k.sum()), slice(0, p)
        self.polynomial = _spans(first, first + degree)
        self.kinks = _spans(first + degree, first + degree + k * kinked)
        self.changes = _spans(first + degree, last - d - k)
        self.slopes = _spans(first, last - d - k)
        self.coefficients = _spans(np.append(0, first[1:]), last - d - k)
        self.knots = _spans(last - d - k, last - d)
        self.direction = _spans(last - d, last)
        self.geometry = _spans(last - d - k, last)
        self.is_geometry = np.zeros(self.size, bool)
        self.is_geometry[self.geometry] = True
        self.n_coefficients = self.size - int(self.is_geometry.sum())
        inner = [layout_for(0, shape) for shape in shapes] if p or len(shapes) > 1 else [self]
        self.parts: list[tuple[slice, Layout]] = [
            (slice(*edges[j : j + 2].tolist()), lay) for j, lay in enumerate(inner)
        ]

    def block_of(self, curves: range) -> slice:
        """Return the blocks of some neighbouring curves together."""
        return slice(self.parts[curves[0]][0].start, self.parts[curves[-1]][0].stop)

    @cached_property
    def lead(self) -> "Layout":
        """The layout of the linear terms and the first curve."""
        return layout_for(self.linear.stop, self.shapes[0])

    @cached_property
    def form(self) -> Form:
        (shape,) = self.shapes
        return shape.form

    @cached_property
    def slope(self) -> int:
        """The position of the first segment's slope."""
        return int(self.slopes.start)

    @cached_property
    def degrees(self) -> Array:
        """The power of each of the `slopes`."""
        each_power = np.arange(1, self.form.degree + 1)
        powers = np.array(self.form.powers + (0,) * self.form.switches)
        return np.append(each_power, powers.repeat(self.n_knots))

    @cached_property
    def by_knot(self) -> Array:
        """The positions of the changes, as (columns, knots)."""
        return np.arange(self.size)[self.changes].reshape(self.form.columns, self.n_knots)

    @cached_property
    def by_column(self) -> list[tuple[int, int | None, slice]]:
        """Each column of the knots: its power, its multiplier if any, and its changes."""
        form = self.form
        kinds = [(power, None) for power in form.powers] + [(0, j) for j in range(form.switches)]
        rows = zip(kinds, self.by_knot.tolist(), strict=True)
        return [(r, j, slice(places[0], places[-1] + 1)) for (r, j), places in rows if places]


layout_for = lru_cache(_REMEMBERED)(Layout)


def without_knots(theta: Array, lay: Layout, which: Array | int) -> Array:
    """Remove knots from the only curve, or from all the groups that share them."""
    kept = np.ones(len(theta), bool)
    for block, inner in lay.parts:
        kept[block][inner.by_knot[:, which]] = kept[block][inner.knots][which] = False
    return theta[kept]


def with_knots(theta: Array, lay: Layout, knots: Array, changes: Array) -> Array:
    """Add knots likewise, whose `changes` are given as (columns, knots), and put all in order."""
    parts = [theta[lay.linear]]
    for block, inner in lay.parts:
        curve = theta[block]
        places = np.concatenate([curve[inner.knots], knots])
        order = places.argsort()
        every = np.concatenate([curve[inner.by_knot], changes], axis=1).take(order, axis=1)
        parts += [curve[inner.polynomial], every.ravel(), places[order], curve[inner.direction]]
    return np.concatenate(parts)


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
    for power, places in zip(lay.form.powers, lay.by_knot, strict=False):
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
