"""Formulas."""

import numpy as np
import patsy
import pytest
from numpy.testing import assert_allclose

from lsir import LSIR


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ x1 + x2", "no index"),
        ("y ~ index(x1) + index(x1)", "twice"),
        ("y ~ index(x1, knot=1)", "no option 'knot'"),
        ("y ~ index(x1, flat=first)", "quotes"),
        ("y ~ index(x1, name='x2') + index(x2)", "Two indices are named"),
        ("y ~ index(index(x1) + x2)", "several index"),
        ("y ~ index() + z1", "is empty"),
        ("y ~ index(x1 - x2)", r"I\(-x2\)"),
        ("y ~ index(x1 + x2 - 1)", "belongs outside"),
        ("y ~ index(0 + x1)", "no intercept"),
        ("y ~ index(x1, x2)", "join"),
        ("y ~ index(x1):z1", "stand alone"),
        ("y ~ np.exp(index(x1))", "stand alone"),
        ("index(x1) ~ x2", "stand alone"),
        ("index(x1) + z1", "no response"),
        ("y ~ index(x1 + ", "Cannot read"),
        ("y ~ index(C(g) + x1)", "first index term"),
        ("y ~ index(x1 + x2 + I(x1 - x2))", "collinear"),
        ("y ~ index(x1) + z1 + I(2 * z1)", r"'z1', 'I\(2 \* z1\)' are collinear"),
        ("y ~ index(x1 + I(0 * x2 + 3))", "Constant column"),
        ("y ~ index(x1) + I(0 * x2 + 3)", "Constant column"),
        ("y ~ index(x1 + np.log(firm))", r"'np.log\(firm\)' has 10 infinite"),
        ("I(0 * y) ~ index(x1)", "response.*is constant"),
        ("g ~ index(x1)", "must be numeric"),
        ("y + z1 ~ index(x1)", "2 columns"),
        ("y ~ index(X1)", "no column 'X1'. The closest is 'x1'"),
        ("y ~ index(log(w))", "np.log"),
        ("y ~ index(x1) + C(z1)", "looks like an ID"),
    ],
)
def test_bad_formulas(data, formula, message):
    with pytest.raises(ValueError, match=message):
        LSIR.from_formula(formula, data)


def test_columns_are_patsys_in_written_order(data):
    def squash(x):
        return np.tanh(x / scale)

    scale, outside = 2, data.w.to_numpy() ** 2  # noqa: F841
    index, linear = "x2 + C(g, Sum) + squash(x1):z1", "bs(z1, df=4) + C(year):center(w) + g:outside"
    model = LSIR.from_formula(f"y ~ index({index}) + {linear}", data)
    assert model.exog_names[:4] == ["x2", "C(g, Sum)[S.a]", "C(g, Sum)[S.b]", "squash(x1):z1"]
    expected = (
        patsy.dmatrix(index, data, return_type="dataframe")
        .iloc[:, 1:]
        .join(patsy.dmatrix(linear, data, return_type="dataframe"))
    )
    assert_allclose(model.exog, expected[model.exog_names], atol=1e-12)


@pytest.mark.parametrize(
    ("names", "formula"),
    [
        (["a b", "c.d", "é (€)"], "y ~ index(Q('a b') + Q('c.d')) + Q('é (€)')"),
        (["durée", "c.d", "µ"], "y ~ index(durée + c.d) + I(µ)"),
        (["x", "xx", "xxx"], "y ~ index(x + xx) + xxx"),
        (["index", "C", "np"], "y ~ index(index + C) + np"),
        (["a", "index(b)", "index"], "y ~ index(a + Q('index(b)')) + index"),
    ],
)
def test_awkward_names(data, res, names, formula):
    renamed = data.rename(columns=dict(zip(["x1", "x2", "z1"], names, strict=True)))
    found = LSIR.from_formula(formula, renamed).fit()
    assert_allclose(found.params, res.params)
    assert found.t_test(f"{found.params.index[2]} = -1").tvalue == pytest.approx(
        res.t_test("beta[x2] = -1").tvalue
    )


def test_columns_named_like_patsys_functions(data):
    plain = LSIR.from_formula("y ~ index(x1, by=g) + I(z1**2) + center(w) + x2", data).fit(
        n_knots=0
    )
    names = {"g": "C", "z1": "I", "w": "center", "x2": "Intercept"}
    data, formula = data.rename(columns=names), "y ~ index(x1, by=C) + I(I**2) + center(center) + "
    res = LSIR.from_formula(formula + "Q('Intercept')", data).fit(n_knots=0)
    assert_allclose(res.predict(data), plain.fittedvalues)
    with pytest.raises(ValueError, match=r"write Q\('Intercept'\)"):
        LSIR.from_formula(formula + "Intercept", data)
