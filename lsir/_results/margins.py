"""The table of marginal effects."""

from typing import Any

import pandas as pd

from .._analysis.fit import Fit
from .._types import Array
from .effects import marginal_effects
from .tables import Displayed, Summary, Table, bounds, figure, fixed
from .wald import wald_columns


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


def segment_effects(fit: Fit, link: Any) -> MarginalEffects:
    fit.require_data("get_margeff")
    sample = fit.sample
    effects, gradients = marginal_effects(
        sample.design, fit.theta, sample.weights, sample.offset, link
    )
    if fit.record.settings.flat in ("last", "both"):
        effects[-2], gradients[-2] = 0, 0
    return MarginalEffects(effects, fit.errors(gradients), sample.index_names, fit.df)
