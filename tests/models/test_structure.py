"""`fit_structure`: known truths, invariances, and its formula fitted as any other."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import hinge, quiet
from numpy.testing import assert_allclose

from lsir import LSIR, CoxLSIR, GeneralizedLSIR, QuantileLSIR

NAMES = [*"abcde", "u", "v", "w"]
ALL = f"y ~ index({' + '.join(NAMES)})"
TWO = [("ab", 1), ("cd", 1)], ["e"]


@pytest.fixture(scope="module")
def frame():
    """Bends along a + b and along c - d, a straight e, and three idle candidates."""
    rng, n = np.random.default_rng(3), 1200
    values = rng.standard_normal((n, 1)) * 0.6 + rng.standard_normal((n, 8)) * 0.8
    data = pd.DataFrame(values, columns=NAMES).assign(noise=rng.standard_normal(n))
    first, second = data.a + data.b, data.c - data.d
    data["eta"] = first / 2 - 1.5 * hinge(first - 0.5) + second.abs() + data.e / 2
    return data.assign(
        y=data.eta + data.noise / 2,
        g=rng.choice(list("pqr"), n),
        unit=data.index // 6,
        count=rng.poisson(np.exp(data.eta / 2 + 1)),
        time=rng.exponential(np.exp(-data.eta)),
        died=rng.random(n) < 0.9,
    )


@pytest.fixture(scope="module")
def found(frame):
    return LSIR.from_formula(ALL, frame).fit_structure()


def structure(res):
    bent = [own for own in res.indices.values() if own.n_knots]
    straight = [name for name in res.params.index if "[" not in name and name != "Intercept"]
    straight += [name for name, own in res.indices.items() if not own.n_knots]
    indices = [("".join(sorted(own.beta.index)), own.n_knots) for own in bent]
    return sorted(indices), sorted(straight)


def test_it_finds_two_indices_and_a_straight_term(found):
    assert structure(found) == TWO
    assert (found.steps.gain > found.steps.charge).all()
    text = " ".join(found.summary().as_text().split())
    assert "ignore that search" in text and "It dropped u, v, w." in text


def test_the_papers_model_comes_back_as_one_index(frame):
    index = frame.a - frame.b + frame.c
    y = index - 2 * hinge(index + 1) + 2 * hinge(index - 1) + frame.d + frame.noise / 2
    res = LSIR.from_formula(ALL, frame.assign(y=y)).fit_structure()
    paper = LSIR.from_formula("y ~ index(a + b + c) + d", frame.assign(y=y)).fit()
    assert structure(res) == ([("abc", 2)], ["d"])
    assert res.ssr == pytest.approx(paper.ssr, rel=1e-3)


@pytest.mark.parametrize(("slopes", "kept"), [(1, ["a", "b"]), (0, [])])
def test_a_line_or_nothing_gets_no_knot(frame, slopes, kept):
    data = frame.assign(y=slopes * (frame.a - frame.b) + frame.noise * np.exp(frame.c / 2))
    res = LSIR.from_formula(ALL, data).fit_structure()
    peer = sm.OLS(data.y, sm.add_constant(data[["a", "b"]])[["const", *kept]]).fit()
    assert res.n_knots == 0
    assert_allclose(res.fittedvalues, peer.fittedvalues, atol=1e-8)
    assert_allclose(
        LSIR.from_formula(res.formula, data).fit().fittedvalues, peer.fittedvalues, 0, 1e-8
    )


def test_its_formula_gives_the_same_fit(frame):
    data = frame.assign(y=frame.y + (frame.g == "p") + frame.u * (frame.g == "q"))
    formula = "y ~ index(a + b + c + d + np.exp(v) + u + g) + e + u:g"
    res = LSIR.from_formula(formula, data).fit_structure(cov_type="HC3")
    again = LSIR.from_formula(res.formula, data).fit(res.params.to_numpy(), cov_type="HC3")
    assert "g[T.q]" in res.params and "np.exp(v)" not in res.formula
    assert again.formula == res.formula and again.steps is None
    pd.testing.assert_series_equal(again.params, res.params, atol=1e-5)
    assert_allclose(again.bse, res.bse, rtol=1e-3, atol=1e-9)
    assert_allclose(res.predict(data.drop(columns="v")), res.fittedvalues)


def test_order_signs_and_units_play_no_part(frame, found):
    other = frame[::-1].assign(a=-1000 * frame.a + 7, d=frame.d / 50, u=-frame.u, y=3 - 2 * frame.y)
    res = LSIR.from_formula(f"y ~ index({' + '.join(NAMES[::-1])})", other).fit_structure()
    assert res.formula == found.formula
    assert_allclose((3 - res.fittedvalues.sort_index()) / 2, found.fittedvalues, atol=1e-5)


@quiet
@pytest.mark.parametrize("kind", ["poisson", "cox", "quantile", "panel"])
def test_every_model_finds_it(frame, kind):
    clustered = {"cov_type": "cluster", "cov_kwds": {"groups": "unit"}}
    if kind == "poisson":
        model = GeneralizedLSIR.from_formula("count" + ALL[1:], frame, family=sm.families.Poisson())
        res = model.fit_structure(scale="X2")
        assert res.scale != 1
    elif kind == "cox":
        res = CoxLSIR.from_formula("time" + ALL[1:], frame, status="died").fit_structure(
            groups="unit"
        )
        assert res.cov_type == "cluster"
    elif kind == "quantile":
        res = QuantileLSIR.from_formula(ALL, frame).fit_structure(0.7)
        assert (res.resid < 0).mean() == pytest.approx(0.7, abs=0.02)
    else:
        data = frame.assign(y=frame.y + frame.groupby("unit").u.transform("mean") * 5)
        res = LSIR.from_formula(ALL, data, absorb="unit").fit_structure(**clustered)
    assert structure(res) == TWO


@quiet
def test_the_criterion_follows_cov_type_and_its_constant(frame, found):
    """Each row is there ten times, which only the clusters know."""
    data = frame[:300].assign(y=frame.a + frame.noise).loc[np.repeat(range(300), 10)]
    model = LSIR.from_formula("y ~ index(a + b + c)", data.reset_index())
    assert model.fit_structure(max_knots=1).n_knots > 0
    res = model.fit_structure(cov_type="cluster", cov_kwds={"groups": "index"})
    assert structure(res) == ([], ["a"])
    assert LSIR.from_formula(ALL, frame).fit_structure(bic_constant=300).df_model < found.df_model


def test_a_few_extreme_rows_carry_no_index(frame):
    data = frame.assign(u=np.exp(2 * frame.u), v=np.exp(2 * frame.v), y=frame.a + frame.noise)
    data.loc[(data.u + data.v).nlargest(3).index, "y"] += [15, -12, 14]
    assert structure(LSIR.from_formula(ALL, data).fit_structure()) == ([], ["a"])


def test_arrays_predict_from_the_columns_that_were_given_and_survive_saving(frame, found):
    x, ones = frame[NAMES].to_numpy(), np.ones(len(frame))
    res = LSIR(frame.y.to_numpy(), x, ones).fit_structure()
    res.remove_data()
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(loaded.predict(x, ones), found.fittedvalues, atol=1e-6)
    assert loaded.formula == res.formula and loaded.formula.endswith("+ x5 + const - 1")
    pd.testing.assert_frame_equal(loaded.steps, res.steps)


def test_rows_with_gaps_stay_out(frame):
    res = LSIR.from_formula(ALL, frame.assign(u=frame.u.mask(frame.index < 9))).fit_structure()
    assert res.n_dropped == 9
    assert "Rows with gaps in them stay out" in " ".join(res.summary().as_text().split())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ index(a + b)", {"n_knots": 1}, "takes no n_knots"),
        ("y ~ index(a + b)", {"jump": True}, "takes no jump"),
        ("y ~ index(a + b)", {"knot": 1}, "no keyword 'knot'"),
        ("y ~ index(a + b, degree=2)", {}, "plain candidates"),
        ("y ~ index(a + b, by=g)", {}, "plain candidates"),
        ("y ~ index(a + b) - 1", {}, "needs an intercept"),
        ("y ~ index(died + g)", {}, "none could bend"),
        ("y ~ index(a + I(2 * a))", {}, "collinear"),
        ("y ~ index(a + I(0 * a))", {}, "Constant column"),
        (
            f"y ~ index({' + '.join(f'np.sin({j} * a)' for j in range(3, 306, 3))})",
            {},
            "limit is 100",
        ),
    ],
    ids=range(10),
)
def test_refusals(frame, formula, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LSIR.from_formula(formula, frame).fit_structure(**options)


@quiet
def test_the_specification_test_points_here(frame):
    assert "fit_structure()" in str(
        LSIR.from_formula(ALL, frame).fit(n_knots=1).specification_test()
    )


@quiet
@pytest.mark.parametrize("seed", range(4))
def test_a_straight_term_that_an_index_spans_in_part_is_kept(seed):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.uniform(0, 10, (1000, 4)), columns=list("abcd")).eval("z = a + b")
    d["y"] = abs(d.a - 4) + d.b / 2 + 0.3 * rng.normal(size=1000)
    found = LSIR.from_formula("y ~ index(z + b + c + d)", d).fit_structure()
    assert found.ssr < 1.1 * sm.OLS(d.y, sm.add_constant(np.c_[abs(d.a - 4), d.b])).fit().ssr


@quiet
def test_idle_candidates_seldom_stay_in_a_small_sample():
    rng, names, sizes = np.random.default_rng(1), list("abcdefghij"), []
    for _ in range(20):
        d = pd.DataFrame(rng.uniform(-1, 1, (150, 10)), columns=names)
        d["y"] = 10 * abs(d.g) + 0.3 * rng.normal(size=150)
        sizes.append(
            len(LSIR.from_formula(f"y ~ index({'+'.join(names)})", d).fit_structure().params)
        )
    assert sizes.count(4) >= 15


def test_many_rows_go_on_from_a_subsample_and_see_what_it_cannot():
    rng, n = np.random.default_rng(0), 300_000
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=list("abcd"))
    # The bend in c gains about 10 chi-squared units in 30,000 rows, and 100 in all.
    data["y"] = (data.a + data.b).abs() + 0.06 * hinge(data.c) + rng.standard_normal(n)
    res = LSIR.from_formula("y ~ index(a + b + c + d)", data).fit_structure()
    assert structure(res)[0] == [("ab", 1), ("c", 1)]
    last = res.steps.iloc[list(res.steps.action).index("continued on all rows") :]
    assert last.variables.tolist() == ["", "c"]
