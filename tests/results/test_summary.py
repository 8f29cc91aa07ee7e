"""Summaries and tables."""

import csv
import io
import re
import xml.etree.ElementTree as ElementTree

import maketables
import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, quiet
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from lsir import LSIR


def test_summary(data, res):
    text = str(res.summary())
    assert max(map(len, text.splitlines())) <= 80
    assert f"index = x1 - {-res.beta['x2']:.5g}*x2" in text
    assert "95% trimmed intervals" in text
    at_means = res.t_test(np.array([0, 0, -data.x2.mean(), 0, 0, 0, 1, 0]))
    (knot_row,) = (line for line in text.splitlines() if line.startswith("knot[1]"))
    assert_allclose(
        np.array(knot_row.split()[1:5], float),
        [*at_means.effect, *at_means.sd.ravel(), *res.knot_conf_int(at="means").iloc[0]],
        atol=1e-4,
    )
    assert not any("P>" in cell for cell in res.summary().tables[2].header)
    assert_allclose(res.summary2().tables[1]["Coef."], res.params[:-2])
    assert "90% trimmed" in res.summary2(alpha=0.1).as_text()
    assert res._repr_html_() == res.summary().as_html()


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_names_stay_text(data, method):
    name = "=1+<b>&_%$#{}\\x," + "long" * 20
    frame = data[["y", "x1", "x2"]].assign(**{name: data.z1, "Intercept": 1})
    summary = getattr(
        LSIR(frame.y.rename("<i>@y"), frame[["x1", "x2"]], frame[["Intercept", name]]).fit(), method
    )()
    assert max(map(len, summary.as_text().splitlines())) <= 80
    page = ElementTree.fromstring(f"<div>{summary.as_html()}</div>")
    assert {name, "<i>@y"} <= set(page.itertext())
    assert r"=1+\textless{}b\textgreater{}\&\_\%\$\#\{\}\textbackslash{}x" in summary.as_latex()
    (row,) = (
        row for row in csv.reader(io.StringIO(summary.as_csv())) if row and "longlong" in row[0]
    )
    assert row[0] == "'" + name
    assert len(row) == 7


def test_tables_beside_ols(data, res):
    fits = [smf.ols("y ~ x1 + x2 + z1", data).fit(), res]
    for text in (summary_col(fits, float_format="%.3f").as_text(), Stargazer(fits).render_html()):
        assert "knot[2]" in text
        assert f"{res.params['knot[2]']:.3f}" in text
        assert f"{fits[0].params['x1']:.3f}" in text


@quiet
def test_no_table_gives_a_knot_or_a_held_parameter_stars(data):
    res = LSIR.from_formula(FORMULA, data.assign(x1=data.x1 + 9)).fit(n_knots=2, flat="first")
    fits = [smf.ols("y ~ x1 + x2 + z1", data).fit(), res]
    tables = [
        summary_col(fits, stars=True).as_text(),
        Stargazer(fits).render_latex(),
        maketables.ETable(fits, coef_fmt="b:.3f* (se:.3f)").df.to_string(),
    ]
    for text in tables:
        starred = {
            name: "*" in line
            for name in res.params.index
            for line in text.splitlines()
            if name in line
        }
        assert [starred[name] for name in ("knot[1]", "knot[2]", "slope[0]")] == [False] * 3
        assert starred["beta[x2]"] and starred["z1"]


@quiet
@pytest.mark.parametrize(
    ("options", "shown"),
    [
        ({}, {"Kernel", "Bandwidth"}),
        ({"n_knots": 0}, set()),
        ({"knots": [0]}, set()),
        ({"degree": 2, "smooth": True}, set()),
        ({"lam": 0.05}, {"Kernel", "Bandwidth", "SCAD", "Lambda"}),
    ],
)
def test_the_summary_names_only_what_played_a_part(data, options, shown):
    text = str(LSIR.from_formula("y ~ index(I(x1 - x2)) + z1", data).fit(**options).summary())
    assert {word for word in ("Kernel", "Bandwidth", "SCAD", "Lambda") if word in text} == shown


def test_the_residual_sd_is_in_the_units_of_the_response(data):
    res = LSIR.from_formula(FORMULA, data, weights=1e5 * data.w).fit()
    variance = np.average(res.resid**2, weights=data.w) * res.nobs / res.df_resid
    assert re.search(rf"std. dev.: +{variance**0.5:.4f}", str(res.summary()))
