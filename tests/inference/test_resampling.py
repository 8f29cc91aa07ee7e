"""The bootstrap."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import (
    FORMULA,
    no_warnings,
    quiet,
)
from numpy.testing import assert_allclose
from scipy import signal

from lsir import LSIR, CoxLSIR, LSIRWarning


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


def levels(sizes, seed=0):
    """Rows in levels of these sizes, each with an effect."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(len(sizes)), sizes)
    x, z, noise = rng.standard_normal((3, len(g)))
    eta = x + 0.7 * z + rng.standard_normal(len(sizes))[g]
    times = rng.exponential(size=len(g)) / np.exp(eta)
    return pd.DataFrame({"g": g, "x": x, "z": z, "y": eta + noise, "t": times})


@no_warnings
@pytest.mark.parametrize("method", [None, "wild"])
@pytest.mark.parametrize(
    "sizes", [[300] * 2, [30] * 20, [2] * 300, [400] + [2] * 100], ids=["2", "20", "300", "mixed"]
)
def test_the_bootstrap_follows_absorbed_levels(sizes, method):
    data = levels(sizes)
    res = LSIR.from_formula("y ~ index(x) + z", data, absorb="g").fit(n_knots=0)
    within = data[["z", "x"]] - data.groupby("g")[["z", "x"]].transform("mean")
    truth = np.sqrt(np.linalg.inv(within.T @ within).diagonal())
    assert_allclose(res.bootstrap(200, method=method).bse, truth, rtol=0.2)


@no_warnings
def test_matched_sets_are_drawn_whole_and_kept_apart():
    """Pairs have no ties, so Efron's rule is Breslow's unless copies of a pair are merged."""
    efron, breslow = (
        CoxLSIR.from_formula("t ~ index(x) + z", levels([2] * 300), strata="g", ties=ties).fit(
            n_knots=0
        )
        for ties in ("efron", "breslow")
    )
    boot = efron.bootstrap(150)
    assert_allclose(boot.bse, efron.bse, rtol=0.2)
    assert_allclose(boot.params[:10], breslow.bootstrap(10, groups="g").params, rtol=1e-6)


def test_wild_signs_follow_a_series():
    x, y = signal.lfilter([1], [1, -0.8], np.random.default_rng(0).normal(size=(2, 2000)))
    res = LSIR(y, x, np.ones(2000)).fit(n_knots=0, cov_type="HAC", cov_kwds={"maxlags": 50})
    assert_allclose(res.bootstrap(200, method="wild").bse, res.bse, rtol=0.2)


def test_two_ways_of_clustering_are_both_resampled():
    rng, (firm, year) = np.random.default_rng(0), np.indices((40, 40)).reshape(2, -1)
    shocks = rng.normal(size=(2, 40))
    y = shocks[0, firm] + shocks[1, year] + 0.1 * rng.normal(size=1600)
    res = LSIR(y, rng.normal(size=1600), np.ones(1600)).fit(n_knots=0)
    boot = res.bootstrap(200, groups=np.column_stack([firm, year]))
    assert boot.bse["const"] == pytest.approx(np.sqrt(shocks.var(axis=1).sum() / 40), rel=0.12)


@quiet
@pytest.mark.parametrize(
    ("terms", "absorb", "fit", "options", "message"),
    [
        ("", "g", {}, {"method": "pairs"}, "break up small levels.*method='wild'"),
        ("", "g", {}, {"groups": np.arange(120) % 20}, "break up small levels"),
        (" + C(g)", None, {}, {}, "break up small levels"),
        ("", None, {}, {"groups": np.arange(120) % 4}, "only 4 independent"),
        ("", None, {"cov_type": "HAC", "cov_kwds": {"maxlags": 29}}, {}, "only 4 independent"),
        ("", None, {"cov_type": "HAC", "cov_kwds": {"maxlags": 2}}, {"method": "pairs"}, "unlike"),
    ],
)
def test_resampling_against_the_design_warns(terms, absorb, fit, options, message):
    model = LSIR.from_formula("y ~ index(x)" + terms, levels([3] * 40), absorb=absorb)
    with pytest.warns(LSIRWarning, match=message):
        model.fit(n_knots=0, **fit).bootstrap(2, **options)


def test_errors_that_take_small_levels_apart_warn():
    data = levels([2] * 150)
    within = LSIR.from_formula("y ~ index(x)", data, absorb="g")
    matched = CoxLSIR.from_formula("t ~ index(x)", data, strata="g")
    for model, cure in (within, "cov_type='HC1'"), (matched, "groups='g'"):
        with pytest.warns(LSIRWarning, match=f"too small.*{cure}"):
            short = model.fit(n_knots=0, cov_type="HC0")
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            right = short.get_robustcov_results("cluster", groups="g")
        assert (short.bse < 0.9 * right.bse).all()
