"""The log-likelihood and its derivatives at any parameters, in the user's units."""

from typing import Any

import numpy as np

from .._problem.smoothing import Smoothing, bandwidth_rate
from .._search.settings import Settings
from .._types import Array
from .analysis import Analysis
from .parameters import Parameters
from .record import Record


def parameters_of(analysis: Analysis, params: Any, record: Record | None) -> Parameters:
    """Read a parameter vector as one like a fit's, or without a fit as the formula suggests."""
    if record is None:
        return Parameters.matching(analysis.sample, analysis.written_settings, params)
    return Parameters.matching(analysis.sample, record.settings, params, counts=record.counts)


class Evaluation:
    """The loss at `params`, smoothed as in `record`, or by default if there is no fit."""

    def __init__(self, analysis: Analysis, params: Any, record: Record | None) -> None:
        self.sample = sample = analysis.sample
        if not sample.n:
            raise ValueError("The likelihood needs the data, which remove_data() has discarded.")
        if record is None:
            rate = bandwidth_rate(sample.n, Settings.max_knots, Settings.nu)
            widths = [float(sample.columns[span.start].std()) * rate for span in sample.spans]
            self.smoothing, statistics = Smoothing.joined(list(map(Smoothing, widths))), {}
        else:
            self.smoothing, statistics = record.smoothing(), record.statistics
        self.parameters = parameters_of(analysis, params, record)
        self.design = self.parameters.design(sample.columns)
        self.theta = self.parameters.theta(params)
        self.loss = analysis.outcome.likelihood_loss(sample, statistics)
        self.eta = self.design.fitted(self.theta, self.smoothing)
        self.eta += 0 if sample.offset is None else sample.offset
        self.weights = np.ones(sample.n) if sample.weights is None else sample.weights
        loss, resid, _ = self.loss.working(sample.y, self.eta)
        self.resid, total = self.weights * resid, float(self.weights @ loss)
        self.likelihood = analysis.outcome.likelihood(sample, total, self.eta, statistics)

    def _jacobian(self) -> Array:
        jacobian = self.design.jacobian(self.theta, self.smoothing, slice(None))
        return jacobian[self.parameters.order]

    def row_scores(self) -> Array:
        return (-self.likelihood.first * self._jacobian() * self.resid).T

    def hessian(self) -> Array:
        jacobian, order = self._jacobian(), self.parameters.order
        bend = self.loss.second_derivative(self.sample.y, self.eta)
        hessian = (jacobian * self.weights * (1 if bend is None else bend)) @ jacobian.T
        curvature = self.design.curvature(self.theta, self.smoothing, slice(None), self.resid)
        hessian -= curvature[np.ix_(order, order)]
        gradient = jacobian @ self.resid
        return self.likelihood.first * hessian + self.likelihood.second * np.outer(
            gradient, gradient
        )
