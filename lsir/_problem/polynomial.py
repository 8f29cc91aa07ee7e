"""The predictor with quadratic or cubic segments. Only its kinks need smoothing."""

import math
from dataclasses import dataclass

import numpy as np

from .._types import Array, Rows
from .layout import Form, Layout
from .smoothing import Smoothing, density, hinge
from .spline import Design, combine


@dataclass(frozen=True)
class PolynomialDesign(Design):
    """The variables of one index whose `form` has a degree above 1. It has no origin."""

    def _columns(self, thetas: Array, smoothing: Smoothing, rows: Rows, orders: int) -> list[Array]:
        """Return the curve's columns and their derivatives in the index, up to an order.

        Each has the shape (coefficients, fits, rows).
        """
        lay, degree = self.layout(thetas), self.form.degree
        index = combine(thetas[:, lay.direction], self.index[:, rows])
        gaps = index - thetas.T[lay.knots, :, None]
        # For the index and each hinge, the powers from 0.
        bases = np.concatenate([index[None], np.maximum(gaps, 0)])
        powers = [np.concatenate([np.ones_like(bases[:1]), gaps > 0]), bases]
        for _ in range(degree - 1):
            powers.append(powers[-1] * bases)
        found = []
        for order in range(orders + 1):
            terms = {
                power: math.perm(power, order) * powers[max(power - order, 0)]
                for power in range(1, degree + 1)
            }
            own = [term[:1] for term in terms.values()]
            found.append(np.concatenate(own + [terms[power][1:] for power in self.form.powers]))
        if not self.form.smooth and lay.n_knots:
            kernel, width = smoothing.kernel, smoothing.along(thetas[:, lay.direction])
            smoothed = [
                *hinge(gaps, kernel, width),
                density(gaps, kernel, width) if orders > 1 else 0,
            ]
            for columns, kinks in zip(found, smoothed, strict=False):
                columns[degree : degree + lay.n_knots] = kinks
        return found

    def _eta(self, thetas: Array, columns: Array, rows: Rows) -> Array:
        lay = self.layout(thetas)
        curve = (thetas[:, None, lay.slopes] @ columns.transpose(1, 0, 2))[:, 0]
        return curve + combine(thetas[:, lay.linear], self.linear[:, rows])

    def predictor(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> Array:
        return self._eta(thetas, self._columns(thetas, smoothing, rows, 0)[0], rows)

    def basis(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> tuple[Array, Array]:
        (columns,) = self._columns(thetas, smoothing, rows, 0)
        return self._eta(thetas, columns, rows), np.concatenate([columns, columns[:1]])

    def derivatives(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> tuple[Array, Array]:
        lay, (columns, slopes) = self.layout(thetas), self._columns(thetas, smoothing, rows, 1)
        slopes *= thetas.T[lay.slopes, :, None]
        by_direction = self.index[:, rows][:, None] * slopes.sum(axis=0)
        out = np.concatenate([columns, -_by_knot(slopes, lay), by_direction, columns[:1]])
        return self._eta(thetas, columns, rows), out

    def curvature(self, theta: Array, smoothing: Smoothing, rows: Rows, resid: Array) -> Array:
        lay, x = self.layout(theta), self.index[:, rows]
        _, slopes, bends = (
            part[:, 0] * resid for part in self._columns(theta[None], smoothing, rows, 2)
        )
        bends *= theta[lay.slopes, None]
        at_knots, upper = _by_knot(bends, lay), np.zeros((lay.size, lay.size))
        upper[lay.slopes, lay.direction] = slopes @ x.T
        knots = np.arange(lay.size)[lay.knots]
        upper[lay.by_knot, knots] = -slopes.sum(axis=1)[lay.by_knot - self.p]
        upper[lay.knots, lay.direction] = -at_knots @ x.T
        total = upper + upper.T
        total[knots, knots] = at_knots.sum(axis=1)
        total[lay.direction, lay.direction] = (x * bends.sum(axis=0)) @ x.T
        return total


def _by_knot(terms: Array, lay: Layout) -> Array:
    """Add up the terms of each knot, given one for each of the curve's coefficients."""
    changes = terms[lay.form.degree :]
    return changes.reshape(*lay.by_knot.shape, *terms.shape[1:]).sum(axis=0)


def design_for(index: Array, linear: Array, origin: Array | None, form: Form) -> Design:
    return (Design if form.degree == 1 else PolynomialDesign)(index, linear, origin, form)


def in_form(design: Design, form: Form) -> Design:
    return design_for(design.index, design.linear, design.origin, form)
