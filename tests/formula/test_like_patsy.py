"""A formula means what it means in patsy, in the fit and for any new rows."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, quiet, seeds
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lsir import LSIR

CUTS = pd.Series([0.5, 1.5, 3.0], index=[1, 2, 3])
SCORES = pd.Series({"a": 1.0, "b": 4.0, "c": 2.0})
# One term is drawn for each variable, so that none is collinear with another.
ROW_WISE = {
    "edu": ["edu", "edu.cat.codes", "I(edu >= 'mid')", "C(edu, Sum)", "C(edu, Treatment('hi'))"],
    "year": [
        "C(year)",
        "I(year & 1)",
        "I(year // 2)",
        "I(year.astype(str) == '2001')",
        "I(year**2)",
    ],
    "u": ["u", "center(u)", "bs(u, df=4)", "np.abs(u - CUTS[1])", "np.maximum(u, 0)", "u:flag"],
    "g": ["g", "g.map(SCORES)", "C(g.str.upper())", "I(g == 'a')"],
}
ACROSS_ROWS = {
    "edu": ["u.groupby(edu, observed=True).transform('mean')"],
    "year": ["I(year - year.min())", "I(year == year.max())", "year.rank()"],
    "u": [
        "I(u > u.median())",
        "u.clip(upper=u.quantile(0.99))",
        "u.shift().fillna(0)",
        "u.cumsum()",
    ],
    "g": ["g.astype('category').cat.codes", "g.duplicated()"],
}
LABELS = [
    lambda n: pd.RangeIndex(n)[::-1],
    lambda n: pd.date_range("2020-01-01", periods=n).date,
    lambda n: pd.interval_range(0, n),
    lambda n: [f"row {j % 40}" for j in range(n)],
]


def frame(seed, labels, n=90):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=["y", "x", "v", "u"])
    data["edu"] = pd.Categorical.from_codes(
        rng.integers(3, size=n), ["lo", "mid", "hi"], ordered=True
    )
    data["year"], data["g"] = rng.integers(2000, 2004, n), rng.choice(list("abc"), n)
    return data.assign(flag=rng.random(n) < 0.5, y=data.y + data.x).set_axis(labels(n))


@settings(max_examples=80)
@given(
    seeds,
    st.sampled_from(LABELS),
    st.tuples(*(st.sampled_from([None, *ROW_WISE[name], *ACROSS_ROWS[name]]) for name in ROW_WISE)),
    st.lists(st.integers(0, 89), min_size=1, max_size=4),
)
@quiet
def test_without_knots_it_is_statsmodels(seed, labels, terms, rows):
    data, terms = frame(seed, labels), [term for term in terms if term]
    rest = "".join(f" + {term}" for term in terms)
    ols = smf.ols("y ~ x + v" + rest, data.reset_index(drop=True)).fit()
    res = LSIR.from_formula("y ~ index(x + v)" + rest, data).fit(n_knots=0)
    across = any(term in options for term in terms for options in ACROSS_ROWS.values())
    for version in res, copy.copy(res), copy.deepcopy(res), pickle.loads(pickle.dumps(res)):
        assert version.fittedvalues.index.equals(data.index)
        assert_allclose(version.fittedvalues, ols.fittedvalues, atol=1e-7)
        if across:
            with pytest.warns(UserWarning, match="depends on other rows"):
                version.predict(data.iloc[rows])
            continue
        with warnings.catch_warnings():
            warnings.simplefilter("error", UserWarning)
            # As read back from a file: text for categories, and floats for integers.
            retyped = data.iloc[rows].astype({"edu": str, "year": float})
            for new in data.iloc[rows], retyped:
                assert_allclose(version.predict(new), ols.fittedvalues.iloc[rows], atol=1e-7)


@pytest.mark.parametrize("term", ["I(t**3)", "np.sqrt(t * t * t)", "np.power(t, 3)", "I(t**-1)"])
def test_integers_do_not_overflow(data, term):
    data["t"] = 10**9 + 10**7 * data.firm
    whole, real = (
        LSIR.from_formula(f"{FORMULA} + {term}", frame).fit(n_knots=0)
        for frame in (data, data.astype({"t": float}))
    )
    assert_allclose(whole.params, real.params)
    assert_allclose(whole.predict(data[:3]), real.fittedvalues[:3])


def test_a_huge_expansion_is_refused_before_it_starts():
    names = [f"x{j}" for j in range(40)]
    data = pd.DataFrame(np.ones((3, 41)), columns=["y", *names])
    total = " + ".join(names[1:])
    for formula in (
        f"index(x0) + ({total})**8",
        f"index(x0 + ({total})**8)",
        f"index(x0) + {'*'.join(names[1:])}",
    ):
        with pytest.raises(ValueError, match=r"expand into.*limit is 10,000"):
            LSIR.from_formula(f"y ~ {formula}", data)
