"""The sup-score test of a straight line against at least one knot, or of a fit against more.

    T = sup over places of (sum_i q(w_i - tau) e_i)^2 / sum_i (u_i(tau) e_i)^2,

where e are the null fit's residuals and u is the hinge less its projection on that
fit's regressors. Against the straight line of its equation (5), this is the test of the paper's
Section 4.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import special

from .._limits import MAX_CLASSICAL_CELLS
from .._options import Settings
from .._problem.dependence import Dependence
from .._problem.problem import Problem
from .._problem.smoothing import EXACT, Smoothing
from .._search.count import Rule
from .._search.setup import smoothing_for
from .._types import Array
from .grids import GRID, default_grid, every_place, fixed_directions, own_grids, search_size
from .maxima import Maxima, NoTestError, by_multipliers, by_signs, by_studentised_signs
from .refitting import by_new_errors, by_resampled_residuals, by_wild_errors
from .score_process import Null, Places, Process
from .series_test import series_test

LEVELS = (0.1, 0.05, 0.01)
DRAWS = 1000  # by default


@dataclass(frozen=True)
class SupScore:
    """The test's outcome. The process is shown along `direction`, where it peaks."""

    statistic: float
    pvalue: float
    critical_values: Array
    direction: Array
    places: Array
    process: Array


@dataclass(frozen=True)
class KnotTest:
    """How the nulls of a curve with these `settings` are tested.

    If `trusted`, the loss's stated dispersion holds. A `classical` test is the sup-F.
    """

    settings: Settings
    trusted: bool
    n_draws: int = DRAWS
    rng: int | np.random.Generator = 0
    classical: bool = False

    def _maxima(self, null: Null, places: Places, along_index: bool = False) -> Maxima:
        """Choose the statistic and its null distribution by what is known of the errors."""
        count, rng = self.n_draws, np.random.default_rng(self.rng)
        problem, dependence, smoothing = null.problem, null.dependence, places.smoothing
        if null.is_perfect:
            ones = np.ones(len(places.grid))
            return by_multipliers(Process(0 * ones, np.diag(ones), ones), count, rng)
        if self.classical:
            return by_resampled_residuals(null, places, count, rng)
        if dependence.serial:
            return series_test(null, places, count, rng)
        if null.has_few_residuals:
            dispersion = problem.loss.dispersion if self.trusted else None
            return by_new_errors(null, places, dispersion, count, rng)
        if null.has_noisy_covariance(null.width_of(places)):
            return by_wild_errors(null, places, count, rng)
        plain = not (dependence.correlated or null.has_few_rows(1)) and problem.coupling is None
        if along_index and plain and smoothing is not None:
            return by_multipliers(null.along_index(places.grid, smoothing), count, rng)
        if (process := null.anywhere(places)).parts is None:
            return by_multipliers(process, count, rng)
        if dependence.design is not None:
            return by_studentised_signs(process, dependence.design, count, rng)
        found = by_signs(process, count, rng)
        if dependence.correlated or (found.draws >= found.process.max()).any():
            return found
        # Beyond the reach of the draws, the normal's heavier tail bounds that of the signs.
        normal = by_multipliers(process._replace(cov=process.parts @ process.parts.T), count, rng)
        return found._replace(pvalue=min(found.pvalue, normal.pvalue))

    def on_grid(self, null: Null, grid: Array, *, search: bool) -> SupScore:
        """Run the test on `grid` along the null fit's direction and, with `search`, others too."""
        lines = [(null.direction, grid)]
        if search and null.curve.d > 1:
            lines += fixed_directions(null)
        which = np.repeat(np.arange(len(lines)), [len(places) for _, places in lines])
        directions = np.array([direction for direction, _ in lines])[which]
        grid = np.concatenate([places for _, places in lines])
        smoothing = None if null.problem.has_steps else smoothing_for(null.problem, [self.settings])
        places = Places(null.curve.index, directions, grid, smoothing)
        if self.classical and smoothing is not None:
            places = places._replace(smoothing=EXACT)
        found = self._maxima(null, places, along_index=len(lines) == 1)
        which, grid = which[found.usable], grid[found.usable]
        peak = which[found.process.argmax()]
        return SupScore(
            float(found.process.max()),
            found.pvalue,
            np.quantile(found.draws, 1 - np.array(LEVELS)),
            lines[peak][0],
            grid[which == peak],
            found.process[which == peak],
        )

    def one_more(self, null: Null) -> SupScore:
        """Test a fit against one more knot. A straight line may miss the direction of that."""
        if not self.classical:
            grid = default_grid(null, GRID)
        elif not len(grid := every_place(null, _classical_places(null))):
            raise NoTestError("No test is possible: min_segment leaves no room for one more knot.")
        return self.on_grid(null, grid, search=not len(null.knots))

    def pvalue(self, null: Null, negligible: float) -> float:
        """Return that of `one_more`, or Bonferroni's bound on it if that is `negligible`.

        The bound needs neither draws nor a search over directions.
        """
        columns = null.curve.form.columns if null.problem.has_steps else 1
        normal = not (null.dependence.serial or null.dependence.design or null.has_few_residuals)
        searches = null.curve.d > 1 and not len(null.knots)
        if normal and searches:
            undrawn, grid = replace(self, n_draws=1), default_grid(null, GRID)
            tail = special.chdtrc(columns, undrawn.on_grid(null, grid, search=False).statistic)
            if (bound := float(tail) * search_size(null.curve.d)) < negligible:
                return bound
        return self.one_more(null).pvalue

    def own_bends(self, null: Null, variables: Array) -> tuple[Maxima, Array, Array]:
        """Test for a knot in any one of some standardised variables.

        Also returns the variable and the place of each entry in the process.
        """
        grids = own_grids(null, variables)
        which = np.repeat(np.arange(len(grids)), [len(grid) for grid in grids])
        places = Places(variables, np.eye(len(grids))[which], np.concatenate(grids), EXACT)
        found = self._maxima(null, places)
        return found, which[found.usable], places.grid[found.usable]


def _classical_places(null: Null) -> int:
    """Return how many places along the index the sup-F has memory for."""
    cells, d = null.problem.n * null.curve.form.columns, null.curve.d
    if cells * (GRID if d == 1 else search_size(d)) > MAX_CLASSICAL_CELLS:
        raise ValueError(
            f"method='F' keeps a number for each row, place and column of a knot, and the limit "
            f"is {MAX_CLASSICAL_CELLS:,}. With so many rows, leave method out."
        )
    return MAX_CLASSICAL_CELLS // cells if d == 1 else GRID


def null_of(problem: Problem, dependence: Dependence, theta: Array, smoothing: Smoothing) -> Null:
    """Return a fit as the hypothesis that it lacks no knot."""
    problem = problem.pooling(False)
    if problem.is_line(theta):
        return Null(problem, dependence)
    return Null(problem, dependence, theta, smoothing)


def _further_knot_pvalue(
    test: KnotTest, dependence: Dependence, problem: Problem, theta: Array, negligible: float
) -> float:
    smoothing = smoothing_for(problem, [test.settings])
    try:
        return test.pvalue(null_of(problem, dependence, theta, smoothing), negligible)
    except NoTestError:
        return np.nan


def rule_for(settings: Settings, dependence: Dependence, trusted: bool) -> Rule:
    """Return the criterion of these settings, with the test that goes with the dependence."""
    return Rule(
        settings.criterion,
        settings.bic_constant,
        settings.alpha,
        dependence,
        trusted,
        test=partial(_further_knot_pvalue, KnotTest(settings, trusted), dependence),
        within=partial(_rule_within, settings, dependence, trusted),
    )


def _rule_within(settings: Settings, dependence: Dependence, trusted: bool, rows: Array) -> Rule:
    return rule_for(settings, dependence.take(rows), trusted)
