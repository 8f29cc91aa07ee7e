"""Dates and periods as an index."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import hinge
from matplotlib import pyplot
from numpy.testing import assert_allclose

from lsir import LSIR

DAYS = np.arange(200)
DATES = pd.Series(pd.date_range("2020-01-01", periods=200))  # 18,262 days after 1970-01-01
NOISE = np.random.default_rng(0).normal(size=200)
KINDS = {
    "datetime": DATES,
    "nanoseconds": DATES.astype("datetime64[ns]"),
    "date": DATES.dt.date,
    "arrow": DATES.astype("timestamp[s][pyarrow]"),
    "period": DATES.dt.to_period("D"),
    "zone": DATES.dt.tz_localize("Europe/Berlin"),
}


def frame(dates=DATES):
    return pd.DataFrame(
        {"t": dates, "bent": 0.1 * hinge(DAYS - 120) + NOISE, "step": 6 * (DAYS > 59) + NOISE}
    )


@pytest.mark.parametrize("kind", KINDS)
def test_a_break_is_dated(kind):
    data = frame(KINDS[kind])
    res = LSIR.from_formula("step ~ index(t, degree=0)", data).fit()
    assert res.params["knot[1]"] == pytest.approx(18262 + 59 - (kind == "zone") / 24, abs=1e-9)
    for own in res, pickle.loads(pickle.dumps(res)):
        shown = own.knot_conf_int().lower.iloc[0], own.slopes().end[0], own.regimes().start.iloc[1]
        assert [str(date)[:10] for date in shown] == ["2020-02-29"] * 3
        assert "2020-02-29" in str(own.summary()) and "2020-02-29" in str(own.summary2())
        assert_allclose(own.predict(data), res.fittedvalues)
    for knot in "2020-02-29", data.t[59], [("2020-02-01", "2020-04-01")], res.knots:
        assert res.model.fit(knots=knot).ssr == pytest.approx(res.ssr)


def test_a_bend_is_that_in_days():
    res = LSIR.from_formula("bent ~ index(t)", frame()).fit()
    peer = LSIR.from_formula("bent ~ index(t)", frame(DAYS)).fit()
    assert_allclose(res.slopes().slope, peer.slopes().slope, atol=1e-8)
    limits = (res.knot_conf_int().iloc[0] - DATES[0]) / pd.Timedelta(days=1)
    assert_allclose(limits, peer.knot_conf_int().iloc[0], atol=1e-3)
    assert "days since 1970-01-01" in str(res.summary())
    written = LSIR.from_formula("bent ~ index(t, knots='2020-04-30')", frame()).fit()
    assert written.knots.tolist() == [18262 + 120]
    assert np.isnan(res.predict({"t": [pd.NaT, DATES[3]]})).tolist() == [True, False]


@pytest.mark.parametrize(("kind", "label"), [("datetime", "Mar"), ("period", "2020-")])
def test_plots_show_dates(kind, label):
    res = LSIR.from_formula("bent ~ index(t)", frame(KINDS[kind])).fit()
    figure = res.plot_fit()
    figure.canvas.draw()
    assert any(label in tick.get_text() for tick in figure.axes[0].get_xticklabels())
    assert "2020-0" in res.plot_knot_profile().axes[0].get_legend().get_texts()[0].get_text()
    pyplot.close("all")


def test_arrays_and_polars():
    data = frame(KINDS["zone"])
    res = LSIR(data.step, data.t, np.ones(200)).fit(degree=0)
    assert_allclose(res.predict(data.t, np.ones(200)), res.fittedvalues)
    other = LSIR.from_formula("step ~ index(t)", pl.from_pandas(data)).fit(degree=0)
    assert str(other.slopes().end[0]) == str(res.slopes().end[0]) == "2020-02-29 00:00:00+01:00"


def test_another_zone_is_the_same_instant():
    data = frame(KINDS["zone"])
    res = LSIR.from_formula("step ~ index(t, degree=0)", data).fit()
    assert_allclose(res.predict({"t": data.t.dt.tz_convert("Asia/Tokyo")}), res.fittedvalues)
    for dates, message in (DATES, "without a time zone"), (DATES.astype(str), "text"):
        with pytest.raises(ValueError, match=message):
            res.predict({"t": dates})
    with pytest.raises(ValueError, match="year first"):
        res.model.fit(knots="03/02/2020")


@pytest.mark.parametrize(
    ("dates", "message"),
    [
        (DATES.astype(str), "dates as text.*pd.to_datetime"),
        ([f"{1960 + day // 4}Q{day % 4 + 1}" for day in DAYS], "dates as text.*PeriodIndex"),
        ([*KINDS["zone"][:100], *DATES[100:].dt.tz_localize("UTC")], "mixes time zones"),
    ],
)
def test_dates_that_need_converting(dates, message):
    with pytest.raises(ValueError, match=message):
        LSIR.from_formula("step ~ index(t)", frame(dates))


@pytest.mark.parametrize(
    "times",
    [
        pd.date_range("2020", periods=200, freq="10us"),
        pd.date_range("2024-03-26 00:00:00.123456", periods=200, freq="7min"),
        pd.period_range("2020-01-01", periods=200, freq="min"),
        pd.period_range("1990-01", periods=200, freq="2M"),
        1.7e12 + DAYS,
    ],
)
def test_a_step_is_the_same_on_any_clock(times):
    plain, res = (
        LSIR.from_formula("step ~ index(t, degree=0)", frame(t)).fit() for t in (DAYS, times)
    )
    assert_allclose(res.predict(frame(times)), plain.fittedvalues)
    assert_allclose(res.bse.iloc[:2], plain.bse.iloc[:2])
    assert (knot := res.regimes().end.iloc[0]) == times[59]
    assert res.model.fit(knots=[knot], closed="right").ssr == pytest.approx(plain.ssr)
    assert "inf" not in str(res.summary())


def test_a_slope_names_its_unit_of_time():
    d = frame(pd.period_range("1990-01", periods=200, freq="2M"))
    assert "t counts months since" in str(LSIR.from_formula("bent ~ index(t)", d).fit().summary())


def test_dates_of_other_types():
    quarter = pd.Period("2020Q4", "Q-MAR")
    model = LSIR.from_formula("bent ~ index(t)", frame(DATES - pd.Timedelta(days=60)))
    assert model.fit(knots=[quarter]).slopes().end[0] == quarter.start_time
    chile = frame(pd.date_range("2022-07-01 12:00", periods=200, tz="America/Santiago"))
    res = LSIR.from_formula("bent ~ index(t)", chile).fit(knots="2022-09-11")  # has no midnight
    assert str(res.slopes().end[0]) == "2022-09-11 01:00:00-03:00"
    assert_allclose(res.curve(at=chile.t.unique()[:2]).estimate, res.fittedvalues[:2])
