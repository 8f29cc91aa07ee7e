"""A standardised fitting problem: data, loss and constraints."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from .._types import TINY, Array, Rows
from .additive import AnyLayout
from .axes import Axes
from .constraints import UNCONSTRAINED, Constraints, fewest_knots
from .coupling import Coupling, Local
from .floors import Floors, segment_sizes
from .layout import LINEAR, Layout
from .losses import Loss, SquaredLoss
from .polynomial import in_form
from .smoothing import EXACT, REACH, Smoothing
from .spline import Design, blocks, long_blocks

# Linear constraints enter normal equations as rows of this relative weight.
STIFFNESS = 1e7

# Beyond some rows, minima within a standard error of each other differ too little to matter.
# Beyond many, the loss is all but smooth, and each pass over the rows is worth saving.
SOME_ROWS, MANY_ROWS = 4_000, 20_000

# Added to each row's curvature, as a share of the mean, so that no working response explodes.
_LEAST_CURVATURE = 1e-3


class Expansion(NamedTuple):
    """For each fit: the loss, minus its gradient, and its Gauss-Newton Hessian."""

    value: Array
    score: Array
    information: Array


Predicting = TypeVar("Predicting", bound=Any)  # a Design or an Additive
Self = TypeVar("Self", bound="BaseProblem[Any]")


@dataclass(frozen=True, kw_only=True)
class BaseProblem(ABC, Generic[Predicting]):
    """Minimise sum_i weights_i * loss(y_i, offset_i + eta_i) over theta, with each |b| = 1.

    `resolution` is the smallest residual that rounding in the data could not explain.
    `sketch` lists a subsample of the rows, for sums that need not be exact. With a
    `coupling`, the loss is that at the best values of the parameters that the rows share.
    """

    design: Predicting
    y: Array
    loss: Loss
    weights: Array | None = None
    offset: Array | None = None
    resolution: float = 1e-9
    sketch: Array | None = None
    coupling: Coupling | None = None

    @property
    @abstractmethod
    def curves(self) -> "tuple[Problem, ...]":
        """For each index, a problem that holds its variables, floors and constraints."""

    def parts(self, lay: AnyLayout) -> "Iterator[tuple[Problem, slice, Layout]]":
        """Yield each curve with its block of theta, and the layout inside that block."""
        for curve, (block, own) in zip(self.curves, lay.parts, strict=True):
            yield curve, block, own

    @property
    def n(self) -> int:
        return len(self.y)

    @cached_property
    def size(self) -> int:
        """The number of observations that the rows are worth."""
        return self.n if self.coupling is None else self.coupling.size

    @property
    def absorbed(self) -> int:
        return 0 if self.coupling is None else self.coupling.absorbed

    @property
    def dilution(self) -> float:
        """The errors' variance over the residuals', as far as shared parameters shrink those."""
        return self.n / max(self.n - self.absorbed, 1)

    def take(self: Self, rows: Array) -> Self:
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

    def frozen(self: Self, local: Local) -> Self:
        """Return the problem with its shared parameters held as `local` has them."""
        offset = np.asarray(local.shift + (0 if self.offset is None else self.offset))
        return replace(self, offset=offset, coupling=None)

    def by_rows(self: Self, theta: Array, smoothing: Smoothing) -> Self:
        """Return a problem that splits by rows, and has this one's scores at this fit."""
        if self.coupling is None:
            return self
        return self.frozen(self.local(self.design.fitted(theta, smoothing)))

    def swept(self, columns: Array) -> Array:
        """Return columns less what the shared parameters of a least-squares problem fit."""
        if self.coupling is None:
            return columns
        return self.local(self.y).held(columns).swept(slice(None))

    def values(self, thetas: Array, smoothing: Smoothing = EXACT) -> Array:
        if self.coupling is not None:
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
        derivatives = self.design.derivatives if geometry else self.design.basis
        k = k if geometry else self.design.layout(thetas).n_coefficients
        if self.coupling is not None:
            each = [self._expand_coupled(theta, smoothing, derivatives, k) for theta in thetas]
            return Expansion(*map(np.array, zip(*each, strict=True)))
        value, total = np.zeros(size), np.zeros((size, k + 1, k + 1))
        ordinary = self.loss.quadratic and self.weights is None and self.offset is None
        for rows in blocks(self.n, size * (k - p + 1 if self.loss.quadratic else k + 1)):
            eta, columns = derivatives(thetas, smoothing, rows)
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
        self, theta: Array, smoothing: Smoothing, derivatives: Callable[..., Any], k: int
    ) -> tuple[float, Array, Array]:
        eta, columns, p = np.empty(self.n), np.empty((k, self.n)), self.design.p
        columns[:p] = self.design.linear
        for rows in blocks(self.n, k - p + 1):
            heights, out = derivatives(theta[None], smoothing, rows)
            eta[rows], columns[p:, rows] = heights[0], out[:-1, 0]
        local = self.local(eta)
        return local.value, columns @ local.resid, local.information(columns)

    def curvature(self, theta: Array, smoothing: Smoothing) -> Array:
        """Return what the Hessian of the loss lacks of the Gauss-Newton one."""
        if self.coupling is not None:
            return self.by_rows(theta, smoothing).curvature(theta, smoothing)
        total = np.zeros((len(theta), len(theta)))
        for rows in blocks(self.n, len(theta) - self.design.p):
            resid = self.working(self.design.predictor(theta[None], smoothing, rows)[0], rows)[1]
            total += self.design.curvature(theta, smoothing, rows, resid)
        return total

    def near_knots(self: Self, theta: Array, smoothing: Smoothing, margin: float) -> Self:
        """Return the rows that a knot's smoothing reaches, or would if it moved by `margin`."""
        near = np.zeros(self.n, bool)
        for j, (curve, block, lay) in enumerate(self.parts(self.design.layout(theta))):
            own, direction = smoothing.of(j), theta[block][lay.direction]
            index = np.dot(direction, curve.design.index)
            reach = margin + REACH[own.kernel] * np.max(own.along(direction[None]))
            for knot in theta[block][lay.knots]:
                near |= (index >= knot - reach) & (index <= knot + reach)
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
        return any(curve.constraints.varies(curve.design.form) for curve in self.curves)

    @cached_property
    def is_polynomial(self) -> bool:
        return any(curve.design.form.degree > 1 for curve in self.curves)

    def n_estimated(self, theta: Array) -> int:
        """Return the number of estimated parameters in a fit."""
        parts = self.parts(self.design.layout(theta))
        return self.design.p + sum(
            curve.n_free(lay.n_knots) - curve.design.p for curve, _, lay in parts
        )

    def pooling(self: Self, on: bool) -> Self:
        """Return the problem with its loss's steadier curvature, or with the exact one."""
        return self if (loss := self.loss.pooling(on)) is self.loss else replace(self, loss=loss)

    def tuned(self: Self, theta: Array) -> Self:
        """Return the problem with the smoothing of its loss suited to this fit."""
        if self.loss.is_exact:
            return self
        return replace(self, loss=self.loss.tuned(self.y, self.predictor(theta), self.weights))

    def linearised(self: Self, theta: Array, smoothing: Smoothing) -> tuple[Self, float]:
        """Return the least-squares problem that approximates this one near a fit.

        The second value is what to add to its loss to predict this one's.
        """
        if self.loss.quadratic:
            return self, 0.0
        return self.linearised_at(self.design.fitted(theta, smoothing))

    def linearised_at(self: Self, eta: Array) -> tuple[Self, float]:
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


AnyProblem = BaseProblem[Any]


@dataclass(frozen=True, kw_only=True)
class Problem(BaseProblem[Design]):
    """A problem with one index, which is what the search solves.

    The index variables are whitened by `axes`, so every direction b gives an index of
    unit variance. If only some rows count towards the floors, `counted` flags them.
    """

    axes: Axes
    floors: Floors | None = None
    constraints: Constraints = UNCONSTRAINED
    counted: Array | None = None

    @property
    def curves(self) -> "tuple[Problem, ...]":
        return (self,)

    @property
    def unit(self) -> Array:
        """`unit @ b` is the coefficient of the first variable as the user wrote it."""
        return self.axes.whiten[0]

    @property
    def oriented(self) -> bool:
        """Whether b and -b are different models, so that `unit @ b` must stay positive."""
        return self.design.origin is not None or self.constraints.active

    @cached_property
    def fewest_knots(self) -> int:
        """The knots needed for the index to have any effect, given the flat segments."""
        return fewest_knots(self.constraints.flat, self.design.form)

    @property
    def lowest_floors(self) -> Floors:
        """How far soft floors can give way."""
        assert self.floors is not None
        return self.floors.lowest(self.freedom)

    @property
    def freedom(self) -> int:
        """The parameters with which a segment can adapt to its rows, its knot aside."""
        return self.design.d + len(self.design.form.powers) - 1

    @property
    def is_plain(self) -> bool:
        """Whether the fit without knots is the ordinary straight line."""
        return self.design.form.degree == 1 and not (
            self.constraints.flat or self.constraints.shape
        )

    def straightened(self) -> "Problem":
        """Return the problem with straight segments and no constraints."""
        return replace(self, design=in_form(self.design, LINEAR), constraints=UNCONSTRAINED)

    @cached_property
    def floor_variables(self) -> Array:
        """The index variables on the rows that count towards the floors."""
        return self.design.index if self.counted is None else self.design.index[:, self.counted]

    @property
    def n_counted(self) -> int:
        return int(self.floor_variables.shape[1])

    @property
    def counted_name(self) -> str:
        """What messages call the rows that count towards the floors."""
        return "rows" if self.coupling is None else self.coupling.informative_name

    def take(self, rows: Array) -> "Problem":
        taken = super().take(rows)
        return taken if self.counted is None else replace(taken, counted=self.counted[rows])

    def recounted(self) -> "Problem":
        """Return the problem with only its informative rows counting towards the floors."""
        flags = None if self.coupling is None else self.coupling.informative(self.design.index)
        return replace(self, counted=None if flags is None or flags.all() else flags)

    def segment_sizes(self, theta: Array) -> Array:
        lay = self.design.layout(theta)
        return segment_sizes(np.dot(theta[lay.direction], self.floor_variables), theta[lay.knots])

    def parameter_counts(self, most: int) -> tuple[int, ...]:
        """Return the number of estimated parameters with 0, 1, ..., `most` knots."""
        while len(known := self._counts) <= most:
            lay = self.design.layout_with(len(known)).parts[0][1]
            known.append(self.design.p + max(lay.size - 1 - self.constraints.count(lay), 0))
        return tuple(known[: most + 1])

    @cached_property
    def _counts(self) -> list[int]:
        return []

    def n_free(self, n_knots: int) -> int:
        """Return the number of estimated parameters."""
        return self.parameter_counts(n_knots)[-1]
