"""The log-likelihood and its derivatives at any parameters, in the user's units."""

from typing import Any

import numpy as np

from .._problem.smoothing import Smoothing, bandwidth_rate
from .._search.settings import Settings
from .._types import Array
from .analysis import Analysis
from .record import Parameters, Record


class Evaluation:
    """The loss at `params`, smoothed as in `record`, or by default if there is no fit."""

    def __init__(self, analysis: Analysis, params: Any, record: Record | None) -> None:
        self.sample = sample = analysis.sample
        if not sample.n:
            raise ValueError("The likelihood needs the data, which remove_data() has discarded.")
        if record is None:
            rate = bandwidth_rate(sample.n, Settings.max_knots, Settings.nu)
            self.smoothing, statistics = Smoothing(float(sample.columns[0].std()) * rate), {}
        else:
            self.smoothing = Smoothing(record.bandwidth, record.settings.kernel)
            statistics = record.statistics
        self.parameters = Parameters.matching(sample, params)
        self.theta = self.parameters.theta(params)
        self.loss = analysis.outcome.likelihood_loss(sample, statistics)
        self.eta = sample.design.fitted(self.theta, self.smoothing)
        self.eta += 0 if sample.offset is None else sample.offset
        self.weights = np.ones(sample.n) if sample.weights is None else sample.weights
        loss, resid, _ = self.loss.working(sample.y, self.eta)
        self.resid, total = self.weights * resid, float(self.weights @ loss)
        self.likelihood = analysis.outcome.likelihood(sample, total, self.eta, statistics)

    def _jacobian(self) -> Array:
        jacobian = self.sample.design.jacobian(self.theta, self.smoothing, slice(None))
        return jacobian[self.parameters.order]

    def row_scores(self) -> Array:
        return (-self.likelihood.first * self._jacobian() * self.resid).T

    def hessian(self) -> Array:
        jacobian, order = self._jacobian(), self.parameters.order
        bend = self.loss.second_derivative(self.sample.y, self.eta)
        hessian = (jacobian * self.weights * (1 if bend is None else bend)) @ jacobian.T
        curvature = self.sample.design.curvature(
            self.theta, self.smoothing, slice(None), self.resid
        )
        hessian -= curvature[np.ix_(order, order)]
        gradient = jacobian @ self.resid
        return self.likelihood.first * hessian + self.likelihood.second * np.outer(
            gradient, gradient
        )
