"""The knot test: its options and its results."""

from typing import Any

import numpy as np
import pandas as pd

from .._analysis.analysis import Analysis
from .._analysis.curve import FittedCurve
from .._analysis.nulls import without_knots
from .._checks import choice, generator, integer, numbers
from .._inference.grids import GRID, default_grid
from .._inference.knot_test import LEVELS, KnotTest
from .._limits import MAX_GRID, MAX_TEST_DRAWS
from .._options import Settings
from .._problem.dependence import Dependence
from .._progress import reporting
from .._types import Array
from .plots import drawing
from .plots.canvas import axes_for
from .tables.text import Displayed, Summary, Table, facts, fixed, shown_pvalue

# The straight line's direction is in doubt with a larger standard error, in radians, than
# this, or a smaller correlation with the fitted index than this.
_VAGUE, _ALIGNED = 0.2, 0.95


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
        What to keep in mind, such as reasons to prefer ``direction="search"``.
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
        left = [
            ("Statistic:", fixed(self.statistic)),
            ("P-value:", shown_pvalue(self.pvalue)),
            ("Direction:", self.direction),
            ("Errors:", self._errors),
        ]
        right = [
            (f"Critical value, {level:.0%}:", fixed(value))
            for level, value in self.critical_values.items()
        ]
        table = Table(
            facts(left, [*right, ("Draws:", str(self.n_boot))]),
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
        return drawing.score_process(
            axes_for(ax, 1)[0], self.process, self.critical_values, self.pvalue
        )


def _direction(curve: FittedCurve) -> Array:
    fitted = curve.fit.fitted
    return fitted.theta[fitted.layout.parts[curve.position][0]][-curve.d :]


def run_knot_test(
    analysis: Analysis,
    settings: Settings,
    dependence: Dependence,
    direction: str,
    grid: Any,
    n_boot: int,
    rng: Any,
    curve: FittedCurve | None = None,
) -> KnotTestResults:
    """Check the options and run the test: on a model's one index, or on a fit's `curve`."""
    if curve is None and len(analysis.sample.curves) > 1:
        raise ValueError(
            "With several indices or groups, each is tested given the fit of the others. Use "
            f"indices[{analysis.sample.curves[0].name!r}].knot_test() on the results."
        )
    direction = choice("direction", direction, ("linear", "search"))
    n_boot = integer("n_boot", n_boot, 1, MAX_TEST_DRAWS)
    if not np.iterable(grid):
        grid = integer("grid", GRID if grid is None else grid, 1, MAX_GRID)
    elif not len(grid := np.array(numbers("grid", grid, MAX_GRID))):
        raise ValueError("grid is empty. Leave grid=None for a default.")
    with reporting("testing for a knot"):
        null = without_knots(analysis, settings, dependence, curve)
        problem = null.problem
        if not settings.degree and problem.curve.d > 1:  # there is no line to give a direction
            direction = "search"
        places = (
            default_grid(null, grid)
            if isinstance(grid, int)
            else problem.curve.axes.first_axis(np.sort(grid)) @ null.direction
        )
        trusted = analysis.trusts_dispersion(dependence)
        test = KnotTest(settings, trusted, n_boot, generator(rng)).on_grid(
            null, places, search=direction == "search"
        )
    reasons = ["poorly determined"] * (
        null.is_line and (problem.overlaps or null.direction_error() > _VAGUE)
    )
    d = problem.curve.d
    if curve is not None and abs(_direction(curve) @ null.direction) < _ALIGNED:
        reasons.append("far from the fitted index")
    notes = [f"Under H0 the curve has degree {settings.degree}."] * (settings.degree > 1)
    if problem.has_steps:
        notes.append(
            "Under H1 the level or a coefficient changes at the knot, as the model has it."
        )
    elif null.has_few_residuals:
        alike = " of equal variance" * (dependence.kind == "nonrobust")
        notes.append(f"With so few rows, the p-value is calibrated on normal errors{alike}.")
    if direction == "linear" and d > 1 and reasons:
        notes.append(
            "This test looks only along the straight-line fit's direction, which is "
            f"{' and '.join(reasons)}, "
            'so it can miss a knot. Use knot_test(direction="search").'
        )
    weights = problem.curve.axes.whiten @ test.direction
    first = weights[0] or np.finfo(float).eps
    process = pd.Series(
        test.process, (test.places + problem.curve.axes.mean @ weights) / first
    ).sort_index()
    return KnotTestResults(
        test.statistic,
        test.pvalue,
        pd.Series(test.critical_values, list(LEVELS)),
        direction,
        n_boot,
        pd.Series(
            weights / first, analysis.sample.index_names if curve is None else curve.variables
        ),
        process,
        dependence.kind if dependence.correlated else "independent",
        notes,
    )
