"""Fixed effects after a fit: their estimates, and how they follow the other parameters."""

from typing import Any

import numpy as np

from .._problem.coupling import Columns
from .._problem.effects import Effects
from .._problem.sweeping import indicator
from .._solvers.solution import Solution
from .._types import Array
from .analysis import Analysis


def estimated_effects(analysis: Analysis, fitted: Solution, rest: Array) -> list[Array]:
    """Return each factor's effects, beside the `rest` of the predictor.

    After the first factor, each one's first level has zero.
    """
    if not isinstance(effects := analysis.coupling, Effects):
        return []
    total = fitted.user_predictor(None) - rest
    first, *others = effects.by_factor(effects.fit(lambda rows: total[None, rows], 1)[:, 0])
    return [first + sum(values[0] for values in others), *(values - values[0] for values in others)]


def effects_at(effects: list[Array], codes: Array | None) -> Array | float:
    """Return the sum of each row's effects, NaN where a level is unknown."""
    if not effects:
        return 0.0
    assert codes is not None
    return sum(np.append(values, np.nan)[rows] for values, rows in zip(effects, codes, strict=True))


class FixedEffectSensitivity:
    """How the estimated effects move with the coefficients of `columns`, and vary on their own."""

    def __init__(self, analysis: Analysis, fitted: Solution, columns: Columns, width: int) -> None:
        assert isinstance(analysis.coupling, Effects)
        self._effects = effects = analysis.coupling.weighted(fitted.local.curvature)
        self._table = effects.fit(columns, width)
        self._noise = fitted.dispersion * fitted.problem.scaling.scale**2

    def _dummies(self, codes: Array) -> Any:
        return indicator(np.maximum(codes[self._effects.order], 0), self._effects.sizes)

    def gradients(self, codes: Array) -> Array:
        """Return the derivative of each row's effects, as (parameters, rows)."""
        return -(self._dummies(codes) @ self._table).T

    def _totals(self, weights: Array) -> Array:
        """Add the rows' weights up by level. They may be in a row for each factor."""
        effects = self._effects
        if weights.ndim == 1:
            return effects.dummies.T @ weights
        factors = np.repeat(effects.order, effects.sizes)
        return (effects.dummies.T @ weights.T)[np.arange(len(factors)), factors]

    def mean_gradient(self, shares: Array) -> Array:
        """Return that of the mean effect over the fit's rows, which have these shares."""
        return -self._totals(shares) @ self._table

    def variances(self, codes: Array) -> Array:
        """Return their variance given theta, for independent errors."""
        return self._noise * self._effects.normal.variances(self._dummies(codes))

    def error_of_a_sum(self, weights: Array) -> float:
        """Return the root of the same for a weighted sum of the effects of the fit's rows."""
        totals = self._totals(weights)
        variance = self._noise * totals @ self._effects.normal.solve(totals[:, None])[:, 0]
        return float(np.sqrt(abs(variance)))
