"""The least-squares model."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import (
    FORMULA,
)
from numpy.testing import assert_allclose

from lsir import LSIR
from lsir.datasets import simulate, true_params


@pytest.mark.parametrize(
    ("index", "linear"),
    [
        ("x1 + x2", "z1"),
        ("x1 + x2", "z1 - 1"),
        ("x2 + C(g) + x1:z1", "np.exp(z1 / 4)"),
        ("x1", "x1:g + x2*z1"),
        ("x1 + Q('x2')", "g - 1"),
    ],
)
def test_no_knots_is_ols(data, index, linear):
    res = LSIR.from_formula(f"y ~ index({index}) + {linear}", data).fit(n_knots=0, use_t=True)
    ols = smf.ols(f"y ~ {index} + {linear}", data).fit()
    assert_allclose(res.fittedvalues, ols.fittedvalues, atol=1e-10)
    for name in (
        "llf",
        "aic",
        "bic",
        "ssr",
        "scale",
        "rsquared",
        "rsquared_adj",
        "df_model",
        "df_resid",
    ):
        assert getattr(res, name) == pytest.approx(getattr(ols, name), rel=1e-10), name
    assert_allclose(
        res.get_prediction(data[:9]).summary_frame(),
        ols.get_prediction(data[:9]).summary_frame(),
        rtol=1e-8,
    )


@pytest.mark.parametrize("case", [1, 2, 3])
@pytest.mark.parametrize("intercept", ["", " - 1"])
def test_recovers_the_simulated_model(case, intercept):
    truth = true_params(case)
    res = LSIR.from_formula(FORMULA + intercept, simulate(case, 3000, rng=2)).fit()
    assert list(res.params.index.drop("Intercept", errors="ignore")) == list(truth.index)
    assert (np.abs(res.params - truth) / res.bse).max() < 3.5
