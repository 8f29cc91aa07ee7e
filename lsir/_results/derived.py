"""Small results objects: predictions, marginal effects and the knot test."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from .._checks import number
from .._types import Array
from . import plots
from .tables import Displayed, Summary, Table, bounds, facts, figure, fixed


def critical_value(alpha: float, df: float | None) -> float:
    """Return the two-sided critical value of t, or of the normal if `df` is None."""
    tail = number("alpha", alpha, 0, 1) / 2
    return float(stats.norm.isf(tail) if df is None else stats.t.isf(tail, df))


def wald_columns(estimate: Array, error: Array, alpha: float, df: float | None) -> dict[str, Array]:
    z = np.abs(np.divide(estimate, error, out=np.full(len(error), np.nan), where=error > 0))
    half = critical_value(alpha, df) * error
    pvalue = 2 * (stats.norm.sf(z) if df is None else stats.t.sf(z, df))
    return {"std_err": error, "pvalue": pvalue, "lower": estimate - half, "upper": estimate + half}


class PredictionResults:
    """Predictions with their uncertainty, from `get_prediction`.

    Attributes
    ----------
    predicted_mean, se_mean : numpy.ndarray
        The prediction and its standard error, NaN for incomplete rows.
    row_labels : pandas.Index or None
    """

    def __init__(
        self,
        eta: Array,
        error: Array,
        link: Any,
        noise: Array | None,
        df: float | None,
        labels: pd.Index | None,
    ) -> None:
        self._eta, self._error, self._link, self._noise, self._df = eta, error, link, noise, df
        with np.errstate(all="ignore"):  # links overflow harmlessly far from the data
            self.predicted_mean = eta if link is None else link.inverse(eta)
            self.se_mean = error if link is None else error * np.abs(link.inverse_deriv(eta))
        self.row_labels = labels

    @property
    def se_obs(self) -> Array:
        """The standard error of a new observation. Least squares only."""
        if self._noise is None:
            raise ValueError(
                "Intervals for a new observation assume normal errors, so only least-squares "
                "fits have them. For other outcomes, fit QuantileLSIR at two quantiles."
            )
        return np.sqrt(self._error**2 + self._noise)

    def conf_int(self, obs: bool = False, alpha: float = 0.05) -> Array:
        """Return lower and upper limits, one row for each prediction.

        Parameters
        ----------
        obs : bool
            Whether to cover a new observation rather than the mean.
        alpha : float
            One minus the confidence level.
        """
        half = critical_value(alpha, self._df) * (self.se_obs if obs else self._error)
        limits = np.column_stack([self._eta - half, self._eta + half])
        with np.errstate(over="ignore"):
            return limits if self._link is None else np.sort(self._link.inverse(limits), axis=1)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the predictions, standard errors and intervals, with statsmodels' column names."""
        columns = {"mean": self.predicted_mean, "mean_se": self.se_mean}
        for name in ("mean", "obs")[: 1 + (self._noise is not None)]:
            columns[f"{name}_ci_lower"], columns[f"{name}_ci_upper"] = self.conf_int(
                name == "obs", alpha
            ).T
        return pd.DataFrame(columns, index=self.row_labels)


class MarginalEffects(Displayed):
    """The effect of each index variable in each segment and on average, from `get_margeff`.

    Attributes
    ----------
    margeff, margeff_se : numpy.ndarray
        The effects and their standard errors, in the order of `summary_frame`.
    """

    def __init__(
        self, effects: Array, errors: Array, variables: list[str], df: float | None
    ) -> None:
        self.margeff, self.margeff_se, self._df = effects.ravel(), errors.ravel(), df
        segments = [*range(len(effects) - 1), "average"]
        self._index = pd.MultiIndex.from_product(
            [segments, variables], names=["segment", "variable"]
        )

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return effects, standard errors, p-values and intervals by (segment, variable)."""
        return pd.DataFrame(
            {"effect": self.margeff} | wald_columns(self.margeff, self.margeff_se, alpha, self._df),
            self._index,
        )

    def summary(self, alpha: float = 0.05) -> Summary:
        """Return `summary_frame` as a printable table."""
        rows = [
            [
                f"{'average' if segment == 'average' else f'segment {segment}'}: {name}",
                figure(effect, error),
                figure(error),
                fixed(p),
                figure(low, error),
                figure(high, error),
            ]
            for (segment, name), effect, error, p, low, high in self.summary_frame(
                alpha
            ).itertuples()
        ]
        header = ["", "dy/dx", "std err", "P>|z|" if self._df is None else "P>|t|", *bounds(alpha)]
        return Summary([Table(rows, header, "Marginal effects of the index variables")], [])


class KnotTestResults(Displayed):
    """The sup-score test of a straight line against at least one knot, from `knot_test`.

    Attributes
    ----------
    statistic, pvalue : float
    critical_values : pandas.Series
        At the levels 0.1, 0.05 and 0.01.
    direction : {"linear", "search"}
    n_boot : int
    beta : pandas.Series
        The index along which the statistic peaks.
    process : pandas.Series
        The squared score at each place on the grid along that index.
    notes : list of str
        Reasons, if any, to prefer ``direction="search"``.
    """

    def __init__(
        self,
        statistic: float,
        pvalue: float,
        critical_values: pd.Series,
        direction: str,
        n_boot: int,
        beta: pd.Series,
        process: pd.Series,
        errors: str,
        notes: list[str],
    ) -> None:
        self.statistic, self.pvalue, self.critical_values = statistic, pvalue, critical_values
        self.direction, self.n_boot, self.beta, self.process = direction, n_boot, beta, process
        self._errors, self.notes = errors, notes

    def summary(self) -> Summary:
        """Return the statistic, p-value and critical values as a printable table."""
        pvalue = f"{self.pvalue:.4f}" if self.pvalue >= 1e-4 else "<0.0001"
        left = [
            ("Statistic:", fixed(self.statistic)),
            ("P-value:", pvalue),
            ("Direction:", self.direction),
            ("Errors:", self._errors),
        ]
        right = [
            (f"Critical value, {level:.0%}:", fixed(value))
            for level, value in self.critical_values.items()
        ]
        table = Table(
            facts(left, [*right, ("Multiplier draws:", str(self.n_boot))]),
            None,
            "Sup-score test for a knot",
        )
        return Summary([table], ["H0: no knot. H1: at least one knot.", *self.notes])

    def plot(self, ax: Any = None) -> Any:
        """Plot the squared score along the index, with the critical values.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional

        Returns
        -------
        matplotlib.figure.Figure
        """
        return plots.score_process(ax, self.process, self.critical_values, self.pvalue)
