"""Covariances and weights."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import (
    FORMULA,
    curve,
    jacobian,
)
from numpy.testing import assert_allclose
from statsmodels.stats import sandwich_covariance

from lsir import LSIR, QuantileLSIR
from lsir.datasets import simulate


def test_sandwich_has_the_penalty_term():
    data = simulate(1, 600, rng=3).assign(x1=lambda d: d.x1 - d.x2, x2=0)
    res = LSIR.from_formula("y ~ index(x1) + z1", data).fit(lam=0.22, penalty="mcp", bandwidth=0.05)
    design = jacobian(lambda p: curve(np.insert(p, 2, 0), data, 0.05), res.params)
    information = design.T @ design
    bread = np.linalg.inv(information - np.diag([0, 0, 0, 600 * data.x1.var(ddof=0) / 16 / 3, 0]))
    assert_allclose(res.cov_params(), res.ssr / 595 * bread @ information @ bread, rtol=1e-5)


ROWS = np.arange(500)
COVARIANCES = [
    ("nonrobust", {}),
    *((f"HC{j}", {}) for j in range(4)),
    ("cluster", {"groups": ROWS // 10}),
    ("cluster", {"groups": ROWS % 9, "use_correction": False, "df_correction": False}),
    ("cluster", {"groups": np.column_stack([ROWS // 10, ROWS % 13])}),
    ("HAC", {"maxlags": 4}),
    ("HAC", {"maxlags": 300}),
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
        (res, res.ssr / (len(data) - 8) * bread),
        (
            res.get_robustcov_results("HC3"),
            sandwich_covariance.cov_white_simple((scores / (1 - leverage), bread), False),
        ),
        (
            res.get_robustcov_results("cluster", groups="firm"),
            sandwich_covariance.cov_cluster((scores, bread), data.firm),
        ),
        *(
            (
                res.get_robustcov_results("HAC", maxlags=lags),
                sandwich_covariance.cov_hac_simple((scores, bread), lags, use_correction=False),
            )
            for lags in (5, 200)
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


def test_hac_with_lags_over_most_of_a_long_series():
    """Bartlett's weights add up the squares of the scores' sums over every window of rows."""
    n, lags = 60_000, 45_000
    x, y = np.random.default_rng(0).normal(size=(2, n))
    res = LSIR(y, x, np.ones(n)).fit(n_knots=0, cov_type="HAC", cov_kwds={"maxlags": lags})
    design = np.column_stack([np.ones(n), x])
    pulls = (design * res.resid[:, None]) @ np.linalg.inv(design.T @ design)
    running = np.pad(pulls, [(lags + 1, lags), (0, 0)]).cumsum(axis=0)
    windows = running[lags + 1 :] - running[: -lags - 1]
    assert_allclose(res.cov_params(), windows.T @ windows / (lags + 1), rtol=1e-6)


def test_weights_multiply_a_quantiles_scores(data):
    """Every score is +-1/2 at the median, so the plain sandwich is HC0's, whatever the weights."""
    model = QuantileLSIR.from_formula(FORMULA, data, weights=data.w**3)
    plain = model.fit(n_knots=2)
    assert_allclose(plain.cov_params(), plain.get_robustcov_results("HC0").cov_params(), rtol=1e-9)
