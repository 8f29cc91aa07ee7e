"""The outcome of the knot test."""

from typing import Any

import pandas as pd

from . import plots
from .tables import Displayed, Summary, Table, facts, fixed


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
