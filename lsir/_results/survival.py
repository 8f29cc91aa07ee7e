"""The results of a Cox fit."""

from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import pandas as pd
from statsmodels.genmod.families.links import Log

from .._analysis.inputs import NewRows
from .._checks import choice, numbers
from .._limits import MAX_CELLS
from .._outcomes.concordance import concordance
from .._outcomes.risk_sets import RiskSets
from .._outcomes.survival import Survival, round_off
from .._types import Array, Labelled
from .plots.hazards import schoenfeld_figure
from .prediction import PredictionResults, prediction
from .quantities.hazards import HazardCheck
from .shared import SharedResults
from .tables.text import fixed


class CoxLSIRResults(SharedResults):
    """The results of `CoxLSIR.fit`. Coefficients and slopes are log hazard ratios.

    Attributes
    ----------
    llf, llnull, deviance : float
        The log partial likelihood, the same with no covariates, and minus twice the first.
        These take the place of ``ssr`` and ``rsquared``; the rest is as in `LSIRResults`.
    n_events : int
        The number of events, which ``bic`` takes for the size of the sample.
    """

    llnull: float
    deviance: float
    n_events: int

    def _headline(self) -> list[tuple[str, str]]:
        outcome = self._fit.outcome
        assert isinstance(outcome, Survival)
        return [
            ("No. Events:", str(self.n_events)),
            ("Ties:", outcome.ties.capitalize()),
            ("Concordance:", fixed(self.concordance)),
        ]

    @cached_property
    def _late_statistics(self) -> dict[str, float]:
        problem, theta = self._fit.fitted.problem, self._fit.fitted.theta
        assert isinstance(problem.coupling, RiskSets)
        return {"_concordance": concordance(problem.coupling, problem.predictor(theta))}

    @property
    def concordance(self) -> float:
        """Harrell's C: the share of comparable pairs in a stratum that the fit puts in order."""
        return self._statistic("concordance")

    @cached_property
    def fittedvalues(self) -> Labelled:
        """The log hazard ratio at each row, against one with every column at zero."""
        self._fit.require_data("fittedvalues")
        return self._fit.eta(self._fit.new_rows(None)) + self._fit.level[0]

    @cached_property
    def resid(self) -> Labelled:
        """The martingale residuals."""
        self._fit.require_data("resid")
        fitted = self._fit.fitted
        return fitted.local.resid / (
            1 if fitted.problem.weights is None else fitted.problem.weights
        )

    @property
    def martingale_residuals(self) -> Labelled:
        """Each row's status, less the events expected of it in its time at risk."""
        return self.resid

    @property
    def schoenfeld_residuals(self) -> pd.DataFrame:
        """Each event's columns less their means among those at risk, with NaN where censored.

        There is a column for each estimated parameter but the knots, as in ``params``.
        """
        check = HazardCheck(self._fit, self._terms())
        names = [self._fit.parameters.names[j] for j in check.tested]
        return pd.DataFrame(check.residuals, self._fit.sample.labels, names)

    def ph_test(self, transform: str = "km") -> pd.DataFrame:
        """Test that the hazards are proportional, as R's ``cox.zph`` does.

        Each is the score test that a term's coefficients change with transformed time. It allows
        for the estimated knots, and follows `cov_type`. Under clusters or a survey's design, the
        p-value is that of Hotelling's F.

        Parameters
        ----------
        transform : {"km", "rank", "identity", "log"}
            The scale of time. "km" is the share of subjects who have had the event.

        Returns
        -------
        pandas.DataFrame
            By term, and for all of them as ``"global"``: ``statistic``, ``df`` and ``pvalue``.
        """
        return HazardCheck(self._fit, self._terms(), transform).table()

    def plot_schoenfeld(
        self, ax: Any = None, *, terms: Any = None, transform: str = "km", alpha: float = 0.05
    ) -> Any:
        """Plot each coefficient against time: its scaled Schoenfeld residuals, and their smooth.

        Under proportional hazards the smooth is level. The knots are held at their estimates.

        Parameters
        ----------
        ax : matplotlib axes or a sequence of them, optional
        terms : str or sequence of str, optional
            Rows of `ph_test` or names in ``params``. By default, all.
        transform : str
            As in `ph_test`.
        alpha : float
            One minus the level of the pointwise band.

        Returns
        -------
        matplotlib.figure.Figure
        """
        return schoenfeld_figure(HazardCheck(self._fit, self._terms(), transform), ax, terms, alpha)

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the hazard ratio for one unit of each term, of each jump, and by segment.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Returns
        -------
        pandas.DataFrame
            Columns ``hazard_ratio``, ``lower`` and ``upper``. `ratios` has more.
        """
        return self.ratios(alpha=alpha).iloc[:, :3].rename(columns={"ratio": "hazard_ratio"})

    @property
    def _slots(self) -> Array:
        assert self._fit.record.baseline is not None
        return self._fit.record.baseline

    def _baseline(self, code: int) -> tuple[Array, Array]:
        """Return one stratum's times of events, and the log of its cumulative hazard at them."""
        baseline = self._slots
        stratum = slice(*baseline[0].searchsorted([code, code + 1]))
        return baseline[1, stratum], baseline[2, stratum]

    @property
    def baseline_cumulative_hazard(self) -> pd.Series:
        """The cumulative hazard just after each time with an event, with every column at zero.

        It is indexed by time, and with strata by stratum first.
        """
        baseline = self._slots
        labels = pd.Index(baseline[1], name="time")
        if (strata := self._fit.sample.strata) is not None:
            levels = strata.levels[baseline[0].astype(int)].rename(strata.name)
            labels = pd.MultiIndex.from_arrays([levels, labels])
        with np.errstate(over="ignore"):
            hazards = np.exp(baseline[2] - self._fit.level[0])
        return pd.Series(hazards, labels, name="cumulative_hazard")

    def predict(
        self,
        exog: Any = None,
        exog_linear: Any = None,
        *,
        transform: bool = True,
        pred_type: str = "lhr",
        offset: Any = None,
    ) -> Labelled:
        """Predict the hazard ratio of new rows against one with every column at zero.

        Parameters
        ----------
        exog, exog_linear, transform
            As in `LSIRResults.predict`.
        pred_type : {"lhr", "hr"}
            The log of the hazard ratio, or the ratio. For survival, see `predict_survival`.
        offset : float, array_like or str, optional
            By default the column of `exog` with the name that the model was given.

        Returns
        -------
        pandas.Series or numpy.ndarray
        """
        link = _link(pred_type)
        rows = self._fit.new_rows(exog, exog_linear, transform, offset=offset)
        eta = self._fit.eta(rows) + self._fit.level[0]
        values = eta if link is None else link.inverse(eta)
        return values if rows.labels is None else pd.Series(values, rows.labels)

    def get_prediction(
        self,
        exog: Any = None,
        exog_linear: Any = None,
        *,
        transform: bool = True,
        pred_type: str = "lhr",
        offset: Any = None,
    ) -> PredictionResults:
        """Predict with intervals, made on the log scale. Arguments are as in `predict`."""
        rows = self._fit.new_rows(exog, exog_linear, transform, offset=offset)
        return prediction(self._fit, rows, _link(pred_type))

    def predict_survival(
        self,
        exog: Any = None,
        exog_linear: Any = None,
        *,
        times: Any = None,
        strata: Any = None,
        offset: Any = None,
    ) -> pd.DataFrame:
        """Return the survival curve of each new row.

        Parameters
        ----------
        exog, exog_linear, offset
            As in `predict`.
        times : float or array_like, optional
            By default every time with an event. A curve stays level after the last one.
        strata : array_like or str, optional
            By default the column of `exog` with the name of the model's strata.

        Returns
        -------
        pandas.DataFrame
            The probability of no event up to and at each time, with a column for each row.
        """
        rows = self._fit.new_rows(exog, exog_linear, offset=offset)
        baseline = self._slots
        grid = (
            np.unique(baseline[1])
            if times is None
            else np.array(numbers("times", times, MAX_CELLS))
        )
        if len(grid) * rows.n > MAX_CELLS:
            raise ValueError(
                f"{rows.n:,} curves at {len(grid):,} times are above the limit of {MAX_CELLS:,} "
                "cells. Pass fewer rows, or times=."
            )
        eta, codes = self._fit.eta(rows), self._strata_of(rows, strata, exog is None)
        curves = np.full((len(grid), rows.n), np.nan)
        for code in np.unique(codes[codes >= 0]):
            event_times, logs = self._baseline(code)
            steps = np.append(-np.inf, logs)[
                (event_times - round_off(event_times)).searchsorted(grid, "right")
            ]
            with np.errstate(over="ignore"):
                curves[:, codes == code] = np.exp(-np.exp(steps[:, None] + eta[codes == code]))
        return pd.DataFrame(curves, pd.Index(grid, name="time"), rows.labels)

    def _strata_of(self, rows: NewRows, given: Any, own_rows: bool) -> Array:
        if (strata := self._fit.sample.strata) is None:
            if given is not None:
                raise ValueError("The model has no strata. Leave strata out.")
            return np.zeros(rows.n, np.intp)
        return rows.levels_in(strata, "strata", given, own_rows)

    def get_influence(self) -> NoReturn:
        """Not available, as a row of a partial likelihood has no leverage of its own."""
        raise NotImplementedError(
            "A Cox fit has no leverages. For each row's pull on the estimates, use "
            "model.score_obs(params) @ cov_params(); for outliers, martingale_residuals."
        )


def _link(pred_type: str) -> Any:
    return Log() if choice("pred_type", pred_type, ("lhr", "hr")) == "hr" else None
