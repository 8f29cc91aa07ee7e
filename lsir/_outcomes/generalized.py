"""Binary, count and positive outcomes, through statsmodels' families."""

import copy
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod import families
from statsmodels.genmod.generalized_linear_model import GLM
from statsmodels.tools.sm_exceptions import DomainWarning

from .._data.sample import Sample
from .._problem.losses import Loss, SquaredLoss
from .._solvers.solution import Solution
from .._types import Array
from .base import SMALLEST_LOSS, Likelihood, Outcome
from .deviance import DevianceLoss, LogitLoss, PoissonLoss
from .least_squares import normal_likelihood
from .negative_binomial import (
    NegativeBinomialLoss,
    alpha_of,
    best_alpha,
    family_with,
    log_likelihoods,
)
from .separation import separation


class _Family(NamedTuple):
    mean_range: tuple[float, float]
    dispersion: float | None
    rule: str  # what the response must be


_COUNTS = _Family(
    (0, np.inf), 1.0, "zero or more. Correct the negative values, or choose another family"
)
_FAMILIES = {
    "Binomial": _Family(
        (0, 1),
        1.0,
        "between 0 and 1. For counts of successes, use the proportion with weights=trials",
    ),
    "Poisson": _COUNTS,
    "NegativeBinomial": _COUNTS,
    "Gamma": _Family(
        (1e-300, np.inf), None, "above zero. Drop the other rows, or choose another family"
    ),
    "Gaussian": _Family((-np.inf, np.inf), None, "finite"),
}
_QUICK_LOSSES = {
    (families.Binomial, families.links.Logit): LogitLoss,
    (families.Poisson, families.links.Log): PoissonLoss,
}
# Overdispersion is reported from this ratio, if also significant at this level.
_MATERIAL, _SURE = 1.25, 1e-3
_NO_OVERDISPERSION = (
    "The counts are not overdispersed: alpha is 0, and this is the Poisson fit. Use "
    "family=sm.families.Poisson()."
)
_NULL_TURNS = 5  # between alpha and a constant mean
_WHOLE = 1e-6  # the rounding that a proportion times its trials may carry


def own_copy(family: Any) -> Any:
    """Check a family, and return a copy that no other model shares."""
    family = families.Gaussian() if family is None else family
    if type(family) not in [getattr(families, name) for name in _FAMILIES]:
        raise ValueError(
            f"family must be an instance of one of statsmodels' {', '.join(_FAMILIES)}, such as "
            f"sm.families.Poisson(), or 'negbin', not {family!r}."
        )
    family = copy.deepcopy(family)
    if isinstance(family, families.Binomial):
        family.n = 1  # an earlier GLM fit leaves its numbers of trials here
    return family


def _write_family(family: Any) -> dict[str, Any]:
    link, name = family.link, type(family.link).__name__
    options = {
        key: float(getattr(link, key))
        for kind, key in (("Power", "power"), ("NegativeBinomial", "alpha"))
        if name == kind
    }
    named = getattr(families.links, name, None) is type(link) and name != "CDFLink"
    return {
        "name": type(family).__name__,
        "options": {"alpha": float(family.alpha)} if hasattr(family, "alpha") else {},
        # A link of the user's own has no plain form, and is pickled as it is.
        "link": {"name": name, "options": options} if named else link,
    }


def _read_family(state: dict[str, Any]) -> Any:
    link = state["link"]
    if isinstance(link, dict):
        link = getattr(families.links, link["name"])(**link["options"])
    return getattr(families, state["name"])(link=link, check_link=False, **state["options"])


@dataclass(frozen=True)
class Generalized(Outcome):
    """`chosen_scale` is "X2", "dev" or a number, or None for the family's own dispersion.

    If it `estimates_alpha`, the family is a negative binomial at the latest value, or Poisson.
    """

    title = "Generalized Linear Spline Index Regression Results"
    loss_name = "deviance"
    saved_as = "generalized"

    family: Any
    chosen_scale: str | float | None = None
    estimates_alpha: bool = False

    @classmethod
    def of(cls, family: Any) -> "Generalized":
        if isinstance(family, str) and family.lower() == "negbin":
            return cls(family_with(1.0), estimates_alpha=True)
        return cls(own_copy(family))

    def to_saved(self) -> dict[str, Any]:
        family = _write_family(self.family)
        return {
            "family": family,
            "scale": self.chosen_scale,
            "estimates_alpha": self.estimates_alpha,
        }

    @classmethod
    def from_saved(cls, saved: Mapping[str, Any]) -> "Generalized":
        return cls(
            own_copy(_read_family(saved["family"])), saved["scale"], saved["estimates_alpha"]
        )

    def at_estimates(self, nuisance: Any) -> "Generalized":
        return replace(self, family=nuisance.family) if self.estimates_alpha else self

    @property
    def extra_params(self) -> dict[str, float]:
        return {"alpha": alpha_of(self.family)} if self.estimates_alpha else {}

    def with_extra_params(self, values: Array) -> "Generalized":
        if len(values) and not values[0] >= 0:
            raise ValueError(f"alpha, the last of params, must not be negative, not {values[0]}.")
        return replace(self, family=family_with(float(values[0]))) if len(values) else self

    @property
    def kind(self) -> str:
        return type(self.family).__name__

    @property
    def discrete(self) -> bool:
        return _FAMILIES[self.kind].dispersion is not None

    @property
    def is_quasi(self) -> bool:
        return self.discrete and self.dispersion is None

    @property
    def dispersion(self) -> float | None:
        """The dispersion, or None if it is estimated."""
        if self.chosen_scale is None:
            return _FAMILIES[self.kind].dispersion
        return None if isinstance(self.chosen_scale, str) else self.chosen_scale

    @cached_property
    def loss(self) -> Loss:
        identity = isinstance(self.link, families.links.Power) and self.link.power == 1
        if self.kind == "Gaussian" and identity:
            return SquaredLoss(self.dispersion)
        kind = _QUICK_LOSSES.get((type(self.family), type(self.link)), DevianceLoss)
        return (NegativeBinomialLoss if self.estimates_alpha else kind)(
            self.family,
            _FAMILIES[self.kind].mean_range,
            self.dispersion,
            self.chosen_scale == "dev",
        )

    @property
    def link(self) -> Any:
        return self.family.link

    def mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(self.link.inverse(eta))

    def working_resid(self, y: Array, eta: Array) -> Array:
        mean = self.mean(eta)
        return np.asarray((y - mean) * self.link.deriv(mean))

    def check_exposure(self, exposure: Any) -> None:
        if exposure is not None and not isinstance(self.link, families.links.Log):
            raise ValueError("exposure needs the log link. With another link, use offset.")

    def checked(self, sample: Sample) -> Sample:
        if self.kind == "Binomial" and sample.y.shape[1:] == (2,):
            trials = sample.y.sum(axis=1)
            if (sample.y < 0).any() or not trials.all():
                raise ValueError(
                    f"The counts {sample.response!r} must not be negative, or both zero. Drop "
                    "those rows."
                )
            weights = trials * (1 if sample.weights is None else sample.weights)
            sample = replace(sample, y=sample.y[:, 0] / trials, weights=weights)
        sample = super().checked(sample)
        (low, high), _, rule = _FAMILIES[self.kind]
        if outside := int(((sample.y < low) | (sample.y > high)).sum()):
            raise ValueError(
                f"{outside} value(s) of {sample.response!r} are outside the range of the "
                f"{self.kind} family (found {sample.y.min():g} to {sample.y.max():g}). It must "
                f"be {rule}."
            )
        return sample

    def states_dispersion(self, sample: Sample) -> bool:
        if self.estimates_alpha:
            return False
        if self.chosen_scale is not None:
            return self.dispersion is not None
        totals = sample.y if sample.weights is None else sample.y * sample.weights
        return self.dispersion is not None and np.allclose(totals, np.rint(totals), 0, _WHOLE)

    def is_binary(self, sample: Sample) -> bool:
        return self.kind == "Binomial" and bool(np.isin(sample.y, (0, 1)).all())

    def notes(self, sample: Sample, fitted: Solution) -> list[str]:
        if not self.discrete:
            return []
        if self.is_binary(sample) and sample.offset is None:
            mean = self.mean(fitted.user_predictor(None))
            if np.abs(sample.y - mean).max() < 0.5:
                raise ValueError(
                    f"Perfect separation: the covariates predict {sample.response!r} without "
                    "error, so the estimates are infinite. Remove the variable that gives the "
                    "outcome away, or fit fewer knots."
                )
        notes = separation(sample, fitted, _FAMILIES[self.kind].mean_range)
        return notes + [_NO_OVERDISPERSION] * (self.estimates_alpha and self.kind == "Poisson")

    def dispersion_notes(
        self, sample: Sample, fitted: Solution, *, errors: bool, count: bool
    ) -> list[str]:
        # Rows of 0 and 1 cannot be overdispersed, but weights can make them seem so.
        if (
            self.chosen_scale is not None
            or self.estimates_alpha
            or not self.discrete
            or (self.is_binary(sample) and sample.weights is None)
        ):
            return []
        df = fitted.df_resid
        ratio = fitted.pearson * self.loss_factor(sample, fitted) / 2 / df
        if not (errors or count) or ratio <= max(_MATERIAL, special.chdtri(df, _SURE) / df):
            return []
        harms = ["nonrobust standard errors are too small"] * errors + [
            "BIC may choose too many knots"
        ] * count
        cures = ["cov_type='HC1'"] * errors + ["criterion='robust'"] * count
        if self.is_binary(sample):
            return [
                f"Unless the weights count trials, {' and '.join(harms)}. For a survey's weights, "
                f"use cov_type='survey'. For others, use {' and '.join(cures)}."
            ]
        counts = self.kind != "Binomial" and not sample.groups and not (sample.y % 1).any()
        other = ", unless you fit family='negbin'" * counts
        return [
            f"The response is overdispersed (Pearson chi-squared / df = {ratio:.2f}), so "
            f"{' and '.join(harms)}{other}. Use scale='X2', or {' and '.join(cures)}."
        ]

    def loss_factor(self, sample: Sample, fitted: Solution) -> float:
        return (
            2 * sample.mean_weight * (fitted.problem.scaling.scale**2 if self.loss.quadratic else 1)
        )

    def scale(self, sample: Sample, fitted: Solution) -> float:
        return self.dispersion or fitted.dispersion * self.loss_factor(sample, fitted) / 2

    def statistics(self, sample: Sample, fitted: Solution) -> dict[str, float]:
        factor, scale = self.loss_factor(sample, fitted), self.scale(sample, fitted)
        found = {
            "deviance": factor * fitted.value,
            "pearson_chi2": factor * fitted.pearson / 2,
            "_scale": max(scale, SMALLEST_LOSS),
        }
        eta = fitted.user_predictor(sample.offset)
        return found | {"llf": self.likelihood(sample, found["deviance"] / 2, eta, found).value}

    def likelihood(
        self, sample: Sample, total: float, eta: Array, statistics: Mapping[str, float]
    ) -> Likelihood:
        if self.kind == "Gaussian" and self.dispersion is None:
            return normal_likelihood(total, sample.n, sample.weights)
        scale = 1.0 if self.kind == "Binomial" else statistics.get("_scale", 1.0)
        return Likelihood(self.loglike(sample, self.mean(eta), scale), -1 / scale, 0.0)

    def null_fit(self, sample: Sample, statistics: Mapping[str, float]) -> tuple[float, float]:
        """Return the deviance and the log-likelihood with an intercept and the offset alone."""
        weights = np.ones(sample.n) if sample.weights is None else sample.weights
        null, mean = self, self._null_mean(sample, weights)
        deviance = float(self.family.deviance(sample.y, mean, weights))
        for _ in range(_NULL_TURNS * self.estimates_alpha):  # its likelihood has its own alpha
            null = replace(self, family=family_with(best_alpha(sample.y, mean, weights, 1)))
            mean = null._null_mean(sample, weights)
        scale = statistics["_scale"]
        if self.kind == "Gaussian" and self.dispersion is None:  # as `likelihood` concentrates it
            scale = max(statistics["deviance"], SMALLEST_LOSS) / sample.n
        return deviance, null.loglike(sample, mean, scale)

    def _null_mean(self, sample: Sample, weights: Array) -> Array:
        if sample.offset is None:
            return np.full(sample.n, np.average(sample.y, weights=weights))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DomainWarning)
            ones, family = np.ones(sample.n), own_copy(self.family)
            return GLM(sample.y, ones, family, sample.offset, var_weights=weights).fit().mu

    def loglike(self, sample: Sample, mean: Array, scale: float) -> float:
        y, weights = sample.y, 1.0 if sample.weights is None else sample.weights
        if self.estimates_alpha:
            return float(np.sum(weights * log_likelihoods(y, mean, alpha_of(self.family))))
        if self.kind != "Binomial":
            with np.errstate(all="ignore"):
                return float(self.family.loglike(y, mean, var_weights=weights, scale=scale))
        wins, losses = weights * y, weights * (1 - y)
        mean = np.clip(mean, np.finfo(float).tiny, np.nextafter(1, 0))
        ways = special.gammaln(weights + 1) - special.gammaln(wins + 1)
        ways -= special.gammaln(losses + 1)
        return float((ways + wins * np.log(mean) + losses * np.log1p(-mean)).sum())
