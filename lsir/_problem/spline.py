"""The linear predictor and its derivatives, for a batch of parameter vectors.

    eta = z'gamma + alpha_0 (x + origin)'b + sum_m alpha_m q(x'b - t_m)

This is the paper's model (1), with its hinge f smoothed to q, as in equation (4).
The parameters are arranged as in `layout`. All fits of a batch have as many knots.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from .._types import Array, Rows
from .layout import LINEAR, Form, Layout, layout_for
from .smoothing import Smoothing, density, hinge_in_place

_BLOCK = 144_000  # numbers in one block of work: about a megabyte, which stays in cache
_FEWEST_ROWS = 256  # in a block, or the loop costs more than the work
_PRODUCT_WIDTH = 32


def blocks(n: int, width: int) -> Iterator[slice]:
    """Cut n rows into slices that hold a cache-sized block at `width` numbers a row."""
    count = math.ceil(n / max(_BLOCK // max(width, 1), _FEWEST_ROWS))
    size = math.ceil(n / count) if n else 1
    return (slice(start, min(start + size, n)) for start in range(0, n, size))


def long_blocks(n: int) -> Iterator[slice]:
    """Cut n rows for products of matrices, which gain from long blocks however wide they are."""
    return blocks(n, _PRODUCT_WIDTH)


def combine(weights: Array, variables: Array, out: Array | None = None) -> Array:
    """Return weights @ variables. NumPy's matmul is slow for a single variable."""
    return (np.multiply if len(variables) == 1 else np.matmul)(weights, variables, out=out)


class Predictor(ABC):
    """A predictor on some rows. Variables are held with one *column* for each observation."""

    linear: Array

    @property
    def n(self) -> int:
        return int(self.linear.shape[1])

    @property
    def p(self) -> int:
        return len(self.linear)

    @abstractmethod
    def predictor(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> Array:
        """Return eta, as (fits, rows)."""

    @abstractmethod
    def derivatives(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> tuple[Array, Array]:
        """Return eta and its derivatives in all but gamma, as (parameters + 1, fits, rows).

        The last column is spare: with the residual in it, one product gives both
        sides of the normal equations.
        """

    def fitted(self, theta: Array, smoothing: Smoothing) -> Array:
        """Return eta of one fit at every row."""
        parts = blocks(self.n, len(theta) - self.p) if self.n else [slice(0)]
        return np.concatenate([self.predictor(theta[None], smoothing, rows)[0] for rows in parts])

    def jacobian(self, theta: Array, smoothing: Smoothing, rows: Rows) -> Array:
        """Return d eta / d theta of one fit, as (parameters, rows)."""
        out = self.derivatives(theta[None], smoothing, rows)[1]
        return np.concatenate([self.linear[:, rows], out[:-1, 0]])


@dataclass(frozen=True)
class Design(Predictor):
    """The variables of one index, and the linear ones. The segments here are straight."""

    index: Array
    linear: Array
    origin: Array | None = None
    form: Form = LINEAR

    @property
    def d(self) -> int:
        return len(self.index)

    def layout(self, thetas: Array) -> Layout:
        (degree, smooth), p, d = self.form, len(self.linear), len(self.index)
        n_knots = (thetas.shape[-1] - p - d - degree) // (2 if smooth else degree + 1)
        return layout_for(p, d, n_knots, self.form)

    def layout_with(self, n_knots: int) -> Layout:
        return layout_for(self.p, self.d, n_knots, self.form)

    def take(self, rows: Array) -> "Design":
        return replace(
            self, index=self.index.take(rows, axis=1), linear=self.linear.take(rows, axis=1)
        )

    def variables(self, rows: Rows) -> Array:
        """Return the index variables as a straight line sees them."""
        index = self.index[:, rows]
        return index if self.origin is None else index + self.origin[:, None]

    def blank(self, directions: Array, knots: Array) -> Array:
        """Return a batch with the given directions and knots, and coefficients of zero."""
        zeros = np.zeros((len(directions), self.layout_with(knots.shape[1]).n_coefficients))
        return np.hstack([zeros, knots, directions])

    def _hinges(
        self, thetas: Array, smoothing: Smoothing, rows: Rows, extra: int
    ) -> tuple[Array, Array]:
        """Return eta, and (index, hinges, their slopes) with room for `extra` more columns."""
        lay = self.layout(thetas)
        k = lay.n_knots
        x, b = self.index[:, rows], thetas[:, lay.direction]
        out = np.empty((1 + 2 * k + extra, len(thetas), x.shape[1]))
        combine(b, x, out[0])
        if k:
            np.subtract(out[0], thetas.T[lay.knots, :, None], out=out[1 : 1 + k])
            hinge_in_place(
                out[1 : 1 + k], out[1 + k : 1 + 2 * k], smoothing.kernel, smoothing.along(b)
            )
        if self.origin is not None:
            out[0] += (b @ self.origin)[:, None]
        if k:
            eta = (thetas[:, None, lay.slopes] @ out[: 1 + k].transpose(1, 0, 2))[:, 0]
        else:
            eta = thetas[:, lay.slopes] * out[0]
        if lay.slope:
            eta += combine(thetas[:, lay.linear], self.linear[:, rows])
        return eta, out

    def predictor(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> Array:
        return self._hinges(thetas, smoothing, rows, 0)[0]

    def derivatives(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> tuple[Array, Array]:
        lay = self.layout(thetas)
        k = lay.n_knots
        eta, out = self._hinges(thetas, smoothing, rows, self.d + 1)
        steps, by_direction, slope = out[1 + k : 1 + 2 * k], out[1 + 2 * k : -1], out[-1]
        steps *= -thetas.T[lay.changes, :, None]
        np.subtract(thetas[:, lay.slope, None], steps.sum(axis=0), out=slope)
        np.multiply(self.index[:, rows][:, None], slope, out=by_direction)
        if self.origin is not None:
            by_direction += self.origin[:, None, None] * thetas[:, lay.slope, None]
        return eta, out

    def basis(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> tuple[Array, Array]:
        """Return what `derivatives` does, but only for the slopes: the index and its hinges."""
        eta, out = self._hinges(thetas, smoothing, rows, 1)
        return eta, out[: self.layout(thetas).n_knots + 2]

    def curvature(self, theta: Array, smoothing: Smoothing, rows: Rows, resid: Array) -> Array:
        """Return sum_i resid_i * d^2 eta_i / d theta^2, which Gauss-Newton leaves out."""
        lay = self.layout(theta)
        x, b = self.index[:, rows], theta[None, lay.direction]
        gap = np.dot(b, x) - theta[lay.knots, None, None]
        width = smoothing.along(b)
        bend = density(gap, smoothing.kernel, width)[:, 0] * resid * theta[lay.changes, None]
        step = np.empty_like(gap)
        hinge_in_place(gap, step, smoothing.kernel, width)
        step = step[:, 0] * resid
        upper = np.zeros((lay.size, lay.size))
        upper[lay.slope, lay.direction] = x @ resid
        if self.origin is not None:
            upper[lay.slope, lay.direction] += self.origin * resid.sum()
        upper[lay.changes, lay.knots] = -np.diag(step.sum(axis=1))
        upper[lay.changes, lay.direction] = step @ x.T
        upper[lay.knots, lay.direction] = -bend @ x.T
        total = upper + upper.T
        total[lay.knots, lay.knots] = np.diag(bend.sum(axis=1))
        total[lay.direction, lay.direction] = (x * bend.sum(axis=0)) @ x.T
        return total
