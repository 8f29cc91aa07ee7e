"""An estimate with its standardised problem: what all inference starts from."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np

from .._problem.coupling import Centred, Columns, Local
from .._problem.first_stage import FirstStage
from .._problem.layout import Layout
from .._problem.penalties import HINGE_SD, Penalty
from .._problem.problem import Problem
from .._problem.products import long_blocks, times
from .._problem.smoothing import EXACT, Smoothing
from .._problem.standardise import exceeds
from .._types import Array, Rows
from .linear import free_directions

_SINGULAR = 1e-13
Path = dict[str, list[Any]]  # the fits that were tried for a curve, by column


def restricted_inverse(matrix: Array, basis: Array) -> tuple[Array, bool]:
    """Invert a symmetric matrix within a subspace, and say whether it had full rank there.

    Directions without information get a huge variance, never a zero one.
    """
    reduced = times(basis.T, times(basis.T, matrix).T).T
    size = np.sqrt(
        np.abs(reduced.diagonal()) + 1e-20 * np.abs(reduced.diagonal()).max(initial=0) + 1e-40
    )
    reduced /= np.outer(size, size)
    if exceeds(reduced, _SINGULAR):
        return times(basis / size, times(basis / size, np.linalg.inv(reduced)).T).T, True
    values, vectors = np.linalg.eigh(reduced)
    weak = np.abs(values) < _SINGULAR
    vectors = basis @ (vectors / size[:, None])
    return (vectors / np.where(weak, _SINGULAR, values)) @ vectors.T, not weak.any()


@dataclass(frozen=True)
class Solution:
    """An estimate together with its standardised problem: what all inference starts from.

    The solver says how it fared: the smoothed, penalised `objective`, whether it `converged`,
    and perhaps the information there. The search adds a table of the `paths` that led to each
    curve. `slim` is the same fit with its wide sets of dummies absorbed, which is quicker to
    refit. With a `first_stage`, the problem is the second stage. Later layers keep what is dear
    in `memo`.
    """

    problem: Problem
    theta: Array
    smoothing: Smoothing = EXACT
    penalty: Penalty | None = None
    objective: float = np.nan
    converged: bool = True
    iterations: int = 0
    solver_information: Array | None = None
    paths: Sequence[Path] = ()
    slim: "Solution | None" = None
    first_stage: FirstStage | None = None
    memo: dict[str, Any] = field(default_factory=dict, init=False)

    @property
    def layout(self) -> Layout:
        return self.problem.layout(self.theta)

    @property
    def n_free(self) -> int:
        return self.problem.n_free(*self.layout.counts)

    @property
    def df_resid(self) -> int:
        return self.problem.n - self.problem.absorbed - self.n_free

    @cached_property
    def own_eta(self) -> Array:
        """The predictor without the offset and any shared parameters."""
        return self.problem.design.fitted(self.theta)

    @cached_property
    def local(self) -> Local:
        problem = self.problem
        if problem.coupling is not None:
            return problem.local(self.own_eta)
        terms = problem.weigh(*problem.loss.sandwich_terms(problem.y, self.eta))
        return Local(np.nan, *terms)

    @cached_property
    def eta(self) -> Array:
        eta, problem = self.own_eta, self.problem
        eta = eta if problem.coupling is None else eta + self.local.shift
        return eta if problem.offset is None else eta + problem.offset

    @cached_property
    def columns(self) -> Centred:
        jacobian = partial(self.problem.design.jacobian, self.theta, self.smoothing)
        return self.local.centred(jacobian, len(self.theta))

    @property
    def terms(self) -> tuple[Array, Array | None]:
        """Each row's weighted score and curvature."""
        return self.local.resid, self.local.curvature

    @cached_property
    def index(self) -> Array:
        """The index at each row, if there is only one."""
        return np.dot(self.theta[self.layout.direction], self.problem.curve.index)

    @property
    def counted_index(self) -> Array:
        """The same on the rows that count towards min_segment."""
        counted = self.problem.lead.counted
        return self.index if counted is None else self.index[counted]

    @cached_property
    def value(self) -> float:
        """The loss, with neither it nor the hinges smoothed."""
        return self.problem.total(self.eta) if self.problem.coupling is None else self.local.value

    @cached_property
    def is_perfect(self) -> bool:
        problem = self.problem
        return self.value <= (
            problem.n * problem.resolution if problem.loss.is_smoothed else problem.perfect
        )

    @cached_property
    def _actual(self) -> "Solution | None":
        """The same on the data's own columns, if some have given way to their fitted values."""
        if (stage := self.first_stage) is None or stage.roles.controls:
            return None
        return Solution(stage.actual(self.problem), self.theta, self.smoothing)

    @property
    def structural(self) -> "Solution":
        """The same on the data's own columns, and without any control function."""
        if (stage := self.first_stage) is None or not stage.roles.controls:
            return self._actual or self
        problem, theta = self.problem, self.theta.copy()
        control = problem.weigh(stage.control(problem, theta), None)[0]
        theta[: problem.design.p] -= problem.design.linear @ control / problem.n
        return Solution(problem, theta, self.smoothing)

    def user_predictor(self, offset: Array | None) -> Array:
        """Return the linear predictor in the user's units, given the offset in those."""
        if self._actual is not None:
            return self._actual.user_predictor(offset)
        eta = self.eta if self.problem.offset is None else self.eta - self.problem.offset
        scaling = self.problem.scaling
        return scaling.centre + scaling.scale * eta + (0 if offset is None else offset)

    def jacobian(self, rows: Rows) -> Array:
        """Return the derivatives of the predictor, as any shared parameters follow theta."""
        return self.columns.whitened(rows)

    def gram(self, weights: Array | None) -> Array:
        """Return J' diag(weights) J."""
        return self.products(self.jacobian, len(self.theta), weights)

    def products(self, columns: Columns, width: int, weights: Array | None) -> Array:
        total = np.zeros((width, width))
        for rows in long_blocks(self.problem.n):
            part = columns(rows) if weights is None else columns(rows) * np.sqrt(weights[rows])
            total += part @ part.T
        return total

    def information_of(self, columns: Columns, width: int) -> Array:
        """Return the information in the coefficients that these columns would have."""
        centred = self.local.centred(columns, width)
        return self.products(columns, width, self.terms[1]) - self.local.lost(centred, centred)

    @cached_property
    def information(self) -> Array:
        """n V_n in the paper."""
        if not self.problem.loss.quadratic and self.problem.coupling is None:
            return self.gram(self.terms[1])
        if self.problem.is_iterative:
            return self.gram(self.terms[1])
        if self.solver_information is not None:
            return self.solver_information
        return self.problem.expand(self.theta[None], self.smoothing).information[0]

    @cached_property
    def basis(self) -> Array:
        return free_directions(self.problem, self.theta, self.smoothing)

    @cached_property
    def inverse(self) -> tuple[Array, bool]:
        return restricted_inverse(self.information, self.basis)

    @cached_property
    def bread(self) -> Array:
        """The inverse of n (V_n + Sigma_lambda)."""
        lay, bend = self.layout, np.zeros(len(self.theta))
        if self.penalty is not None:
            size = HINGE_SD * np.abs(self.theta[lay.changes])
            bend[lay.changes] = self.problem.n * HINGE_SD**2 * self.penalty.curvature(size)
        if not bend.any():
            return self.inverse[0]
        return restricted_inverse(self.information + np.diag(bend), self.basis)[0]

    @cached_property
    def pearson(self) -> float:
        """Pearson's chi-squared, on the standardised scale."""
        return self.local.pearson

    @property
    def dispersion(self) -> float:
        """The known dispersion, or else its estimate over the residual degrees of freedom.

        A model with nuisance parameters has all its variances by maximum likelihood.
        """
        loss = self.problem.loss
        total = 2 * self.value if loss.by_deviance else self.pearson
        by_likelihood = self.problem.nuisance is not None
        return loss.dispersion or total / (self.problem.n if by_likelihood else self.df_resid)
