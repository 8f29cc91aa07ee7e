"""Tests, predictions and effects."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, curve, jacobian, smoothed_cov
from numpy.testing import assert_allclose
from scipy import stats

import lsir
from lsir import LSIR
from lsir.datasets import simulate


def test_names_and_attributes(data, res):
    assert list(res.params.index) == [
        "Intercept",
        "z1",
        "beta[x2]",
        "slope[0]",
        "slope_change[1]",
        "slope_change[2]",
        "knot[1]",
        "knot[2]",
    ]
    assert res.beta.to_dict() == {"x1": 1, "x2": res.params["beta[x2]"]}
    assert_allclose(res.index_values, data[["x1", "x2"]] @ res.beta)
    assert_allclose(res.fittedvalues, curve(res.params, data), atol=1e-12)
    assert_allclose(res.model.predict(res.params), data.y - res.resid, atol=1e-12)
    assert (res.ssr, res.scale * 492) == pytest.approx([(res.resid**2).sum()] * 2)


def test_two_fits_do_not_disturb_each_other(data):
    model = LSIR.from_formula(FORMULA, data)
    first = model.fit()
    before = first.params, first.model.loglike(first.params), str(first.summary())
    model.fit(n_knots=0, bandwidth=1).remove_data()
    first.get_robustcov_results("HC3").remove_data()
    data["y"] = 0.0
    pd.testing.assert_series_equal(first.params, before[0])
    assert (first.model.loglike(first.params), str(first.summary())) == before[1:]
    assert model.exog_names == ["x1", "x2", "Intercept", "z1"]


def test_hypotheses(data):
    data["tiny"] = 1e9 * data.w
    res = LSIR.from_formula("y ~ index(x1 + x2 + g + tiny) + z1 + C(year)", data).fit()
    names = [name for name in res.params.index if name.startswith("beta")]

    def chi2(names):
        z = res.tvalues[names]
        return z @ np.linalg.solve(
            res.cov_params().loc[names, names] / np.outer(res.bse[names], res.bse[names]), z
        )

    test = res.wald_test_beta()
    assert (test.statistic, test.pvalue) == pytest.approx(
        (chi2(names), stats.chi2.sf(chi2(names), 4))
    )
    assert res.wald_test_beta(["g", "tiny"]).statistic == pytest.approx(chi2(names[1:]))
    assert res.f_test("beta[x2] = 0, beta[tiny] = 0").fvalue == pytest.approx(chi2(names[::3]) / 2)
    table = res.wald_test_terms(combine_terms=["beta"]).table
    assert table.df_constraint[["C(year)", "beta[g]", "knot[2]", "beta"]].tolist() == [12, 2, 1, 4]
    assert table.statistic["beta[g]"] == pytest.approx(chi2(names[1:3]))
    middle, slopes = res.t_test("slope[0] + slope_change[1] = 0"), res.slopes(0.1)
    assert slopes.slope[1] == pytest.approx(middle.effect[0])
    assert_allclose(slopes.upper - slopes.slope, stats.norm.isf(0.05) * slopes.std_err)
    assert slopes.rows.tolist() == np.bincount(res.knots.searchsorted(res.index_values)).tolist()
    with pytest.raises(ValueError, match="'x1' is fixed at 1"):
        res.wald_test_beta("x1")


def test_predict_takes_what_people_have(data):
    res = LSIR.from_formula("y ~ index(standardize(x1) + x2) + g + C(year)", data).fit()
    row, expected = data.iloc[7], res.fittedvalues[7]
    for new in (
        row,
        row.to_dict(),
        data[7:8].iloc[:, ::-1].drop(columns="y"),
        data[7:8].to_dict("list"),
        data[7:8].astype({"year": float, "g": "category"}),
    ):
        assert res.predict(new).tolist() == pytest.approx([expected])
    new = data[:4].set_axis(list("aabb")).assign(x1=[np.nan, *data.x1[1:4]], g=[*data.g[:3], None])
    for found in (res.predict(new), res.get_prediction(new).summary_frame().obs_ci_lower):
        assert list(found.index) == list("aabb")
        assert found.isna().tolist() == [True, False, False, True]
    assert res.predict(new[:1]).isna().all()
    assert res.get_prediction(new[:0]).summary_frame().empty
    far = res.predict(data[:1].loc[[0, 0]].assign(x2=[-100, -101]))
    assert far.iloc[1] - far.iloc[0] == pytest.approx(-res.beta["x2"] * res.slopes().slope.iloc[-1])
    for change, message in [
        ({"g": "z"}, "'g' has the level 'z'"),
        ({"year": 99}, "level 99"),
        ({"x2": "1,5"}, "'x2' holds numbers as text"),
    ]:
        with pytest.raises(ValueError, match=message):
            res.predict(data[:3].assign(**change))
    with pytest.raises(ValueError, match="no column 'x2'"):
        res.predict(data.drop(columns="x2"))


@pytest.mark.filterwarnings("error")
def test_terms_that_forget_the_fitted_data_warn_at_prediction(data):
    for term in ("I(z1 - z1.mean())", "I(z1 / z1.max())", "C(z1.rank() > 100)"):
        res = LSIR.from_formula(f"y ~ index(x1) + {term}", data).fit(n_knots=0)
        with pytest.warns(UserWarning, match="depends on other rows"):
            res.predict(data[:5])
    res = LSIR.from_formula("y ~ index(center(x1)) + bs(z1, 4) + C(g) + np.exp(w)", data).fit(
        n_knots=0
    )
    assert_allclose(res.predict(data[:5]), res.fittedvalues[:5])


def test_prediction_errors_follow_the_delta_method(data):
    res = LSIR.from_formula(FORMULA, data, weights="w").fit()
    gradient = jacobian(lambda p: curve(p, data[:20]), res.params)
    variance = np.diag(gradient @ res.cov_params().to_numpy() @ gradient.T)
    prediction = res.get_prediction(data[:20])
    assert_allclose(prediction.se_mean**2, variance, rtol=1e-6)
    assert_allclose(prediction.se_obs**2, variance + res.scale / data.w[:20], rtol=1e-6)
    assert_allclose(
        res.get_prediction(data[:20], weights=4).se_obs ** 2, variance + res.scale / 4, rtol=1e-6
    )


def test_prediction_intervals_cover():
    hits = []
    for seed in range(30):
        new = simulate(2, 1000, rng=[seed, 1])
        frame = (
            LSIR.from_formula(FORMULA, simulate(2, 1000, rng=seed))
            .fit()
            .get_prediction(new)
            .summary_frame()
        )
        hits.append(new.y.between(frame.obs_ci_lower, frame.obs_ci_upper).mean())
    assert 0.94 <= np.mean(hits) <= 0.96


def test_marginal_effects():
    data = simulate(2, 20_000)
    res = LSIR.from_formula(FORMULA, data).fit()
    frame = res.get_margeff().summary_frame()

    def average(p):
        return (
            np.mean(
                curve(p, data.assign(x2=data.x2 + 0.1)) - curve(p, data.assign(x2=data.x2 - 0.1))
            )
            / 0.2
        )

    for key, effect, rtol in [
        ((1, "x2"), lambda p: (p[3] + p[4]) * p[2], 1e-6),
        (("average", "x2"), average, 0.1),
    ]:
        gradient = jacobian(effect, res.params)
        assert frame.effect[key] == pytest.approx(effect(res.params.to_numpy()), abs=rtol / 20)
        assert frame.std_err[key] == pytest.approx(
            np.sqrt(gradient @ smoothed_cov(res, data) @ gradient), rel=max(rtol, 1e-4)
        )
    assert "average: x2" in str(res.get_margeff())


def test_methods_return_the_classes_that_they_name(res):
    assert isinstance(res, lsir.LSIRResults)
    assert not isinstance(res, lsir.QuantileLSIRResults)
    assert isinstance(res.get_robustcov_results(), lsir.LSIRResults)
    assert isinstance(res.knot_test(), lsir.KnotTestResults)
    assert isinstance(res.get_prediction(), lsir.PredictionResults)
    assert isinstance(res.get_margeff(), lsir.MarginalEffects)
    assert isinstance(res.bootstrap(2), lsir.BootstrapResults)
