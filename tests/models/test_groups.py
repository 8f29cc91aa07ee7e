"""A curve for each group: against separate fits, statsmodels on hinge columns, and references."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import hinge, jacobian, quiet, ssr_at
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import optimize, stats

from lsir import LSIR, CoxLSIR, GeneralizedLSIR, LSIRWarning, QuantileLSIR

OWN, SHARED = "y ~ index(x + x2, by=g) + z", "same ~ index(x + x2, by=g, share='knots') + z"
KNOTS = {"a": -0.5, "b": 0.4, "c": 0.0}


@pytest.fixture(scope="module")
def frame():
    """Groups a and b bend at their own knots, and c is straight."""
    rng, n = np.random.default_rng(1), 900
    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=["x", "x2", "z", "v", "e"])
    data = data.assign(g=rng.choice(list("abc"), n), w=rng.uniform(0.5, 2, n), pair=data.index // 3)
    data["unit"] = data.g + (data.groupby("g").cumcount() // 5).astype(str)
    knots, bend = data.g.map(KNOTS), data.g.map({"a": 2, "b": 2.5, "c": 0})
    index, rest = data.x + 0.5 * data.x2, data.z + data.g.map({"a": 1, "b": 0, "c": -1})
    data["eta"] = 0.3 * index + bend * hinge(index - knots) + rest
    return data.assign(
        y=data.eta + data.e / 2,
        one=0.3 * data.x + bend * hinge(data.x - knots) + data.e / 2,
        same=0.3 * index + (bend - 1) * hinge(index - 0.2) + rest + data.e / 2,
        step=bend * (data.x > knots) + rest + data.e / 2,
        count=rng.poisson(data.w * np.exp(1 + data.eta / 2)),
        time=rng.exponential(np.exp(-data.eta)),
        died=rng.random(n) < 0.8,
    )


@pytest.fixture(scope="module")
def own(frame):
    return LSIR.from_formula(OWN, frame).fit()


def counts(res):
    return [curve.n_knots for curve in res.indices.values()]


def by_hand(params, data):
    """The predictor of OWN or SHARED, from the names of the parameters."""
    index = data.x + params["x.beta[x2]"] * data.x2
    total = params.get("Intercept", 0) + params["z"] * data.z
    for g in "abc":
        own = params.get(f"C(g)[T.{g}]", 0) + params[f"x[{g}].slope[0]"] * index
        if f"x[{g}].slope_change[1]" in params:
            knot = params.get(f"x[{g}].knot[1]", params.get("x.knot[1]"))
            own += params[f"x[{g}].slope_change[1]"] * hinge(index - knot)
        total += own * (data.g == g)
    return total.to_numpy()


@quiet
def test_plant_matches_the_references(public):
    plant, options = public("small/plant"), {"n_knots": 2, "min_segment": 3}
    res = LSIR.from_formula("y ~ index(time, by=group)", plant).fit(**options)
    assert_allclose(res.knots, [299.88, 441.92, 447.01, 602.90, 331.40, 647.90], atol=0.006)
    assert res.ssr == pytest.approx(0.105814, abs=6e-7)
    res = LSIR.from_formula("y ~ index(time, by=group, share='knots')", plant).fit(**options)
    assert_allclose(res.knots, [325.47, 464.50], atol=0.006)
    assert res.ssr == pytest.approx(0.111710, abs=6e-7)


@quiet
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("one", {}),
        ("one", {"n_knots": 2}),
        ("one", {"cov_type": "HC0"}),
        ("one", {"degree": 2}),
        ("one", {"shape": "convex", "flat": "first"}),
        ("one", {"knots": [(0, 1)]}),
        ("step", {"jump": "auto"}),
        ("count", {}),
    ],
)
def test_with_nothing_shared_it_equals_separate_fits(frame, response, options):
    kind, given = LSIR, {"weights": "w"}
    if response == "count":
        kind, given = GeneralizedLSIR, {"family": sm.families.Poisson()}
    res = kind.from_formula(f"{response} ~ index(x, by=g)", frame, **given).fit(**options)
    for label, rows in frame.groupby("g"):
        alone = kind.from_formula(f"{response} ~ index(x)", rows, **given).fit(**options)
        curve = res.indices[f"x[{label}]"]
        assert_allclose(curve.knots, alone.knots, atol=1e-5)
        assert_allclose(res.fittedvalues[rows.index], alone.fittedvalues, atol=1e-4)
        assert_allclose(curve.slopes().intercept, alone.slopes().intercept, atol=1e-4)
        if "n_knots" not in options:  # the limits of a knot that follows noise are erratic
            assert_allclose(curve.knot_conf_int(), alone.knot_conf_int(), atol=0.01)
        if "cov_type" in options:
            assert_allclose(curve.slopes().std_err, alone.slopes().std_err, rtol=1e-3)


@pytest.mark.parametrize(("formula", "expected"), [(OWN, [1, 1, 0]), (SHARED, [1, 1, 1])])
def test_the_fit_is_a_minimum_with_the_usual_covariance(frame, formula, expected):
    res = LSIR.from_formula(formula, frame, weights="w").fit()
    y, root = frame[formula.split()[0]].to_numpy(), np.sqrt(frame.w.to_numpy())

    def mean(values):
        return by_hand(pd.Series(values, res.params.index), frame)

    assert counts(res) == expected
    assert res.df_model == len(res.params) - 1
    assert_allclose(res.fittedvalues, mean(res.params), atol=1e-9)
    best = optimize.least_squares(lambda values: root * (y - mean(values)), res.params)
    assert res.ssr == pytest.approx(2 * best.cost, rel=2e-4)
    design = jacobian(mean, res.params) * root[:, None]
    assert_allclose(res.bse, np.sqrt(res.scale * np.linalg.inv(design.T @ design).diagonal()), 0.03)
    score = jacobian(lambda values: np.array([res.model.loglike(values)]), res.params + 0.01)[0]
    assert_allclose(res.model.score(res.params + 0.01), score, rtol=1e-3, atol=1e-3)


def test_names_and_tables(own):
    assert list(own.indices) == ["x[a]", "x[b]", "x[c]"]
    assert {"C(g)[T.b]", "x.beta[x2]", "x[a].slope[0]", "x[b].knot[1]"} <= set(own.params.index)
    assert own.beta.to_dict() == pytest.approx({"x": 1, "x2": 0.5}, abs=0.05)
    limits = own.knot_conf_int()
    assert ((limits.lower < [-0.5, 0.4]) & (limits.upper > [-0.5, 0.4])).all()
    text = own.summary().as_text()
    assert text.count("Segments by g") == 1 and "slope_change" not in text
    assert_allclose(own.summary2().tables[2]["slope"], own.slopes()["slope"])


@pytest.mark.parametrize("family", [None, sm.families.Poisson()])
def test_on_fixed_knots_the_tests_are_statsmodels_own(frame, family):
    data = frame.assign(h=hinge(frame.x), y=frame.e if family is None else frame["count"])
    kind, given = (LSIR, {}) if family is None else (GeneralizedLSIR, {"family": family})
    res = kind.from_formula("y ~ index(x, by=g) + z", data, **given).fit(knots=[0], cov_type="HC0")
    peer = (smf.glm if family else smf.ols)("y ~ g * (x + h) + z", data, **given).fit(
        cov_type="HC0"
    )
    tests, slopes = res.compare_groups(), [name for name in peer.params.index if ":" in name]
    for row, names in ("parallel", slopes), ("same curve", [*slopes, "g[T.b]", "g[T.c]"]):
        wald = peer.wald_test(np.eye(10)[peer.params.index.isin(names)], scalar=True)
        assert tests.statistic[row] == pytest.approx(wald.statistic, rel=1e-4)
        assert tests.pvalue[row] == pytest.approx(wald.pvalue, abs=0.01)  # F, not chi-squared
        assert tests.df[row] == len(names)
    assert np.isnan(tests.pvalue["same knots"])
    if family:
        effects = res.get_margeff("overall").summary_frame()["dy/dx"]
        rise = (res.predict(data.assign(x=data.x + 1e-6)) - res.fittedvalues).mean() / 1e-6
        assert list(effects.index) == ["x", "z"] and effects["x"] == pytest.approx(rise, rel=1e-4)


def test_robust_tests_of_a_small_group_have_welchs_degrees_of_freedom():
    """Where the slope of 200 rows is compared with that of 4,000, fewer than 200 count."""
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.standard_normal((4200, 2)), columns=["x", "y"])
    data = data.assign(g=data.index < 200).eval("y = y + 0.3 * x * g")
    test = LSIR.from_formula("y ~ index(x, by=g)", data).fit(n_knots=0, cov_type="HC0")
    peer = smf.ols("y ~ g * x", data).fit()
    moves = peer.model.pinv_wexog[-1] * peer.resid
    df = 3 * (moves**2).sum() ** 2 / (moves**4).sum()
    assert df < 200
    expected = 2 * stats.t.sf(abs(peer.params.iloc[-1]) / np.linalg.norm(moves), df)
    assert test.compare_groups().pvalue["parallel"] == pytest.approx(expected, rel=1e-4)


def test_the_tests_say_what_they_compare(frame, own):
    tests = own.compare_groups()
    assert (tests.pvalue < 1e-4).all() and tests.df.tolist() == [1, 4, 6]
    assert (
        "without 'c'" in tests.compared["same knots"] and "refitted" in tests.compared["parallel"]
    )
    shared = LSIR.from_formula(SHARED.replace("same", "y"), frame).fit(n_knots=1).compare_groups()
    assert_allclose(tests.statistic[1:], shared.statistic[1:], rtol=1e-4)
    alike = frame.assign(y=hinge(frame.x) * 2 + (frame.g == "a") + frame.e / 2)
    tests = LSIR.from_formula("y ~ index(x, by=g)", alike).fit().compare_groups()
    assert (tests.pvalue > 0.01).tolist() == [True, True, False]


def test_differences_combine_the_two_intervals(frame):
    res = LSIR.from_formula("one ~ index(x, by=g)", frame).fit()
    (a, b), ((a_low, a_high), (b_low, b_high)) = res.knots, res.knot_conf_int(0.1).to_numpy()
    lower, upper = a - b - np.hypot(a - a_low, b_high - b), a - b + np.hypot(a_high - a, b - b_low)
    found = res.knot_differences(0.1)
    assert found.index.tolist() == [("a", "b", 1)]
    assert_allclose(found, [[a - b, lower, upper]], atol=1e-8)


def test_a_knots_interval_allows_for_the_shared_index(frame):
    """Far from the data, the knot's error is mostly that of beta, and its interval is Wald's."""
    res = LSIR.from_formula(OWN, frame.assign(x2=frame.x2 + 50)).fit()
    widths = np.diff(res.knot_conf_int()) / np.diff(res.knot_conf_int(method="wald"))
    assert_allclose(widths, 1, atol=0.1)


@pytest.mark.parametrize("share", ["None", "'knots'"])
def test_steps_equal_brute_force(frame, share):
    data = frame[:240]
    res = LSIR.from_formula(f"step ~ index(x, by=g, share={share}, degree=0)", data)
    res, dummies = res.fit(n_knots=1, min_segment=10), [data.g == g for g in "abc"]
    sets = [data] if "knots" in share else [data[own] for own in dummies]

    def least(rows):
        levels = [rows.g == g for g in rows.g.unique()]
        places = np.sort(rows.x)[9:-10]
        return min(ssr_at(rows.step, *levels, *(g & (rows.x > t) for g in levels)) for t in places)

    assert res.ssr == pytest.approx(sum(map(least, sets)))
    assert np.isin(res.knots, data.x).all()


def test_the_places_of_steps_are_compared_by_their_likelihood_ratios(frame):
    model = "y ~ index(x, by=g, degree=0)"
    apart = LSIR.from_formula(model, frame.assign(y=frame.step - frame.z)).fit().compare_groups()
    alike = LSIR.from_formula(model, frame.assign(y=2 * (frame.x > 0) + frame.e)).fit()
    assert apart.pvalue["same knots"] < 1e-6 < 0.05 < alike.compare_groups().pvalue["same knots"]


@quiet
@pytest.mark.parametrize("factor", ["unit", "pair"])
def test_absorbed_effects_equal_their_dummies(frame, factor):
    data = frame[:450]
    res = LSIR.from_formula(OWN, data, absorb=factor).fit(use_t=False)
    index = data.x + res.params["x.beta[x2]"] * data.x2
    bends = {
        f"h{g}": hinge(index - t) * (data.g == g) for g, t in zip("ab", res.knots, strict=True)
    }
    peer = smf.ols(f"y ~ g * i + ha + hb + z + C({factor})", data.assign(i=index, **bends)).fit()
    assert counts(res) == [1, 1, 0]
    assert ("C(g)[T.b]" in res.params) == (factor == "pair")
    assert_allclose(
        res.predict(data.loc[res.resid.index]), peer.fittedvalues[res.resid.index], 0, 2e-3
    )
    assert np.isnan(res.compare_groups().pvalue["same curve"]) == (factor == "unit")


@quiet
@pytest.mark.parametrize("kind", ["quantile", "poisson", "cox", "two indices", "spanned"])
def test_other_models_find_the_curves_and_survive_saving(frame, kind):
    right, data = "~ index(x + x2, by=g) + z", frame.assign(both=frame.y + 2 * frame.v.abs())
    res = {
        "quantile": lambda: QuantileLSIR.from_formula(OWN, data),
        "poisson": lambda: GeneralizedLSIR.from_formula(
            f"count {right}", data, family=sm.families.Poisson(), exposure="w"
        ),
        "cox": lambda: CoxLSIR.from_formula(f"time {right}", data, status="died"),
        "two indices": lambda: LSIR.from_formula(f"both {right} + index(v)", data),
        "spanned": lambda: LSIR.from_formula(f"{OWN} + x + x2", data),
    }[kind]().fit()
    assert counts(res)[:3] == [1, 1, 0]
    assert_allclose([*res.knots[:2], res.beta["x2"]], [-0.5, 0.4, 0.5], atol=0.3)
    loaded, rows = pickle.loads(pickle.dumps(res)), data.loc[res.resid.index]
    assert_allclose(loaded.fittedvalues, res.predict(rows), rtol=1e-6, atol=1e-7)
    assert_allclose(loaded.compare_groups().statistic, res.compare_groups().statistic, rtol=0.01)


def test_labels_order_and_units_play_no_part(frame, own):
    other = frame[::-1].assign(g=frame.g.map({"a": 30, "b": 20, "c": 10}), x2=-10 * frame.x2 + 3)
    res = LSIR.from_formula(OWN, other).fit()
    assert list(res.indices) == ["x[10]", "x[20]", "x[30]"]
    assert_allclose(res.fittedvalues.sort_index(), own.fittedvalues, atol=1e-5)
    assert_allclose(res.compare_groups().statistic, own.compare_groups().statistic, rtol=1e-3)


def test_slopes_that_cancel_do_not_hide_the_index(frame):
    data = frame[frame.g != "c"]
    index = data.x - data.x2 + data.v
    data = data.assign(y=np.where(data.g == "a", 1, -1) * index.abs() + data.e / 2)
    res = LSIR.from_formula("y ~ index(x + x2 + v + z, by=g)", data).fit()
    assert counts(res) == [1, 1]
    assert_allclose(res.beta, [1, -1, 1, 0], atol=0.15)


def test_a_control_that_imitates_a_bend_earns_no_knot(frame):
    data = frame.assign(
        z=hinge(frame.x) + frame.z / 10, y=5 * hinge(frame.x) + frame.z / 2 + frame.e
    )
    assert counts(LSIR.from_formula("y ~ index(x, by=g) + z", data).fit()) == [0, 0, 0]


def test_bands_of_a_group_are_those_of_its_separate_fit(frame):
    res = LSIR.from_formula("one ~ index(x, by=g)", frame).fit(cov_type="HC0")
    rows = frame[frame.g == "c"]
    alone = LSIR.from_formula("one ~ index(x)", rows).fit(cov_type="HC0")
    assert_allclose(
        res.get_prediction(rows).conf_int(), alone.get_prediction(rows).conf_int(), 0, 0.01
    )
    test = res.indices["x[c]"].knot_test()
    assert test.statistic == pytest.approx(alone.knot_test().statistic, rel=0.02)


@pytest.mark.parametrize("formula", [OWN, SHARED])
def test_the_bootstrap_and_a_start_keep_the_groups(frame, formula):
    model = LSIR.from_formula(formula, frame)
    res = model.fit()
    assert_allclose(model.fit(res.params).params, res.params, atol=1e-4)
    boot = res.bootstrap(25, progress=False)
    assert ((boot.params.mean() - res.params).abs() < 1.5 * res.bse).all()
    assert (boot.bse / res.bse).between(0.4, 2.5).all()


@pytest.mark.parametrize("options", [{}, {"n_knots": 1}, {"knots": [0.0]}])
def test_a_small_group_gets_a_line_and_a_note(frame, options):
    few = pd.DataFrame({"x": [1, 2, 4], "one": [0, 2, 1], "g": "few"})
    data = pd.concat([frame[frame.g != "c"], few], ignore_index=True)
    with pytest.warns(LSIRWarning, match="group 'few': There are too few rows"):
        res = LSIR.from_formula("one ~ index(x, by=g)", data).fit(**options)
    assert counts(res) == [1, 1, 0]
    assert res.params["x[few].slope[0]"] == pytest.approx(np.polyfit(few.x, few.one, 1)[0])


def test_a_group_passes_straight_through_a_shared_knot_beyond_its_rows(frame):
    data = frame[(frame.g != "c") | (frame.x + frame.x2 / 2 > 1)]
    with pytest.warns(LSIRWarning, match="group 'c': .* passes straight through"):
        res = LSIR.from_formula(SHARED, data).fit()
    assert res.params["x[c].slope_change[1]"] == res.bse["x[c].slope_change[1]"] == 0
    assert res.df_model == len(res.params) - 2
    assert_allclose(
        pickle.loads(pickle.dumps(res)).get_robustcov_results("nonrobust").bse, res.bse, 1e-6
    )


@quiet
@pytest.mark.parametrize("seed", range(2))
def test_the_search_foresees_the_knots_that_a_group_skips(seed):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame({"x": rng.integers(0, 9, 150), "g": np.arange(150) % 3})
    data["y"] = rng.normal(size=(9, 3))[data.x, data.g] + rng.normal(0, 0.3, 150)
    data = data[(data.g != 2) | (data.x < 5)]
    losses = [
        [
            LSIR.from_formula("y ~ index(x, by=g, share='knots')", own).fit(n_knots=k).ssr
            for k in (1, 2, 3)
        ]
        for own in (data, data.assign(x=-data.x))
    ]
    assert (np.diff(losses) <= 1e-6).all()
    assert_allclose(*losses, rtol=0.02)


@pytest.mark.parametrize(
    ("terms", "added"),
    [("g", []), ("0", list("abc")), ("I(g == 'b')", ["T.c"]), ("1", ["T.b", "T.c"])],
)
def test_only_the_missing_intercepts_are_added(frame, terms, added):
    res = LSIR.from_formula(f"one ~ index(x, by='g') + {terms}", frame).fit(n_knots=0)
    assert [name[5:-1] for name in res.params.index if name.startswith("C(g)")] == added
    assert_allclose(res.predict(frame), smf.ols("one ~ g * x", frame).fit().fittedvalues, atol=1e-8)


def test_missing_and_unseen_labels(frame, own):
    gaps = frame.assign(g=frame.g.mask(frame.index < 7))
    assert LSIR.from_formula(OWN, gaps).fit(n_knots=0).n_dropped == 7
    assert own.predict(gaps).isna().tolist() == (frame.index < 7).tolist()
    with pytest.raises(ValueError, match="level 'd', which was not seen"):
        own.predict(frame.assign(g="d"))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("index(x, by=v)", "looks continuous"),
        ("index(x, by=many)", "the limit is 500"),
        ("index(x, by=I(x < 99))", "one group only"),
        ("index(x, by=g + v)", "one column"),
        ("index(x, share='knots')", "Add by="),
        ("index(x, by=g, share='slopes')", "share"),
        ("C(g):index(x)", r"write index\(x, by=g\)"),
        ("index(x + x2) * g", r"write index\(x \+ x2, by=g\)"),
        ("index(x + I(g == 'a'), by=g)", "constant within each group"),
        ("index(I(x * (g != 'a')), by=g)", "'a' of by=g, the index has one value"),
    ],
)
def test_bad_groups_are_refused(frame, right, message):
    data = pd.concat([frame, frame], ignore_index=True).assign(many=lambda rows: rows.index // 3)
    with pytest.raises(ValueError, match=message):
        LSIR.from_formula(f"y ~ {right}", data).fit()


def test_groups_need_clusters_of_their_own(frame):
    model = LSIR.from_formula(OWN, frame)
    with pytest.raises(ValueError, match="lie in one cluster"):
        model.fit(cov_type="cluster", cov_kwds={"groups": "g"})
    with pytest.warns(LSIRWarning, match="under 10 clusters"):
        model.fit(n_knots=0, cov_type="cluster", cov_kwds={"groups": frame.index % 4})


@quiet
def test_few_groups_are_overlaid_and_many_get_panels(frame, own):
    (ax,) = own.plot_fit().axes
    line = next(line for line in ax.lines if line.get_label() == "b")
    rows = pd.DataFrame(
        {"x": line.get_xdata(), "x2": frame.x2.mean(), "z": frame.z.mean(), "g": "b"}
    )
    assert_allclose(line.get_ydata(), own.predict(rows), atol=1e-8)
    many = LSIR.from_formula("y ~ index(x, by=I(pair % 7))", frame).fit(n_knots=0).plot_fit()
    assert [ax.get_title() for ax in many.axes] == list("0123456")
    pyplot.close("all")


@quiet
def test_a_group_with_no_room_for_a_spare_knot_has_a_band():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": np.tile(np.arange(12), 8), "g": np.repeat(range(8), 12)})
    data["y"] = 5 * ((data.x - 3).abs() - 2 * (data.x - 8).clip(0)) + rng.standard_normal(96) / 10
    res = LSIR.from_formula("y ~ index(x, by=g)", data).fit()
    assert counts(res) == [2] * 8
    assert (res.curve([1, 6]).eval("lower < estimate < upper")).all()


def _on_one_curve(*ranges):
    rng, (low, high) = np.random.default_rng(0), np.repeat(ranges, 150, axis=0).T
    d = pd.DataFrame({"x": rng.uniform(low, high), "g": np.repeat(list("abc"), 150)})
    return d.assign(y=2 * hinge(d.x - 5) + rng.normal(0, 0.5, 450))


@quiet
@pytest.mark.parametrize("part", [(0, 4), (6, 10)])
def test_a_group_is_compared_where_it_has_rows(part):
    d = _on_one_curve((0, 10), (0, 10), part)
    res = LSIR.from_formula("y ~ index(x, by=g, share='knots')", d).fit(knots=5)
    d["h"] = hinge(d.x - 5)
    full, *others = (
        sm.OLS.from_formula(f"y ~ {right}", d.assign(k=d.h * (d.g == "b"))).fit()
        for right in ("g * x + h + k", "g + x + h", "x + h")
    )
    expected = [full.compare_f_test(own) for own in others]
    found = res.compare_groups().iloc[1:]
    assert_allclose(found.statistic, [f * df for f, _, df in expected], rtol=1e-6)
    assert found.df.tolist() == [3, 5]
    for options in {}, {"n_knots": 1}:
        tests = LSIR.from_formula("y ~ index(x, by=g)", d).fit(**options).compare_groups()
        assert (tests.pvalue > 0.01).all() and "without 'c'" in tests.compared["same knots"]

    unseen = [False] * 4 + [part[0] > 5, part[0] < 5]
    for table in lambda: res.slopes().slope, lambda: res.curve([2, 8]).estimate:
        with pytest.warns(LSIRWarning, match=r"'x\[c\]'.*NaN"):
            assert table().isna().tolist() == unseen


@quiet
def test_a_short_groups_own_knot_still_counts():
    d = _on_one_curve((0, 10), (0, 10), (0, 4))
    d["y"] += 3 * hinge(d.x - 2) * (d.g == "c")
    tests = LSIR.from_formula("y ~ index(x, by=g)", d).fit().compare_groups()
    assert (tests.pvalue < 1e-6).all()


@quiet
def test_curved_terms_of_the_groups_are_compared_too():
    d = _on_one_curve((0, 10), (0, 10), (0, 10)).eval("s = sin(x)")
    res = LSIR.from_formula("y ~ index(x, by=g) + g * np.sin(x)", d).fit(knots=5)
    full, parallel = (
        sm.OLS.from_formula(f"y ~ g {sign} (x + h + s)", d.assign(h=hinge(d.x - 5))).fit()
        for sign in "*+"
    )
    f, _, df = full.compare_f_test(parallel)
    assert_allclose(
        res.compare_groups().loc["parallel", ["statistic", "df"]].tolist(), [f * df, df]
    )


@quiet
def test_knots_that_err_together_differ_by_less():
    """Both groups lie far from the mean of v, so an error in beta moves both knots alike."""
    rng = np.random.default_rng(0)
    d = pd.DataFrame({"x": rng.normal(size=1500), "g": np.arange(1500) % 3})
    d["v"] = rng.normal(size=1500) + 30 * (d.g < 2)
    d["y"] = 3 * np.abs(d.x + d.v - 30 * (d.g < 2)) + rng.normal(size=1500)
    res = LSIR.from_formula("y ~ index(x + v, by=g)", d).fit(n_knots=1)
    width = np.ptp(res.knot_differences().iloc[0][["lower", "upper"]])
    wald = np.ptp(res.t_test("x[0].knot[1] = x[1].knot[1]").conf_int())
    assert 0.7 * wald < width < 1.5 * wald


@quiet
@pytest.mark.parametrize("closed", ["left", "right"])
def test_equal_jumps_may_differ_by_the_gaps_in_the_data(closed):
    d = _on_one_curve((0, 10), (0, 10), (0, 10))
    for x, exact in (d.x, False), (d.x.round(), True):
        data = d.assign(x=x, y=d.y - 2 * hinge(d.x - 5) + 9 * (x > 5))
        res = LSIR.from_formula("y ~ index(x, by=g, degree=0)", data).fit(n_knots=1, closed=closed)
        table = res.knot_differences()
        assert (table.lower <= 0).all() and (table.upper >= 0).all()
        assert (table.lower == table.upper).all() == exact


@quiet
@pytest.mark.parametrize("seed", range(12))
def test_one_shared_knot_beats_a_fine_grid(seed):
    """With few distinct values, the loss can have a minimum in each gap between them."""
    x, g = np.tile(np.arange(0.0, 24, 2), 24), np.repeat(np.arange(4), 72)
    y = x + (1 + g / 4) * x**2 / 40 + 3 * np.random.default_rng(seed).normal(size=288)
    dummies = np.eye(4)[g].T
    grid = [
        ssr_at(y, *dummies, *dummies * x, *dummies * hinge(x - t)) for t in np.arange(4, 18, 0.1)
    ]
    data = pd.DataFrame({"x": x, "g": g, "y": y})
    res = LSIR.from_formula("y ~ index(x, by=g, share='knots')", data).fit(n_knots=1)
    assert res.ssr <= min(grid) * (1 + 1e-6)


@quiet
def test_many_straight_groups_share_no_knot():
    """Noise gains far more with a coefficient in every group than with one."""
    rng, g = np.random.default_rng(0), np.arange(600) % 15
    for _ in range(5):
        data = pd.DataFrame({"x": rng.normal(size=600), "y": rng.normal(size=600), "g": g})
        assert LSIR.from_formula("y ~ index(x, by=g, share='knots')", data).fit().n_knots == 0


@quiet
def test_counts_of_shared_knots_compete_as_they_would_be_reported(public):
    data = public("concrete").eval("mixed = slag > 0")  # there are only 14 ages
    built = LSIR.from_formula("strength ~ index(age, by=mixed, share='knots')", data)
    res = built.fit()
    for fewer in range(len(res.indices["age[True]"].knots)):
        assert res.nobs * np.log(built.fit(n_knots=fewer).ssr / res.ssr) > np.log(res.nobs)


@quiet
def test_listed_knots_turn_the_groups_index_to_where_they_have_rows(frame):
    data = frame.assign(x2=frame.x2 + 20)  # along the free direction, 0.2 is far below all rows
    res = LSIR.from_formula("same ~ index(x + x2, by=g) + z", data).fit(knots=[0.2])
    assert counts(res) == [1, 1, 1]
    dummies = pd.get_dummies(data.g).to_numpy(float).T
    along_x = ssr_at(
        data.same, data.z, *dummies, *dummies * [data.x], *dummies * [hinge(data.x - 0.2)]
    )
    assert res.ssr <= along_x


@quiet
def test_a_fit_with_listed_knots_restarts_from_its_params(public):
    formula = "mpg ~ index(weight, by=origin, knots=[None, 2900]) + model_year"
    model = LSIR.from_formula(formula, public("auto_mpg"))
    res = model.fit()
    assert model.fit(start_params=res.params).ssr == pytest.approx(res.ssr, rel=1e-4)


def test_shared_knots_on_neighbouring_values_warn(public):
    data = public("concrete")
    data = data.assign(g=(data.fly_ash > 0) + 2 * (data.slag > 0))
    with pytest.warns(LSIRWarning) as caught:
        res = LSIR.from_formula("strength ~ index(age, by=g, share='knots')", data).fit(n_knots=3)
    assert_allclose(res.indices["age[0]"].knots[1:], [90, 91])
    assert any("Segment 2 has only the rows or distinct values" in str(w.message) for w in caught)


@quiet
def test_a_slope_through_a_skipped_knot_is_reported_wherever_there_are_rows():
    data = pd.DataFrame({"x": np.arange(320) % 8, "g": np.repeat(list("ab"), 160)})
    data = data.assign(y=np.random.default_rng(0).normal(data.x)).query("g == 'a' or x < 5")
    res = LSIR.from_formula("y ~ index(x, by=g, share='knots')", data).fit(knots=[3.5])
    line = smf.ols("y ~ x", data[data.g == "b"]).fit()
    assert_allclose(res.indices["x[b]"].slopes().slope, [line.params["x"]] * 2)
