"""Intervals for knots."""

import numpy as np
import pytest
from helpers import (
    FORMULA,
    curve,
    hinge,
    jacobian,
    ssr_at,
)
from numpy.testing import assert_allclose
from scipy import optimize, stats

from lsir import LSIR
from lsir.datasets import simulate


def test_profile_interval_matches_refits(data):
    data["x"] = data.x1 - data.x2
    res = LSIR.from_formula("y ~ index(x) + z1", data).fit(n_knots=2, bandwidth=0.2)

    def ssr(first):
        def both(second):
            return ssr_at(
                data.y,
                np.ones(500),
                data.z1,
                data.x,
                hinge(data.x - first, 0.2),
                hinge(data.x - second, 0.2),
            )

        return optimize.minimize_scalar(both, bounds=(0.3, 2), method="bounded").fun

    for limit in res.knot_conf_int(method="profile").iloc[0]:
        assert (ssr(limit) - ssr(res.knots[0])) / (res.ssr / res.df_resid) == pytest.approx(
            stats.t.isf(0.025, res.df_resid) ** 2, rel=0.03
        )


@pytest.mark.parametrize("cov_type", ["nonrobust", "HC0"])
def test_score_interval_inverts_the_smoothed_score_test(cov_type):
    data = simulate(1, 400, rng=6)
    data[["x1", "x2"]] -= data[["x1", "x2"]].mean()
    model = LSIR.from_formula(FORMULA, data)
    res, width = (
        model.fit(n_knots=1, cov_type=cov_type),
        1.7 * model.fit(n_knots=1, use_t=True).bse["knot[1]"],
    )
    for limit in res.knot_conf_int(0.1).iloc[0]:
        held = optimize.least_squares(
            lambda p, t=limit: data.y - curve([*p, t], data, width), res.params[:-1]
        )
        design = jacobian(lambda p: curve(p, data, width), [*held.x, limit])
        u = (
            design[:, -1]
            - design[:, :-1] @ np.linalg.lstsq(design[:, :-1], design[:, -1], rcond=None)[0]
        )
        variance = (
            u @ u * res.ssr / res.df_resid
            if cov_type == "nonrobust"
            else ((u * res.resid) ** 2).sum()
        )
        assert abs(u @ held.fun) / np.sqrt(variance) == pytest.approx(
            stats.t.isf(0.05, res.df_resid), rel=0.03
        )


@pytest.mark.parametrize("method", ["score", "profile"])
def test_intervals_move_with_the_first_variable(data, res, method):
    moved = LSIR.from_formula(FORMULA, data.assign(x1=1e3 * data.x1 + 1e9)).fit()
    assert_allclose(
        (moved.knot_conf_int(method=method) - 1e9) / 1e3,
        res.knot_conf_int(method=method),
        atol=1e-3,
    )


def test_unbounded_interval_says_so():
    x = np.linspace(0, 1, 200)
    with pytest.warns(UserWarning):
        res = LSIR(x + np.random.default_rng(0).normal(size=200), x, np.ones(200)).fit(n_knots=1)
    with pytest.warns(UserWarning, match=r"do not bound knot\[1\]"):
        assert np.isinf(res.knot_conf_int()).any(axis=None)
    assert "do not bound" in str(res.summary())
