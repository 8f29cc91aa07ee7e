"""Warnings about a fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    fit_xy,
    hinge,
    no_warnings,
)

from lsir import LSIR, LSIRWarning


@pytest.mark.parametrize(
    ("signal", "options", "message"),
    [
        (
            lambda x: 40 * hinge(x - 0.95),
            {"n_knots": 1, "min_segment": 40},
            "pressed against min_segment.*lower min_segment",
        ),
        (lambda x: 3.0 * (x > 0.5), {}, "imitate a jump.*Add a dummy"),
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
