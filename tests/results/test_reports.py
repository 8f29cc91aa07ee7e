"""Every report against differences of `predict`, with errors from numerical gradients."""

import pickle
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import hinge, jacobian, quiet, seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import stats

from lsir import LSIR, CoxLSIR, GeneralizedLSIR, LSIRWarning, MixedLSIR, QuantileLSIR

pytestmark = quiet
Z = stats.norm.isf(0.025)
OUTCOMES = "y", "median", "count", "high", "time", "mixed", "negbin"
ON_LOG_SCALE = "count", "high", "time", "negbin"
STRAIGHT = ["g * age", "g:x", "x:age", "g:z", "z:age", "h * x", "index(u + x, n_knots=0)"]
CURVED = ["np.log(x)", "I(x * age / 50)", "I(x > 8)", "index(u + x, n_knots=1)"]


def sample(seed, n=450):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.normal(size=(n, 4)), columns=["v", "z", "u", "noise"])
    d = d.assign(x=rng.uniform(1, 10, n), g=rng.choice(list("abc"), n), h=rng.choice(["p", "q"], n))
    d["age"] = rng.normal(45, 8, n) + 10 * (d.g == "b")
    eta = hinge(d.x + d.v / 2 - 5) - d.x / 3 + (d.x > 5) * d.z / 2 + hinge(d.u + d.x / 4 - 1)
    return d.assign(
        y=eta + d.noise / 3,
        count=rng.poisson(np.exp(2 + eta / 3)),
        high=1 * (eta + rng.logistic(size=n) > 0),
        time=rng.exponential(np.exp(-eta)),
        mixed=eta
        + d.noise / 3
        + rng.normal(size=n)[d.index // 5]
        + rng.normal(size=n)[d.index // 5] * d.x / 9,
        negbin=rng.poisson(np.exp(2 + eta / 3) * rng.gamma(20, 1 / 20, n)),
    )


def fitted(outcome, right, data):
    if outcome == "mixed":
        subjects = {"groups": data.index // 5, "re_formula": "~x"}
        return MixedLSIR.from_formula(f"mixed ~ {right}", data, **subjects).fit()
    families = {"count": sm.families.Poisson(), "high": sm.families.Binomial(), "negbin": "negbin"}
    if family := families.get(outcome):
        return GeneralizedLSIR.from_formula(f"{outcome} ~ {right}", data, family=family).fit()
    model = {"y": LSIR, "median": QuantileLSIR, "time": CoxLSIR}[outcome]
    return model.from_formula(f"{'time' if outcome == 'time' else 'y'} ~ {right}", data).fit()


class Case(NamedTuple):
    seed: int
    outcome: str
    variables: str
    options: list[str]
    terms: list[str]

    @property
    def right(self):
        index = f"index({', '.join([self.variables, *filter(None, self.options)])})"
        return " + ".join([index, "z", "age", *self.terms])


def cases(terms, outcomes=OUTCOMES):
    options = st.tuples(
        st.sampled_from(["knots=5", "n_knots=1", "knots=[4, 7]"]),
        st.sampled_from(["", "by=g", "by=g, share='knots'"]),
        st.sampled_from(["", "", "switch=z", "jump=True"]),
    )
    return st.builds(
        Case,
        seeds,
        st.sampled_from(outcomes),
        st.sampled_from(["x", "x + v"]),
        options.map(list),
        st.lists(st.sampled_from(terms), max_size=2, unique_by=lambda term: term[:5]),
    )


class Oracle:
    """The predictor averaged over the rows, with some variables set and the indices' at means."""

    def __init__(self, case):
        self.case, self.data = case, sample(case.seed)
        self.res = fitted(case.outcome, case.right, self.data)
        self.groups = list("abc") if case.options[1] else [None]
        self.curves = [self.res.indices["x" if g is None else f"x[{g}]"] for g in self.groups]

    def predictor(self, frames):
        """Return predict on the link's scale as a function of params, with a row for each frame."""
        fit = self.res._fit
        rows = fit.new_rows(frame := pd.concat(frames))

        def function(params):
            moved = replace(
                fit, record=replace(fit.record, params=np.asarray(params)[: len(fit.lift)])
            )
            return moved.eta(rows).reshape(len(frames), -1)

        assert_allclose(
            fit.outcome.mean(function(self.res.params).ravel()), self.res.predict(frame)
        )
        return function

    def contrast(self, group, settings, weights, error=True):
        held = {name: self.data[name].mean() for name in "xvu"} | ({"g": group} if group else {})
        eta = self.predictor([self.data.assign(**held | own) for own in settings])

        def function(params):
            return np.asarray(weights) @ eta(params).mean(axis=1)

        if not error:
            return function(self.res.params)
        gradients = jacobian(function, self.res.params, 1e-7)
        errors = np.sqrt(((gradients @ self.res.cov_params().to_numpy()) * gradients).sum(axis=1))
        return function(self.res.params), errors

    def inside(self, curve, share):
        """Values of x in each segment, with v at its mean."""
        shift = 0 if self.case.variables == "x" else curve.beta.iloc[1] * self.data.v.mean()
        table = curve.slopes()
        return (table.start + share * (table.end - table.start) - shift).to_numpy()


def logged(case, values):
    return np.log(values) if case.outcome in ON_LOG_SCALE else values


@settings(max_examples=14)
@given(cases(STRAIGHT + CURVED), st.sampled_from(["x", "x", "all"]))
def test_curves_and_plots_are_differences_of_predictions(case, along):
    oracle, at = Oracle(case), [2.1, 6.3, 9.2]
    names = ["x", "v"] if along == "all" and "v" in case.variables else ["x"]
    group, curve = oracle.groups[-1], oracle.curves[-1]
    points = [dict.fromkeys(names, value) for value in [*at, 3.3]]
    values, errors = oracle.contrast(group, points, np.column_stack([np.eye(3), -np.ones(3)]))
    table = logged(case, curve.curve(at, 3.3, along=along))
    assert_allclose(table.estimate, values, atol=1e-7)
    assert_allclose((table.upper - table.lower) / 2 / Z, errors, rtol=2e-3, atol=1e-6)

    for arguments in {"along": along}, {"along": along, "reference": 3.3}, {}:
        ax = curve.plot_fit(**arguments).axes[0]
        (line,) = (own.get_xydata() for own in ax.lines if own.get_label() == "fit")
        pyplot.close("all")
        x, y = line[np.isfinite(line[:, 1]) & (line[:, 0] > 0)][3::23].T
        if ax.get_ylabel() == "coefficient of z":
            pairs = [{"x": own, "z": z} for own in x for z in (0, 1)]
            weights = np.kron(np.eye(len(x)), [-1, 1])
            assert_allclose(y, oracle.contrast(group, pairs, weights, False), atol=1e-6)
            continue
        y = logged(case, y) if "ratio" in ax.get_ylabel() else y
        points = [dict.fromkeys(names if arguments else ["x"], value) for value in x]
        expected = oracle.contrast(group, points, np.eye(len(x)), False)
        assert_allclose(y - y[0], expected - expected[0], atol=1e-6)


@settings(max_examples=14)
@given(cases(STRAIGHT))
def test_slopes_regimes_and_ratios_are_differences_of_predictions(case):
    oracle = Oracle(case)
    group, curve = oracle.groups[1 % len(oracle.groups)], oracle.curves[1 % len(oracle.groups)]
    low, high = oracle.inside(curve, 0.3), oracle.inside(curve, 0.7)
    identity = np.eye(len(low))
    weights = np.hstack([-identity, identity]) / (high - low)[:, None]
    values, errors = oracle.contrast(group, [{"x": x} for x in [*low, *high]], weights)
    assert_allclose(curve.slopes().slope, values, atol=1e-7)
    if case.variables == "x" and "n_knots" not in case.options[0]:  # or they allow for the knots
        assert_allclose(curve.slopes().std_err, errors, rtol=1e-3)
    if case.outcome in ON_LOG_SCALE:
        names = [f"{curve.name}, segment {m}" for m in range(len(low))]
        assert_allclose(np.log(oracle.res.ratios(per=2).ratio[names]), 2 * values, atol=1e-6)
    if "switch=z" in case.options:
        points = [{"x": x, "z": z} for z in (0, 1) for x in low]
        values, errors = oracle.contrast(group, points, np.hstack([-identity, identity]))
        table = curve.regimes().xs("z", level="term")
        assert_allclose(table[["estimate", "std_err"]].T, [values, errors], rtol=1e-3, atol=1e-7)


@settings(max_examples=10)
@given(cases(STRAIGHT + CURVED[:2], ["y", "count", "high"]), st.sampled_from(["age", "z", "h"]))
def test_other_variables_and_marginal_effects(case, name):
    case = case._replace(options=[*case.options[:2], ""], terms=[*case.terms, "h"])
    oracle = Oracle(case)
    res, data, at = oracle.res, oracle.data, ["p", "q"] if name == "h" else [0.0, 1.0]
    if not {"np.log(x)", "I(x * age / 50)"} & {*case.terms}:  # which stay at their own means
        values = oracle.contrast(oracle.groups[-1], [{name: own} for own in at], [[-1, 1]], False)
        table = res.curve(at[1:], at[0], along=name)
        assert_allclose(logged(case, table.estimate.iloc[-1]), values[0], atol=1e-7)

    steps = {"age": 1e-4, "z": 1e-4, "x": 1e-7}
    frames = [
        data.assign(**{v: data[v] + s * step}) for v, step in steps.items() for s in (-0.5, 0.5)
    ]
    eta = oracle.predictor([data.assign(h="p"), data.assign(h="q"), *frames])

    def effects(params):
        means = res._fit.outcome.mean(eta(params))
        return (means[1::2] - means[::2]).mean(axis=1) / [1, *steps.values()]

    table = res.get_margeff(dummy=True).summary_frame().loc[["h[T.q]", *steps]]
    assert_allclose(table["dy/dx"], effects(res.params), rtol=1e-3, atol=1e-6)
    gradients = jacobian(effects, res.params, 1e-5)[:3]
    errors = np.sqrt(np.diag(gradients @ res.cov_params().to_numpy() @ gradients.T))
    assert_allclose(table["Std. Err."].iloc[:3], errors, rtol=1e-2)


def reports(res):
    each = res.indices.values()
    tables = [own.slopes()[["slope", "std_err", "intercept"]] for own in each]
    tables += [own.regimes()[["estimate", "std_err"]] for own in each]
    tables += [own.curve([2.0, 8.0]) for own in each] + [own.curve(40, along="age") for own in each]
    return np.concatenate([own.to_numpy().ravel() for own in tables])


@settings(max_examples=8)
@given(seeds, st.sampled_from(["y", "count"]), st.sampled_from(["", ", switch=z", ", jump=True"]))
def test_spellings_and_names_of_groups_change_nothing(seed, outcome, option):
    data, index = sample(seed), f"index(x, by=g, knots=5{option})"
    first = fitted(outcome, f"{index} + g * age + g * z", data)
    renamed = data.assign(g=pd.Categorical(data.g, list("cab")))
    for right, frame, order in [
        (f"{index} + g * x + g / age + z + g:z", data, "abc"),
        (f"{index} + C(g, Sum) * (age + z)", data, "abc"),
        (f"{index} + g * (age + z + x)", renamed, "cab"),
    ]:
        other = fitted(outcome, right, frame)
        assert list(other.indices) == [f"x[{label}]" for label in order]
        alike = type("Ordered", (), {"indices": {own: other.indices[own] for own in first.indices}})
        assert_allclose(reports(alike), reports(first), rtol=1e-4, atol=1e-6)
        tests = (own.compare_groups().iloc[1:, :2] for own in (first, other))
        assert_allclose(*tests, rtol=1e-4)
        if not option:
            effects = (own.get_margeff().summary_frame().sort_index() for own in (first, other))
            assert_allclose(*(own[["effect", "std_err"]] for own in effects), rtol=1e-4)


@pytest.mark.parametrize("terms", ["g * age + g:x + g:z", "np.log(x) + x:age + z:h"])
def test_the_reports_outlive_the_data(terms):
    res = fitted("count", f"index(x, by=g, knots=5, switch=z) + age + {terms}", sample(0))
    loaded = pickle.loads(pickle.dumps(res))
    assert_allclose(reports(loaded), reports(res))
    loaded.remove_data()
    bare = pickle.loads(pickle.dumps(loaded))
    assert_allclose(reports(bare), reports(res))
    assert_allclose(bare.ratios(per=5), res.ratios(per=5))
    assert str(bare.summary()) == str(res.summary())


@pytest.mark.parametrize(
    "terms",
    ["index(I(x / 10)) + x:age", "index(np.log(x)) + x:age", "index(x) + I(x - x.mean()):age"],
)
def test_an_interaction_that_cannot_follow_the_index_is_named(terms):
    res = LSIR.from_formula(f"y ~ {terms}", sample(0)).fit(n_knots=1)
    for report in res.slopes, res.get_margeff:
        with pytest.warns(LSIRWarning, match=r"leaves out .*:age"):
            report()
    assert "leave out other terms" in " ".join(str(res.summary()).split())


def test_a_partner_that_looks_across_rows_still_counts():
    d = sample(0)
    fits = [
        LSIR.from_formula(f"y ~ index(x) + x:{partner}", d.assign(a=d.age - d.age.min())).fit(
            n_knots=1
        )
        for partner in ("a", "I(age - age.min())")
    ]
    assert_allclose(*(res.slopes().to_numpy(float) for res in fits), rtol=1e-6)
    assert_allclose(*(res.get_margeff().margeff for res in fits), rtol=1e-6)


def test_moving_an_absorbed_variable_warns():
    d = sample(0).assign(year=np.arange(450) % 5)
    res = LSIR.from_formula("y ~ index(x) + z:year", d, absorb="year").fit(n_knots=1)
    with pytest.warns(LSIRWarning, match="effects or strata of year stayed"):
        res.curve(along="year")


def test_a_band_against_the_knot_is_the_same_on_a_mirrored_axis():
    d, at = sample(0), np.array([2.0, 4, 7, 9])
    tables = [
        LSIR.from_formula("y ~ index(x)", d.assign(x=sign * d.x))
        .fit(n_knots=1)
        .curve(sign * at, reference="knot")
        for sign in (1, -1)
    ]
    assert_allclose(*tables, rtol=1e-5)


def test_slopes_along_all_ignore_the_order_of_the_variables():
    d = sample(0).eval("w = 5 + 2 * v")
    tables = [
        LSIR.from_formula(f"y ~ index({index}, degree=2)", d).fit(n_knots=0).slopes(along="all")
        for index in ("x + w", "w + x")
    ]
    assert_allclose(*(own.to_numpy(float) for own in tables), rtol=1e-4, atol=1e-8)


def test_a_groups_level_is_the_same_with_effects_absorbed_or_written_out():
    d = sample(0)
    d["year"] = (d.age // 12).clip(3, 4).astype(int)  # unbalanced over the groups
    d["y"] += d.year
    absorbed = LSIR.from_formula("y ~ index(x, by=g)", d, absorb=["year", "g"]).fit(n_knots=1)
    written = LSIR.from_formula("y ~ index(x, by=g) + C(year)", d).fit(n_knots=1)
    # The limits differ a little, as absorbed effects bring the t distribution.
    assert_allclose(absorbed.curve([3, 8]), written.curve([3, 8]), atol=2e-3)


def test_a_dummy_takes_only_its_two_values():
    res = LSIR.from_formula("y ~ index(x) + high", sample(0)).fit(n_knots=1)
    assert res.curve(along="high").index.tolist() == [0, 1]


def test_a_knot_forced_on_a_straight_group_is_not_compared():
    d = sample(0)
    d["y"] = 2 * hinge(d.x - 5) * (d.g != "c") + d.noise
    table = LSIR.from_formula("y ~ index(x, by=g)", d).fit(n_knots=1).compare_groups()
    assert table.loc["same knots", "df"] == 1
    assert "without 'c'" in table.loc["same knots", "compared"]
    assert "shared knot" in table.loc["parallel", "compared"]
