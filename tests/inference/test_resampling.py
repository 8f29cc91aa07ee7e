"""The bootstrap."""

import numpy as np
import pytest
from helpers import (
    FORMULA,
    quiet,
)
from numpy.testing import assert_allclose

from lsir import LSIR


@pytest.mark.parametrize(
    ("method", "cov_type", "cov_kwds"),
    [
        ("pairs", "HC0", {}),
        ("wild", "HC0", {}),
        (None, "cluster", {"groups": "firm"}),
        ("wild", "cluster", {"groups": "firm"}),
        (None, "HAC", {"maxlags": 12}),
    ],
)
def test_bootstrap_errors_match_the_sandwich(data, method, cov_type, cov_kwds):
    shared = np.random.default_rng(0).normal(size=(2, 50))[:, data.firm]
    data = data.assign(z1=data.z1 + shared[0], y=data.y + data.x1 + shared[1])
    res = LSIR.from_formula(FORMULA, data, weights="w").fit(
        n_knots=0, cov_type=cov_type, cov_kwds=cov_kwds
    )
    assert_allclose(res.bootstrap(300, method=method).bse[:2], res.bse[:2], rtol=0.15)


def test_bootstrap_does_not_depend_on_workers(res):
    serial, parallel = (res.bootstrap(12, reselect=True, n_jobs=n_jobs, rng=3) for n_jobs in (1, 2))
    assert_allclose(serial.params, parallel.params, rtol=1e-9)
    assert serial.knot_counts.sum() == 12
    assert serial.knot_counts[2] == len(serial.params)
    limits = res.knot_conf_int(method="bootstrap", n_boot=20)
    assert ((limits.lower < res.knots) & (res.knots < limits.upper)).all()


def test_failed_resamples_are_counted(data):
    model = LSIR.from_formula("y ~ index(rare) + x1", data.assign(rare=data.index == 0))
    with pytest.warns(UserWarning, match="resamples failed"):
        boot = model.fit(n_knots=0).bootstrap(100)
    assert boot.n_failed == boot.failures["collinear columns"] == 100 - len(boot.params)
    assert 20 < boot.n_failed < 55  # a row is left out of 37% of resamples
    assert f"Failed resamples: {boot.n_failed}" in str(boot.summary())


@pytest.mark.parametrize(
    ("formula", "level", "lost"),
    [
        ("y ~ index(x1 + x2) + g", "z", ["g[T.z]"]),
        ("y ~ index(x1 + x2) + g", "0", ["Intercept", "g[T.a]", "g[T.b]", "g[T.c]"]),
        ("y ~ index(x1 + x2) + g - 1", "z", ["g[z]"]),
        ("y ~ index(x1 + x2 + g)", "z", ["beta[g[T.z]]"]),
    ],
)
@quiet
def test_a_resample_without_a_rare_level_still_counts(data, formula, level, lost):
    data.loc[0, "g"] = level
    boot = LSIR.from_formula(formula, data).fit(n_knots=2).bootstrap(20)
    assert boot.n_failed == 0
    assert list(boot.params.columns[boot.params.isna().any()]) == lost
    assert_allclose(boot.params["beta[x2]"], -1, atol=0.35)
    assert np.isfinite(boot.conf_int()).all(axis=None)


def test_bootstrap_slopes(res):
    boot = res.bootstrap(40)
    middle = boot.params["slope[0]"] + boot.params["slope_change[1]"]
    assert_allclose(boot.slopes().slope, res.slopes().slope)
    assert_allclose(boot.slopes(0.2).loc[1, ["lower", "upper"]], middle.quantile([0.1, 0.9]))


@quiet
def test_what_is_fixed_has_no_spread_but_what_binds_may():
    rng = np.random.default_rng(0)
    x, ones = np.linspace(-2, 2, 200), np.ones(200)
    y = np.maximum(x, 0) ** 2 + rng.normal(size=200) / 4
    fixed = LSIR(y, x, ones).fit(knots=[0.1], flat="first", degree=2).bootstrap(10).params
    assert (fixed.max() == fixed.min()).tolist() == [False, True, True, False, False, True]

    y = np.maximum(x, 0) - x / 50 + rng.normal(size=200) / 4
    bound = LSIR(y, x, ones).fit(knots=[0.0], shape="increasing")
    assert bound.bse[1] == 0 < bound.bootstrap(60).bse.iloc[1]
