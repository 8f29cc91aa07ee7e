"""What must not change a fit."""

import numpy as np
import pandas as pd
import pytest
from helpers import (
    FORMULA,
    quiet,
    seeds,
)
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from lsir import LSIR
from lsir.datasets import simulate

sizes, columns = st.sampled_from([150, 600, 5000]), st.sampled_from(["y", "x1", "x2", "x3", "z1"])


def three_variables(seed, n):
    rng = np.random.default_rng(seed)
    data = simulate(1 + seed % 3, n, "t", rng).assign(x3=rng.normal(size=n))
    return data.assign(x1=data.x1 - 0.5 * data.x3)


def assert_same_fit(data, changed, terms="x1 + x2 + x3", undo=lambda y: y):
    res = LSIR.from_formula("y ~ index(x1 + x2 + x3) + z1", data).fit()
    other = LSIR.from_formula(f"y ~ index({terms}) + z1", changed).fit()
    assert other.n_knots == res.n_knots
    for fitted in (other.fittedvalues, other.predict(changed)):
        assert (undo(fitted) - res.fittedvalues).abs().max() < 1e-3 * res.scale**0.5
    errors = [fit.get_prediction().summary_frame().mean_se for fit in (res, other)]
    assert_allclose(abs(undo(1.0) - undo(0.0)) * errors[1].sort_index(), errors[0], rtol=1e-2)


@quiet
@given(seeds, sizes, columns, st.integers(-9, 9), st.sampled_from([-1, 1]))
def test_rescaling(seed, n, column, power, sign):
    data, factor = three_variables(seed, n), sign * 10.0**power
    assert_same_fit(
        data,
        data.assign(**{column: data[column] * factor}),
        undo=lambda y: y / (factor if column == "y" else 1),
    )


@quiet
@given(seeds, sizes, columns, st.sampled_from([1e3, -1e6, 1e9]))
def test_shifting(seed, n, column, shift):
    data = three_variables(seed, n)
    assert_same_fit(
        data,
        data.assign(**{column: data[column] + shift}),
        undo=lambda y: y - shift * (column == "y"),
    )


@quiet
@given(seeds, sizes, st.permutations(["x1", "x2", "x3"]))
def test_reordering_rows_and_terms(seed, n, terms):
    data = three_variables(seed, n)
    assert_same_fit(data, data.sample(frac=1, random_state=seed), " + ".join(terms))


def test_implied_intercept_is_an_intercept(data):
    data["x1"] += 100
    explicit, implied = (
        LSIR.from_formula(f"{FORMULA} + g{end}", data).fit() for end in ("", " - 1")
    )
    assert_allclose(implied.predict(data), explicit.fittedvalues, atol=1e-6)
    assert implied.rsquared == pytest.approx(explicit.rsquared)


def test_same_input_same_output_and_nothing_else_changes(data):
    before, state = data.copy(), np.random.get_state()[1].copy()  # noqa: NPY002
    first, second = (LSIR.from_formula(FORMULA, data, weights="w").fit() for _ in range(2))
    assert str(first.summary()) == str(second.summary())
    assert first.knot_test("search").pvalue == second.knot_test("search").pvalue
    pd.testing.assert_frame_equal(data, before)
    assert (np.random.get_state()[1] == state).all()  # noqa: NPY002
