"""Conditional quantiles, through a smoothed check loss."""

import copy
from typing import Any

import numpy as np

from .._checks import number
from .._data.arrays import sample_from_arrays
from .._formula.formula import caller_namespace
from .._inference.fitted import Fitted
from .._problem.check_loss import CheckLoss
from .._problem.losses import robust_sd
from .._problem.problem import Problem
from .._problem.scaling import Scaling
from .._results.curve import IndexResults
from .._results.knot_test import KnotTestResults
from .._results.tables import figure, fixed
from .._types import Array
from .base import IndexModel


class QuantileLSIRResults(IndexResults):
    """The results of `QuantileLSIR.fit`.

    Attributes
    ----------
    q, check_loss, prsquared : float
        The quantile, the summed check loss, and one minus its ratio to that of a constant.
        These take the place of ``ssr`` and ``rsquared``; the rest is as in `LSIRResults`.
        ``llf`` is that of asymmetric Laplace errors.
    """

    def _headline(self) -> list[tuple[str, str]]:
        return [
            ("Quantile:", f"{self.q:g}"),
            ("Pseudo R-squared:", fixed(self.prsquared)),
            ("Check loss:", figure(self.check_loss)),
        ]


class QuantileLSIR(IndexModel):
    """Linear spline index regression for a quantile of the response.

    Parameters
    ----------
    endog, exog_index, exog_linear, missing
        As in `LSIR`.
    weights : array_like, optional
        Multiply each row's check loss.
    """

    _title = "Quantile Linear Spline Index Regression Results"
    _results_class = QuantileLSIRResults
    _loss_name = "smoothed_loss"
    _loss: CheckLoss = CheckLoss(0.5)

    def __init__(
        self,
        endog: Any,
        exog_index: Any,
        exog_linear: Any = None,
        *,
        weights: Any = None,
        missing: str = "none",
    ) -> None:
        self._setup(
            sample_from_arrays(endog, exog_index, exog_linear, {"weights": weights}, missing)
        )

    @classmethod
    def from_formula(
        cls,
        formula: str,
        data: Any,
        subset: Any = None,
        *,
        weights: Any = None,
        missing: str = "drop",
        eval_env: Any = 0,
    ) -> "QuantileLSIR":
        """Build the model from a formula. The arguments are those of `LSIR.from_formula`."""
        return cls.__new__(cls)._from_formula(
            formula, data, caller_namespace(eval_env), subset, missing, weights=weights
        )

    def _at(self, q: float) -> "QuantileLSIR":
        model = copy.copy(self)
        model._loss = CheckLoss(number("q", q, 0, 1))
        return model

    def fit(self, q: float = 0.5, **options: Any) -> Any:  # type: ignore[override]
        """Estimate the model for one quantile.

        Parameters
        ----------
        q : float
            The quantile, strictly between 0 and 1. The median resists outliers in the response.
        **options
            The keywords of `LSIR.fit`.

        Returns
        -------
        QuantileLSIRResults
        """
        return IndexModel.fit(self._at(q), **options)

    def knot_test(
        self,
        direction: str = "linear",
        grid: Any = None,
        n_boot: int = 1000,
        rng: Any = 0,
        *,
        q: float = 0.5,
        **options: Any,
    ) -> KnotTestResults:
        """Test for a knot in the quantile `q`. Other arguments are as in `LSIR.knot_test`."""
        return IndexModel.knot_test(self._at(q), direction, grid, n_boot, rng, **options)

    def _standardise(self) -> tuple[Problem, Scaling]:
        q, n, needed = self._loss.q, self._sample.n, max(5, len(self._sample.names))
        if n and n * min(q, 1 - q) < needed - 1e-9:
            raise ValueError(
                f"Too few rows for the quantile q={q:g}: only about {n * min(q, 1 - q):.1f} of "
                f"{n} lie beyond it, and this model needs {needed}. Use a q nearer 0.5, or at "
                f"least {np.ceil(needed / min(q, 1 - q) - 1e-6):.0f} rows."
            )
        return super()._standardise()

    def _likelihood_loss(self) -> CheckLoss:
        width = self._statistics_at_fit.get("_width") or robust_sd(
            self._sample.y
        ) * self._sample.n ** (-1 / 3)
        return CheckLoss(self._loss.q, width)

    def _likelihood(self, total: float, eta: Array) -> tuple[float, float, float]:
        n, weights, total = self._sample.n, self._sample.weights, max(total, 1e-150)
        value = n * (np.log(self._loss.score_variance * n / total) - 1) + (
            0 if weights is None else np.log(weights).sum()
        )
        return float(value), -n / total, n / total**2

    def _loss_factor(self, fitted: Fitted) -> float:
        return fitted.scaling.scale * self._sample.mean_weight

    def _scale(self, fitted: Fitted, use_t: bool) -> tuple[float, float]:
        return self._sample.n, 1.0

    def _statistics(self, fitted: Fitted) -> dict[str, float]:
        problem, q = fitted.problem, self._loss.q
        order = problem.y.argsort()
        mass = np.cumsum(np.ones(problem.n) if problem.weights is None else problem.weights[order])
        constant = problem.y[order[mass.searchsorted(q * mass[-1])]]
        total, null = (
            problem.n
            * self._loss_factor(fitted)
            * float(np.average(problem.loss.unsmoothed(problem.y, eta), weights=problem.weights))
            for eta in (fitted.eta, constant)
        )
        return {
            "q": q,
            "check_loss": total,
            "prsquared": 1 - total / null,
            "llf": self._likelihood(total, fitted.eta)[0],
            "_width": problem.loss.tuning()["width"] * fitted.scaling.scale,
        }

    def _check_fit(self, fitted: Fitted) -> list[str]:
        problem = fitted.problem
        tied = np.unique(problem.y[np.abs(problem.y - fitted.eta) < 0.01], return_counts=True)[
            1
        ].max(initial=0)
        if fitted.is_perfect or tied < 3 * fitted.n_free + 0.1 * problem.n:
            return []
        return [
            f"{tied / problem.n:.0%} of the rows share one value that lies on the fit: the "
            "response has heavy ties at this quantile, so standard errors and tests do not "
            "apply. Try another q, or GeneralizedLSIR for counts."
        ]
