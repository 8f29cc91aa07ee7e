"""A normal response with random effects for one factor, by maximum likelihood."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._data.sample import Auxiliary, Sample
from .._problem.coupling import Coupling
from .._problem.dependence import Dependence, within_one
from .._problem.losses import SquaredLoss
from .._problem.random_effects import RandomEffects
from .._solvers.solution import Solution
from .._types import TINY, Array
from .base import Likelihood, Outcome
from .least_squares import normal_likelihood

_MOST_EFFECTS = 10
_FEW_GROUPS = 10  # with fewer, maximum likelihood makes the variances much too small
_LARGEST_RATIO = 1e8  # of the effects' variance to the errors'; beyond it, sums of squares cancel
_COLLINEAR = 1e-7  # the least singular value of columns of length 1


@dataclass(frozen=True)
class Mixed(Outcome):
    """`relative_cov` is the effects' covariance over the residual variance, once estimated."""

    title = "Mixed Linear Spline Index Regression Results"
    loss_name = "generalised_ssr"
    saved_as = "mixed"

    relative_cov: list[list[float]] | None = None

    @property
    def loss(self) -> SquaredLoss:
        return SquaredLoss()

    @property
    def can_absorb(self) -> bool:
        return False

    def checked(self, sample: Sample) -> Sample:
        sample = super().checked(sample)
        if sample.subjects is None:
            raise ValueError("A mixed model needs groups=, such as the column that names subjects.")
        name, sizes = sample.subjects.name, np.bincount(sample.subjects.codes)
        random = sample.auxiliary or Auxiliary(["Intercept"], np.ones((1, sample.n)))
        if len(sizes) < 2:
            raise ValueError(
                f"groups ({name}) has one level only, whose effect cannot be told from the "
                "intercept. Check the column and any subset, or use LSIR."
            )
        if not 0 < len(random.names) <= _MOST_EFFECTS:
            raise ValueError(
                f"A group may have 1 to {_MOST_EFFECTS} random effects, not {len(random.names)}. "
                "Change re_formula."
            )
        if sizes.max() <= len(random.names):
            raise ValueError(
                f"No level of groups ({name}) has more than {sizes.max()} row(s), so its "
                f"{len(random.names)} random effect(s) cannot be told from the errors. Use fewer "
                "in re_formula, or for single rows use LSIR."
            )
        unit = random.columns / (np.linalg.norm(random.columns, axis=1, keepdims=True) + TINY)
        if np.linalg.svd(unit, compute_uv=False).min() < _COLLINEAR:
            raise ValueError(
                f"The random effects' columns {random.names} are collinear. Remove one from "
                "re_formula, or centre a variable that is far from 0."
            )
        return replace(sample, auxiliary=random)

    def coupling(self, sample: Sample) -> RandomEffects:
        assert sample.subjects is not None
        assert sample.auxiliary is not None
        cov = None if self.relative_cov is None else np.array(self.relative_cov)
        return RandomEffects(sample.subjects.codes, sample.auxiliary.columns, cov)

    def at_estimates(self, nuisance: Any) -> "Mixed":
        return Mixed(nuisance.relative_cov.tolist())

    def n_nuisance(self, sample: Sample) -> int:
        size = len(self.relative_cov or ())
        return size * (size + 1) // 2 + 1

    def random_effects(self, sample: Sample, coupling: Coupling | None, eta: Array) -> Array:
        assert isinstance(coupling, RandomEffects)
        return coupling.predicted(sample.y - eta)

    def covariance_options(self, sample: Sample, kind: str, given: Any) -> tuple[str, Any]:
        """Robust errors are clustered, by default by the model's groups."""
        assert sample.subjects is not None
        if kind not in ("nonrobust", "HC0", "HC1", "cluster"):
            raise ValueError(
                f"cov_type={kind!r} is not for a mixed model, whose robust errors cluster by its "
                "groups. Use cov_type='cluster'."
            )
        if kind == "nonrobust" or not isinstance(given, Mapping | None):
            return kind, given
        if kind != "cluster" and given:
            return kind, given  # which has no options, and is refused for them
        defaults = {"groups": sample.subjects.codes, "use_correction": kind != "HC0"}
        return "cluster", defaults | dict(given or {})

    def check_dependence(
        self, sample: Sample, dependence: Dependence, given: Mapping[str, Any]
    ) -> Dependence:
        assert sample.subjects is not None
        ways = () if dependence.groups is None else dependence.groups
        if not all(within_one(sample.subjects.codes, way).all() for way in ways):
            raise ValueError(
                f"The clusters split the model's groups ({sample.subjects.name}), whose rows are "
                "correlated. Leave them out, or give clusters that hold whole groups."
            )
        return dependence

    def notes(self, sample: Sample, fitted: Solution) -> list[str]:
        effects, notes = fitted.problem.coupling, []
        assert isinstance(effects, RandomEffects)
        if effects.largest_ratio > _LARGEST_RATIO:
            notes.append(
                "The groups differ over 10,000 times as much as their rows do, which is too much "
                "to estimate precisely. Do not use these numbers. Use LSIR with absorb=."
            )
        elif not effects.rank:
            notes.append(
                "The random effects have a variance of 0, so this is the least-squares fit, with "
                "the residual variance by maximum likelihood."
            )
        elif effects.rank < len(effects.columns):
            notes.append(
                "The random effects' covariance is singular: a variance is 0, or a correlation is "
                "1 or -1. The fit is the maximum, but a shorter re_formula may do as well."
            )
        if effects.n_groups < _FEW_GROUPS:
            notes.append(
                f"With only {effects.n_groups} groups their variances are poorly known, and the "
                "standard errors are too small. Consider LSIR with absorb=."
            )
        return notes

    def loss_factor(self, sample: Sample, fitted: Solution) -> float:
        return 2 * fitted.problem.scaling.scale**2

    def scale(self, sample: Sample, fitted: Solution) -> float:
        return fitted.dispersion * fitted.problem.scaling.scale**2

    def statistics(self, sample: Sample, fitted: Solution) -> dict[str, float]:
        total = self.loss_factor(sample, fitted) * fitted.value / 2
        return {"llf": self.likelihood(sample, total, fitted.eta, {}).value}

    def likelihood(
        self, sample: Sample, total: float, eta: Array, statistics: Mapping[str, float]
    ) -> Likelihood:
        plain = normal_likelihood(total, sample.n, None)
        return plain._replace(value=plain.value - self.coupling(sample).log_determinant / 2)
