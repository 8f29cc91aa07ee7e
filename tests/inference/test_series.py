"""The test for a knot, and the count, when the rows are a time series."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import hinge, quiet
from numpy.testing import assert_allclose
from scipy import signal
from statsmodels.datasets import nile
from statsmodels.regression.linear_model import yule_walker

from lsir import LSIR
from lsir._problem.autoregression import Autoregression

pytestmark = quiet
STEPS = "y ~ index(t, degree=0)"


def hac(lags):
    return {"cov_type": "HAC", "cov_kwds": {"maxlags": lags}}


def noise(rng, n, rho=0.5):
    return signal.lfilter([np.sqrt(1 - rho**2)], [1, -rho], rng.normal(size=n + 50))[50:]


def along_time(y, formula=STEPS):
    return LSIR.from_formula(formula, pd.DataFrame({"y": np.asarray(y), "t": range(len(y))}))


@pytest.mark.parametrize("absorb", [None, "firm"])
def test_the_variance_is_that_of_the_best_alternatives_residuals(data, absorb):
    data["y"] = hinge(data.x1 - 0.5) + noise(np.random.default_rng(0), 500)
    formula, grid, expected = "{} ~ x1" + " + C(firm)" * bool(absorb), [-1, 0.5], []
    left = smf.ols(formula.format("y") + " + hinge(x1 - 0.5)", data).fit().resid.to_numpy()
    apart = np.abs(np.arange(500) - np.arange(500)[:, None])
    cov = np.correlate(left, left, "full")[499:][apart] / 500 * hinge(1 - apart / 3)
    for place in grid:
        column = smf.ols(formula.format(f"hinge(x1 - {place})"), data).fit().resid.to_numpy()
        expected.append((column @ data.y) ** 2 / (column @ cov @ column))
    model = LSIR.from_formula("y ~ index(x1)", data, absorb=absorb)
    assert_allclose(model.knot_test(grid=grid, bandwidth=1e-9, **hac(2)).process, expected, 1e-6)


def test_an_autoregression_finds_its_order_and_inverts():
    errors = signal.lfilter([1], [1, -0.5, 0.3], np.random.default_rng(0).normal(size=2000))
    model = Autoregression.fit(errors, 8)
    peer = yule_walker(errors, 2, method="mle", demean=False)[0]
    assert_allclose(model.coefficients, peer, rtol=1e-6)
    column = np.sin(np.arange(2000.0))
    assert model.loadings(column) @ errors == pytest.approx(column @ model.errors(errors))


def test_the_niles_drop_is_found_with_many_lags():
    res = along_time(nile.load_pandas().data.volume).fit(**hac(8))
    assert res.knot_test().pvalue < 0.01
    assert res.knots.tolist() == [27]


@pytest.mark.parametrize("added", [0, 100])
def test_several_breaks_do_not_hide_each_other(public, added):
    rate = public("small/real_interest").rate
    assert along_time(rate + added * (rate.index > 78)).knot_test(**hac(8)).pvalue < 0.01


@pytest.mark.parametrize("n", [100, 2500])
@pytest.mark.parametrize("formula", [STEPS, "y ~ index(t)"])
def test_evidence_grows_with_the_break(formula, n):
    t, errors = np.arange(n) / n, noise(np.random.default_rng(0), n)
    change = t > 0.7 if formula == STEPS else 7 * hinge(t - 0.7)
    tests = [along_time(size * change + errors, formula).knot_test(**hac(8)) for size in (0, 3, 30)]
    assert tests[0].pvalue > 0.05 and max(test.pvalue for test in tests[1:]) < 0.01
    assert tests[2].statistic > 20 * tests[1].statistic


def test_size_and_power_under_autocorrelation():
    rng, step = np.random.default_rng(0), np.arange(100) >= 70

    def rejections(size, count):
        models = (along_time(size * step + noise(rng, 100)) for _ in range(count))
        return np.mean([own.knot_test(n_boot=199, **hac(8)).pvalue <= 0.1 for own in models])

    assert 0.05 < rejections(0, 150) < 0.17
    assert rejections(2, 20) >= 0.9


def test_autocorrelation_gets_no_bends():
    rng = np.random.default_rng(0)
    models = [along_time(noise(rng, 150), "y ~ index(t)") for _ in range(50)]
    assert sum(model.fit(**hac(6)).n_knots > 0 for model in models) <= 2
    assert sum(model.fit().n_knots > 0 for model in models[:20]) > 5


@pytest.mark.parametrize("rho", [0, 0.8])
def test_lags_are_chosen_as_by_sandwich(r_frame, rho):
    model = along_time(noise(np.random.default_rng(0), 400, rho), "y ~ index(t)")
    res = model.fit(cov_type="HAC")
    code = "out <- data.frame(b=bwAndrews(lm(e ~ 1, d), kernel='Bartlett', prewhite=0))"
    andrews = r_frame("sandwich", code, pd.DataFrame({"e": res.resid})).b[0]
    assert res.cov_kwds["maxlags"] == pytest.approx(max(andrews, 5), abs=1.1)
    given = model.fit(**hac(res.cov_kwds["maxlags"]))
    assert_allclose(res.bse, given.bse)
    assert_allclose(model.fit(n_knots=0).get_robustcov_results("HAC").bse, given.bse)


def test_other_kernels_need_their_lags():
    with pytest.raises(ValueError, match="needs maxlags"):
        along_time(np.sin(np.arange(50))).fit(cov_type="HAC", cov_kwds={"kernel": "uniform"})


def test_min_segment_does_not_cut_a_breaks_interval(public):
    """For the break after row 46, strucchange gives rows 32 to 47."""
    res = along_time(public("small/real_interest").rate).fit(n_knots=3, min_segment=15, **hac(4))
    assert 30 < res.knot_conf_int().lower["knot[2]"] <= 38


def test_a_noisy_stretch_is_not_taken_for_breaks():
    rng, spread = np.random.default_rng(0), np.where(np.arange(100) < 70, 1, 3)
    models = (along_time(spread * noise(rng, 100)) for _ in range(150))
    assert np.mean([own.knot_test(n_boot=99, **hac(8)).pvalue <= 0.05 for own in models]) < 0.12


def test_lags_do_not_turn_a_step_into_a_bend():
    rng, step = np.random.default_rng(0), 1.5 * (np.arange(280) > 96)
    for _ in range(8):
        model = along_time(step + rng.normal(size=280), "y ~ index(t, jump='auto')")
        plain, robust = (model.fit(**own).params.filter(like="jump").any() for own in ({}, hac(4)))
        assert robust or not plain
