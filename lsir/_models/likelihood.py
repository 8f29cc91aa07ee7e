"""A statsmodels model around a checked sample, with its likelihood in the user's units."""

import copy
from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from .._analysis.record import Parameters
from .._checks import flag, warn
from .._data.arrays import new_columns
from .._data.sample import RowArguments, Sample
from .._data.table import Table, align
from .._formula.formula import Formula, bind
from .._limits import MAX_KNOTS
from .._problem.losses import Loss
from .._problem.scaling import Moments
from .._problem.smoothing import EXACT, Smoothing, bandwidth_rate
from .._problem.spline import Design
from .._types import Array


class SampleModel(LikelihoodModel):
    """Holds the data. Subclasses supply the loss and its log-likelihood."""

    _loss: Loss
    _moments: Moments | None

    def _setup(
        self, sample: Sample, formula: Formula | None = None, table: Table | None = None
    ) -> None:
        if sample.n or sample.n_input:
            sample = self._check_response(sample)
        names = Counter(
            [
                *Parameters(sample, MAX_KNOTS).names,
                *(f"beta[{name}]" for name in sample.index_names[:1]),
            ]
        )
        self._moments = sample.moments() if sample.n_input else None
        if (common := names.most_common(1)[0])[1] > 1:
            raise ValueError(f"Two parameters would be named {common[0]!r}. Rename the column.")
        self._sample, self._formula, self._table = sample, formula, table
        self._smoothing: Smoothing | None = None
        self._statistics_at_fit: dict[str, float] = {}
        endog, exog = sample.y, sample.columns.T
        if (labels := sample.labels) is not None:
            endog, exog = (
                pd.Series(endog, labels, copy=False),
                pd.DataFrame(exog, labels, copy=False),
            )
        # The base class would search all columns for a constant that is already known.
        super().__init__(endog, exog, hasconst=False)
        self.k_constant = self.data.k_constant = int(
            self._moments is not None and self._moments.constant is not None
        )
        self.data.ynames, self.data.xnames, self.data.index_names = (
            sample.response,
            sample.names,
            sample.index_names,
        )
        self.weights, self.nobs = sample.weights, float(sample.n)
        if formula is not None:
            self.formula = formula.text
        if not sample.n:
            self.endog = self.exog = self.weights = None

    def _check_response(self, sample: Sample) -> Sample:
        if sample.y.ndim > 1:
            raise ValueError(
                f"The response {sample.response!r} has {sample.y.shape[1]} columns. It must have "
                "one."
            )
        return sample

    def _from_formula(
        self,
        formula: str,
        data: Any,
        namespace: Mapping[str, Any],
        subset: Any,
        missing: str,
        **row_arguments: Any,
    ) -> Any:
        table = Table(data)
        bound, sample = bind(formula, table, namespace, subset, row_arguments, missing)
        self._setup(sample, bound, table)
        return self

    def _without_data(self) -> Any:
        model = copy.copy(self)
        model._setup(self._sample.emptied(), self._formula)
        model.k_constant = self.k_constant
        return model

    def _per_row(self, value: Any, name: str) -> pd.Series:
        sample = self._sample
        return align(value, name, self._table, sample.input_labels, sample.n_input, sample.rows)

    @property
    def exog_names(self) -> list[str]:
        """The parameters' names once fitted; before that, the columns' names."""
        return list(self.data.param_names)

    def _new_rows(
        self, exog: Any, exog_linear: Any, transform: bool, given: dict[str, Any]
    ) -> tuple[Design, Array | None, pd.Index | None]:
        """Return the design, offset and labels of rows to predict at."""
        sample, table = self._sample, None
        if exog is None:
            if not sample.n or exog_linear is not None:
                raise ValueError(
                    "Pass the rows to predict at as exog."
                    + " remove_data() has discarded the fit's own." * (not sample.n)
                )
            if all(value is None for value in given.values()):
                return sample.design, sample.offset, sample.labels
            columns, labels = sample.columns, sample.labels
        elif flag("transform", transform) and self._formula is not None:
            if exog_linear is not None:
                raise ValueError(
                    "exog_linear is for models built from arrays. Put every variable of the "
                    "formula in exog."
                )
            table = Table(exog, "exog")
            columns, labels = self._formula.new_columns(table), table.labels
        else:
            columns, labels = new_columns(sample, exog, exog_linear)
        given = dict(given)
        for name in given:
            if given[name] is None and name in sample.sources:
                if table is not None and sample.sources[name] in table.names:
                    given[name] = sample.sources[name]
                else:
                    warn(
                        f"The model has an {name}, but these predictions leave it out. Pass "
                        f"{name}=."
                    )
        n = columns.shape[1]
        offset = RowArguments(given, table, labels, n, np.arange(n)).offset(slice(None))
        return Design(columns[: sample.d], columns[sample.d :]), offset, labels

    def _mean(self, eta: Array) -> Array:
        return eta

    def predict(self, params: Any, exog: Any = None) -> Array:
        """Return the mean at `params`, with the exact hinge.

        Parameters
        ----------
        params : array_like
            Ordered like the ``params`` of a fit. Its length gives the number of knots.
        exog : array_like, optional
            Design columns, index ones first. By default, the model's own.
        """
        design, offset, _ = self._new_rows(exog, None, False, {})
        eta = design.fitted(Parameters.matching(self._sample, params).theta(params), EXACT)
        return self._mean(eta if offset is None else eta + offset)

    def _likelihood(self, total: float, eta: Array) -> tuple[float, float, float]:
        """Return the log-likelihood, and its two derivatives in the total loss."""
        raise NotImplementedError

    def _likelihood_loss(self) -> Loss:
        return self._loss

    def _evaluate(self, params: Any) -> "_Evaluation":
        if not self._sample.n:
            raise ValueError("The likelihood needs the data, which remove_data() has discarded.")
        return _Evaluation(self, params)

    def loglike(self, params: Any) -> float:
        """Return the log-likelihood at `params`, with smoothed hinges.

        The model of a fit uses that fit's kernel and bandwidth. Before a fit, the default
        bandwidth rule is applied to the first index variable. The length of `params`
        gives the number of knots.
        """
        return self._evaluate(params).loglike

    def score_obs(self, params: Any) -> Array:
        """Return each row's part of `score`, as (rows, parameters)."""
        at = self._evaluate(params)
        return (-at.first * at.jacobian() * at.resid).T

    def score(self, params: Any) -> Array:
        """Return the gradient of `loglike`."""
        at = self._evaluate(params)
        return -at.first * at.jacobian() @ at.resid

    def hessian(self, params: Any) -> Array:
        """Return the Hessian of `loglike`."""
        return self._evaluate(params).hessian()

    def information(self, params: Any) -> Array:
        """Return the observed information, which is minus `hessian`."""
        return -self.hessian(params)


class _Evaluation:
    """The loss and its derivatives at one parameter vector."""

    def __init__(self, model: SampleModel, params: Any) -> None:
        self.sample = sample = model._sample
        self.parameters = Parameters.matching(sample, params)
        self.theta, self.loss = self.parameters.theta(params), model._likelihood_loss()
        self.smoothing = model._smoothing or Smoothing(
            float(sample.columns[0].std()) * bandwidth_rate(sample.n, 5, 0.8)
        )
        self.eta = sample.design.fitted(self.theta, self.smoothing) + (
            0 if sample.offset is None else sample.offset
        )
        self.weights = np.ones(sample.n) if sample.weights is None else sample.weights
        loss, resid, _ = self.loss.working(sample.y, self.eta)
        self.resid = self.weights * resid
        self.loglike, self.first, self.second = model._likelihood(
            float(self.weights @ loss), self.eta
        )

    def jacobian(self) -> Array:
        return self.sample.design.jacobian(self.theta, self.smoothing, slice(None))[
            self.parameters.order
        ]

    def hessian(self) -> Array:
        jacobian, order = self.jacobian(), self.parameters.order
        bend = self.loss.second_derivative(self.sample.y, self.eta)
        hessian = (jacobian * self.weights * (1 if bend is None else bend)) @ jacobian.T
        hessian -= self.sample.design.curvature(
            self.theta, self.smoothing, slice(None), self.resid
        )[np.ix_(order, order)]
        gradient = jacobian @ self.resid
        return self.first * hessian + self.second * np.outer(gradient, gradient)
