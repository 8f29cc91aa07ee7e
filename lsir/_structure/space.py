"""The structures that some candidates can form, and the fit of each."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from .._options import Settings
from .._problem.axes import Axes
from .._problem.curve import Curve
from .._problem.design import Design
from .._problem.effort import STRUCTURE_ROWS
from .._problem.min_segment import MinSegment
from .._problem.problem import Problem
from .._problem.smoothing import EXACT, Smoothing
from .._search.count import Contest, Rule, bic_penalty
from .._search.evidence import Evidence
from .._search.setup import constrain
from .._search.subsample import chooser, sampled
from .._solvers.descent import descend
from .._solvers.linear import fit_slopes
from .._solvers.trials import Trials
from .._types import Array

_STEPS, _TOL = 4, 1.0  # of a refit; the second is in standard errors
# In the penalties of a knot, which has two parameters: a straight term, a variable in an index, and
# on top of that the second variable, which was picked from many pairs.
_STRAIGHT, _VARIABLE, _PAIR = 0.5, 0.5, 0.3
_ANY_IDLE = 0.1  # the most chance that some candidate without an effect stays as a straight term
_CHEAPEST_KNOT = 0.5
_COLLINEAR = 1e-8  # the least eigenvalue of the correlations in an index


class Ridge(NamedTuple):
    """An index: its candidates in ascending order, their `weights`, and the knots on that sum."""

    variables: tuple[int, ...]
    weights: Array
    knots: Array

    def weight_of(self, variable: int) -> float:
        return (
            float(self.weights[self.variables.index(variable)]) if variable in self.variables else 0
        )

    def on(self, variables: Sequence[int]) -> "Ridge":
        """Return the index on other candidates, of which any new ones have no weight yet."""
        ordered = tuple(sorted(variables))
        return Ridge(ordered, np.array([self.weight_of(j) for j in ordered]), self.knots)


class Structure(NamedTuple):
    """The candidates that are `straight` terms, and the indices that bend."""

    straight: frozenset[int]
    ridges: tuple[Ridge, ...] = ()

    def with_ridge(self, position: int, *ridges: Ridge) -> "Structure":
        """Put these in the place of one index, or beyond the last."""
        return self._replace(
            ridges=(*self.ridges[:position], *ridges, *self.ridges[position + 1 :])
        )


@dataclass(frozen=True)
class Model:
    """A structure with its fit."""

    structure: Structure
    fits: Trials

    @cached_property
    def eta(self) -> Array:
        return self.fits.problem.design.fitted(self.fits.theta)


@dataclass(frozen=True)
class Space:
    """`base` has the response and the terms that always stay, as do the `kept` candidates.

    Each candidate has standardised `columns`. Those that `can_join` an index have one.
    """

    base: Problem
    columns: list[Array]
    can_join: Array
    kept: frozenset[int]
    settings: Settings
    rule: Rule
    _curves: dict[tuple[int, ...], Curve | None] = field(default_factory=dict)

    @cached_property
    def variables(self) -> Array:
        """The first column of each candidate."""
        return np.array([term[0] for term in self.columns])

    @cached_property
    def can_bend(self) -> Array:
        """Flags for the candidates that can join an index, and have more than two values."""
        low, high = (
            self.variables.min(axis=1, keepdims=True),
            self.variables.max(axis=1, keepdims=True),
        )
        return self.can_join & ((self.variables > low) & (self.variables < high)).any(axis=1)

    @cached_property
    def correlations(self) -> Array:
        weights = 1 if self.base.weights is None else self.base.weights
        return (self.variables * weights) @ self.variables.T / self.base.n

    @cached_property
    def unit(self) -> float:
        """The penalty of a knot."""
        return bic_penalty(self.base.size, self.rule.bic_constant)

    @property
    def straight_cost(self) -> float:
        """That of one column. In a few hundred rows, BIC's alone would keep some of pure noise."""
        bonferroni = special.chdtri(1, _ANY_IDLE / len(self.columns))
        return max(_STRAIGHT * self.unit, 0 if self.rule.bic_constant else float(bonferroni))

    def subsample(self, model: Model) -> Array:
        """Return the rows on which changes of a model are proposed, which are all if few."""
        base = self.base
        if base.size <= STRUCTURE_ROWS:
            return np.arange(base.n)
        return np.sort(chooser(base, model.eta)(STRUCTURE_ROWS * base.n // base.size))

    def on_rows(self, rows: Array, model: Model) -> "Space":
        """Return the same candidates on some rows. Effects that they lack are the model's."""
        return replace(
            self,
            base=sampled(self.base, rows, self.base.local(model.eta)),
            columns=[term[:, rows] for term in self.columns],
            rule=replace(self.rule, dependence=self.rule.dependence.take(rows)),
            _curves={},
        )

    def bends_cost(self, ridges: Sequence[Ridge]) -> float:
        """Return what the knots and the weights of these indices must gain.

        A variable in an index pays for having been picked among the candidates. The k-th knot
        pays 2 log k less, as under a false discovery rate: where many are real, so may the next be.
        """
        further = [len(ridge.variables) - 1 for ridge in ridges]
        weights = (_VARIABLE * self.unit + np.log(len(self.columns))) * sum(further)
        ranks = np.arange(1, 1 + sum(len(ridge.knots) for ridge in ridges))
        knots = np.maximum(self.unit - 2 * np.log(ranks), _CHEAPEST_KNOT * self.unit).sum()
        return float(knots + weights + _PAIR * self.unit * np.count_nonzero(further))

    def cost(self, structure: Structure) -> float:
        """Return what a structure must gain over none, in chi-squared units."""
        ridges, loose = structure.ridges, np.zeros((len(structure.ridges), len(self.columns)))
        for row, ridge in zip(loose, ridges, strict=True):
            row[list(ridge.variables)] = ridge.weights
        loose[:, list(structure.straight)] = 0  # a slope that the straight terms span is no more
        slopes = np.linalg.matrix_rank(loose) if loose.any() else 0
        slopes += sum(len(self.columns[j]) for j in structure.straight)
        return float(self.bends_cost(ridges) + self.straight_cost * slopes)

    def curve(self, variables: tuple[int, ...]) -> Curve | None:
        """Return the curve on these candidates, unless they are collinear or cannot bend."""
        if variables not in self._curves:
            values, vectors = np.linalg.eigh(self.correlations[np.ix_(variables, variables)])
            self._curves[variables] = None
            if values[0] > _COLLINEAR and self.can_bend[list(variables)].any():
                whiten = (vectors / np.sqrt(values)) @ vectors.T
                axes = Axes(np.zeros(len(variables)), whiten)
                curve = Curve(whiten @ self.variables[list(variables)], axes=axes)
                curve = constrain(self.base.with_curves([curve]), [self.settings]).curve
                # An index that can turn to any few rows needs as many at its ends as inside.
                min_segment = curve.min_segment
                end = min_segment.inner if curve.d > 1 else min_segment.end
                self._curves[variables] = replace(
                    curve, min_segment=MinSegment(end, min_segment.inner, min_segment.ties)
                )
        return self._curves[variables]

    def block(self, ridge: Ridge, curve: Curve) -> Array:
        """Return a curve's parameters for an index, with no slopes yet."""
        b = np.linalg.solve(curve.axes.whiten, ridge.weights)
        geometry = np.append(np.sort(ridge.knots), b) / np.linalg.norm(b)
        return np.append(np.zeros(len(ridge.knots) + 1), geometry)

    def ridges(self, problem: Problem, theta: Array, like: Sequence[Ridge]) -> tuple[Ridge, ...]:
        """Invert `block`, for each curve of a fit."""
        return tuple(
            Ridge(
                ridge.variables,
                c.axes.whiten @ theta[block][lay.direction],
                theta[block][lay.knots],
            )
            for ridge, (c, block, lay) in zip(like, problem.parts(theta), strict=False)
        )

    def smoothing(self, problem: Problem) -> Smoothing:
        """Return a bandwidth of about a knot's standard error, which hides the shallow minima."""
        return Smoothing(problem.size**-0.5)

    def fit(self, structure: Structure, near: Array, steps: int = _STEPS) -> Model | None:
        """Refit a structure whose predictor will be `near` another, unless it has no room."""
        curves = [self.curve(ridge.variables) for ridge in structure.ridges]
        usable = [curve for curve in curves if curve is not None]
        if len(usable) < len(curves):
            return None
        blocks = list(map(self.block, structure.ridges, usable))
        if not usable:  # a problem needs a curve, and this one has no effect
            usable, blocks = [Curve(np.zeros((1, self.base.n)))], [np.array([0.0, 1.0])]
        straight = [self.columns[j] for j in sorted(structure.straight)]
        counts = tuple(len(ridge.knots) for ridge in structure.ridges) or (0,)
        design = Design(np.vstack([self.base.design.linear, *straight]), tuple(usable), counts)
        problem = replace(self.base, design=design)
        if problem.n_free(*counts) >= problem.size:
            return None
        start = np.concatenate([np.zeros(design.p), *blocks])[None]
        start = fit_slopes(problem.linearised_at(near)[0], start, EXACT)[0]
        fits = descend(problem, start, self.smoothing(problem), maxiter=steps, tol=_TOL)
        if not np.isfinite(fits.value):
            return None
        found = structure._replace(ridges=self.ridges(problem, fits.theta, structure.ridges))
        return Model(found, replace(fits, values=problem.values(fits.thetas), rough=False))

    def weigh(self, smaller: Model, larger: Model) -> Contest:
        """Compare two models by the rule, at the difference in their costs."""
        evidence = Evidence(larger.fits.problem, self.rule.dependence)
        evidence.remember(smaller.fits.theta, smaller.eta)
        evidence.remember(larger.fits.theta, larger.eta)
        penalty = self.cost(larger.structure) - self.cost(smaller.structure)
        return self.rule.weigh(evidence, smaller.fits, larger.fits, penalty)
