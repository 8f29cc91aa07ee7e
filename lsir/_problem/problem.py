"""A standardised fitting problem: data, loss and constraints."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._types import TINY, Array, Rows
from .constraints import UNCONSTRAINED
from .coupling import Coupling, Local
from .curve import Curve
from .design import Design
from .effort import Effort, effort_for
from .layout import LINEAR, Layout
from .losses import Loss, SquaredLoss
from .min_segment import segment_sizes
from .nuisance import Nuisance
from .products import blocks, long_blocks
from .scaling import Scaling
from .smoothing import EXACT, REACH, Smoothing

# Linear constraints enter normal equations as rows of this relative weight.
STIFFNESS = 1e7

# Added to each row's curvature, as a share of the mean, so that no working response explodes.
_LEAST_CURVATURE = 1e-3
_DENSE_WORK = 1e7  # products, up to which sparse ones for groups cost more than they save


class Expansion(NamedTuple):
    """For each fit: the loss, minus its gradient, and its Gauss-Newton Hessian."""

    value: Array
    score: Array
    information: Array


@dataclass(frozen=True, kw_only=True)
class Problem:
    """Minimise sum_i weights_i * loss(y_i, offset_i + eta_i) over theta, with each |b| = 1.

    `resolution` is the smallest residual that rounding in the data could not explain.
    `sketch` lists a subsample of the rows, for sums that need not be exact. With a
    `coupling`, the loss is that at the best values of the parameters that the rows share.
    If it `overlaps`, the variables of its terms are linearly dependent. It may be that of one
    of so many `groups`.
    """

    design: Design
    y: Array
    loss: Loss
    scaling: Scaling
    weights: Array | None = None
    offset: Array | None = None
    resolution: float = 1e-9
    sketch: Array | None = None
    coupling: Coupling | None = None
    overlaps: bool = False
    groups: int = 1

    @property
    def curves(self) -> tuple[Curve, ...]:
        return self.design.curves

    @cached_property
    def curve(self) -> Curve:
        """The only curve, of a problem such as the search solves."""
        (curve,) = self.design.curves
        return curve

    @property
    def lead(self) -> Curve:
        """The only curve, or the first of an index's groups, which holds what they share."""
        return self.design.curves[0]

    def layout(self, thetas: Array) -> Layout:
        return self.design.layout(thetas)

    def parts(self, thetas: Array) -> Iterator[tuple[Curve, slice, Layout]]:
        """Yield each curve with its block of theta, and the layout inside that block."""
        for curve, (block, inner) in zip(self.curves, self.layout(thetas).parts, strict=True):
            yield curve, block, inner

    def with_curves(
        self, curves: Iterable[Curve], counts: Iterable[int] | None = None
    ) -> "Problem":
        counts = self.design.counts if counts is None else tuple(counts)
        return replace(self, design=Design(self.design.linear, tuple(curves), counts))

    def changed(self, **changes: Any) -> "Problem":
        """Return the problem with these fields changed in every curve."""
        return self.with_curves(replace(curve, **changes) for curve in self.curves)

    def with_lead(self, **changes: Any) -> "Problem":
        """Return the problem with these fields changed in its first curve."""
        return self.with_curves([replace(self.curves[0], **changes), *self.curves[1:]])

    def with_linear(self, linear: Array) -> "Problem":
        return replace(self, design=replace(self.design, linear=linear))

    def straightened(self) -> "Problem":
        """Return the problem with straight segments and no constraints."""
        return self.changed(form=LINEAR, constraints=UNCONSTRAINED)

    def is_line(self, thetas: Array) -> bool:
        """Whether these fits are ordinary straight lines."""
        return len(self.curves) == 1 and self.curve.is_plain and not self.layout(thetas).n_knots

    def segment_sizes(self, theta: Array) -> Array:
        """Count the rows in each segment of the first curve, as min_segment does."""
        lay = self.layout(theta).lead
        index = np.dot(theta[lay.direction], self.curves[0].counted_variables)
        return segment_sizes(index, theta[lay.knots])

    def n_free(self, *counts: int) -> int:
        """Return the number of estimated parameters, with so many knots on each curve or on all."""
        curves, total = self.curves, self.design.p
        each = list(map(Curve.n_free, curves, counts * (len(curves) // len(counts))))
        for index in self.design.indices:
            count, lead = sum(each[j][-1] for j in index), curves[index[0]]
            total += count + (lead.d - 1) * bool(count and lead.group)
        return total

    @property
    def counted_name(self) -> str:
        """What messages call the rows that count towards min_segment."""
        return "rows" if self.coupling is None else self.coupling.informative_name

    @property
    def n(self) -> int:
        return len(self.y)

    @cached_property
    def effort(self) -> Effort:
        scanned = all(curve.d == curve.form.degree == 1 for curve in self.curves)
        refits_places = scanned and self.has_steps and not self.loss.quadratic
        return effort_for(self.n, scanned, self.groups, refits_places, self.coupling is not None)

    @cached_property
    def size(self) -> int:
        """The number of observations that the rows are worth."""
        return self.n if self.coupling is None else self.coupling.size

    @property
    def absorbed(self) -> int:
        return 0 if self.coupling is None else self.coupling.absorbed

    @property
    def is_iterative(self) -> bool:
        """Whether `expand` gives only a rough information, to save iterating for the effects."""
        return self.coupling is not None and self.coupling.is_iterative

    @property
    def dilution(self) -> float:
        """The errors' variance over the residuals', as far as shared parameters shrink those."""
        return self.n / max(self.n - self.absorbed, 1)

    def take(self, rows: Array) -> "Problem":
        weights = None if self.weights is None else self.weights[rows]
        offset = None if self.offset is None else self.offset[rows]
        design = self.design.take(rows)
        coupling = None if self.coupling is None else self.coupling.take(rows)
        return replace(
            self,
            design=design,
            y=self.y[rows],
            weights=weights,
            offset=offset,
            sketch=None,
            coupling=coupling,
        )

    def predictor(self, theta: Array, smoothing: Smoothing = EXACT) -> Array:
        """Return eta of one fit at every row, offset included."""
        eta = self.design.fitted(theta, smoothing)
        return eta if self.offset is None else eta + self.offset

    def weigh(
        self, resid: Array, curvature: Array | None, rows: Rows = slice(None)
    ) -> tuple[Array, Array | None]:
        if self.weights is None:
            return resid, curvature
        weights = self.weights[rows]
        return resid * weights, weights if curvature is None else curvature * weights

    def working(self, eta: Array, rows: Rows) -> tuple[Array, Array, Array | None]:
        """Return the summed loss, and each row's weighted score and curvature."""
        assert self.coupling is None
        if self.offset is not None:
            eta = eta + self.offset[rows]
        if self.loss.quadratic and self.weights is None:  # the commonest case, in fewer passes
            gaps = self.y[rows] - eta
            return 0.5 * np.einsum("...i,...i", gaps, gaps), gaps, None
        loss, resid, curvature = self.loss.working(self.y[rows], eta)
        value = loss.sum(axis=-1) if self.weights is None else loss @ self.weights[rows]
        resid, curvature = self.weigh(resid, curvature, rows)
        return value, resid, curvature

    def local(self, eta: Array) -> Local:
        """Return the loss near a predictor for all rows, without the offset."""
        if self.coupling is None:
            value, resid, curvature = self.working(eta, slice(None))
            return Local(float(value), resid, curvature)
        return self.coupling.at(
            self.loss, self.y, eta if self.offset is None else eta + self.offset
        )

    def root_weights(self, local: Local) -> Array:
        """Return what makes the loss ordinary least squares, if each row is multiplied by it."""
        # The curvature of a tuned loss depends on the row's own error.
        weights = self.weights if self.loss.needs_tuning else local.curvature
        return np.ones(self.n) if weights is None else np.sqrt(np.maximum(weights, TINY))

    def frozen(self, local: Local) -> "Problem":
        """Return the problem with its shared parameters held as `local` has them."""
        offset = np.asarray(local.shift + (0 if self.offset is None else self.offset))
        return replace(self, offset=offset, coupling=None)

    def by_rows(self, theta: Array, smoothing: Smoothing) -> "Problem":
        """Return a problem that splits by rows, and has this one's scores at this fit."""
        if self.coupling is None:
            return self
        return self.frozen(self.local(self.design.fitted(theta, smoothing)))

    def swept(self, columns: Array) -> Array:
        """Return columns as least squares sees them, once it has fitted any shared parameters."""
        if self.coupling is None:
            return columns
        return self.local(self.y).held(columns).whitened(slice(None))

    def values(self, thetas: Array, smoothing: Smoothing = EXACT) -> Array:
        if self.coupling is not None or self.design.has_groups:
            etas = (self.design.fitted(theta, smoothing) for theta in thetas)
            return np.array([self.local(eta).value for eta in etas])
        total = np.zeros(len(thetas))
        for rows in blocks(self.n, len(thetas) * (thetas.shape[1] - self.design.p)):
            total += self.working(self.design.predictor(thetas, smoothing, rows), rows)[0]
        return total

    def total(self, eta: Array) -> float:
        """Return the unsmoothed loss of a predictor that includes the offset."""
        losses = self.loss.unsmoothed(self.y, eta)
        return float(losses.sum() if self.weights is None else losses @ self.weights)

    @cached_property
    def blank_value(self) -> float:
        """The loss with every coefficient at zero."""
        return self.local(np.zeros(self.n)).value

    @cached_property
    def _linear_gram(self) -> Array:
        gram = np.zeros((self.design.p, self.design.p))
        for rows in long_blocks(self.n):
            z = self.design.linear[:, rows]
            gram += (z if self.weights is None else z * self.weights[rows]) @ z.T
        return gram

    def expand(self, thetas: Array, smoothing: Smoothing, *, geometry: bool = True) -> Expansion:
        """Sum the normal equations of every fit over blocks of rows.

        Without `geometry`, they are those of the coefficients alone.
        """
        (size, k), p = thetas.shape, self.design.p
        k = k if geometry else self.design.layout(thetas).n_coefficients
        if self.coupling is not None or (self.design.has_groups and self.n * k * k > _DENSE_WORK):
            one = self._expand_groups if self.design.has_groups else self._expand_coupled
            each = [one(theta, smoothing, k) for theta in thetas]
            return Expansion(*map(np.array, zip(*each, strict=True)))
        value, total = np.zeros(size), np.zeros((size, k + 1, k + 1))
        ordinary = self.loss.quadratic and self.weights is None and self.offset is None
        for rows in blocks(self.n, size * (k - p + 1 if self.loss.quadratic else k + 1)):
            eta, columns = self.design.derivatives(thetas, smoothing, rows, geometry=geometry)
            weighted, z = columns, self.design.linear[:, rows]
            if ordinary:  # the commonest case, whose loss the products below give
                np.subtract(self.y[rows], eta, out=columns[-1])
            else:
                part, columns[-1], curvature = self.working(eta, rows)
                value += part
                if curvature is not None:
                    weighted = columns * curvature
                    weighted[-1] = columns[-1]
                if curvature is not None and not self.loss.quadratic:
                    total[:, :p, :p] += (z * curvature[:, None]) @ z.T
            right = weighted.transpose(1, 2, 0)
            total[:, p:, p:] += columns.transpose(1, 0, 2) @ right
            total[:, :p, p:] += z @ right
        value = 0.5 * total[:, k, k] if ordinary else value
        if self.loss.quadratic:
            total[:, :p, :p] = self._linear_gram
        total[:, p:, :p] = total[:, :p, p:].transpose(0, 2, 1)
        return Expansion(value, total[:, :k, k], total[:, :k, :k])

    def _expand_coupled(
        self, theta: Array, smoothing: Smoothing, k: int
    ) -> tuple[float, Array, Array]:
        eta, columns, p = np.empty(self.n), np.empty((k, self.n)), self.design.p
        columns[:p] = self.design.linear
        for rows in blocks(self.n, k - p + 1):
            heights, out = self.design.derivatives(
                theta[None], smoothing, rows, geometry=k == len(theta)
            )
            eta[rows], columns[p:, rows] = heights[0], out[:-1, 0]
        local = self.local(eta)
        return local.value, columns @ local.resid, local.information(columns, rough=True)

    def _expand_groups(
        self, theta: Array, smoothing: Smoothing, k: int
    ) -> tuple[float, Array, Array]:
        """Each row is on one curve of many, so the products are sparse."""
        eta, columns = self.design.sparse_derivatives(theta, smoothing, k == len(theta))
        local, z = self.local(eta), self.design.linear
        score = np.append(z @ local.resid, columns @ local.resid)
        if self.coupling is not None:
            dense = np.vstack([z, columns.toarray()])
            return local.value, score, local.information(dense, rough=True)
        weighted = columns if local.curvature is None else columns.multiply(local.curvature).tocsr()
        linear = self._linear_gram if self.loss.quadratic else (z * local.curvature) @ z.T
        cross, within = weighted @ self._linear_by_row, (weighted @ columns.T).toarray()
        return local.value, score, np.block([[linear, cross.T], [cross, within]])

    @cached_property
    def _linear_by_row(self) -> Array:
        return np.ascontiguousarray(self.design.linear.T)

    def curvature(self, theta: Array, smoothing: Smoothing) -> Array:
        """Return what the Hessian of the loss lacks of the Gauss-Newton one."""
        if self.coupling is not None:
            return self.by_rows(theta, smoothing).curvature(theta, smoothing)
        if self.design.has_groups:
            resid = self.local(self.design.fitted(theta, smoothing)).resid
            return self.design.curvature(theta, smoothing, slice(None), resid)
        total = np.zeros((len(theta), len(theta)))
        for rows in blocks(self.n, len(theta) - self.design.p):
            resid = self.working(self.design.predictor(theta[None], smoothing, rows)[0], rows)[1]
            total += self.design.curvature(theta, smoothing, rows, resid)
        return total

    def near_knots(self, theta: Array, smoothing: Smoothing, margin: float) -> "Problem":
        """Return the rows that a knot's smoothing reaches, or would if it moved by `margin`."""
        near = np.zeros(self.n, bool)
        for j, (curve, block, lay) in enumerate(self.parts(theta)):
            local, direction = smoothing.of(j), theta[block][lay.direction]
            index = np.dot(direction, curve.index)
            reach = margin + REACH[local.kernel] * np.max(local.along(direction[None]))
            for knot in theta[block][lay.knots]:
                near[curve.rows] |= (index >= knot - reach) & (index <= knot + reach)
        return self.by_rows(theta, smoothing).take(np.flatnonzero(near))

    @property
    def perfect(self) -> float:
        """The loss at which a fit is exact up to rounding."""
        return 0.5 * self.n * self.resolution**2

    def _twice_mean(self, value: float) -> float:
        return 2 * max(value, self.perfect) / self.size

    def noise(self, value: float) -> float:
        """Return the unit in which twice a fall in the loss from `value` is chi-squared."""
        return self.loss.noise(self._twice_mean(value))

    def misfit(self, value: float) -> float:
        """Return a loss in chi-squared units, up to a constant."""
        return self.size * self.loss.misfit(self._twice_mean(value))

    def gain(self, before: float, after: float) -> float:
        """Return a fall in the loss in chi-squared units."""
        return self.misfit(before) - self.misfit(after)

    @cached_property
    def is_constrained(self) -> bool:
        return any(curve.constraints.active for curve in self.curves)

    @cached_property
    def varies(self) -> bool:
        """Whether the moves that the constraints forbid depend on where the fit is."""
        return any(curve.constraints.varies(curve.form) for curve in self.curves)

    @cached_property
    def has_steps(self) -> bool:
        return any(curve.form.has_steps for curve in self.curves)

    @cached_property
    def is_polynomial(self) -> bool:
        return any(curve.form.degree > 1 for curve in self.curves)

    def pooling(self, on: bool) -> "Problem":
        """Return the problem with its loss's steadier curvature, or with the exact one."""
        return self if (loss := self.loss.pooling(on)) is self.loss else replace(self, loss=loss)

    def tuned(self, theta: Array) -> "Problem":
        """Return the problem with the smoothing of its loss suited to this fit."""
        return self.tuned_at(self.design.fitted(theta)) if self.loss.needs_tuning else self

    def tuned_at(self, eta: Array) -> "Problem":
        """Do as `tuned` does, for a predictor without the offset."""
        if not self.loss.needs_tuning:
            return self
        return replace(self, loss=self.loss.tuned(*self._rows_at(eta)))

    @property
    def nuisance(self) -> Any:
        """The loss or the coupling, if it has parameters to estimate beside the curve."""
        return next(
            (part for part in (self.loss, self.coupling) if isinstance(part, Nuisance)), None
        )

    def with_nuisance(self, nuisance: Any) -> "Problem":
        return replace(self, **{"loss" if isinstance(nuisance, Loss) else "coupling": nuisance})

    def _rows_at(self, eta: Array) -> tuple[Array, Array, Array | None]:
        return self.y, eta if self.offset is None else eta + self.offset, self.weights

    def refitted(self, eta: Array) -> "Problem":
        """Return the problem with those parameters at their best for a predictor."""
        return self.with_nuisance(self.nuisance.refitted(*self._rows_at(eta)))

    def misfit_at(self, eta: Array) -> float:
        """Return minus twice the log-likelihood of a predictor, at those parameters as they are."""
        return self.nuisance.misfit_at(*self._rows_at(eta))

    @property
    def is_profiled(self) -> bool:
        """Whether fits are compared with those parameters refitted. Groups share and hold them."""
        return self.nuisance is not None and self.groups == 1

    def linearised(self, theta: Array, smoothing: Smoothing) -> tuple["Problem", float]:
        """Return the least-squares problem that approximates this one near a fit.

        The second value is what to add to its loss to predict this one's.
        """
        if self.loss.quadratic:
            return self, 0.0
        return self.linearised_at(self.design.fitted(theta, smoothing))

    def linearised_at(self, eta: Array) -> tuple["Problem", float]:
        """Do as `linearised` does, near a predictor without the offset."""
        if self.loss.quadratic:
            return self, 0.0
        local = self.local(eta)
        if self.coupling is not None and np.isinf(local.value):  # too wild to expand about
            local = self.local(eta := np.zeros(self.n))
        assert local.curvature is not None
        weights = local.curvature + _LEAST_CURVATURE * local.curvature.mean() + TINY
        gaps = local.resid / weights
        coupling = None if self.coupling is None else self.coupling.linearised(weights)
        near = replace(
            self, y=eta + gaps, loss=SquaredLoss(), weights=weights, offset=None, coupling=coupling
        )
        return near, local.value - 0.5 * float(local.resid @ gaps)
