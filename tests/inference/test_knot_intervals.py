"""Intervals for knots."""

import numpy as np
import pytest
from helpers import (
    FORMULA,
    curve,
    fit_xy,
    hinge,
    jacobian,
    quiet,
    ssr_at,
)
from numpy.testing import assert_allclose
from scipy import optimize, stats

from lsir import LSIR, GeneralizedLSIR, QuantileLSIR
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
    res = model.fit(n_knots=1, cov_type=cov_type)
    width = 1.7 * model.fit(n_knots=1, use_t=True).bse["knot[1]"]
    for limit in res.knot_conf_int(0.1, "score").iloc[0]:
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


@pytest.mark.parametrize("method", ["calibrated", "trimmed", "score", "profile"])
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


@quiet
@pytest.mark.parametrize("design", ["plain", "weighted", "flat", "known variance", "effects"])
def test_calibrated_limits_have_the_exact_conditional_level(design):
    rng, n = np.random.default_rng(5), 24 if design == "effects" else 25
    x, weights = np.sort(rng.uniform(0, 10, n)), np.ones(n)
    weights = rng.uniform(0.2, 3, n) if design == "weighted" else weights
    y, root = hinge(x - 5) + rng.normal(0, 0.5, n) / np.sqrt(weights), np.sqrt(weights)
    others, model, options = np.ones((n, 1)), LSIR(y, x, np.ones(n), weights=weights), {}
    if design == "effects":
        others, model = np.eye(4)[np.arange(n) % 4], LSIR(y, x, absorb=np.arange(n) % 4)
    elif design == "known variance":
        model, options = GeneralizedLSIR(y, x, np.ones(n)), {"scale": 0.25}
    elif design == "flat":
        y = np.minimum(x, 5) + y - hinge(x - 5)
        model, options = LSIR(y, x, np.ones(n)), {"flat": "last"}

    def basis(t):
        curve = [np.minimum(x, t)] if design == "flat" else [x, hinge(x - t)]
        return np.linalg.qr(np.column_stack([others, *curve]) * root[:, None])[0]

    bases, y = np.array([basis(t) for t in np.linspace(x[3], x[-4], 150)]), y * root

    def best_fit(responses):
        return ((bases.transpose(0, 2, 1) @ responses) ** 2).sum(axis=1).max(axis=0)

    for limit in model.fit(n_knots=1, min_segment=4, **options).knot_conf_int(0.1).iloc[0]:
        held = basis(limit)
        fitted, noise = held @ (held.T @ y), rng.normal(0, 0.5, size=(n, 8000))
        noise -= held @ (held.T @ noise)
        if design != "known variance":
            noise *= np.linalg.norm(y - fitted) / np.linalg.norm(noise, axis=0)
        pvalue = np.mean(best_fit(fitted[:, None] + noise) >= best_fit(y[:, None]))
        # Intervals take t's cutoff even where the variance is known.
        level = 2 * stats.norm.sf(stats.t.isf(0.05, 21)) if design == "known variance" else 0.1
        assert pvalue == pytest.approx(level, abs=0.02)


@quiet
@pytest.mark.parametrize(("n", "bend"), [(200, 0.45), (9000, 0.07)])
def test_calibration_of_a_weak_bend_in_many_rows(n, bend):
    """Given the hinge at the limit, the others' statistics are normal with known correlations."""
    rng, x = np.random.default_rng(1), np.linspace(-3, 3, n)
    line = np.linalg.qr(np.column_stack([np.ones(n), x]))[0]

    def unit(places):
        columns = hinge(x[:, None] - places)
        columns -= line @ (line.T @ columns)
        return columns / np.linalg.norm(columns, axis=0)

    floor = round(0.75 * np.sqrt(n))
    units = unit(np.linspace(x[floor], x[-floor], 80))
    noise = rng.normal(size=n)
    y = 1.6 * bend * hinge(x) + noise - 0.7 * units[:, 40] * (units[:, 40] @ noise)
    res = fit_xy(x, y, n_knots=1)
    for limit in res.knot_conf_int(0.2).iloc[0]:
        own = unit(np.array([limit]))[:, 0]
        together = own @ units
        cov = res.scale * (units.T @ units - np.outer(together, together))
        others = rng.multivariate_normal(together * (own @ y), cov, 20_000, check_valid="ignore")
        pvalue = np.mean((others**2).max(axis=1) >= ((y @ units) ** 2).max())
        assert pvalue == pytest.approx(0.2, abs=0.025)


@quiet
@pytest.mark.parametrize("seed", range(6))
def test_a_limit_is_where_the_ratio_first_passes_the_cutoff(seed):
    rng, x = np.random.default_rng(seed), np.linspace(0, 10, 60)
    y = 0.5 * hinge(x - 5) + rng.normal(size=60)
    res = fit_xy(x, y, n_knots=1, bandwidth=0.5)

    def ratio(knot):
        return ssr_at(y, np.ones(60), x, hinge(x - knot, 0.5)) / res.scale

    cutoff = ratio(res.knots[0]) + stats.t.isf(0.1, 56) ** 2
    for limit, end in zip(res.knot_conf_int(0.2, "profile").iloc[0], x[[1, -2]], strict=True):
        places = np.linspace(res.knots[0], end, 400)
        beyond = [place for place in places if ratio(place) > cutoff]
        expected = beyond[0] if beyond else np.sign(end - res.knots[0]) * np.inf
        assert limit - res.knots[0] == pytest.approx(expected - res.knots[0], rel=0.04)


def test_an_exact_fit_has_intervals_of_no_width():
    x = np.linspace(0, 10, 50)
    assert_allclose(fit_xy(x, np.abs(x - 4.3)).knot_conf_int(), 4.3, atol=1e-6)


@pytest.mark.parametrize("method", [None, "calibrated", "wald", "bootstrap"])
def test_at_means_is_the_knot_after_centring_the_other_variables(data, method):
    options = {"n_boot": 10} if method == "bootstrap" else {}
    far, centred = (
        LSIR.from_formula(FORMULA, data.assign(x2=data.x2 + shift)).fit()
        for shift in (2000, -data.x2.mean())
    )
    assert_allclose(
        far.knot_conf_int(method=method, at="means", **options),
        centred.knot_conf_int(method=method, **options),
        atol=1e-4,
    )
    with pytest.raises(ValueError, match="at must be"):
        far.knot_conf_int(at="median")


@quiet
def test_trimming_bounds_what_the_score_test_cannot():
    fits = (
        LSIR.from_formula(FORMULA, simulate(1, 30, rng=seed)).fit(n_knots=1) for seed in range(12)
    )
    score, trimmed = np.swapaxes(
        [[fit.knot_conf_int(method=m, at="means") for m in ("score", None)] for fit in fits], 0, 1
    )
    assert (np.diff(trimmed) <= np.diff(score)).all()
    assert np.isinf(trimmed).sum() < np.isinf(score).sum()


def test_small_real_data_get_finite_intervals(public, r_data):
    ten = LSIR.from_formula("y ~ index(x)", public("small/ten_points")).fit()
    assert_allclose(ten.knot_conf_int(), [[1.03, 1.50]], atol=0.1)  # the F test's interval
    energy = LSIR.from_formula("use ~ index(temperature)", public("small/daily_energy")).fit()
    assert energy.knot_conf_int().iloc[0].between(52, 62).all()
    formula = "np.log(speed) ~ index(np.log(weight)) + hoppers"
    speed = QuantileLSIR.from_formula(formula, r_data("quantreg", "Mammals")).fit(0.9, n_knots=1)
    assert np.isfinite(speed.knot_conf_int()).all(axis=None)


@quiet
def test_with_clusters_the_ratio_is_scaled_and_compared_with_their_t():
    rng, groups = np.random.default_rng(2), np.arange(600) // 75
    x = rng.uniform(-2, 2, 600)
    y = (
        2 * hinge(x)
        + rng.normal(size=600) / 2
        + np.abs(x) * rng.normal(size=8)[groups] * (x > 0) / 2
    )
    plain = fit_xy(x, y, n_knots=1, bandwidth=0.05)
    res = plain.get_robustcov_results("cluster", groups=groups)
    inflation = (res.bse[-1] / plain.bse[-1]) ** 2
    assert not 0.7 < inflation < 1.4

    def ssr(knot):
        return ssr_at(y, np.ones(600), x, hinge(x - knot, 0.05))

    for limit in res.knot_conf_int(method="profile").iloc[0]:
        ratio = (ssr(limit) - ssr(res.knots[0])) / res.scale / inflation
        assert ratio == pytest.approx(stats.t.isf(0.025, 7) ** 2, rel=0.04)


@quiet
@pytest.mark.parametrize("seed", [1, 2])
def test_copies_in_a_cluster_leave_a_calibrated_interval_as_it_was(seed):
    rng = np.random.default_rng(seed)
    x = rng.uniform(-2, 2, 150)
    y = 1.1 * hinge(x) + rng.normal(size=150)

    def limits(copies):
        rows = np.repeat(np.arange(150), copies)
        options = {"min_segment": 10 * copies, "cov_type": "cluster", "cov_kwds": {"groups": rows}}
        return fit_xy(x[rows], y[rows], n_knots=1, **options).knot_conf_int(method="calibrated")

    assert_allclose(limits(16), limits(1), atol=0.06)
