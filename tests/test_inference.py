"""Covariances, knot intervals, the knot test and the bootstrap."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, curve, hinge, jacobian, ssr_at
from numpy.testing import assert_allclose
from scipy import optimize, stats
from statsmodels.stats import sandwich_covariance

from lsir import LSIR
from lsir.datasets import simulate

ROWS = np.arange(500)
COVARIANCES = [
    ("nonrobust", {}),
    *((f"HC{j}", {}) for j in range(4)),
    ("cluster", {"groups": ROWS // 10}),
    ("cluster", {"groups": ROWS % 9, "use_correction": False, "df_correction": False}),
    ("cluster", {"groups": np.column_stack([ROWS // 10, ROWS % 13])}),
    ("HAC", {"maxlags": 4}),
    ("HAC", {"maxlags": 2, "kernel": "uniform", "use_correction": True}),
]


@pytest.mark.parametrize(("cov_type", "cov_kwds"), COVARIANCES)
@pytest.mark.parametrize("weighted", [False, True])
def test_covariance_without_knots_is_that_of_wls(data, cov_type, cov_kwds, weighted):
    options = {"cov_type": cov_type, "cov_kwds": cov_kwds, "use_t": True}
    wls = smf.wls("y ~ z1 + g + x1 + x2", data, weights=data.w if weighted else 1.0).fit(**options)
    model = LSIR.from_formula(FORMULA + " + g", data, weights="w" if weighted else None)
    linear = list(wls.params.index[:4])
    for res in (
        model.fit(n_knots=0, **options),
        model.fit(n_knots=0).get_robustcov_results(cov_type, True, **cov_kwds),
    ):
        assert_allclose(
            res.cov_params().loc[linear, linear], wls.cov_params().loc[linear, linear], rtol=1e-8
        )
        assert_allclose(res.conf_int().loc[linear], wls.conf_int().loc[linear], rtol=1e-8)
        assert (res.llf, res.rsquared) == pytest.approx((wls.llf, wls.rsquared))


def test_crv3_is_the_cluster_jackknife(data):
    fits = [
        smf.wls("y ~ z1 + x1", rest, weights=rest.w).fit().params
        for rest in (data[data.year != year] for year in range(14))
    ]
    moves = np.array(fits[:-1]) - fits[-1].to_numpy()
    res = LSIR.from_formula("y ~ index(x1) + z1", data, weights="w").fit(n_knots=0)
    found = res.get_robustcov_results("cluster-crv3", groups="year", use_correction=False)
    assert_allclose(found.cov_params(), moves.T @ moves, rtol=1e-8)
    with pytest.raises(ValueError, match="not identified"):
        LSIR.from_formula(FORMULA + " + g", data).fit(
            cov_type="cluster-crv3", cov_kwds={"groups": "g"}
        )


def test_covariance_with_knots_is_the_sandwich_of_the_jacobian():
    data = simulate(2, 30_000, rng=4).assign(firm=lambda d: d.index % 7)
    res = LSIR.from_formula(FORMULA, data).fit(n_knots=2, bandwidth=0.05)
    design = jacobian(lambda p: curve(p, data, 0.05), res.params)
    bread, scores = np.linalg.inv(design.T @ design), design * res.resid.to_numpy()[:, None]
    leverage = ((design @ bread) * design).sum(axis=1)[:, None]
    for found, expected in [
        (res, res.ssr / len(data) * bread),
        (
            res.get_robustcov_results("HC3"),
            sandwich_covariance.cov_white_simple((scores / (1 - leverage), bread), False),
        ),
        (
            res.get_robustcov_results("cluster", groups="firm"),
            sandwich_covariance.cov_cluster((scores, bread), data.firm),
        ),
        (
            res.get_robustcov_results("HAC", maxlags=5),
            sandwich_covariance.cov_hac_simple((scores, bread), 5, use_correction=False),
        ),
    ]:
        assert_allclose(found.cov_params(), expected, rtol=1e-4, atol=1e-11)


@pytest.mark.parametrize("formula", [FORMULA, "y ~ index(I(x1 - x2)) + z1"])
def test_integer_weights_are_repeated_rows(data, formula):
    counts = np.random.default_rng(0).integers(0, 4, 500)
    weighted = LSIR.from_formula(formula, data, weights=counts).fit(n_knots=2)
    repeated = LSIR.from_formula(formula, data.loc[data.index.repeat(counts)]).fit(n_knots=2)
    assert_allclose(weighted.params, repeated.params, atol=1e-5)


def test_the_scale_of_weights_does_not_matter(data):
    first, second = (
        LSIR.from_formula(FORMULA, data, weights=data.w * scale).fit() for scale in (1, 1e-6)
    )
    assert_allclose(first.conf_int(), second.conf_int(), rtol=1e-6)
    assert_allclose(first.knot_conf_int(), second.knot_conf_int(), rtol=1e-5)
    assert first.knot_test().statistic == pytest.approx(second.knot_test().statistic)


def test_weights_and_groups_follow_labels_and_dropped_rows(data):
    data.loc[[3, 77], "x2"] = np.nan
    subset = data.year != 5
    clean = data[subset].dropna()
    expected = LSIR.from_formula(FORMULA, clean, weights=clean.w.to_numpy()).fit(
        cov_type="cluster", cov_kwds={"groups": clean.firm.to_numpy()}
    )
    for weights, groups in [
        ("w", "firm"),
        (data.w[::-1], data.firm[::-1]),
        (list(data.w), -data.firm.to_numpy()),
        (data.w, clean.firm.astype(str)),
    ]:
        res = LSIR.from_formula(FORMULA, data, subset, weights=weights).fit(
            cov_type="cluster", cov_kwds={"groups": groups}
        )
        assert_allclose(res.bse, expected.bse)
    with pytest.raises(ValueError, match="groups has missing"):
        res.get_robustcov_results("cluster", groups=data.firm.where(data.firm > 0))


def test_profile_interval_matches_refits(data):
    data["x"] = data.x1 - data.x2
    res = LSIR.from_formula("y ~ index(x) + z1", data).fit(n_knots=2, bandwidth=0.2)

    def ssr(first):
        def both(second):
            return ssr_at(
                data.y,
                np.ones(500),
                data.z1,
                data.x,
                hinge(data.x - first, 0.2),
                hinge(data.x - second, 0.2),
            )

        return optimize.minimize_scalar(both, bounds=(0.3, 2), method="bounded").fun

    for limit in res.knot_conf_int(method="profile").iloc[0]:
        assert (ssr(limit) - ssr(res.knots[0])) / (res.ssr / res.df_resid) == pytest.approx(
            stats.t.isf(0.025, res.df_resid) ** 2, rel=0.03
        )


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_score_interval_inverts_the_smoothed_score_test(cov_type):
    data = simulate(1, 400, rng=6)
    data[["x1", "x2"]] -= data[["x1", "x2"]].mean()
    model = LSIR.from_formula(FORMULA, data)
    res, width = (
        model.fit(n_knots=1, cov_type=cov_type),
        1.7 * model.fit(n_knots=1, use_t=True).bse["knot[1]"],
    )
    for limit in res.knot_conf_int(0.1).iloc[0]:
        held = optimize.least_squares(
            lambda p, t=limit: data.y - curve([*p, t], data, width), res.params[:-1]
        )
        design = jacobian(lambda p: curve(p, data, width), [*held.x, limit])
        u = (
            design[:, -1]
            - design[:, :-1] @ np.linalg.lstsq(design[:, :-1], design[:, -1], rcond=None)[0]
        )
        variance = (
            u @ u * res.ssr / res.df_resid
            if cov_type == "nonrobust"
            else ((u * res.resid) ** 2).sum()
        )
        assert abs(u @ held.fun) / np.sqrt(variance) == pytest.approx(
            stats.t.isf(0.05, res.df_resid), rel=0.03
        )


@pytest.mark.parametrize("method", ["score", "profile"])
def test_intervals_move_with_the_first_variable(data, res, method):
    moved = LSIR.from_formula(FORMULA, data.assign(x1=1e3 * data.x1 + 1e9)).fit()
    assert_allclose(
        (moved.knot_conf_int(method=method) - 1e9) / 1e3,
        res.knot_conf_int(method=method),
        atol=1e-3,
    )


def test_unbounded_interval_says_so():
    x = np.linspace(0, 1, 200)
    with pytest.warns(UserWarning):
        res = LSIR(x + np.random.default_rng(0).normal(size=200), x, np.ones(200)).fit(n_knots=1)
    with pytest.warns(UserWarning, match=r"do not bound knot\[1\]"):
        assert np.isinf(res.knot_conf_int()).any(axis=None)
    assert "do not bound" in str(res.summary())


@pytest.mark.parametrize("intercept", [True, False])
@pytest.mark.parametrize(("weighted", "clustered"), [(False, False), (True, False), (True, True)])
def test_knot_test_matches_the_papers_formulas(data, intercept, weighted, clustered):
    data["y"] = simulate(4, 500, rng=1, slope_change=0.1).y
    w, grid = data.w.to_numpy() if weighted else np.ones(500), np.linspace(-2, 2, 15)
    ols = smf.wls("y ~ x1 + x2 + z1" + " - 1" * (not intercept), data, weights=w).fit()
    gaps = (data.x1 + ols.params.x2 / ols.params.x1 * data.x2).to_numpy()[:, None] - grid
    xi, resid = ols.model.exog, w * ols.resid.to_numpy()
    psi = (hinge(gaps) - xi @ np.linalg.solve(xi.T * w @ xi, xi.T * w @ hinge(gaps))) * resid[
        :, None
    ]
    psi = pd.DataFrame(psi).groupby(data.firm).sum().to_numpy() if clustered else psi
    process = (resid @ hinge(gaps, 0.3)) ** 2 / (psi**2).sum(axis=0)
    multipliers = np.random.default_rng(1).normal(size=(20_000, len(psi)))
    draws = (
        ((np.sign(multipliers) if clustered else multipliers) @ psi) ** 2 / (psi**2).sum(axis=0)
    ).max(axis=1)

    options = {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}} if clustered else {}
    model = LSIR.from_formula(
        FORMULA + " - 1" * (not intercept), data, weights=w if weighted else None
    )
    test = model.knot_test(grid=grid, n_boot=20_000, bandwidth=0.3, **options)
    assert_allclose(test.process, process, rtol=1e-6)
    assert_allclose(test.process.index, grid, atol=1e-9)
    assert test.pvalue == pytest.approx((draws >= process.max()).mean(), abs=0.015)
    assert_allclose(test.critical_values, np.quantile(draws, [0.9, 0.95, 0.99]), rtol=0.07)
    assert (
        model.fit(n_knots=0, bandwidth=0.3, **options).knot_test(grid=grid).statistic
        == test.statistic
    )


def test_small_pvalues_agree_with_plain_draws():
    model = LSIR.from_formula(FORMULA, simulate(4, 500, rng=3, slope_change=0.25))
    plain = model.knot_test(grid=30, n_boot=400_000).pvalue
    assert 1e-4 < plain < 0.015
    assert model.knot_test(grid=30).pvalue == pytest.approx(plain, rel=0.25)
    single = model.knot_test(grid=[0.0], n_boot=100)
    assert single.pvalue == pytest.approx(stats.chi2.sf(single.statistic, 1))


def test_search_sees_what_the_linear_direction_misses():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(500, 6))
    res = LSIR(0.7 * np.abs(x.sum(axis=1)) / 6**0.5 + rng.normal(size=500), x, np.ones(500)).fit()
    assert 'direction="search"' in str(res.knot_test().summary())
    assert res.knot_test("search").pvalue < 0.001
    assert (
        not LSIR.from_formula(FORMULA, simulate(5, 500, slope_change=0.5)).fit().knot_test().notes
    )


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
    res = LSIR.from_formula("y ~ index(x1) + rare", data.assign(rare=data.index == 0)).fit(
        n_knots=0
    )
    with pytest.warns(UserWarning, match="resamples failed"):
        boot = res.bootstrap(100)
    assert boot.n_failed == boot.failures["collinear columns"] == 100 - len(boot.params)
    assert 20 < boot.n_failed < 55  # a row is left out of 37% of resamples
    assert f"Failed resamples: {boot.n_failed}" in str(boot.summary())
