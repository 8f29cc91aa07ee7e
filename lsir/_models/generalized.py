"""Binary, count and positive outcomes, through statsmodels' families."""

import copy
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import linalg, special, stats
from statsmodels.genmod import families

from .._analysis.record import Parameters
from .._checks import choice
from .._data.arrays import sample_from_arrays
from .._data.sample import Sample
from .._formula.formula import caller_namespace
from .._inference.fitted import Fitted
from .._problem.deviance import DevianceLoss, LogitLoss, PoissonLoss
from .._problem.losses import SquaredLoss
from .._results.curve import IndexResults
from .._results.margins import MarginalEffects
from .._results.prediction import PredictionResults
from .._results.tables import figure
from .._types import Array
from .base import IndexModel
from .least_squares import normal_likelihood

# For each family: the range of its mean, its dispersion if known, and the response it needs.
FAMILIES: dict[str, tuple[tuple[float, float], float | None, str]] = {
    "Binomial": (
        (0, 1),
        1.0,
        "between 0 and 1. For counts of successes, use the proportion with weights=trials",
    ),
    "Poisson": (
        (0, np.inf),
        1.0,
        "zero or more. Correct the negative values, or choose another family",
    ),
    "NegativeBinomial": (
        (0, np.inf),
        1.0,
        "zero or more. Correct the negative values, or choose another family",
    ),
    "Gamma": ((1e-300, np.inf), None, "above zero. Drop the other rows, or choose another family"),
    "Gaussian": ((-np.inf, np.inf), None, "finite"),
}


class GeneralizedLSIRResults(IndexResults):
    """The results of `GeneralizedLSIR.fit`. Slopes are on the scale of the link.

    Attributes
    ----------
    deviance, pearson_chi2, scale : float
        These take the place of ``ssr`` and ``rsquared``; the rest is as in `LSIRResults`.
    """

    def _headline(self) -> list[tuple[str, str]]:
        family = self.model.family
        return [
            ("Family:", type(family).__name__),
            ("Link:", type(family.link).__name__),
            ("Deviance:", figure(self.deviance)),
            ("Scale:", figure(self.scale)),
        ]

    def _link(self, which: str) -> Any:
        return (
            self.model.family.link if choice("which", which, ("mean", "linear")) == "mean" else None
        )

    def predict(
        self,
        exog: Any = None,
        exog_linear: Any = None,
        *,
        transform: bool = True,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
    ) -> Any:
        """Predict at new rows.

        Parameters
        ----------
        exog, exog_linear, transform
            As in `LSIRResults.predict`.
        which : {"mean", "linear"}
            The scale of the response, or that of the link.
        offset, exposure : float, array_like or str, optional
            By default the columns of `exog` with the names that the model was given.

        Returns
        -------
        pandas.Series or numpy.ndarray
        """
        self.model._check_exposure(exposure)
        return self._predict(
            exog, exog_linear, transform, self._link(which), offset=offset, exposure=exposure
        )

    def get_prediction(
        self,
        exog: Any = None,
        exog_linear: Any = None,
        *,
        transform: bool = True,
        which: str = "mean",
        offset: Any = None,
        exposure: Any = None,
    ) -> PredictionResults:
        """Predict with intervals, made on the link's scale. Arguments are as in `predict`."""
        self.model._check_exposure(exposure)
        design, shift, labels = self.model._new_rows(
            exog, exog_linear, transform, {"offset": offset, "exposure": exposure}
        )
        return self._prediction(design, shift, labels, self._link(which), None)

    def get_margeff(self, *, which: str = "mean") -> MarginalEffects:
        """Return each index variable's mean effect, by segment and over all rows.

        Parameters
        ----------
        which : {"mean", "linear"}
            The effect on the response, or on the scale of the link (slope times beta).

        Returns
        -------
        MarginalEffects
        """
        return self._margeff(self._link(which))


class GeneralizedLSIR(IndexModel):
    """Linear spline index regression for the link of a generalised linear model.

    Parameters
    ----------
    endog : array_like
        The response. For Binomial: 0/1, proportions, or two columns that count
        successes and failures.
    exog_index, exog_linear, missing
        As in `LSIR`.
    family : statsmodels family, optional
        Binomial, Poisson, NegativeBinomial, Gamma or Gaussian (the default), with any link.
    weights : array_like, optional
        Statsmodels' ``var_weights``: for proportions, the number of trials.
    offset, exposure : array_like, optional
        Added to the linear predictor, the exposure as its logarithm.
    """

    _title = "Generalized Linear Spline Index Regression Results"
    _results_class = GeneralizedLSIRResults
    _loss_name = "deviance"
    _scale_note = " (link scale)"

    def __init__(
        self,
        endog: Any,
        exog_index: Any,
        exog_linear: Any = None,
        *,
        family: Any = None,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "none",
    ) -> None:
        self._set_family(family, exposure)
        row_arguments = {"weights": weights, "offset": offset, "exposure": exposure}
        self._setup(sample_from_arrays(endog, exog_index, exog_linear, row_arguments, missing))

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        family: Any = None,
        weights: Any = None,
        offset: Any = None,
        exposure: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "GeneralizedLSIR":
        """Build the model from a formula.

        The arguments are those of `LSIR.from_formula` and of this class. `weights`,
        `offset` and `exposure` may be column names.
        """
        model = cls.__new__(cls)
        model._set_family(family, exposure)
        namespace = caller_namespace(eval_env)
        return model._from_formula(
            formula,
            data,
            namespace,
            subset,
            missing,
            weights=weights,
            offset=offset,
            exposure=exposure,
        )

    def _set_family(self, family: Any, exposure: Any = None) -> None:
        family = families.Gaussian() if family is None else family
        if type(family) not in [getattr(families, name) for name in FAMILIES]:
            raise ValueError(
                f"family must be an instance of one of statsmodels' {', '.join(FAMILIES)}, such as "
                f"sm.families.Poisson(), not {family!r}."
            )
        self.family, self._kind = copy.deepcopy(family), type(family).__name__
        if self._kind == "Binomial":
            self.family.n = 1  # an earlier GLM fit leaves its numbers of trials here
        link = self.family.link
        identity = isinstance(link, families.links.Power) and link.power == 1
        quick = {("Binomial", "Logit"): LogitLoss, ("Poisson", "Log"): PoissonLoss}
        standard = getattr(families.links, type(link).__name__, None) is type(link)
        kind = quick.get((self._kind, type(link).__name__ * standard), DevianceLoss)
        self._loss = (
            SquaredLoss()
            if self._kind == "Gaussian" and identity
            else kind(self.family, *FAMILIES[self._kind][:2])
        )
        self._check_exposure(exposure)

    def _check_exposure(self, exposure: Any) -> None:
        if exposure is not None and not isinstance(self.family.link, families.links.Log):
            raise ValueError("exposure needs the log link. With another link, use offset.")

    def _check_response(self, sample: Sample) -> Sample:
        if self._kind == "Binomial" and sample.y.shape[1:] == (2,):
            trials = sample.y.sum(axis=1)
            if (sample.y < 0).any() or not trials.all():
                raise ValueError(
                    f"The counts {sample.response!r} must not be negative, or both zero. Drop "
                    "those rows."
                )
            sample = replace(
                sample,
                y=sample.y[:, 0] / trials,
                weights=trials * (1 if sample.weights is None else sample.weights),
            )
        sample = super()._check_response(sample)
        (low, high), _, rule = FAMILIES[self._kind]
        if outside := int(((sample.y < low) | (sample.y > high)).sum()):
            raise ValueError(
                f"{outside} value(s) of {sample.response!r} are outside the range of the "
                f"{self._kind} family (found {sample.y.min():g} to {sample.y.max():g}). It must "
                f"be {rule}."
            )
        return sample

    def _states_dispersion(self) -> bool:
        y, weights = self._sample.y, self._sample.weights
        totals = y if weights is None else y * weights
        return FAMILIES[self._kind][1] is not None and np.allclose(totals, np.rint(totals), 0, 1e-6)

    def _mean(self, eta: Array) -> Array:
        with np.errstate(over="ignore"):
            return np.asarray(self.family.link.inverse(eta))

    def _working_resid(self, fitted: Fitted) -> Array:
        mean = self._mean(self._user_predictor(fitted))
        return np.asarray((self._sample.y - mean) * self.family.link.deriv(mean))

    def _loglike(self, mean: Array, scale: float) -> float:
        y, weights = self._sample.y, self._sample.weights
        if self._kind == "Binomial" and weights is not None:
            wins, losses, mean = weights * y, weights * (1 - y), np.clip(mean, 1e-20, 1 - 1e-16)
            ways = (
                special.gammaln(weights + 1)
                - special.gammaln(wins + 1)
                - special.gammaln(losses + 1)
            )
            return float((ways + wins * np.log(mean) + losses * np.log1p(-mean)).sum())
        with np.errstate(all="ignore"):
            return float(
                self.family.loglike(
                    y, mean, var_weights=1.0 if weights is None else weights, scale=scale
                )
            )

    def _likelihood(self, total: float, eta: Array) -> tuple[float, float, float]:
        if self._kind == "Gaussian":
            return normal_likelihood(total, self._sample.n, self._sample.weights)
        scale = self._statistics_at_fit.get("_scale", 1.0)
        return self._loglike(self._mean(eta), scale), -1 / scale, 0.0

    def _loss_factor(self, fitted: Fitted) -> float:
        return (
            2 * self._sample.mean_weight * (fitted.scaling.scale**2 if self._loss.quadratic else 1)
        )

    def _scale(self, fitted: Fitted, use_t: bool) -> tuple[float, float]:
        # The Gaussian family follows LSIR, and Gamma follows statsmodels' GLM.
        divisor = self._sample.n - (use_t or self._kind != "Gaussian") * fitted.n_free
        return divisor, FAMILIES[self._kind][1] or fitted.dispersion(divisor) * self._loss_factor(
            fitted
        ) / 2

    def _pearson(self, fitted: Fitted) -> float:
        return fitted.pearson * self._loss_factor(fitted) / 2

    def _statistics(self, fitted: Fitted) -> dict[str, float]:
        eta, scale = self._user_predictor(fitted), max(self._scale(fitted, False)[1], 1e-150)
        deviance = float(fitted.problem.values(fitted.theta[None])[0]) * self._loss_factor(fitted)
        llf = (
            self._likelihood(deviance / 2, eta)[0]
            if self._kind == "Gaussian"
            else self._loglike(self._mean(eta), scale)
        )
        return {
            "deviance": deviance,
            "pearson_chi2": self._pearson(fitted),
            "llf": llf,
            "_scale": scale,
        }

    def _check_fit(self, fitted: Fitted) -> list[str]:
        if FAMILIES[self._kind][1] is None:
            return []
        y, mean = self._sample.y, self._mean(self._user_predictor(fitted))
        binary = self._kind == "Binomial" and np.isin(y, (0, 1)).all()
        if binary and np.abs(y - mean).max() < 0.5 and self._sample.offset is None:
            raise ValueError(
                f"Perfect separation: the covariates predict {self._sample.response!r} without "
                "error, so the estimates are infinite. Remove the variable that gives the "
                "outcome away, or fit fewer knots."
            )
        notes = self._separation(fitted)
        pearson, df = self._pearson(fitted), self._sample.n - fitted.n_free
        if not binary and pearson > max(1.25 * df, stats.chi2.isf(1e-3, df)):
            notes.append(
                f"The response is overdispersed (Pearson chi-squared / df = {pearson / df:.2f}): "
                "BIC may choose too many knots, and nonrobust standard errors are too small. Fix "
                "n_knots and use cov_type='HC1', or for counts a NegativeBinomial family with a "
                "larger alpha."
            )
        return notes

    def _separation(self, fitted: Fitted) -> list[str]:
        """Look for a direction in which only rows with a mean at the edge of its range vary."""
        lay, curvature = fitted.layout, fitted.terms[1]
        assert curvature is not None
        if curvature.min() > 1e-7 * curvature.mean():
            return []
        basis = fitted.basis
        information, plain = (
            basis.T @ matrix @ basis
            for matrix in (fitted.information, fitted.gram(None) * curvature.mean())
        )
        values, vectors = linalg.eigh(information, plain + 1e-12 * np.diag(plain.diagonal() + 1))
        if values[0] > 1e-7:
            return []
        move = np.abs(
            fitted.scaling.to_user(fitted.theta, fitted.problem.design)[1] @ basis @ vectors[:, 0]
        )
        sizes = move[lay.linear] * self._sample.design.linear.std(axis=1) / fitted.scaling.scale
        culprit = "an end segment of the index"
        if sizes.max(initial=0) > 0.1 * np.abs(basis @ vectors[:, 0]).max():
            culprit = repr(Parameters(self._sample, 0).names[int(sizes.argmax())])
        return [
            f"Quasi-complete separation: {culprit} predicts some outcomes without error, so its "
            "estimate runs to infinity and its standard error is meaningless. Merge or drop "
            "those rows, or raise min_segment."
        ]
