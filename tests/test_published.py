"""The paper's real-data tables, Hansen's, and the best known minima."""

import numpy as np
import pytest

from lsir import LSIR

REAL_ESTATE = (
    "price ~ index(standardize(-distance) + standardize(age) + standardize(date)) + stores"
)
FISH = (
    "LC50 ~ index(standardize(CIC0) + standardize(SM1_Dz) + standardize(MLOGP)) + "
    "standardize(GATS1i) + NdsCH + NdssC"
)
HANSEN = "gdp ~ index(debt_lag) + gdp_lag"

# Estimates and standard errors as printed by Qu, Lv, Hao and Sun, in the order of params.
TABLES = {
    "real_estate": (
        REAL_ESTATE,
        "26.8 0.52 -0.15 0.11 2.99 16.7 -0.25",
        "1.38 0.20 0.03 0.03 0.77 2.19 0.11",
    ),
    "fish_toxicity": (
        FISH,
        "2.31 -0.38 0.37 0.03 1.23 1.11 -0.14 0.67 -1.24 -2.38 4.73",
        "0.40 0.04 0.05 0.04 0.09 0.16 0.11 0.13 0.25 0.32 0.42",
    ),
}


def printed(text):
    """Return the numbers, and half a unit in the last place of each."""
    words = text.split()
    return np.array(words, float), np.array(
        [0.5 * 10.0 ** -len(word.split(".")[1]) for word in words]
    )


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("penalty", ["scad", "mcp"])
@pytest.mark.parametrize("name", TABLES)
def test_paper_table(public, name, penalty):
    formula, estimates, errors = TABLES[name]
    (estimates, rounding), (errors, error_rounding) = printed(estimates), printed(errors)
    res = LSIR.from_formula(formula, public(name)).fit(penalty=penalty)
    assert len(res.params) == len(estimates)
    assert (np.abs(res.params - estimates) <= 0.1 * errors + rounding).all()
    assert (np.abs(res.bse - errors) <= 0.03 * errors + error_rounding).all()
    pvalue = res.knot_test().pvalue
    assert pvalue < 0.001 if name == "real_estate" else 0.005 <= round(pvalue, 3) <= 0.007


def test_fish_pvalue_with_many_draws(public):
    assert (
        0.005
        <= LSIR.from_formula(FISH, public("fish_toxicity")).knot_test(n_boot=200_000).pvalue
        <= 0.007
    )


def test_hansen(public):
    with pytest.warns(UserWarning, match="cannot locate"):
        res = LSIR.from_formula(HANSEN, public("hansen_debt_growth")).fit(n_knots=1, cov_type="HC0")
    assert res.knots[0] == pytest.approx(43.861, abs=0.001)
    assert res.ssr == pytest.approx(3738.267, abs=0.001)
    slopes = res.slopes()
    np.testing.assert_allclose(slopes.slope, [0.033, -0.067], atol=0.001)
    second = res.t_test("slope[0] + slope_change[1] = 0").sd.item()
    errors = [res.bse["knot[1]"], res.bse["slope[0]"], second, res.bse["gdp_lag"]]
    np.testing.assert_allclose(errors, [11.8, 0.026, 0.046, 0.09], rtol=0.05)


BEST = [
    (
        "real_estate",
        "price ~ index(distance + age + date) + stores",
        15,
        [28421.77, 28103.81, 27626.21],
    ),
    (
        "fish_toxicity",
        "LC50 ~ index(CIC0 + SM1_Dz + MLOGP) + GATS1i + NdsCH + NdssC",
        23,
        [783.355, 744.966, 740.090],
    ),
    (
        "concrete",
        "strength ~ index(cement + slag + fly_ash + water + superplasticizer + np.log(age)) + "
        "coarse_agg + fine_agg",
        25,
        [51014.88, 50070.93, 49688.12],
    ),
    (
        "auto_mpg",
        "mpg ~ index(weight + horsepower + model_year + acceleration) + C(origin)",
        15,
        [3001.854, 2940.009, 2867.558],
    ),
    ("hansen_debt_growth", HANSEN, 10, [3738.267, 3637.567, 3575.704]),
]


@pytest.mark.filterwarnings("ignore::lsir.LSIRWarning")
@pytest.mark.parametrize(("name", "formula", "floor", "best"), BEST, ids=[row[0] for row in BEST])
def test_best_known_minima(public, name, formula, floor, best):
    model = LSIR.from_formula(formula, public(name))
    for n_knots, ssr in enumerate(best, 1):
        res = model.fit(n_knots=n_knots, min_segment=floor)
        assert res.converged
        assert res.ssr <= 1.002 * ssr
        assert np.bincount(np.searchsorted(res.knots, res.index_values)).min() >= floor
