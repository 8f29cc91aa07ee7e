"""Summaries and tables."""

import csv
import io
import re
import xml.etree.ElementTree as ElementTree

import maketables
import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, hinge, quiet
from numpy.testing import assert_allclose
from stargazer.stargazer import Stargazer
from statsmodels.iolib.summary2 import summary_col

from lsir import LSIR, CoxLSIR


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


@pytest.mark.parametrize("method", ["summary", "summary2"])
def test_controls_can_be_left_out(data, method):
    res = LSIR.from_formula(f"{FORMULA} + C(year) + g", data).fit()
    whole, short, some = (getattr(res, method)(controls=own) for own in (True, False, ["z1", "g"]))
    assert "C(year)[T.5]" in str(whole) and "not shown" not in str(whole)
    assert not re.search("z1|year|Intercept", str(short))
    assert "16 coefficient(s) of the controls are not shown" in str(short)
    assert re.findall(r"^(z1|g\S+|C\S+\]) ", str(some), re.M) == ["g[T.b]", "g[T.c]", "z1"]
    assert "13 coefficient(s)" in str(some)
    for row in "slope_change[2]", "knot[2]":
        (found,) = {
            tuple(line.split())
            for own in (whole, short)
            for line in str(own).splitlines()
            if line.startswith(row)
        }
        assert len(found) > 4
    with pytest.raises(ValueError, match="controls names 'x1'"):
        getattr(res, method)(controls=["x1"])
    with pytest.raises(TypeError, match="controls must be"):
        getattr(res, method)(controls="z1")


@quiet
def test_a_term_that_switches_is_no_control_and_hazard_ratios_follow(data):
    formula = "I(np.exp(-y)) ~ index(x1, degree=0, switch=z1, n_knots=1) + x2"
    text = str(CoxLSIR.from_formula(formula, data).fit().summary(controls=False))
    assert len(re.findall("^z1 ", text, re.M)) == 2
    assert "x2" not in text


@quiet
def test_the_latex_compiles(data, pdflatex):
    names = ["β_Σ ≥ 1 °C", "[a]^2 & 50% ~ #1 {x}\\", "年龄 ą é"]
    frame = data.assign(day=pd.Timestamp("2020-01-01") + pd.to_timedelta(data.index, "D"))
    frame["g"] = frame.g.map(dict(zip("abc", names, strict=True)))
    res = LSIR.from_formula(
        "y ~ index(x1 + x2, by=g) + index(day, degree=0, n_knots=1)", frame
    ).fit()
    cox = CoxLSIR.from_formula("I(np.exp(-y)) ~ index(x1 + x2) + z1", frame).fit()
    summaries = [res.summary(), res.summary2(), cox.summary(), cox.knot_test().summary()]
    done = pdflatex("\n\n".join(own.as_latex() for own in summaries))
    assert not done.returncode, done.stdout
    assert pdflatex("a_b").returncode


@quiet
@pytest.mark.parametrize("unit", [1, 1e-20])
def test_no_table_shows_round_off(unit):
    """An exact fit leaves errors near 1e-16, which once made coefficients of 1e-14 significant."""
    x, z = np.arange(-50.0, 51), np.random.default_rng(0).standard_normal(101)
    frame = pd.DataFrame({"x": x, "z": z, "y": unit * (0.3 * x - 0.3 * hinge(x))})
    res = LSIR.from_formula("y ~ index(x) + z", frame).fit()
    assert res.params.tolist() == pytest.approx([0, 0, 0.3 * unit, -0.3 * unit, 0], rel=1e-9, abs=0)
    assert res.pvalues.isna().all()
    assert "The fit is exact" in str(res.summary())
    assert set(re.findall(r"[\d.]+e-\d+", str(res.summary()))) <= {"3.00e-21"}
    tables = [res.slopes(), res.regimes(), res.knot_conf_int(), res.curve(reference=0)]
    for table in [*tables, res.get_margeff().summary_frame()]:
        sizes = table.abs().to_numpy()
        assert not ((sizes > 0) & (sizes < 1e-9 * unit)).any(), table
        assert unit == 1 or not ((sizes > 1e-18) & (sizes < 1e-9)).any(), table


def test_a_range_that_starts_at_zero_says_so():
    rng = np.random.default_rng(0)
    for _ in range(5):
        x = np.append(0, rng.uniform(0, 300, 99))
        res = LSIR(hinge(x - 100) + rng.standard_normal(100), x, np.ones(100)).fit()
        assert res.slopes().start[0] == 0


@quiet
def test_stargazer_gives_a_jumps_place_no_error(data):
    text = Stargazer(
        [LSIR.from_formula("y ~ index(x1, degree=0)", data).fit(n_knots=1)]
    ).render_html()
    assert "()" in text and "(0.000)" not in text and "nan" not in text
