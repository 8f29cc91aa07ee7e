"""Other packages' syntax, and labels that do not mean what they seem to."""

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA, no_warnings, quiet
from numpy.testing import assert_allclose

from lsir import LSIR, CoxLSIR, LSIRWarning


@pytest.mark.parametrize(
    ("terms", "cure"),
    [
        ("index(x1) + (1 | firm)", "absorb="),
        ("index(x1) + (1 + year | firm)", "absorb="),
        ("index(year | firm)", "absorb="),
        ("index(x1) + year | firm", "absorb="),
        ("index(x1) + I(year^2)", r"I\(x \*\* 2\)"),
        ("index(x1 + I(year^2))", r"I\(x \*\* 2\)"),
    ],
)
def test_operators_that_act_on_bits(data, terms, cure):
    with pytest.warns(LSIRWarning, match=cure):
        LSIR.from_formula(f"y ~ {terms}", data)


@no_warnings
def test_an_or_that_is_meant(data):
    formula = "y ~ index(x1) + I((year > 9) | (firm < 5)) + Q('a|b^2')"
    assert LSIR.from_formula(formula, data.assign(**{"a|b^2": data.z1})).exog.shape[1] == 4


@pytest.mark.parametrize(
    ("formula", "cure"),
    [
        ("Surv(w, year) ~ index(x1)", "status="),
        ("w ~ index(x1) + strata(g)", "strata="),
        ("w ~ index(x1) + cluster(firm)", "cov_type='cluster'"),
        ("w ~ index(x1) + EntityEffects", "absorb="),
    ],
)
def test_functions_of_other_packages(data, formula, cure):
    with pytest.raises(ValueError, match=cure):
        CoxLSIR.from_formula(formula, data)


@pytest.mark.parametrize("kind", [str, "category"])
def test_a_mistyped_cluster(data, kind):
    names = ("Firm " + data.firm.astype(str)).mask(data.index == 0, "firm 0 ").astype(kind)
    with pytest.warns(LSIRWarning, match="'firm 0 ' and 'Firm 0', which look alike"):
        LSIR.from_formula(FORMULA, data).fit(cov_type="cluster", cov_kwds={"groups": names})


@quiet
def test_periods_as_categories(data):
    res = LSIR.from_formula(FORMULA, data).fit(n_knots=0)

    def errors(time):
        return res.get_robustcov_results("hac-groupsum", time=time, maxlags=3).bse

    text = data.year.map("p{}".format)
    by_date = pd.Categorical(text, [f"p{year}" for year in range(13)])
    for time in by_date, pd.Categorical(data.year.map("{:02}".format)):
        assert_allclose(errors(time), errors("year"))
    for time in text, data.year.map(lambda year: f"{year % 12 + 1:02}/{2000 + year // 12}"):
        with pytest.raises(ValueError, match="may not sort by date"):
            errors(pd.Categorical(time))


@pytest.mark.parametrize("argument", ["status", "weights", "offset", "entry"])
def test_advice_names_the_column(data, argument):
    data["text"] = np.where(data.index % 2, "1", "0")
    with pytest.raises(ValueError, match=r"pd.to_numeric\(data\['text'\]"):
        CoxLSIR.from_formula("w ~ index(x1)", data, **{argument: "text"})
