"""The log-likelihood and its derivatives at any parameters, in the user's units."""

from typing import Any

import numpy as np

from .._options import Settings
from .._problem.coupling import Local
from .._problem.nuisance import Nuisance
from .._problem.smoothing import Smoothing, bandwidth_rate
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
    """The loss at `params`, smoothed as in `record`, or by default if there is no fit.

    Fixed effects, or a baseline hazard, are at their best values for these parameters. So are
    the variances of random effects if there is no fit, and otherwise they are the fit's.
    """

    def __init__(self, analysis: Analysis, params: Any, record: Record | None) -> None:
        self.sample = sample = analysis.sample
        if not sample.n:
            raise ValueError("The likelihood needs the data, which remove_data() has discarded.")
        if record is None:
            rate = bandwidth_rate(sample.n, Settings.max_knots, Settings.nu)
            widths = [
                float(sample.columns[curve.span.start].std()) * rate for curve in sample.curves
            ]
            self.smoothing, statistics = Smoothing.joined(list(map(Smoothing, widths))), {}
        else:
            self.smoothing, statistics = record.smoothing(), record.statistics
        params, outcome = analysis.split(params)
        self.parameters, coupling = parameters_of(analysis, params, record), analysis.coupling
        self.design = self.parameters.design(sample.columns, sample.members)
        self.theta = self.parameters.theta(params)
        self.loss = outcome.likelihood_loss(sample, statistics)
        self.eta = self.design.fitted(self.theta, self.smoothing)
        self.eta += 0 if sample.offset is None else sample.offset
        self.weights = np.ones(sample.n) if sample.weights is None else sample.weights
        if record is None and isinstance(coupling, Nuisance):
            coupling = coupling.refitted(sample.y, self.eta, None)
            outcome = outcome.at_estimates(coupling)
        self._has_extra, self._extra = bool(outcome.extra_params), None
        if isinstance(self.loss, Nuisance):
            self._extra = self.loss.terms(sample.y, self.eta)
        if coupling is None:
            loss, resid, _ = self.loss.working(sample.y, self.eta)
            bend = self.loss.second_derivative(sample.y, self.eta)
            curvature = self.weights * (1 if bend is None else bend)
            self.local = Local(float(self.weights @ loss), self.weights * resid, curvature)
        else:
            self.local = coupling.at(self.loss, outcome.response(sample), self.eta)
        self.eta += self.local.shift
        self.likelihood = outcome.likelihood(sample, self.local.value, self.eta, statistics)

    def _jacobian(self) -> Array:
        jacobian = self.design.jacobian(self.theta, self.smoothing, slice(None))
        return self.parameters.gathered(jacobian.T).T

    def row_scores(self) -> Array:
        scores = self.local.held(self._jacobian()).scores(slice(None), self.local.resid)
        scores = -self.likelihood.first * scores.T
        if not self._has_extra:
            return scores
        # On the edge of its range, a parameter is held.
        return np.column_stack([scores, self.weights * (self._extra.score if self._extra else 0)])

    def hessian(self) -> Array:
        jacobian, gathered = self._jacobian(), self.parameters.gathered
        hessian = self.local.information(jacobian)
        curvature = self.design.curvature(self.theta, self.smoothing, slice(None), self.local.resid)
        hessian -= gathered(gathered(curvature).T)
        gradient = jacobian @ self.local.resid
        hessian = self.likelihood.first * hessian
        hessian += self.likelihood.second * np.outer(gradient, gradient)
        hessian = np.pad(hessian, (0, int(self._has_extra)))
        if (extra := self._extra) is not None:
            last = np.append(
                jacobian @ (self.weights * extra.cross), self.weights @ extra.information
            )
            hessian[-1] = hessian[:, -1] = -last
        return hessian
