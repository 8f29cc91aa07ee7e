"""The test for a knot."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import (
    FORMULA,
    hinge,
    quiet,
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


def test_the_default_grid_spans_what_a_fit_could_reach():
    rng = np.random.default_rng(0)
    x, y = np.sort(rng.normal(size=400)), rng.normal(size=400)
    test = LSIR(y, x, np.ones(400)).knot_test()
    assert_allclose(test.process.index, np.linspace(x[15], x[-16], 100))
    assert_allclose(LSIR(y, x, np.ones(400)).knot_test(grid=1).process.index, (x[15] + x[-16]) / 2)
    few = LSIR(y[::20], x[::20], np.ones(20)).knot_test(grid=5)
    assert_allclose(few.process.index, np.linspace(x[20], x[-40], 5))
    tied = LSIR(y, x.round().clip(-2, 1), np.ones(400)).knot_test(grid=3)
    assert_allclose(tied.process.index, [-1, -0.5, 0], atol=1e-9)


def test_a_grid_leaves_out_ends_with_few_events():
    rng = np.random.default_rng(0)
    x = np.sort(rng.normal(size=900))
    y, family = rng.poisson(np.exp(2 * x - 2)), sm.families.Poisson()
    places = GeneralizedLSIR(y, x, np.ones(900), family=family).knot_test().process.index
    mean = sm.GLM(y, sm.add_constant(x), family).fit().mu
    assert (
        mean[x < places[0] - 1e-9].sum() < mean.sum() * 22 / 900 < mean[x < places[0] + 1e-9].sum()
    )
    assert places[-1] == pytest.approx(x[-23])


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_the_process_of_a_poisson_model(cov_type):
    rng, grid = np.random.default_rng(0), np.array([-1.0, 0, 0.7])
    x, w = rng.normal(size=300), rng.uniform(1, 3, 300)
    y, family = rng.poisson(np.exp(1 + x / 2 + hinge(x) / 5)), sm.families.Poisson()
    glm = sm.GLM(y, design := sm.add_constant(x), family, var_weights=w).fit(tol=1e-12)
    hinges, weighted = hinge(x[:, None] - grid), design.T * w * glm.mu
    left = hinges - design @ np.linalg.solve(weighted @ design, weighted @ hinges)
    squares = (y - glm.mu) ** 2
    variances = squares if cov_type == "HC0" else glm.mu * squares.sum() / glm.mu.sum()
    model = GeneralizedLSIR(y, x, np.ones(300), family=family, weights=w)
    test = model.knot_test(grid=grid, bandwidth=1e-9, cov_type=cov_type)
    assert_allclose(
        test.process, (w * (y - glm.mu) @ left) ** 2 / (w**2 * variances @ left**2), 1e-5
    )


def test_the_process_with_effects(data):
    grid, formula = [-1, 0.5], "{} ~ x1 + C(firm)"
    resid, expected = smf.ols(formula.format("y"), data).fit().resid.to_numpy(), []
    for place in grid:
        parts = smf.ols(formula.format(f"hinge(x1 - {place})"), data).fit().resid.to_numpy() * resid
        expected.append(parts.sum() ** 2 / (parts @ parts * 500 / 450))
    model = LSIR.from_formula("y ~ index(x1)", data, absorb="firm")
    assert_allclose(model.knot_test(grid=grid, bandwidth=1e-9).process, expected, 1e-6)


@pytest.mark.parametrize("kind", ["plain", "robust", "counts", "overdispersed"])
def test_one_place_in_few_rows_is_an_ordinary_test(kind):
    rng, x = np.random.default_rng(3), np.linspace(0, 1, 14)
    y = rng.poisson(np.exp(3 + hinge(x - 0.5)) * (1 + (kind == "overdispersed") * (x * 13 % 2)))
    design, options = np.column_stack([np.ones(14), x, hinge(x - 0.5)]), {}
    if kind in ("plain", "robust"):
        model, weights, resid = LSIR(y, x, np.ones(14)), 1, sm.OLS(y, design[:, :2]).fit().resid
    else:
        family = sm.families.Poisson()
        model = GeneralizedLSIR(y, x, np.ones(14), family=family)
        weights = sm.GLM(y, design[:, :2], family).fit(tol=1e-12).mu
        resid = (y - weights) / np.sqrt(weights)
    design = design * np.sqrt(weights * np.ones(14))[:, None]
    left = sm.OLS(design[:, 2], design[:, :2]).fit().resid
    statistic = sm.OLS(resid, design).fit().tvalues[2] ** 2
    pvalue = stats.f.sf(statistic, 1, 11)
    if kind == "counts":
        statistic = (left @ resid) ** 2 / (left @ left)
        pvalue = stats.chi2.sf(statistic, 1)
    elif kind == "robust":
        options, statistic = {"cov_type": "HC0"}, (left @ resid) ** 2 / (left**2 @ resid**2)
        others = sm.OLS(rng.normal(size=(14, 20_000)), design[:, :2]).fit().resid
        pvalue = np.mean((left @ others) ** 2 / (left**2 @ others**2) >= statistic)
    test = model.knot_test(grid=[0.5], n_boot=20_000, bandwidth=1e-9, **options)
    assert test.statistic == pytest.approx(statistic, rel=1e-5)
    assert test.pvalue == pytest.approx(pvalue, abs=0.012)


def test_a_counted_pvalue_counts_the_sample_too(data):
    model = LSIR.from_formula(
        "y ~ index(I(x1 - x2))", data.assign(y=hinge(data.x1 - data.x2) + data.w)
    )
    test = model.knot_test(n_boot=99, cov_type="cluster", cov_kwds={"groups": "firm"})
    assert test.pvalue == 0.01


def test_two_way_clusters_with_a_covariance_that_is_not_positive(data):
    model = LSIR.from_formula("z1 ~ index(x1)", data)
    test = model.knot_test(cov_type="cluster", cov_kwds={"groups": ["g", "year"]}, n_boot=4000)
    assert np.isfinite(test.process).all() and (test.process >= 0).all()
    assert test.pvalue > 0.05  # three clusters cannot show a knot


def test_an_exact_line_has_no_knot():
    x = np.linspace(0, 1, 50)
    test = LSIR(1 + 2 * x, x, np.ones(50)).knot_test()
    assert (test.statistic, test.pvalue) == (0, 1)


def test_the_note_on_a_vague_direction_follows_its_error():
    rng = np.random.default_rng(0)
    x = np.linalg.qr(np.c_[np.ones(400), rng.normal(size=(400, 3))])[0][:, 1:] * 20
    for slope, vague in (0.2, True), (0.32, False):  # the error is 0.05 / slope radians
        model = LSIR(slope * (x[:, 0] + x[:, 1]) / np.sqrt(2) + x[:, 2], x[:, :2], np.ones(400))
        assert bool(model.knot_test().notes) == vague


def test_the_specification_test_tries_each_columns_quantiles(data):
    res = LSIR.from_formula("y ~ index(x1) + z1", data).fit(n_knots=0)
    table, ols = res.specification_test().table, smf.ols("y ~ x1 + z1", data).fit()
    for name in "x1", "z1":
        places = np.quantile(np.sort(data[name])[25:-25], np.linspace(0, 1, 15), method="nearest")
        left = sm.OLS(hinge(data[[name]].to_numpy() - places), ols.model.exog).fit().resid
        process = (ols.resid.to_numpy() @ left) ** 2 / (ols.resid.to_numpy() ** 2 @ left**2)
        assert_allclose(table.loc[name][:2], [places[process.argmax()], process.max()], rtol=1e-6)


def test_the_grid_leaves_out_more_rows_where_effects_use_them_up():
    x, y = np.random.default_rng(0).normal(size=(2, 800))
    grid = LSIR(y, x, absorb=np.arange(800) // 2).knot_test().process.index
    # The rows are worth 400, whose floor is 15, and each of those takes two rows.
    assert min((x < grid.min()).sum(), (x > grid.max()).sum()) in (29, 30, 31)


@quiet
def test_hansens_growth_threshold(public):
    """Hansen (2000) has 12.60, and p = 0.088 by a wild bootstrap."""
    formula = "growth ~ index(gdp60, degree=0, switch=log_gdp60 + invest + pop_growth + school)"
    test = LSIR.from_formula(formula, public("small/growth")).knot_test(cov_type="HC0")
    assert test.statistic == pytest.approx(12.602, abs=1e-3)
    assert 0.04 < test.pvalue < 0.15


@quiet
def test_a_huge_jump_in_few_rows():
    t = np.arange(14)
    data = pd.DataFrame({"t": t, "y": 100 * (t > 8) + np.random.default_rng(0).normal(size=14)})
    assert LSIR.from_formula("y ~ index(t, jump=True)", data).knot_test().pvalue < 0.01


@quiet
def test_the_statistic_between_counts_ignores_the_units_of_weights(data):
    def compared(weights):
        binary = data.assign(y=1 * (data.y > 0))
        family, errors = sm.families.Binomial(), {"cov_type": "HC0"}
        model = GeneralizedLSIR.from_formula(
            "y ~ index(x1)", binary, family=family, weights=weights
        )
        one, none = (model.fit(n_knots=k, **errors) for k in (1, 0))
        return one.compare_lr_test(none)[:2], one.knot_test()

    (first, test), (second, _) = compared(data.w), compared(1000 * data.w)
    assert_allclose([first, second], [[test.statistic, test.pvalue]] * 2, rtol=1e-4)


def test_two_way_clusters_leave_the_test_its_power():
    rng, ways = np.random.default_rng(0), np.indices((20, 15)).reshape(2, 300)
    x, errors = (rng.normal(size=300) + sum(rng.normal(size=20)[own] for own in ways) for _ in "xe")
    model = LSIR(5 * hinge(x) + errors, x, np.ones(300))
    assert model.knot_test(cov_type="cluster", cov_kwds={"groups": ways.T}).pvalue < 0.01


@quiet
@pytest.mark.parametrize("count", [2, 4])
def test_few_clusters_bound_the_pvalue(count):
    rng, groups = np.random.default_rng(0), np.arange(200) % count
    for _ in range(6):
        x = rng.random(200)
        model = LSIR(hinge(x - 0.5) * 5 + rng.normal(size=200), x, np.ones(200))
        test = model.knot_test(cov_type="cluster", cov_kwds={"groups": groups})
        assert test.pvalue > 0.8 * 2 ** (1 - count)
