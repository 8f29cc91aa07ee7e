"""The test for a knot."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import (
    FORMULA,
    hinge,
)
from numpy.testing import assert_allclose
from scipy import stats

from lsir import LSIR, GeneralizedLSIR
from lsir.datasets import simulate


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
    "x", [np.arange(7), np.repeat(np.arange(4), 4), np.repeat([0, 1, 2, 4, 8], 9)], ids=len
)
@pytest.mark.parametrize("counts", [False, True])
def test_size_with_few_distinct_values(x, counts):
    rng, ones, pvalues = np.random.default_rng(0), np.ones(len(x)), []
    for _ in range(200):
        if counts:
            y, family = rng.poisson(np.exp(2 + x / 8)), sm.families.Poisson()
        else:
            y, family = x + rng.normal(size=len(x)), None
        pvalues.append(
            GeneralizedLSIR(y, x, ones, family=family).knot_test(n_boot=200, rng=rng).pvalue
        )
    assert 0.01 <= np.mean(np.array(pvalues) <= 0.05) <= 0.09


def test_three_doses_give_the_f_test_of_lack_of_fit():
    x = np.repeat([0.0, 1, 3], 4)
    y = x**1.5 + np.random.default_rng(1).normal(0, 0.6, 12)
    line, free = (smf.ols(f, pd.DataFrame({"x": x, "y": y})).fit() for f in ("y ~ x", "y ~ C(x)"))
    test = LSIR(y, x, np.ones(12)).knot_test(n_boot=100_000)
    (f, pvalue, _) = free.compare_f_test(line)
    assert test.statistic == pytest.approx(f)
    assert test.pvalue == pytest.approx(pvalue, abs=0.004)


@pytest.mark.parametrize("rows", [7, 70])
def test_a_place_among_the_end_values_is_no_evidence(rows):
    x = np.arange(rows) % 7
    model = LSIR(x + np.random.default_rng(0).normal(size=rows), x, np.ones(rows))
    assert model.knot_test(grid=[0.001]).statistic == pytest.approx(
        model.knot_test(grid=[0.5]).statistic, abs=0.5
    )


def test_deaths_agree_with_a_parametric_bootstrap(public):
    model = GeneralizedLSIR.from_formula(
        "deaths ~ index(year)",
        public("small/deaths"),
        family=sm.families.Poisson(),
        exposure="population",
    )
    assert model.knot_test(n_boot=20_000).pvalue == pytest.approx(0.047, abs=0.015)


@pytest.mark.parametrize("x", [[0, 1, 2], [0, 0, 0, 1, 1, 1], [0, 1] * 50], ids=len)
def test_says_when_no_test_is_possible(x):
    with pytest.raises(ValueError, match="No test is possible"):
        LSIR(np.sin(np.arange(len(x))), x, np.ones(len(x))).knot_test()
