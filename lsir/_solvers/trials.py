"""Batches of rough fits with the same number of knots, as the search handles them."""

from dataclasses import dataclass, replace

import numpy as np

from .._problem.problem import Problem
from .._problem.smoothing import EXACT
from .._types import Array


@dataclass(frozen=True)
class Trials:
    """Where each fit of a batch ended, with its objective and Gauss-Newton Hessian.

    They obey min_segment of `problem`. A batch is `rough` if it has had only a glance.
    """

    problem: Problem
    thetas: Array
    values: Array
    information: Array
    converged: Array
    iterations: int = 0
    rough: bool = False

    @property
    def theta(self) -> Array:
        """The first fit, which is the best once the batch is sorted."""
        return self.thetas[0]

    @property
    def value(self) -> float:
        """The objective of the first fit; infinite if no start was allowed."""
        return float(self.values[0])

    @property
    def n_knots(self) -> int:
        """Those of the only curve, or those that its groups share."""
        return self.problem.layout(self.thetas).counts[0]

    @property
    def shortfall(self) -> float:
        return self.problem.lead.min_segment.halvings

    @property
    def _parts(self) -> tuple[Array, ...]:
        return self.thetas, self.values, self.information, self.converged

    def _of(self, thetas: Array, values: Array, information: Array, converged: Array) -> "Trials":
        return Trials(self.problem, thetas, values, information, converged, self.iterations)

    def take(self, which: Array | slice) -> "Trials":
        return self._of(*(part[which] for part in self._parts))

    def joined(self, other: "Trials") -> "Trials":
        return self._of(*map(np.concatenate, zip(self._parts, other._parts, strict=True)))

    def best(self) -> "Trials":
        first = int(self.values.argmin())
        return self.take(slice(first, first + 1))

    def under(self, problem: Problem) -> "Trials":
        """Return the same fits, as those of a problem with another min_segment."""
        return self if problem is self.problem else replace(self, problem=problem)


def fits_at(problem: Problem, theta: Array) -> Trials:
    """Return one converged fit as a batch."""
    value, _, information = problem.expand(theta[None], EXACT)
    return Trials(problem, theta[None], value, information, np.ones(1, bool))


def distinct(fits: Trials, radius: float, margin: float, most: int) -> Trials:
    """Sort fits by value, dropping near copies and those `margin` chi-squared units behind."""
    if len(fits.values) == 1 or not np.isfinite(fits.values.min()):
        return fits.best()
    order = np.argsort(fits.values, kind="stable")
    values, thetas = fits.values[order], fits.thetas[order]
    problem, lay = fits.problem, fits.problem.layout(thetas)
    places = thetas[:, lay.geometry]
    if len(problem.curves) == 1 and not problem.curve.oriented:
        # b and -b, with mirrored knots, are the same fit.
        knots, directions = thetas[:, lay.knots], thetas[:, lay.direction]
        if (flipped := directions @ directions[0] < 0).any():
            places = np.where(flipped[:, None], -np.hstack([knots[:, ::-1], directions]), places)
    unseen = values <= values[0] + 0.5 * margin * problem.noise(values[0])
    kept: list[int] = []
    while unseen.any() and len(kept) < most:
        kept.append(int(unseen.argmax()))
        unseen &= np.abs(places - places[kept[-1]]).max(axis=1) > radius
    return fits.take(order[kept])
