"""A whole outcome in one file, as docs/development.md describes: Huber's regression."""

import pickle
from dataclasses import dataclass, replace

import numpy as np
import pytest
import statsmodels.api as sm
from helpers import hinge
from numpy.testing import assert_allclose

from lsir._analysis.analysis import Analysis
from lsir._analysis.inputs import Inputs
from lsir._data.arrays import sample_from_arrays
from lsir._models.base import IndexModel
from lsir._outcomes.base import Likelihood, Outcome
from lsir._outcomes.least_squares import LeastSquares
from lsir._problem.losses import Loss, Response, robust_sd
from lsir._results.shared import SharedResults


@dataclass(frozen=True)
class HuberLoss(Loss):
    needs_tuning = True  # to the residuals' scale

    t: float
    sd: float = 1.0
    variance: float = 1.0
    unit: float = 1.0

    @property
    def dispersion(self):
        return self.unit

    @property
    def score_variance(self):
        return self.variance

    def standardise(self, y, weights, offset, centred):
        centre, scale = float(np.median(y)) * centred, robust_sd(y)
        return Response(self, (y - centre) / scale, None, centre, scale)

    def working(self, y, eta):
        u, limit = y - eta, self.t * self.sd
        score = np.clip(u, -limit, limit)
        return score * (u - score / 2), score, limit / np.maximum(np.abs(u), limit)

    def sandwich_terms(self, y, eta):
        inside = np.abs(y - eta) < self.t * self.sd
        return self.working(y, eta)[1], np.full(len(y), inside.mean())

    def tuned(self, y, eta, weights):
        scaled = replace(self, sd=robust_sd(y - eta))
        score, curvature = scaled.sandwich_terms(y, eta)
        variance = float(np.mean(score**2))
        return replace(scaled, variance=variance, unit=variance / curvature.mean())

    def tuning(self):
        return {"sd": self.sd, "variance": self.variance, "unit": self.unit}

    def with_tuning(self, tuning):
        return replace(self, **tuning)


@dataclass(frozen=True)
class Huber(Outcome):
    title = "Huber Linear Spline Index Regression Results"
    loss_name = "loss"
    saved_as = "huber"

    t: float = 1.345

    @property
    def loss(self):
        return HuberLoss(self.t)

    def loss_factor(self, sample, fitted):
        return fitted.problem.scaling.scale**2 * sample.mean_weight

    def statistics(self, sample, fitted):
        return {"t": self.t, "llf": -self.loss_factor(sample, fitted) * fitted.value}

    def likelihood(self, sample, total, eta, statistics):
        return Likelihood(-total, -1.0, 0.0)


class HuberLSIR(IndexModel):
    _outcome_class = Huber
    _results_class = SharedResults

    def __init__(self, endog, exog_index, exog_linear, outcome):
        sample = sample_from_arrays(endog, exog_index, exog_linear, {}, "none")
        self._setup(Analysis.new(Inputs(sample), outcome))


@pytest.fixture(scope="module")
def arrays():
    rng = np.random.default_rng(0)
    x, z = rng.normal(size=(2, 1000))
    return x - 2 * hinge(x - 0.3) + z + rng.standard_t(2, 1000), x, sm.add_constant(z)


@pytest.mark.parametrize("t", [0.8, 1.345])
def test_with_a_fixed_knot_it_is_rlm(arrays, t):
    y, x, linear = arrays
    res = HuberLSIR(*arrays, Huber(t)).fit(knots=0.3)
    peer = sm.RLM(y, np.column_stack([linear, x, hinge(x - 0.3)]), sm.robust.norms.HuberT(t)).fit()
    assert_allclose(res.params[:4], peer.params, atol=0.02 * peer.bse.min())
    assert_allclose(res.bse[:4], peer.bse, rtol=0.02)


def test_it_finds_the_knot_and_survives_saving(arrays):
    res = HuberLSIR(*arrays, Huber(0.8)).fit()
    ((low, high),) = np.asarray(res.knot_conf_int())
    assert 0 < low < 0.3 < high < 1
    loaded = pickle.loads(pickle.dumps(res))
    assert "Huber" in str(loaded.summary())
    assert_allclose(loaded.get_robustcov_results("HC0").bse, res.get_robustcov_results("HC0").bse)
    assert_allclose(loaded.model.fit().params, res.params)


def test_an_outcome_cannot_be_saved_as_its_parent():
    with pytest.raises(TypeError, match="Trimmed must set loss_name and saved_as"):

        class Trimmed(LeastSquares):
            title = "Trimmed"


def test_an_outcome_without_a_model_is_not_saved(arrays):
    class Orphan(Huber):
        title, loss_name, saved_as = "Orphan", "loss", "orphan"

    with pytest.raises(ValueError, match="_outcome_class that is saved as 'orphan'"):
        pickle.dumps(HuberLSIR(*arrays, Orphan()).fit(n_knots=0))


def test_a_straight_line_gets_no_knot(arrays):
    y, x, linear = arrays
    assert HuberLSIR(y + 2 * hinge(x - 0.3), x, linear, Huber()).fit().n_knots == 0


def straight_in_the_tails(self, y, eta):
    return np.abs(y - eta), np.clip(y - eta, -1, 1), 1.0 * (np.abs(y - eta) < 1)


@pytest.mark.parametrize(
    ("name", "method", "message"),
    [
        ("working", straight_in_the_tails, "HuberLoss.working must give a positive curvature"),
        ("dispersion", Loss.dispersion, "needs dispersion"),
        ("with_tuning", Loss.with_tuning, "needs with_tuning"),
    ],
)
def test_a_loss_is_told_what_it_lacks(arrays, monkeypatch, name, method, message):
    monkeypatch.setattr(HuberLoss, name, method)
    with pytest.raises(TypeError, match=message):
        HuberLSIR(*arrays, Huber()).fit()
