"""Warnings about a fit."""

import warnings
from functools import partial

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import (
    fit_xy,
    hinge,
    no_warnings,
)

from lsir import LSIR, GeneralizedLSIR, LSIRWarning


@pytest.mark.parametrize(
    ("signal", "options", "message"),
    [
        (
            lambda x: 40 * hinge(x - 0.95),
            {"n_knots": 1, "min_segment": 40},
            "pressed against min_segment.*lower min_segment",
        ),
        (lambda x: 3.0 * (x > 0.5), {}, "imitate a jump.*jump=True"),
        (lambda x: x, {"n_knots": 1}, "cannot locate|pressed"),
        (lambda x: 0.25 * np.abs(x - 0.5), {"n_knots": 1}, "cannot locate.*fewer knots"),
    ],
)
def test_warnings_say_what_to_do(signal, options, message):
    x = np.linspace(0, 1, 300)
    with pytest.warns(UserWarning) as caught:
        y = signal(x) + np.random.default_rng(1).normal(0, 0.3, 300)
        res = LSIR(y, x, np.ones(300)).fit(**options)
    assert pd.Series([str(warning.message) for warning in caught]).str.contains(message).any()
    assert caught[0].filename == __file__
    assert "Warning:" in str(res.summary())


@no_warnings
def test_a_knot_at_the_free_optimum_is_not_pressed():
    res = fit_xy(np.arange(-3, 4), [9.15, 5.68, 2.32, 0, 2.05, 5.29, 8.62])
    assert res.slopes().rows.tolist() == [4, 3]


def test_a_ramp_is_not_called_a_jump(public, recwarn):
    res = LSIR.from_formula("anomaly ~ index(year)", public("small/global_temperature")).fit()
    assert res.knots == pytest.approx([1919.5, 1941.0, 1970.5], abs=0.05)
    assert not [warning for warning in recwarn if "jump" in str(warning.message)]


def test_a_large_gain_that_the_robust_rule_discounts_is_reported():
    rng, groups = np.random.default_rng(1), np.arange(1200) // 100
    x, y = rng.normal(size=(2, 12))[:, groups] + 0.2 * rng.normal(size=(2, 1200))
    with pytest.warns(LSIRWarning, match="fit far better than 0.*knot_test"):
        fit_xy(x, y, cov_type="cluster", cov_kwds={"groups": groups})


def said(x, y, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        res = fit_xy(x, y, **options)
    return res, " ".join(str(warning.message) for warning in caught)


def unrelated_noise(*columns, seed=0):
    """Return noise of unit variance that these columns and a constant do not explain at all."""
    design = np.column_stack([np.ones(len(columns[0])), *columns])
    noise = np.random.default_rng(seed).normal(size=len(design))
    noise -= design @ np.linalg.lstsq(design, noise, rcond=None)[0]
    return noise / noise.std()


@pytest.mark.parametrize(
    ("first", "second", "weak"),
    [
        (1.7, 6, True),
        (2.3, 6, False),
        (1.2, 1.5, False),
        (6, 300, True),
        (12, 300, False),
        (6, 1, False),
    ],
)
def test_the_first_variable_is_weak_by_its_z_or_its_share(first, second, weak):
    """The arguments are the variables' z values in a regression. Their units play no part."""
    a = unrelated_noise(np.arange(400), seed=1)
    b = unrelated_noise(a, seed=2)
    y = (first * a + second * b) / 20 + unrelated_noise(a, b)
    _, text = said(np.column_stack([1000 * a, b]), y, n_knots=0)
    assert ("'x1', has almost no weight" in text and "Write 'x2' first" in text) == weak


@pytest.mark.parametrize("bend", [0.15, 0.25, 0.4, 0.6, 1.0])
@pytest.mark.parametrize("place", [0.0, 1.4])
def test_a_knot_is_hard_to_locate_by_its_bend_or_its_error(bend, place):
    x = np.linspace(-2, 2, 400)
    noise = unrelated_noise(x, *hinge(x - np.linspace(-1.95, 1.95, 60)[:, None]), x > place)
    res, text = said(x, bend * (1 + 3 * place) * hinge(x - place) + noise, n_knots=1)
    weak = abs(res.tvalues[2]) < 2.5 or 1.96 * res.bse[3] > 2 - abs(res.knots[0])
    assert ("cannot locate knot[1]" in text) == weak


@pytest.mark.parametrize("side", [1, -1])
@pytest.mark.parametrize(("rows", "pressed"), [(30, True), (45, False)])
def test_the_pressed_segment_is_named(side, rows, pressed):
    x = np.arange(300.0)
    y = hinge(x - 299.5 + rows) + np.abs(x - 120) / 2 + unrelated_noise(x) / 10
    _, text = said(side * x, y, n_knots=2, min_segment=40)
    name = (
        "knot[2] pressed against min_segment: segment 2"
        if side > 0
        else "knot[1] pressed against min_segment: segment 0"
    )
    assert (f"{name} has 40 rows, and needs 40" in text) == pressed
    assert text.count("pressed") == pressed


def test_two_knots_are_pressed_against_each_other_or_against_ties():
    x = np.arange(300.0)
    y = hinge(x - 140) + hinge(x - 160) + unrelated_noise(x) / 10
    _, text = said(x, y, n_knots=2, min_segment=40)
    assert "knot[1] and knot[2] pressed against min_segment: segment 1 has 40 rows" in text
    assert "cannot locate" not in text and "jump" not in text
    doses = np.repeat(np.arange(8.0), 30)
    _, text = said(
        doses, hinge(doses - 6.5) + unrelated_noise(doses) / 100, n_knots=1, min_segment=70
    )
    assert "knot[1] pressed against min_segment: segment 1 has 90 rows" in text


@pytest.mark.parametrize(
    ("rise", "options", "jump"),
    [
        (lambda x: 3.0 * (x > 0.5), {}, "knot[2] and knot[3] are only 26 rows apart"),
        (lambda x: 3 * np.clip((x - 0.46) / 0.08, 0, 1), {}, None),
        (lambda x: 3.0 * (x > 0.5), {"knots": [None, 0.46, None]}, None),
    ],
)
def test_only_two_free_knots_that_a_jump_could_replace_imitate_one(rise, options, jump):
    x = np.linspace(0, 1, 300)
    y = rise(x) + 9 * hinge(0.2 - x) + unrelated_noise(x) / 5
    _, text = said(x, y, n_knots=3, min_segment=26, **options)
    assert jump in text and "pressed" not in text if jump else "jump" not in text


def test_a_knot_is_judged_by_its_own_segments():
    x = np.linspace(0, 10, 600)
    y = 0.5 * hinge(x - 4) + 60 * hinge(x - 9.6) + unrelated_noise(x)
    res, text = said(x, y, n_knots=2)
    assert 1.96 * res.bse[-2] > 10 - res.knots[1]  # wider than the last segment
    assert "cannot locate" not in text


def warned(call):
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        call()
    return " ".join(str(own.message) for own in seen)


@pytest.mark.parametrize(("bumps", "warns"), [(3, True), (2, False)])
def test_a_cap_that_binds_one_short_of_the_count(bumps, warns):
    t = np.arange(200)
    high = sum(
        (t >= start) & (t < start + rows) for start, rows in [(90, 12), (150, 12), (40, 5)][:bumps]
    )
    data = pd.DataFrame({"t": t, "y": 4 * high + 0.5 * np.random.default_rng(0).normal(size=200)})
    assert ("max_knots" in warned(LSIR.from_formula("y ~ index(t, degree=0)", data).fit)) == warns


@pytest.mark.parametrize("count", [3, 10])
def test_few_clusters(data, count):
    errors = {"cov_type": "cluster", "cov_kwds": {"groups": data.index % count}}
    model = LSIR.from_formula("y ~ index(x1)", data)
    assert ("only 3 clusters" in warned(lambda: model.fit(knots=0, **errors))) == (count == 3)


@pytest.mark.parametrize("index", ["date", "t", "x"])
def test_a_series_out_of_order(index):
    rng, dates = np.random.default_rng(0), pd.date_range("2020", periods=80)
    data = pd.DataFrame({"date": dates, "t": range(80), "x": rng.random(80), "y": rng.random(80)})
    data = data.set_axis(dates) if index == "x" else data
    for rows, warns in (data, False), (data[::-1], False), (data.sample(80, random_state=0), True):
        fit = LSIR.from_formula(f"y ~ index({index})", rows).fit
        assert ("order" in warned(partial(fit, n_knots=0, cov_type="HAC"))) == warns


@pytest.mark.parametrize("family", [sm.families.Poisson(), sm.families.Gaussian()])
def test_groups_of_unequal_dispersion(family):
    rng, g = np.random.default_rng(0), np.repeat([0, 1], 100)
    for spread, errors, warns in (
        (0.3, "nonrobust", True),
        (0.3, "HC1", False),
        (0, "nonrobust", False),
    ):
        y = rng.poisson(500 * np.exp(spread * g * rng.normal(size=200)))
        data = pd.DataFrame({"x": rng.random(200), "g": g, "y": y})
        fit = GeneralizedLSIR.from_formula("y ~ index(x, by=g)", data, family=family).fit
        assert (
            "dispersion" in warned(partial(fit, knots=0.5, scale="X2", cov_type=errors))
        ) == warns


def test_a_quasi_likelihood_compares_no_fits(data):
    counts = data.assign(y=np.exp(data.y).round())
    model = GeneralizedLSIR.from_formula("y ~ index(x1)", counts, family=sm.families.Poisson())
    quasi, stated = (model.fit(n_knots=0, scale=scale) for scale in ("X2", 5.0))
    assert "scale" in warned(lambda: quasi.bic) and not warned(lambda: stated.bic)
    assert "AIC:" not in str(quasi.summary()) and "AIC:" in str(stated.summary())
