"""Fixed effects after a fit: their estimates, and how they follow the other parameters."""

from typing import Any

import numpy as np

from .._inference.fitted import AnyFitted
from .._problem.coupling import Columns
from .._problem.effects import Effects
from .._problem.sweeping import indicator
from .._types import Array
from .analysis import Analysis


def estimated_effects(analysis: Analysis, fitted: AnyFitted, rest: Array) -> list[Array]:
    """Return each factor's effects, beside the `rest` of the predictor.

    After the first factor, each one's first level has zero.
    """
    if not isinstance(effects := analysis.coupling, Effects):
        return []
    total = fitted.user_predictor(None) - rest
    first, *others = effects.by_factor(effects.fit(lambda rows: total[None, rows], 1)[:, 0])
    return [first + sum(own[0] for own in others), *(own - own[0] for own in others)]


def effects_at(effects: list[Array], codes: Array | None) -> Array | float:
    """Return the sum of each row's effects, NaN where a level is unknown."""
    if not effects:
        return 0.0
    assert codes is not None
    return sum(np.append(own, np.nan)[rows] for own, rows in zip(effects, codes, strict=True))


class Drift:
    """How the estimated effects move with the coefficients of `columns`, and vary on their own."""

    def __init__(self, analysis: Analysis, fitted: AnyFitted, columns: Columns, width: int) -> None:
        assert isinstance(analysis.coupling, Effects)
        self._effects = effects = analysis.coupling.weighted(fitted.local.curvature)
        self._table = effects.fit(columns, width)
        self._noise = fitted.dispersion * fitted.scaling.scale**2

    def _dummies(self, codes: Array) -> Any:
        return indicator(np.maximum(codes[self._effects.order], 0), self._effects.sizes)

    def gradients(self, codes: Array) -> Array:
        """Return the derivative of each row's effects, as (parameters, rows)."""
        return -(self._dummies(codes) @ self._table).T

    def variances(self, codes: Array) -> Array:
        """Return their variance given theta, for independent errors."""
        return self._noise * self._effects.normal.variances(self._dummies(codes))
