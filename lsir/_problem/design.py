"""The predictor and its derivatives, for a batch of parameter vectors.

    eta = z'gamma + sum_j f_j(x_j'b_j)

With one curve this is the paper's model (1). The parameters are arranged as in `layout`.
"""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._types import Array, Rows
from .curve import Curve
from .layout import Layout, layout_for
from .products import blocks, combine
from .smoothing import EXACT, Smoothing


@dataclass(frozen=True)
class Design:
    """Linear variables and curves, with one *column* for each observation.

    Several curves have their `counts` of knots. That of a single one, or one that groups share,
    follows from the length of theta, so that one design serves a search through all counts.
    """

    linear: Array
    curves: tuple[Curve, ...]
    counts: tuple[int, ...] = ()
    _layouts: dict[int, Layout] = field(default_factory=dict, init=False)

    @property
    def n(self) -> int:
        return int(self.linear.shape[1])

    @property
    def p(self) -> int:
        return len(self.linear)

    @cached_property
    def has_groups(self) -> bool:
        return any(curve.group is not None for curve in self.curves)

    @cached_property
    def indices(self) -> list[range]:
        """The positions of each index's curves: one, or one for each group."""
        leads = [j for j, curve in enumerate(self.curves) if curve.leads]
        return [range(*pair) for pair in pairwise([*leads, len(self.curves)])]

    def index_of(self, position: int) -> range:
        return next(index for index in self.indices if position in index)

    def layout_with(self, *counts: int) -> Layout:
        return layout_for(len(self.linear), *map(Curve.shape, self.curves, counts))

    def layout(self, thetas: Array) -> Layout:
        if (size := thetas.shape[-1]) not in (known := self._layouts):
            counts, k = self.counts, len(self.curves)
            if k == 1 or not counts:
                spare = size - self.layout_with(*[0] * k).size
                counts = (spare // (k * self.curves[0].form.per_knot),) * k
            known[size] = self.layout_with(*counts)
        return known[size]

    def take(self, rows: Array) -> "Design":
        curves = tuple(curve.take(rows) for curve in self.curves)
        return Design(self.linear.take(rows, axis=1), curves, self.counts)

    def blank(self, directions: Array, knots: Array) -> Array:
        """Return fits with these directions and knots, on all curves alike, and no slopes."""
        lay = self.layout_with(*[knots.shape[1]] * len(self.curves))
        thetas = np.zeros((len(directions), lay.size))
        thetas[:, lay.geometry] = np.tile(np.hstack([knots, directions]), len(self.curves))
        return thetas

    def derivatives(
        self, thetas: Array, smoothing: Smoothing, rows: Rows, *, geometry: bool = True
    ) -> tuple[Array, Array]:
        """Return eta and its derivatives in all but gamma, as (parameters + 1, fits, rows).

        Without `geometry`, knots and directions are left out too. The last column is spare:
        with the residual in it, one product gives both sides of the normal equations.
        """
        lay, z = self.layout(thetas), self.linear[:, rows]
        eta, start = combine(thetas[:, lay.linear], z), 0
        out = np.empty(((lay.size if geometry else lay.n_coefficients) - len(z) + 1, *eta.shape))
        for j, (block, inner) in enumerate(lay.parts):
            columns = out[
                start : (start := start + (inner.size if geometry else inner.n_coefficients))
            ]
            curve, width = self.curves[j], smoothing.of(j)
            if curve.group is None:
                eta += curve.write(thetas[:, block], inner, width, rows, columns)
                continue
            columns[...] = 0
            inside, its_rows = curve.group.among(rows, self.n)
            if len(inside):
                written = np.empty((*columns.shape[:2], len(inside)))
                eta[:, inside] += curve.write(thetas[:, block], inner, width, its_rows, written)
                columns[:, :, inside] = written
        return eta, out

    def _by_curve(
        self, theta: Array, smoothing: Smoothing, geometry: bool
    ) -> tuple[Array, list[Array]]:
        """Return eta of one fit, and each curve's derivatives on its own rows."""
        lay, found = self.layout(theta), []
        eta = theta[lay.linear] @ self.linear
        for j, (curve, (block, inner)) in enumerate(zip(self.curves, lay.parts, strict=True)):
            out = np.empty(
                (inner.size if geometry else inner.n_coefficients, 1, curve.index.shape[1])
            )
            heights = curve.write(theta[None, block], inner, smoothing.of(j), slice(None), out)
            eta[curve.rows] += heights[0]
            found.append(out[:, 0])
        return eta, found

    def sparse_derivatives(
        self, theta: Array, smoothing: Smoothing, geometry: bool = True
    ) -> tuple[Array, Any]:
        """Return eta of one fit, and its derivatives in all but gamma as a sparse matrix."""
        (eta, found), every = self._by_curve(theta, smoothing, geometry), np.arange(self.n)
        rows = [
            every[c.rows] for c, columns in zip(self.curves, found, strict=True) for _ in columns
        ]
        values, starts = [columns.ravel() for columns in found], np.cumsum([0, *map(len, rows)])
        parts = np.concatenate(values), np.concatenate(rows), starts
        return eta, sparse.csr_matrix(parts, (len(rows), self.n))

    def predictor(self, thetas: Array, smoothing: Smoothing, rows: Rows) -> Array:
        """Return eta, as (fits, rows)."""
        return self.derivatives(thetas, smoothing, rows, geometry=False)[0]

    def fitted(self, theta: Array, smoothing: Smoothing = EXACT) -> Array:
        """Return eta of one fit at every row."""
        if self.has_groups:
            return self._by_curve(theta, smoothing, geometry=False)[0]
        parts = blocks(self.n, len(theta) - self.p) if self.n else [slice(0)]
        return np.concatenate([self.predictor(theta[None], smoothing, rows)[0] for rows in parts])

    def jacobian(self, theta: Array, smoothing: Smoothing, rows: Rows = slice(None)) -> Array:
        """Return d eta / d theta of one fit, as (parameters, rows)."""
        out = self.derivatives(theta[None], smoothing, rows)[1]
        return np.concatenate([self.linear[:, rows], out[:-1, 0]])

    def curvature(self, theta: Array, smoothing: Smoothing, rows: Rows, resid: Array) -> Array:
        """Return sum_i resid_i * d^2 eta_i / d theta^2, in which no two curves meet."""
        total = np.zeros((len(theta), len(theta)))
        for j, (block, inner) in enumerate(self.layout(theta).parts):
            curve = self.curves[j]
            group = curve.group
            inside, its_rows = (slice(None), rows) if group is None else group.among(rows, self.n)
            total[block, block] = curve.curvature(
                theta[block], inner, smoothing.of(j), its_rows, resid[inside]
            )
        return total
