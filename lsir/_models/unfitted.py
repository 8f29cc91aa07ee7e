"""What a model can do before any fit: standardise its data, and test for a knot."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._analysis.options import make_dependence, make_settings
from .._checks import choice, generator, integer, numbers
from .._inference.dependence import Dependence
from .._inference.knot_test import LEVELS, sup_score_test
from .._limits import MAX_GRID, MAX_TEST_DRAWS
from .._problem.problem import Problem
from .._problem.scaling import Scaling, standardise
from .._results.knot_test import KnotTestResults
from .._search.settings import Settings, smoothing_for
from .._types import Array
from .likelihood import SampleModel


class UnfittedModel(SampleModel):
    """Adds the knot test, which needs only the straight-line fit."""

    def _standardise(self) -> tuple[Problem, Scaling]:
        if self._moments is None:
            raise ValueError(
                "This model has no data: remove_data() has discarded it. Build the model again."
            )
        sample = self._sample
        return standardise(
            sample.design, self._moments, sample.y, self._loss, sample.weights, sample.offset
        )

    def _dependence(self, cov_type: Any, cov_kwds: Any) -> Dependence:
        return make_dependence(cov_type, cov_kwds, self._sample.n, self._per_row)

    def knot_test(
        self,
        direction: str = "linear",
        grid: Any = None,
        n_boot: int = 1000,
        rng: Any = 0,
        *,
        cov_type: str = "nonrobust",
        cov_kwds: Mapping[str, Any] | None = None,
        kernel: str = "uniform",
        bandwidth: float | None = None,
        nu: float = 0.8,
    ) -> KnotTestResults:
        """Test a straight line against at least one knot, with the sup-score test.

        Parameters
        ----------
        direction : {"linear", "search"}
            "linear" is the paper's test, along the index of the straight-line fit.
            "search" adds fixed directions, and so also sees bends with no linear trend.
        grid : int or array_like, optional
            Places for a knot along the straight-line fit's index, or how many, up to
            2,000. By default 100, evenly spaced where a default fit could put a knot.
        n_boot : int
            Number of multiplier draws, at most 1,000,000.
        rng : int, numpy.random.Generator or None
        cov_type, cov_kwds
            As in `fit`. The least-squares test allows unequal variances under any
            `cov_type`; "cluster" and "HAC" also allow dependent errors.
        kernel, bandwidth, nu
            As in `fit`.

        Returns
        -------
        KnotTestResults
        """
        settings = make_settings(Settings(kernel=kernel, bandwidth=bandwidth, nu=nu))
        return self._knot_test(
            direction, grid, n_boot, rng, settings, self._dependence(cov_type, cov_kwds), None
        )

    def _knot_test(
        self,
        direction: str,
        grid: Any,
        n_boot: int,
        rng: Any,
        settings: Settings,
        dependence: Dependence,
        fitted: Array | None,
    ) -> KnotTestResults:
        direction = choice("direction", direction, ("linear", "search"))
        n_boot = integer("n_boot", n_boot, 1, MAX_TEST_DRAWS)
        if not np.iterable(grid):
            grid = integer("grid", 100 if grid is None else grid, 1, MAX_GRID)
        elif not len(grid := np.array(numbers("grid", grid, MAX_GRID))):
            raise ValueError("grid is empty. Leave grid=None for a default.")
        problem, scaling = self._standardise()
        test = sup_score_test(
            problem,
            scaling,
            dependence,
            smoothing_for(problem, settings),
            search=direction == "search",
            grid=grid,
            n_draws=n_boot,
            rng=generator(rng),
        )
        reasons = ["poorly determined"] * (test.linear_error > 0.2)
        reasons += ["far from the fitted index"] * int(
            fitted is not None and abs(fitted @ test.linear_direction) < 0.95
        )
        notes = []
        if direction == "linear" and self._sample.d > 1 and reasons:
            notes.append(
                "This test looks only along the straight-line fit's direction, which is "
                f"{' and '.join(reasons)}, "
                'so it can miss a knot. Use knot_test(direction="search").'
            )
        weights = scaling.whiten @ test.direction
        first = weights[0] or 1e-14
        process = pd.Series(
            test.process, (test.places + scaling.index_mean @ weights) / first
        ).sort_index()
        return KnotTestResults(
            test.statistic,
            test.pvalue,
            pd.Series(test.critical_values, list(LEVELS)),
            direction,
            n_boot,
            pd.Series(weights / first, self._sample.index_names),
            process,
            dependence.kind if dependence.correlated else "independent",
            notes,
        )
