"""Fixed knots and flat segments."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import (
    FORMULA,
    curve,
    hinge,
    jacobian,
)
from numpy.testing import assert_allclose
from scipy import optimize

from lsir import LSIR


def test_fixed_knots_with_one_variable_are_ols(data):
    res = LSIR.from_formula("y ~ index(x1) + z1", data).fit(knots=[0.5, -1], use_t=True)
    ols = smf.ols(
        "y ~ z1 + x1 + a + b", data.assign(a=hinge(data.x1 + 1), b=hinge(data.x1 - 0.5))
    ).fit()
    assert_allclose(res.params, [*ols.params, -1, 0.5], rtol=1e-8)
    assert_allclose(res.bse, [*ols.bse, 0, 0], rtol=1e-8)
    assert (res.df_resid, res.aic) == (ols.df_resid, pytest.approx(ols.aic))
    with pytest.raises(ValueError, match="holds fixed"):
        res.t_test("knot[1] = 0")


@pytest.mark.parametrize(
    ("options", "start", "expand"),
    [
        ({"knots": [4, 6]}, [-5, 0.5, -1, 1, -2, 2], lambda p: [*p, 4, 6]),
        ({"flat": "first", "n_knots": 1}, [0, 0.5, -1, 1, 5], lambda p: [*p[:3], 0, *p[3:]]),
        ({"flat": "last", "n_knots": 1}, [-5, 0.5, -1, 1, 5], lambda p: [*p[:4], -p[3], p[4]]),
        (
            {"flat": "both", "n_knots": 2},
            [0, 0.5, -1, 1, 4, 6],
            lambda p: [*p[:3], 0, p[3], -p[3], *p[4:]],
        ),
        ({"flat": "first", "knots": 5}, [0, 0.5, -1, 1], lambda p: [*p[:3], 0, p[3], 5]),
    ],
)
def test_constraints_match_nonlinear_least_squares(data, options, start, expand):
    data["x1"] += 5
    data["y"] = curve(expand(start), data) + np.random.default_rng(0).normal(0, 0.3, 500)
    model = LSIR.from_formula(FORMULA, data)
    res = model.fit(bandwidth=0.2, **options)
    assert res.converged
    best = optimize.least_squares(
        lambda p: curve(expand(p), data, 0.2) - data.y, start, "3-point", xtol=1e-14, ftol=1e-14
    )
    lift = jacobian(lambda p: np.array(expand(p)), best.x)
    assert_allclose(res.params, expand(best.x), atol=1e-5)
    assert_allclose(
        res.cov_params(),
        res.scale * lift @ np.linalg.inv(best.jac.T @ best.jac) @ lift.T,
        rtol=1e-3,
        atol=1e-9,
    )
    assert res.df_resid == 500 - len(start)
    assert "fixed" in str(res.summary())
    if "n_knots" in options:
        assert model.fit(flat=options["flat"]).n_knots == options["n_knots"]
