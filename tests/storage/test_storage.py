"""Saving, loading and remove_data."""

import copy
import importlib.metadata
import io
import os
import pickle
import pickletools
import subprocess
import sys
from decimal import Decimal

import dateutil.tz
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    FORMULA,
    REFERENCE,
)
from numpy.testing import assert_allclose

import lsir
from lsir import LSIR

SAVED_FITS = {2: 5, 3: 6, 4: 10}  # in the file of each format
STATEFUL = (
    "y ~ index(standardize(x1) + center(x2)) + bs(z1, knots=inner) + cr(w, df=3, "
    "constraints='center') + C(g, Sum) + np.sqrt(firm)"
)


@pytest.fixture
def stateful(data):
    return LSIR.from_formula(STATEFUL, data, weights="w", eval_env={"inner": [0.0], "np": np}).fit(
        cov_type="cluster", cov_kwds={"groups": "firm"}
    )


@pytest.mark.parametrize("remove_data", [False, True])
def test_a_new_process_summarises_and_predicts(data, stateful, tmp_path, remove_data):
    stateful.save(tmp_path / "fit.pickle", remove_data=remove_data)
    data[:5].to_csv(tmp_path / "new.csv")
    code = (
        "import pickle, pandas; r = pickle.load(open('fit.pickle', 'rb')); print(r.summary()); "
        "print(*r.predict(pandas.read_csv('new.csv')))"
    )
    run = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    *summary, predictions = run.stdout.splitlines()
    assert summary == str(stateful.summary()).splitlines()
    assert_allclose(np.array(predictions.split(), float), stateful.fittedvalues[:5])


def test_the_state_is_plain(stateful):
    operations = list(pickletools.genops(pickle.dumps(stateful, protocol=3)))
    assert [argument for code, argument, _ in operations if code.name == "GLOBAL"] == [
        "lsir._storage restore"
    ]


def test_a_loaded_fit_is_whole(stateful, tmp_path):
    stateful.save(tmp_path / "fit")
    for loaded in (
        lsir.load(tmp_path / "fit"),
        type(stateful).load(str(tmp_path / "fit")),
        sm.load(str(tmp_path / "fit")),
    ):
        pd.testing.assert_series_equal(loaded.resid, stateful.resid)
    assert_allclose(
        loaded.knot_conf_int(method="profile"), stateful.knot_conf_int(method="profile"), rtol=1e-5
    )
    assert_allclose(
        loaded.get_robustcov_results("HC3").bse, stateful.get_robustcov_results("HC3").bse
    )
    assert loaded.knot_test().pvalue == stateful.knot_test().pvalue


DAYS = pd.date_range("2020-01-01", periods=500, name="day")


@pytest.mark.parametrize(
    "labels",
    [
        DAYS,
        DAYS.tz_localize("Asia/Tokyo"),
        DAYS.tz_localize(dateutil.tz.tzutc()),
        DAYS.tz_localize(dateutil.tz.tzoffset(None, 5400)),
        pd.Index(DAYS.date),
        pd.interval_range(0, 500),
        pd.CategoricalIndex(pd.cut(np.arange(500), 7)),
        pd.Index([Decimal(j) for j in range(500)]),
        pd.MultiIndex.from_arrays([DAYS.date, DAYS.month]),
        DAYS.to_period("D"),
        DAYS - DAYS[0],
        DAYS.astype(str),
        pd.MultiIndex.from_arrays([DAYS, DAYS.month]),
    ],
)
def test_row_labels_survive(data, labels):
    res = LSIR.from_formula("y ~ index(x1)", data.set_axis(labels)).fit(n_knots=0)
    assert pickle.loads(pickle.dumps(res)).resid.index.equals(labels)


@pytest.mark.parametrize("name", ["least_squares", "generalized", "quantile"])
def test_format_1_opens(name):
    data = pd.read_csv(REFERENCE / "simulated.csv")
    res = lsir.load(REFERENCE / f"format1_{name}.pickle")
    x, p = (data.x - data.x[:100].mean()) / data.x[:100].std(ddof=0), res.params.to_numpy()
    eta = p[0] + p[1] * (data.z > 0) + p[2] * x + p[3] * np.maximum(x - p[4], 0)
    assert_allclose(res.predict(data), np.exp(eta) if name == "generalized" else eta)
    assert_allclose(res.fittedvalues, res.predict(data[:100]))
    assert "within 25 clusters" in str(res.summary())
    assert_allclose(
        res.get_robustcov_results("cluster", groups=np.arange(100) // 4).bse, res.bse, rtol=1e-6
    )


def test_a_later_format_or_another_file_is_refused(res):
    restore, (state,) = lsir._storage._reduce(res)
    assert state["version"] == lsir.__version__ == importlib.metadata.version("lsir")
    with pytest.raises(ValueError, match=r"Upgrade lsir to 9\.1\.0 or later"):
        restore(state | {"format": 99, "version": "9.1.0"})
    for content in (pickle.dumps(res)[:-40], pickle.dumps([1])):
        with pytest.raises(ValueError, match="saved"):
            lsir.load(io.BytesIO(content))


def test_remove_data(data):
    res = LSIR.from_formula(FORMULA, data).fit()
    summary = str(res.summary())
    predictions = res.get_prediction(data).summary_frame()
    size = len(pickle.dumps(res))
    res.remove_data()
    assert len(pickle.dumps(res)) < size / 4
    assert res.model.endog is None
    assert str(res.summary()) == summary
    pd.testing.assert_frame_equal(res.get_prediction(data).summary_frame(), predictions)
    for call in (
        lambda: res.resid,
        res.knot_test,
        res.bootstrap,
        res.plot_fit,
        res.predict,
        res.model.fit,
        lambda: res.knot_conf_int(0.2),
    ):
        with pytest.raises(ValueError, match="remove_data"):
            call()


def test_a_local_function_costs_only_prediction(data):
    res = LSIR.from_formula(
        "y ~ index(x1 + half(x2))", data, eval_env={"half": lambda x: x / 2}
    ).fit()
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == str(res.summary())
    with pytest.raises(ValueError, match="uses half"):
        loaded.predict(data)


def test_a_failed_save_leaves_the_file(res, tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    (target := tmp_path / "fit").write_text("precious")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        res.save(target)
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("fit", "precious")]


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy])
def test_a_copy_keeps_functions_and_the_frame(data, duplicate):
    res = LSIR.from_formula(
        "y ~ index(x1 + half(x2))", data, eval_env={"half": lambda x: x / 2}
    ).fit()
    twin = duplicate(res)
    assert_allclose(twin.predict(data), res.fittedvalues)
    assert twin.get_robustcov_results("cluster", groups="firm").df_resid_inference == 49
    twin.remove_data()
    assert len(res.resid) == len(res.model.endog) == 500


def test_format_1_without_data_keeps_its_intervals():
    res = lsir.load(REFERENCE / "format1_without_data.pickle")
    assert "95% score intervals" in str(res.summary())
    assert_allclose(res.knot_conf_int(), res.knot_conf_int(method="score"))
    assert res.selection.n_knots[res.selection.chosen].tolist() == [res.n_knots]
    assert res.plot_selection().axes[0].get_ylabel() == "BIC"
    with pytest.raises(ValueError, match="remove_data"):
        res.knot_conf_int(at="means")


def test_format_1_with_a_zone_and_small_results_opens():
    res, test, effects = pickle.loads((REFERENCE / "format1_others.pickle").read_bytes())
    assert list(res.resid.index) == list(DAYS[:100].tz_localize("UTC"))
    assert test.statistic == pytest.approx(res.knot_test().statistic)
    assert str(effects) == str(res.get_margeff())


def test_an_old_polynomial_far_from_zero_says_that_it_is_imprecise():
    with pytest.warns(lsir.LSIRWarning, match="lost precision"):
        lsir.load(REFERENCE / "format3_far_from_zero.pickle")  # a cubic in x + 1e5


@pytest.mark.parametrize(
    ("number", "position"),
    [(number, position) for number, count in SAVED_FITS.items() for position in range(count)],
)
def test_a_saved_fit_reports_what_its_release_did(number, position):
    res, then = pickle.loads((REFERENCE / f"format{number}.pickle").read_bytes())[position]
    rows = pd.read_csv(REFERENCE / "simulated.csv")[:3].assign(unit=0, year=range(3))
    prediction = res.get_prediction(rows).summary_frame()
    assert res.params.to_dict() == then["params"]
    assert res.bse.to_dict() == pytest.approx(then["bse"])
    assert_allclose(res.knot_conf_int(at="means"), then["limits"])
    for now, name in (res.slopes(), "slopes"), (prediction, "prediction"):
        assert_allclose(now[list(then[name])], pd.DataFrame(then[name]), atol=1e-12)
    assert "knot[1]" in str(res.summary())
    if res.model.endog is not None:
        assert_allclose(res.get_robustcov_results("HC0").params, res.params)


@pytest.mark.parametrize("position", range(10))
def test_saved_jumps_and_dates_report_what_their_release_did(position):
    res, then = pickle.loads((REFERENCE / "format5.pickle").read_bytes())[position]
    rows = pd.read_csv(REFERENCE / "simulated.csv")[:120].assign(
        day=pd.date_range("2020-01-01", periods=120, tz="Europe/Paris"),
        month=pd.period_range("2020-01", periods=120, freq="M"),
    )
    assert res.params.to_dict() == then["params"]
    assert res.bse.to_dict() == pytest.approx(then["bse"], nan_ok=True)
    limits = res.knot_conf_int()
    if limits.dtypes.iloc[0] == np.float64:
        assert_allclose(limits, pd.DataFrame(then["limits"]).astype(float))
    else:
        assert limits.astype(str).to_dict("list") == then["limits"]
    assert_allclose(res.regimes()[["estimate", "std_err"]], then["regimes"])
    prediction = res.get_prediction(rows[60:80]).summary_frame()
    assert_allclose(prediction[list(then["prediction"])], pd.DataFrame(then["prediction"]))
    assert "knot[1]" in str(res.summary())


@pytest.mark.parametrize("position", range(4))
def test_saved_groups_report_what_their_release_did(position):
    res, then = pickle.loads((REFERENCE / "format6.pickle").read_bytes())[position]
    rows = pd.read_csv(REFERENCE / "simulated.csv")[:20]
    rows = rows.assign(g=["a", "b"] * 10, unit=rows.index // 6)
    assert res.params.to_dict() == then["params"]
    assert res.bse.to_dict() == pytest.approx(then["bse"])
    assert_allclose(res.knot_conf_int(at="means"), then["limits"])
    assert_allclose(res.slopes(), pd.DataFrame(then["slopes"]))
    assert_allclose(res.predict(rows), then["prediction"])
    assert "Segments by g" in str(res.summary())


@pytest.mark.parametrize("position", range(2))
def test_a_saved_search_reports_what_its_release_did(position):
    res, then = pickle.loads((REFERENCE / "format7.pickle").read_bytes())[position]
    assert (res.formula, res.steps.to_dict("list")) == (then["formula"], then["steps"])
    assert res.params.to_dict() == then["params"]
    assert_allclose(res.curve(), then["curve"])
    assert_allclose(res.predict(pd.read_csv(REFERENCE / "simulated.csv")[:20]), then["prediction"])
    assert "It dropped idle" in str(res.summary())


@pytest.mark.parametrize("position", range(2))
def test_saved_evidence_reports_what_its_release_did(position):
    res, then = pickle.loads((REFERENCE / "format8.pickle").read_bytes())[position]
    assert res.params.to_dict() == then["params"]
    assert res.cov_kwds["maxlags"] == then["maxlags"]
    assert then["evidence"] in res.summary().extra_txt.replace("\n  ", " ")
    assert "tests at 1%" in str(res.summary())


def test_periods_that_pandas_2_0_saved():
    fits = pickle.loads((REFERENCE / "format7_periods.pickle").read_bytes())
    for res, (first, last, knot, prediction) in fits:
        rows = res.resid.index
        assert (str(rows[0]), str(rows[-1]), str(res.slopes().end[0])) == (first, last, knot)
        assert res.predict({"t": rows[50]}).item() == pytest.approx(prediction)
        saved = pickle.dumps(res)
        assert pickle.loads(saved).resid.index.dtype == rows.dtype
        assert rows.freqstr not in (text for _, text, _ in pickletools.genops(saved))
    assert len({res.resid.index.dtype for res, _ in fits}) == 7


@pytest.mark.parametrize("position", range(2))
def test_saved_interactions_report_what_their_release_did(position):
    res, then = pickle.loads((REFERENCE / "format9.pickle").read_bytes())[position]
    assert_allclose(res.curve([0.0, 1.0]), then["curve"])
    assert_allclose(res.curve(1, 0, along="z"), then["along"])
    assert_allclose(res.ratios(per=2), then["ratios"])
    assert "Rows on a knot count as above it" in str(res.summary())


@pytest.mark.filterwarnings("ignore::lsir.LSIRWarning")
@pytest.mark.parametrize("position", range(5))
def test_saved_surveys_mixed_models_counts_and_instruments(position):
    whole, bare, then = pickle.loads((REFERENCE / "format10.pickle").read_bytes())[position]
    for res in whole, bare:
        assert res.params.to_dict() == then["params"]
        assert_allclose(res.bse, then["bse"])
        assert_allclose(res.slopes().std_err, then["slopes"])
        assert_allclose(
            res.predict(pd.read_csv(REFERENCE / "simulated.csv")[:3]), then["predicted"]
        )
        assert str(res.summary().tables[1]) in then["summary"]
    assert_allclose(whole.fittedvalues, then["fitted"], atol=1e-7)
    assert np.isfinite(whole.get_robustcov_results("HC1").bse["z"])
