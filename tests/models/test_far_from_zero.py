"""Moving a variable far from zero changes no height, slope or error."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import jacobian, quiet
from matplotlib import pyplot
from numpy.testing import assert_allclose

from lsir import LSIR, CoxLSIR, GeneralizedLSIR

pytestmark = quiet
JULIAN = 2_460_000
MODELS = {
    "least squares": lambda d: LSIR.from_formula("y ~ index(x) + z", d),
    "two variables": lambda d: LSIR.from_formula("y ~ index(x + v) + index(z)", d),
    "panel": lambda d: LSIR.from_formula("y ~ index(x) + z", d, absorb="g"),
    "counts": lambda d: GeneralizedLSIR.from_formula(
        "n ~ index(x) + z", d, family=sm.families.Poisson(), absorb="g"
    ),
    "cox": lambda d: CoxLSIR.from_formula("t ~ index(x) + z", d, strata="g"),
}
CUBIC = {"n_knots": 1, "degree": 3, "smooth": True}


@pytest.fixture(scope="module")
def days():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.uniform(0, 10, (400, 3)), columns=["x", "v", "z"])
    eta = np.sin(0.7 * d.x + 0.05 * d.v) + np.abs(d.z - 5) ** 3 / 100
    d = d.assign(g=d.index % 8, y=eta + rng.normal(0, 0.1, 400), n=rng.poisson(np.exp(2 + eta)))
    return d.assign(t=rng.exponential(np.exp(-2 * eta)))


def numbers(res, data):
    """Everything about a fit that does not depend on where zero is."""
    figure = res.plot_fit()
    band = next(part for part in figure.axes[0].collections if "band" in part.get_label())
    pyplot.close(figure)
    found = [
        res.slopes().filter(regex="slope|std_err|lower|upper"),
        res.get_margeff("overall").conf_int(),
        np.quantile(band.get_paths()[0].vertices[:, 1], [0, 1]),
        res.resid,
        np.diff(res.knot_conf_int(at="means")),
    ]
    if hasattr(res, "predict_survival"):
        return [*found, res.predict_survival(data[:5])]
    return [*found, res.predict(data), res.get_prediction(data).summary_frame()]


@pytest.mark.parametrize("kind", MODELS)
def test_a_cubic_over_ten_julian_days(days, kind):
    moved = days.assign(x=days.x + JULIAN)
    near, far = (MODELS[kind](data).fit(**CUBIC) for data in (days, moved))
    expected = numbers(near, days)
    for res in far, pickle.loads(pickle.dumps(far)):
        for found, right in zip(numbers(res, moved), expected, strict=True):
            assert_allclose(found, right, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("kind", ["panel", "cox"])
def test_what_is_reported_goes_with_params(days, kind):
    res = MODELS[kind](days).fit(**CUBIC)

    def eta(p):
        return (
            p[0] * days.z
            + np.polyval([*p[3:0:-1], 0], days.x)
            + p[4] * (days.x - p[5]).clip(0) ** 3
        )

    params = res.params.to_numpy()
    if kind == "panel":
        assert_allclose(eta(params) + days.g.map(res.fixed_effects["g"]), res.fittedvalues)
        assert_allclose(res.model.predict(params), res.fittedvalues)
        return
    gradients, prediction = jacobian(eta, params), res.get_prediction()
    assert_allclose([res.fittedvalues, res.predict(), prediction.predicted_mean], [eta(params)] * 3)
    variances = np.diag(gradients @ res.cov_params().to_numpy() @ gradients.T)
    assert_allclose(prediction.se_mean**2, variances, rtol=1e-5)
    hazards = res.baseline_cumulative_hazard[0] * np.exp(eta(params)[0])
    assert_allclose(res.predict_survival(days[:1])[0][hazards.index], np.exp(-hazards), atol=1e-12)
