"""The results of a mixed fit."""

from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._analysis.inputs import NewRows
from .._checks import flag
from .._data.arrays import random_columns
from .._types import Array, Labelled
from .plots import figures
from .quantities.variances import random_covariance
from .shared import SharedResults


class MixedLSIRResults(SharedResults):
    """The results of `MixedLSIR.fit`. The curve, its knots and slopes are the population's.

    Attributes
    ----------
    scale : float
        The residual variance.
    fittedvalues, resid
        With each group's predicted effects, as in statsmodels. There is no ``ssr`` or
        ``rsquared``; the rest is as in `LSIRResults`.
    """

    def _headline(self) -> list[tuple[str, str]]:
        groups = len(self._effects)
        return [
            ("Method:", "ML"),
            ("No. Groups:", str(groups)),
            ("Mean group size:", f"{self.nobs / groups:.1f}"),
        ]

    @property
    def _effects(self) -> Array:
        assert self._fit.record.random_effects is not None
        return self._fit.record.random_effects

    @property
    def fe_params(self) -> Labelled:
        """The same as ``params``, which has no variances."""
        return self.params

    @property
    def bse_fe(self) -> Labelled:
        """The same as ``bse``."""
        return self.bse

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of a group's random effects."""
        return random_covariance(self._fit)

    @property
    def random_effects(self) -> dict[Any, pd.Series]:
        """The predicted effects of each group: their mean, given its rows."""
        assert self._fit.sample.subjects is not None
        names, levels = self.cov_re.index, self._fit.sample.subjects.levels.tolist()
        return {
            level: pd.Series(effects, names, copy=True)
            for level, effects in zip(levels, self._effects, strict=True)
        }

    def predict(
        self,
        exog: Any = None,
        exog_linear: Any = None,
        *,
        transform: bool = True,
        random_effects: bool = False,
        groups: Any = None,
        exog_re: Any = None,
    ) -> Labelled:
        """Predict the population's curve, or those of groups that the fit has seen.

        Parameters
        ----------
        exog, exog_linear, transform
            As in `LSIRResults.predict`.
        random_effects : bool
            Whether to add each row's group's predicted effects. A new group gets NaN.
        groups : array_like or str, optional
            With `random_effects`: by default the column of `exog` that the model was given.
        exog_re : array_like, optional
            With `random_effects`, for a model from arrays: the columns of the effects.

        Returns
        -------
        pandas.Series or numpy.ndarray
        """
        rows = self._fit.new_rows(exog, exog_linear, transform)
        values = self._fit.eta(rows)
        if flag("random_effects", random_effects):
            codes = self._groups_of(rows, groups, exog is None)
            effects = np.where(codes < 0, np.nan, self._effects[codes].T)
            values += (effects * self._columns_of(rows, exog_re, exog is None)).sum(axis=0)
        elif groups is not None or exog_re is not None:
            raise ValueError("groups and exog_re are for random_effects=True. Pass that too.")
        return values if rows.labels is None else pd.Series(values, rows.labels)

    def _groups_of(self, rows: NewRows, given: Any, own_rows: bool) -> Array:
        subjects = self._fit.sample.subjects
        assert subjects is not None
        return rows.levels_in(subjects, "groups", given, own_rows)

    def _columns_of(self, rows: NewRows, given: Any, own_rows: bool) -> Array:
        auxiliary, formula = self._fit.sample.auxiliary, self._fit.analysis.inputs.auxiliary
        assert auxiliary is not None
        if given is not None:
            if (columns := random_columns(given).columns).shape != (len(auxiliary.names), rows.n):
                raise ValueError(
                    f"exog_re must have {rows.n} row(s), and the columns {auxiliary.names}."
                )
            return columns
        if own_rows:
            return auxiliary.columns
        if auxiliary.names == ["Intercept"]:
            return np.ones((1, rows.n))
        if formula is None or rows.table is None:
            raise ValueError(f"Pass exog_re=, with the columns {auxiliary.names}.")
        return formula.new_columns(rows.table)[0]

    def plot_fit(
        self,
        ax: Any = None,
        *,
        alpha: float = 0.05,
        reference: Any = None,
        along: str | None = None,
        subjects: bool = False,
    ) -> Any:
        """Plot the population's curve, with the residuals that the random effects leave.

        Parameters
        ----------
        ax, alpha, reference, along
            As in `LSIRResults.plot_fit`.
        subjects : bool
            Draw each group's own line instead of the residuals: at most 300, evenly picked.

        Returns
        -------
        matplotlib.figure.Figure
        """
        if flag("subjects", subjects) and reference is not None:
            raise ValueError("A reference takes the groups' levels away. Leave subjects out.")
        return figures.fit_figure(self._curves, ax, alpha, reference, along, subjects=subjects)

    def get_influence(self) -> NoReturn:
        """Not available, as the rows of a group are not independent."""
        raise NotImplementedError(
            "A mixed fit has no leverages. For outliers, look at resid and random_effects."
        )
