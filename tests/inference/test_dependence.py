"""Which rows are independent, and the resamples that follow from that."""

import numpy as np
import pytest
from helpers import fit_xy, hinge, quiet
from numpy.testing import assert_allclose
from scipy import stats

from lsir import LSIR
from lsir._inference import draws
from lsir._problem.dependence import Dependence

ROWS = np.arange(120)


def lags(count):
    return np.ones(count + 1)


@pytest.mark.parametrize(
    ("dependence", "n", "sizes"),
    [
        (Dependence("HAC", None, lags(3)), 400, [25] * 16),  # 1.25 * sqrt(n) rows
        (Dependence("HAC", None, lags(39)), 400, [40] * 10),
        (Dependence("HAC", None, lags(399)), 400, [200] * 2),
        (Dependence("hac-groupsum", (ROWS % 60)[None], lags(2)), 120, [6] * 20),
        (Dependence("hac-groupsum", (ROWS % 60)[None], lags(29)), 120, [12] * 10),  # at least ten
    ],
)
def test_a_series_is_cut_into_blocks(dependence, n, sizes):
    (codes,) = dependence.clusters(n)
    time = np.arange(n) if dependence.groups is None else dependence.groups[0]
    assert np.bincount(codes).tolist() == sizes
    assert (np.diff(codes[time.argsort()]) >= 0).all()


def test_without_lags_a_series_has_no_blocks():
    assert Dependence("HAC", None, lags(0)).clusters(50) == Dependence().clusters(50) == ()


@pytest.mark.parametrize(
    ("sizes", "units"),
    [
        ([10] * 10, 10),
        ([11] * 10, 110),
        ([100] * 40, 40),
        ([100] * 39, 3900),
        ([2, 90, 3, 5], 93),
    ],
)
def test_small_levels_of_the_widest_factor_are_units(sizes, units):
    codes = np.repeat(np.arange(len(sizes)), sizes)
    found = Dependence().with_units(np.array([codes % 2, codes]))
    assert draws.n_independent(found, len(codes)) == units
    stated = Dependence("cluster", (codes % 3)[None])
    assert stated.with_units(codes[None]) is stated


def test_levels_that_are_taken_apart():
    factors = np.array([ROWS // 4, ROWS % 5])
    assert Dependence().levels_apart(factors) == 35
    assert Dependence("cluster", (ROWS // 8)[None]).levels_apart(factors) == 5
    assert Dependence("cluster", (ROWS // 6)[None]).levels_apart(factors) == 15
    assert Dependence("cluster", np.array([ROWS // 8, ROWS % 5])).levels_apart(factors) == 0
    assert [Dependence().takes_apart(factors[1:], more) for more in (13, 14)] == [False, True]


@pytest.mark.parametrize(
    ("cov_type", "cov_kwds", "text"),
    [
        ("HC1", None, "robust to unequal variances (HC1)"),
        ("HAC", {"maxlags": 3}, "autocorrelation (HAC, 3 lags)"),
        ("cluster", {"groups": ["firm", "year"]}, "within 50 and 13 clusters (cluster)"),
        ("hac-groupsum", {"time": "year", "maxlags": 2}, "within 13 periods and across 2 lags"),
    ],
)
def test_the_description(data, cov_type, cov_kwds, text):
    res = LSIR.from_formula("y ~ index(x1)", data).fit(
        n_knots=0, cov_type=cov_type, cov_kwds=cov_kwds
    )
    assert text in res.cov_kwds["description"]


@pytest.mark.parametrize("seed", range(5))
def test_each_copy_of_a_nested_level_is_a_level_of_its_own(seed):
    firm, year = ROWS // 6, ROWS % 6
    factors, rng = np.array([ROWS // 3, year]), np.random.default_rng(seed)
    rows, (units, years), _ = draws.resample(Dependence("cluster", firm[None]), factors, rng)
    assert len(rows) == 120
    assert (np.ptp(np.bincount(rows, minlength=120).reshape(20, 6), axis=1) == 0).all()
    assert (years == year[rows]).all()
    assert len(set(units)) == 40
    assert all(len(set(rows[units == unit])) == 3 for unit in set(units))

    both = np.array([firm, year])
    rows, taken, _ = draws.resample(Dependence("cluster", both), both, rng)
    assert [len(set(codes)) for codes in taken] == [20, 6]
    assert len(set(zip(*taken, strict=True))) == len(rows) == 120


@pytest.mark.parametrize("by_period", [False, True])
def test_blocks_are_runs_that_wrap_round(by_period):
    """Two rows are in one block with a chance that falls as Bartlett's weights do."""
    rng, groups = np.random.default_rng(0), (np.arange(84) % 42)[None] if by_period else None
    dependence, none = Dependence("HAC", groups, lags(3)), np.empty((0, 42 + 42 * by_period), int)
    drawn = [draws.resample(dependence, none, rng).rows for _ in range(1500)]
    counts = np.array([np.bincount(rows, minlength=none.shape[1])[:42] for rows in drawn])
    assert {len(rows) for rows in drawn} == {none.shape[1]}
    assert_allclose(counts.mean(axis=0), 1, atol=0.12)
    together = [np.mean(counts * np.roll(counts, lag, axis=1)) - 1 for lag in range(6)]
    assert_allclose(np.subtract(together, together[-1]), [1, 0.74, 0.48, 0.24, 0, 0], atol=0.04)
    assert draws.n_independent(dependence, none.shape[1]) == 10


def test_signs_are_fair_and_shared_in_a_cluster():
    found = draws.signs(
        Dependence("cluster", np.arange(3000)[None] // 3), 3000, np.random.default_rng(0)
    )
    assert set(found.reshape(-1, 3).sum(axis=1)) == {-3, 3}
    assert abs(found.mean()) < 0.1


@pytest.mark.parametrize(("groups", "scale"), [(ROWS // 4, 1), (ROWS % 30, np.sqrt(2))])
def test_wild_errors_allow_for_effects_that_cross_the_clusters(groups, scale):
    x, y = np.random.default_rng(0).normal(size=(2, 120))
    fit = LSIR(y, x, absorb=ROWS // 2).fit(n_knots=0)._fit
    dependence = Dependence("cluster", groups[None])
    assert draws.error_scale(fit.fitted, dependence, fit.analysis.factors) == pytest.approx(scale)


@quiet
def test_a_gain_that_rests_on_one_cluster_needs_the_test():
    """The last cluster happens to lie high, and rises. That is one draw, whatever its rows."""
    rng, groups = np.random.default_rng(0), np.arange(600) // 20
    x = groups + rng.random(600)
    y = 4 * hinge(x - 29) + rng.normal(size=600) + rng.normal(size=30)[groups]
    res = fit_xy(x, y, cov_type="cluster", cov_kwds={"groups": groups})
    assert fit_xy(x, y).n_knots > 0
    assert res.knot_test().pvalue > 0.05
    assert res.n_knots == 0


@quiet
def test_a_knot_costs_an_f_test_in_few_rows():
    x = np.arange(20.0)
    res = fit_xy(x, np.abs(x - 9.5) + np.random.default_rng(0).normal(size=20))
    charge = 20 * np.log1p(2 * stats.f.isf(0.02, 2, 16) / 16)
    assert res.selection.charge[0] == pytest.approx(charge)
    k = 2 + 2 * res.selection.n_knots
    bic = np.log(res.selection.ssr / 20) + (k + 1) * np.log(np.log(20)) * np.log(20) / 40
    assert_allclose(res.selection.bic, bic)


@pytest.mark.parametrize("clusters", [2, 3, 7, 40])
def test_cluster_sums_across_blocks_of_rows(clusters):
    rng = np.random.default_rng(0)
    scores, codes = rng.normal(size=(50, 30_000)), rng.integers(clusters, size=30_000)
    sums = scores @ np.eye(clusters)[codes]
    dependence = Dependence("cluster", codes[None], use_correction=False)
    assert_allclose(dependence.meat(lambda rows: scores[:, rows], 50, 30_000, 1), sums @ sums.T)
