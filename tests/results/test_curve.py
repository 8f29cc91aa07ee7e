"""The curve at chosen values, and against a reference."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import hinge, no_warnings, quiet, two_knot_model
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special, stats

from lsir import LSIR, CoxLSIR, GeneralizedLSIR, LSIRWarning, QuantileLSIR

AT, REFERENCE = np.array([-1.5, -0.2, 0.6, 2]), 0.3
FAMILIES = {"high": sm.families.Binomial(), "count": sm.families.Poisson()}
COLUMNS = "x + hinge(x + 0.5) + hinge(x - 1) + z"
# So that the errors are those of the exact hinges.
FIXED = {"knots": [-0.5, 1], "bandwidth": 1e-7}


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.standard_normal((600, 4)), columns=["x", "v", "z", "e"])
    eta = d.x - 2 * hinge(d.x + 0.5) + 2 * hinge(d.x - 1) + d.z / 2
    return d.assign(
        y=eta + d.e / 2,
        high=rng.binomial(1, special.expit(eta + 1)),
        count=rng.poisson(np.exp(eta + 1)),
        time=rng.exponential(np.exp(-eta)),
        died=rng.random(600) < 0.8,
        g=np.array(["a", "b"])[d.index % 2],
        firm=d.index // 12,
        w=0.5 + d.index % 5,
    )


def hinges(x):
    return np.column_stack([x, hinge(x + 0.5), hinge(x - 1)])


def limits(rows, params, cov, critical=stats.norm.isf(0.025)):  # noqa: B008
    errors = np.sqrt(np.diag(rows @ np.asarray(cov) @ rows.T))
    return (rows @ np.asarray(params))[:, None] + np.outer(errors, [0, -critical, critical])


@no_warnings
@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
@pytest.mark.parametrize("y", ["y", "high", "count"])
def test_fixed_knots_give_statsmodels_contrasts(frame, y, cov_type):
    given = {"family": FAMILIES[y]} if y in FAMILIES else {}
    kind, peer = (GeneralizedLSIR, smf.glm) if given else (LSIR, smf.ols)
    res = kind.from_formula(f"{y} ~ index(x) + z", frame, **given).fit(cov_type=cov_type, **FIXED)
    theirs = peer(f"{y} ~ {COLUMNS}", frame, **given).fit(cov_type=cov_type, use_t=False)
    test = theirs.t_test(np.pad(hinges(AT) - hinges(np.array([REFERENCE])), [(0, 0), (1, 1)]))
    expected = np.column_stack([test.effect, test.conf_int(0.1)])
    found = res.curve(AT, REFERENCE, alpha=0.1)
    assert_allclose(np.log(found) if given else found, expected, atol=1e-5)
    assert list(found) == ["estimate", "lower", "upper"]
    assert found.index.name == "x"
    means = theirs.get_prediction(pd.DataFrame({"x": AT, "z": frame.z.mean()})).summary_frame()
    assert_allclose(res.curve(AT), means[["mean", "mean_ci_lower", "mean_ci_upper"]], atol=1e-5)


def test_hazard_ratios_are_phregs_and_by_default_against_the_median(frame):
    res = CoxLSIR.from_formula("time ~ index(x) + z", frame, status="died").fit(**FIXED)
    theirs = sm.PHReg(frame.time, np.column_stack([hinges(frame.x), frame.z]), frame.died).fit()
    rows = np.pad(hinges(AT) - hinges(np.array([REFERENCE])), [(0, 0), (0, 1)])
    expected = limits(rows, theirs.params, theirs.cov_params())
    assert_allclose(np.log(res.curve(AT, REFERENCE)), expected, atol=1e-5)
    assert_allclose(res.curve(frame.x.median()), 1, atol=0.005)


def test_another_link_gives_differences_of_means(frame):
    family = sm.families.Binomial(sm.families.links.Probit())
    res = GeneralizedLSIR.from_formula("high ~ index(x) + z", frame, family=family).fit(**FIXED)
    means = res.curve([*AT, REFERENCE]).estimate.to_numpy()
    found = res.curve(AT, REFERENCE)
    assert_allclose(found.estimate, means[:-1] - means[-1])
    rows = np.column_stack([np.ones(5), np.full(5, frame.z.mean()), hinges(np.r_[AT, REFERENCE])])
    rows *= stats.norm.pdf(rows @ res.params[:5])[:, None]
    expected = limits(rows[:-1] - rows[-1], np.zeros(5), res.cov_params().iloc[:5, :5])
    assert_allclose(found.upper - found.estimate, expected[:, 2], rtol=1e-6)


@quiet
@pytest.mark.parametrize(
    ("kind", "terms"),
    [
        (LSIR, "index(x + v) + z"),
        (LSIR, "index(x, jump=True, n_knots=1) + z + v"),
        (LSIR, "index(x, degree=2, n_knots=1) + index(z) + v"),
        (LSIR, "index(x, degree=0, switch=z, n_knots=2) + x + v"),
        (LSIR, "index(x, n_knots=1) + index(x + z, n_knots=1, name='both') + v"),
        (QuantileLSIR, "index(x + v) + z"),
    ],
)
def test_it_is_the_prediction_with_the_rest_at_their_weighted_means(frame, kind, terms):
    res = kind.from_formula(f"y ~ {terms}", frame, weights="w").fit()
    means = {name: np.average(frame[name], weights=frame.w) for name in ("z", "v")}
    prediction = res.get_prediction(pd.DataFrame({"x": [*AT, REFERENCE]} | means))
    own, predicted = res.indices["x"], np.asarray(prediction.predicted_mean)
    assert_allclose(own.curve([*AT, REFERENCE]), np.c_[predicted, prediction.conf_int()], atol=1e-7)
    assert_allclose(own.curve(AT, REFERENCE).estimate, predicted[:-1] - predicted[-1], atol=1e-9)
    assert_allclose(own.curve(REFERENCE, REFERENCE), 0, atol=1e-9)


def test_each_group_has_its_own(frame):
    res = LSIR.from_formula("y ~ index(x, by=g) + z", frame).fit()
    found = res.curve(AT)
    assert list(found.index.names) == ["index", "x"]
    for g in "ab":
        prediction = res.get_prediction(pd.DataFrame({"x": AT, "z": frame.z.mean(), "g": g}))
        expected = np.c_[prediction.predicted_mean, prediction.conf_int()]
        assert_allclose(found.loc[f"x[{g}]"], expected, atol=1e-7)
    assert_allclose(res.curve(REFERENCE, REFERENCE), 0, atol=1e-9)


@quiet
def test_the_groups_of_another_index_count_by_their_rows(frame):
    frame = frame.assign(g=frame.w > 2)
    res = LSIR.from_formula("y ~ index(x) + index(z, by=g)", frame).fit(n_knots=1)
    rows = frame.assign(x=1.0, z=frame.z.mean())
    assert res.indices["x"].curve(1).estimate.item() == pytest.approx(res.predict(rows).mean())


@pytest.mark.filterwarnings("ignore:The InversePower link", "ignore:divide by zero")
def test_the_limits_keep_their_order_under_a_falling_link(frame):
    frame = frame.assign(y=np.exp(frame.y / 5))
    given = {"data": frame, "family": sm.families.Gamma()}
    res = GeneralizedLSIR.from_formula("y ~ index(x)", **given).fit(n_knots=0)
    expected = smf.glm("y ~ x", **given).fit().get_prediction(pd.DataFrame({"x": AT})).conf_int()
    assert_allclose(res.curve(AT)[["lower", "upper"]], np.sort(expected), rtol=1e-5)


def test_absorbed_effects_are_at_their_average(frame):
    res = LSIR.from_formula("y ~ index(x)", frame, absorb="firm").fit()
    dummies = LSIR.from_formula("y ~ index(x) + C(firm, Sum)", frame).fit(use_t=True)
    for reference in None, REFERENCE:
        assert_allclose(res.curve(AT, reference), dummies.curve(AT, reference), atol=0.01)


def test_dates_go_in_and_come_out(frame):
    dated = frame.assign(day=pd.Timestamp("2020-06-01") + pd.to_timedelta((50 * frame.x) // 1, "D"))
    res = LSIR.from_formula("y ~ index(day) + z", dated).fit()
    found = res.curve(["2020-04-01", "2020-08-01"], reference="2020-06-01")
    days = pd.to_datetime(["2020-04-01", "2020-08-01", "2020-06-01"])
    predicted = res.predict(pd.DataFrame({"day": days, "z": 0})).to_numpy()
    assert_allclose(found.estimate, predicted[:2] - predicted[2])
    assert list(found.index) == list(days[:2])


@pytest.mark.parametrize("kind", ["least squares", "logit"])
def test_the_plot_draws_it_and_it_outlives_the_data(kind):
    res = two_knot_model(kind)[0].fit()
    (ax,) = res.plot_fit(reference=REFERENCE).axes
    places, heights = next(line for line in ax.lines if line.get_label() == "fit").get_data()
    expected = res.curve(places, REFERENCE)
    assert_allclose(heights, expected.estimate)
    assert ax.get_yscale() == ("log" if kind == "logit" else "linear")
    assert ("odds ratio" if kind == "logit" else "difference") in ax.get_ylabel().lower()
    pyplot.close("all")
    res.remove_data()
    assert_allclose(pickle.loads(pickle.dumps(res)).curve(places, REFERENCE), expected)
    assert len(res.curve()) == 50 + res.n_knots


def test_terms_that_cannot_move_with_it_are_named(frame):
    res = LSIR.from_formula("y ~ index(I(2 * x)) + z + x:z", frame).fit(**FIXED)
    with pytest.warns(LSIRWarning, match="x:z stayed at the mean .* use along='x'"):
        res.curve(AT, REFERENCE)


@quiet
def test_bad_arguments(frame):
    res = LSIR.from_formula("y ~ index(x) + index(z)", frame).fit(n_knots=1)
    assert list(res.curve({"z": [0, 1]}).index) == [("z", 0), ("z", 1)]
    for arguments, message in [
        ({"at": [0, 1]}, "at must be a dict"),
        ({"reference": {"q": 0}}, "reference must be a dict"),
        ({"at": {"x": [np.nan]}}, "at must"),
        ({"reference": {"x": "low"}}, "reference must"),
        ({"alpha": 2}, "alpha must"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            res.curve(**arguments)


def test_the_lags_of_chicago(public):
    d = public("chicago")
    d = d.assign(**{f"lag{k}": d.temp.shift(k) for k in (1, 2, 3)})
    right = "index(temp + lag1 + lag2 + lag3) + cr(day, df=98, constraints='center') + weekday"
    with pytest.warns(LSIRWarning):
        res = GeneralizedLSIR.from_formula(
            f"deaths ~ {right}", d, family=sm.families.Poisson()
        ).fit(scale="X2")
    assert res.slopes(along="all").end[0] == pytest.approx(27.93, abs=0.005)
    assert res.curve(30, 20, along="all").estimate.item() == pytest.approx(1.557, abs=5e-4)
    assert res.curve(30, "knot", along="all").estimate.item() == pytest.approx(
        res.ratios(per=30 - res.slopes(along="all").end[0], along="all").ratio.iloc[-1]
    )
    assert 'along="all"' in str(res.summary())


@quiet
@pytest.mark.parametrize("by", ["", ", by=g"])
@pytest.mark.parametrize("weight", [0.5, -2.5])
def test_along_all_is_the_first_variable_of_differences(weight, by):
    """x + b v = (1 + b) x + b (v - x), and all are equal where v - x is zero."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(3, 1, 600), "g": np.arange(600) % 2})
    d["v"] = d.x + rng.normal(size=600)
    d["y"] = 2 * np.abs(d.x + weight * d.v - 3.3 * (1 + weight)) + rng.normal(size=600)
    res, other = (
        LSIR.from_formula(f"y ~ index(x + {second}{by})", d).fit(n_knots=1)
        for second in ("v", "I(v - x)")
    )
    for method in None, "wald", "profile":
        limits = res.knot_conf_int(method=method, along="all")
        assert_allclose(limits, other.knot_conf_int(method=method), atol=3e-3)
    slopes = [own[["slope", "std_err"]] for own in (res.slopes(along="all"), other.slopes())]
    assert_allclose(*(own.sort_values("slope") for own in slopes), rtol=1e-3)


def test_a_variable_behind_a_transform(frame):
    data = frame.assign(dose=np.exp(frame.x))
    res = LSIR.from_formula("y ~ index(np.log(dose)) + z", data).fit(n_knots=1)
    table = res.curve(reference="knot", along="dose")
    assert table.index[table.estimate == 0].item() == pytest.approx(np.exp(res.knots[0]))
    assert_allclose(table, res.curve(np.log(table.index), res.knots[0]), atol=1e-6)
    with pytest.warns(LSIRWarning, match="NaN where a term has no value"):
        assert res.curve([-1, 1], along="dose").estimate.isna().tolist() == [True, False]
    with pytest.raises(ValueError, match=r"one of the variables \['dose', 'z'\]"):
        res.curve(along="y")


def test_ratios_are_those_of_a_glm(frame):
    data = frame.assign(odd=frame.index % 2, low=np.minimum(frame.x, 0.2))
    family = sm.families.Binomial()
    res = GeneralizedLSIR.from_formula("high ~ index(x) + odd + z", data, family=family)
    table = res.fit(knots=0.2, cov_type="HC0").ratios(per=3, alpha=0.1)
    glm = sm.GLM.from_formula("I(1 * high) ~ odd + z + low + I(x - low)", data, family=family).fit(
        cov_type="HC0"
    )
    logs = np.column_stack([glm.params, glm.conf_int(0.1)])[1:] * [[1], [3], [3], [3]]
    assert_allclose(table.iloc[:, :4], np.column_stack([np.exp(logs), glm.pvalues[1:]]), rtol=1e-5)
    assert_allclose(table.iloc[2:, 4:], data.high.groupby(data.x > 0.2).agg(["size", "sum"]))
    with pytest.raises(ValueError, match="needs a logit or log link"):
        LSIR.from_formula("y ~ index(x)", data).fit(n_knots=0).ratios()


def test_each_date_comes_once():
    months = pd.period_range("2010-01", periods=24, freq="M")
    d = pd.DataFrame({"t": months, "y": 3.0 * (months.year > 2010) + np.sin(np.arange(24)) / 9})
    res = LSIR.from_formula("y ~ index(t, degree=0)", d).fit(n_knots=1)
    assert res.curve().index.equals(months)
    assert_allclose(res.curve().estimate, res.fittedvalues)
