"""The predictor with several indices: eta = z'gamma + sum_j f_j(x_j'b_j).

A parameter vector holds gamma, then a block for each curve f_j, laid out as in `layout`.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .._types import Array, Rows
from .layout import Layout
from .smoothing import Smoothing
from .spline import Design, Predictor, combine


class JointLayout:
    """Where the parameters of p linear variables and of several curves sit in `theta`."""

    def __init__(self, p: int, curves: Sequence[Layout]) -> None:
        edges = np.cumsum([p, *(curve.size for curve in curves)]).tolist()
        self.parts: list[tuple[slice, Layout]] = [
            (slice(*edges[j : j + 2]), curve) for j, curve in enumerate(curves)
        ]
        self.size: int = edges[-1]
        self.linear = slice(0, p)
        self.changes = self._positions(lambda curve: curve.changes)
        self.knots = self._positions(lambda curve: curve.knots)
        self.directions = self._positions(lambda curve: curve.direction)
        self.geometry = self._positions(lambda curve: curve.geometry)
        self.is_geometry = np.concatenate([np.zeros(p, bool), *(own.is_geometry for own in curves)])
        self.coefficients = np.flatnonzero(~self.is_geometry)
        self.n_knots, self.n_coefficients = len(self.knots), len(self.coefficients)

    def _positions(self, kind: Callable[[Layout], slice]) -> Array:
        every = np.arange(self.size)
        return np.concatenate([every[block][kind(curve)] for block, curve in self.parts])


joint_layout_for = lru_cache(JointLayout)
AnyLayout = Layout | JointLayout


@dataclass(frozen=True)
class Additive(Predictor):
    """Linear variables, and for each curve a design that has none."""

    linear: Array
    curves: tuple[Design, ...]
    lay: JointLayout

    @classmethod
    def of(cls, linear: Array, designs: Sequence[Design], counts: Sequence[int]) -> "Additive":
        """Join the index variables of `designs`, with this many knots on each index."""
        curves = tuple(replace(design, linear=linear[:0]) for design in designs)
        layouts = [curve.layout_with(count) for curve, count in zip(curves, counts, strict=True)]
        return cls(linear, curves, joint_layout_for(len(linear), tuple(layouts)))

    def layout(self, thetas: Array) -> JointLayout:
        return self.lay

    def take(self, rows: Array) -> "Additive":
        curves = tuple(curve.take(rows) for curve in self.curves)
        return Additive(self.linear.take(rows, axis=1), curves, self.lay)

    def _each(self, smoothing: Smoothing) -> Iterator[tuple[Design, slice, Smoothing]]:
        for j, (block, _) in enumerate(self.lay.parts):
            yield self.curves[j], block, smoothing.of(j)

    def predictor(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> Array:
        eta = combine(thetas[:, self.lay.linear], self.linear[:, rows])
        for curve, block, own in self._each(smoothing):
            eta += curve.predictor(thetas[:, block], own, rows)
        return eta

    def _stacked(
        self,
        method: Callable[[Design], Callable[[Array, Smoothing, Rows], tuple[Array, Array]]],
        thetas: Array,
        smoothing: Smoothing,
        rows: Rows,
    ) -> tuple[Array, Array]:
        eta, columns = combine(thetas[:, self.lay.linear], self.linear[:, rows]), []
        for curve, block, own in self._each(smoothing):
            height, out = method(curve)(thetas[:, block], own, rows)
            eta += height
            columns.append(out[:-1])
        return eta, np.concatenate([*columns, out[-1:]])

    def derivatives(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> tuple[Array, Array]:
        return self._stacked(lambda curve: curve.derivatives, thetas, smoothing, rows)

    def basis(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> tuple[Array, Array]:
        """Return what `derivatives` does, but only for the curves' coefficients."""
        return self._stacked(lambda curve: curve.basis, thetas, smoothing, rows)

    def curvature(self, theta: Array, smoothing: Smoothing, rows: Rows, resid: Array) -> Array:
        """Return sum_i resid_i * d^2 eta_i / d theta^2, in which no two curves meet."""
        total = np.zeros((len(theta), len(theta)))
        for curve, block, own in self._each(smoothing):
            total[block, block] = curve.curvature(theta[block], own, rows, resid)
        return total
