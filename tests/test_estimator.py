"""Equation (4): smoothing, penalties, the path, constraints and the two solvers."""

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import FORMULA, KINDS, curve, hinge, jacobian, two_knot_model
from numpy.testing import assert_allclose
from scipy import integrate, optimize, stats
from statsmodels.base.model import LikelihoodModel
from statsmodels.tools.sm_exceptions import ConvergenceWarning

from lsir import LSIR
from lsir._problem import smoothing
from lsir._problem.penalties import MCP, SCAD
from lsir.datasets import simulate, true_params

KERNELS = {
    "uniform": (lambda u: 0.5, 1),
    "epanechnikov": (lambda u: 0.75 * (1 - u * u), 1),
    "logistic": (stats.logistic.pdf, 40),
    "gaussian": (stats.norm.pdf, 10),
}
# The integrands in the paper's definitions of the penalties.
PENALTY_SLOPES = {
    "scad": lambda x, lam: lam * min(1, max(3.7 - x / lam, 0) / 2.7),
    "mcp": lambda x, lam: lam * max(1 - x / (3 * lam), 0),
}


def penalty_value(name, u, lam):
    return integrate.quad(
        PENALTY_SLOPES[name], 0, u, (lam,), points=[min(c * lam, u) for c in (1, 3, 3.7)]
    )[0]


def objective(params, data, name, lam, width):
    """Equation (4) over n, on the documented scale."""
    params, sd_y = np.asarray(params), data.y.std(ddof=0)
    sd_index = (data.x1 + params[2] * data.x2).std(ddof=0)
    sizes = np.abs(params[4 : 4 + (len(params) - 4) // 2]) * sd_index / (4 * sd_y)
    width = width or sd_index * (np.log(5) / len(data)) ** 0.8
    return np.mean((data.y - curve(params, data, width)) ** 2) / (2 * sd_y**2) + sum(
        penalty_value(name, u, lam) for u in sizes
    )


@pytest.mark.parametrize("kernel", KERNELS)
def test_smoothed_hinge_is_the_convolution(kernel):
    (density, reach), width, x = KERNELS[kernel], 0.7, np.array([-3, -0.6, -0.1, 0, 0.3, 0.69, 2.5])
    expected = [
        integrate.quad(
            lambda u, v=v: (v + width * u) * density(u), np.clip(-v / width, -reach, reach), reach
        )[0]
        for v in x
    ]
    value, slope = smoothing.hinge(x, kernel, width)
    assert_allclose(value, expected, atol=1e-9)
    for order, derivative in enumerate([slope, smoothing.density(x, kernel, width)]):
        numerical = jacobian(lambda v, order=order: smoothing.hinge(v, kernel, width)[order], x)
        assert_allclose(derivative, numerical.diagonal(), atol=1e-7)


@pytest.mark.parametrize(("name", "penalty"), [("scad", SCAD(0.4, 3.7)), ("mcp", MCP(0.4, 3))])
def test_penalty_and_thresholding(name, penalty):
    u, grid = np.array([0.1, 0.5, 0.9, 1.3, 2.0]), np.linspace(-3, 3, 60001)
    assert_allclose(penalty.value(u), [penalty_value(name, v, 0.4) for v in u])
    assert_allclose(penalty.slope(u), jacobian(penalty.value, u).diagonal(), atol=1e-7)
    assert_allclose(penalty.curvature(u), jacobian(penalty.slope, u).diagonal(), atol=1e-7)
    for x in [*u, *-u]:
        assert penalty.threshold(x) == pytest.approx(
            grid[((x - grid) ** 2 / 2 + penalty.value(np.abs(grid))).argmin()], abs=2e-4
        )


@pytest.mark.parametrize(
    ("kind", "kernel"),
    [(kind, "gaussian") for kind in KINDS[1:]] + [(KINDS[0], k) for k in KERNELS],
)
def test_score_and_hessian_are_the_derivatives(kind, kernel):
    model, _ = two_knot_model(kind, weights=1 + np.arange(800) % 3)
    res = model.fit(n_knots=2, kernel=kernel, bandwidth=0.3)
    point = res.params.to_numpy() + 0.03
    for fitted in (res.model, model):
        assert isinstance(fitted, LikelihoodModel)
        assert_allclose(fitted.score(point), jacobian(fitted.loglike, point), rtol=1e-5, atol=1e-4)
        assert_allclose(
            fitted.hessian(point), jacobian(fitted.score, point, 1e-8), rtol=1e-4, atol=1e-2
        )
        assert_allclose(fitted.score_obs(point).sum(axis=0), fitted.score(point))
    if kind != "quantile":
        assert np.abs(res.model.score(res.params) * res.bse).max() < 1e-4


@pytest.mark.parametrize(
    ("index", "linear"),
    [
        ("x1 + x2", "z1"),
        ("x1 + x2", "z1 - 1"),
        ("x2 + C(g) + x1:z1", "np.exp(z1 / 4)"),
        ("x1", "x1:g + x2*z1"),
        ("x1 + Q('x2')", "g - 1"),
    ],
)
def test_no_knots_is_ols(data, index, linear):
    res = LSIR.from_formula(f"y ~ index({index}) + {linear}", data).fit(n_knots=0, use_t=True)
    ols = smf.ols(f"y ~ {index} + {linear}", data).fit()
    assert_allclose(res.fittedvalues, ols.fittedvalues, atol=1e-10)
    for name in (
        "llf",
        "aic",
        "bic",
        "ssr",
        "scale",
        "rsquared",
        "rsquared_adj",
        "df_model",
        "df_resid",
    ):
        assert getattr(res, name) == pytest.approx(getattr(ols, name), rel=1e-10), name
    assert_allclose(
        res.get_prediction(data[:9]).summary_frame(),
        ols.get_prediction(data[:9]).summary_frame(),
        rtol=1e-8,
    )


@pytest.mark.parametrize("case", [1, 2, 3])
@pytest.mark.parametrize("intercept", ["", " - 1"])
def test_recovers_the_simulated_model(case, intercept):
    truth, res = (
        true_params(case),
        LSIR.from_formula(FORMULA + intercept, simulate(case, 3000, rng=2)).fit(),
    )
    assert list(res.params.index.drop("Intercept", errors="ignore")) == list(truth.index)
    assert (np.abs(res.params - truth) / res.bse).max() < 3.5


@pytest.mark.parametrize("penalty", PENALTY_SLOPES)
@pytest.mark.parametrize("solver", ["newton", "admm"])
def test_middling_lambda_shrinks_to_a_stationary_point(penalty, solver):
    data = simulate(1, 600, rng=3)
    model = LSIR.from_formula(FORMULA, data)
    res = model.fit(lam=0.22, penalty=penalty, bandwidth=0.05, solver=solver)
    assert 0 < res.params["slope_change[1]"] < 0.9 * model.fit(n_knots=1).params["slope_change[1]"]
    assert (
        np.abs(jacobian(lambda p: objective(p, data, penalty, 0.22, 0.05), res.params)).max() < 2e-5
    )
    assert model.fit(lam=5, penalty=penalty, solver=solver).n_knots == 0


def test_a_knot_worth_only_a_shrunk_slope_change_is_found():
    # In this sample ADMM keeps such a knot, which no unpenalised fit has.
    data = simulate(1, 1000, rng=[0, 1524603763, 77])
    model = LSIR.from_formula(FORMULA + " - 1", data)
    lam = model.fit().lam
    fits = [model.fit(lam=lam, bandwidth=0.01, solver=solver) for solver in ("newton", "admm")]
    newton, admm = (objective([0, *fit.params], data, "scad", lam, 0.01) for fit in fits)
    assert fits[1].n_knots == 2
    assert newton <= admm + 1e-9


def test_sandwich_has_the_penalty_term():
    data = simulate(1, 600, rng=3).assign(x1=lambda d: d.x1 - d.x2, x2=0)
    res = LSIR.from_formula("y ~ index(x1) + z1", data).fit(lam=0.22, penalty="mcp", bandwidth=0.05)
    design = jacobian(lambda p: curve(np.insert(p, 2, 0), data, 0.05), res.params)
    information = design.T @ design
    bread = np.linalg.inv(information - np.diag([0, 0, 0, 600 * data.x1.var(ddof=0) / 16 / 3, 0]))
    assert_allclose(res.cov_params(), res.ssr / 600 * bread @ information @ bread, rtol=1e-5)


def test_default_path(res):
    data, path = simulate(2, 500, rng=1), res.selection
    assert_allclose(
        path.bic,
        np.log(path.ssr / 500) + (2 * path.n_knots + 5) * np.log(np.log(500)) * np.log(500) / 1000,
    )
    chosen = path.loc[path.bic.idxmin()]
    assert (chosen.n_knots, chosen.lam) == (res.n_knots, res.lam)
    assert chosen.ssr == pytest.approx(res.ssr)
    assert path.lam.is_monotonic_decreasing
    assert res.bandwidth == pytest.approx(res.index_values.std(ddof=0) * (np.log(5) / 500) ** 0.8)
    assert (
        np.abs(jacobian(lambda p: objective(p, data, "scad", res.lam, None), res.params)).max()
        < 1e-7
    )
    model = LSIR.from_formula(FORMULA, data)
    for other in (model.fit(lam=res.lam), model.fit(lam=[2, res.lam, 0.01]), model.fit(n_knots=2)):
        assert_allclose(other.params, res.params, atol=1e-5)


def test_solvers_agree_from_the_same_start(data):
    model, start = LSIR.from_formula(FORMULA, data), [0, 0.5, -1, 1, -2, 2, -1, 1]
    newton, admm = (
        model.fit(start, lam=0.04, bandwidth=0.2, solver=solver) for solver in ("newton", "admm")
    )
    assert admm.converged
    assert (np.abs(newton.params - admm.params) / newton.bse).max() < 0.02
    assert model.fit(solver="admm").n_knots == 2
    assert model.fit(solver="admm", n_knots=2).ssr == pytest.approx(newton.ssr, rel=2e-3)


@pytest.mark.parametrize("solver", ["newton", "admm"])
def test_says_when_it_has_not_converged(data, solver):
    with pytest.warns(ConvergenceWarning, match="maxiter"):
        res = LSIR.from_formula(FORMULA, data).fit(
            [0, 0, -0.5, 1, -1, 1, -2, 2], n_knots=2, maxiter=1, solver=solver
        )
    assert not res.converged
    assert "did not converge" in str(res.summary())


def test_warns_at_max_knots(data):
    with pytest.warns(UserWarning, match="reached max_knots=1"):
        assert LSIR.from_formula(FORMULA, data).fit(max_knots=1).bandwidth > 0


def test_fixed_knots_with_one_variable_are_ols(data):
    res = LSIR.from_formula("y ~ index(x1) + z1", data).fit(knots=[0.5, -1], use_t=True)
    ols = smf.ols(
        "y ~ z1 + x1 + a + b", data.assign(a=hinge(data.x1 + 1), b=hinge(data.x1 - 0.5))
    ).fit()
    assert_allclose(res.params, [*ols.params, -1, 0.5], rtol=1e-8)
    assert_allclose(res.bse, [*ols.bse, 0, 0], rtol=1e-8)
    assert (res.df_resid, res.aic) == (ols.df_resid, pytest.approx(ols.aic))
    with pytest.raises(ValueError, match="holds fixed"):
        res.t_test("knot[1] = 0")


@pytest.mark.parametrize(
    ("options", "start", "expand"),
    [
        ({"knots": [4, 6]}, [-5, 0.5, -1, 1, -2, 2], lambda p: [*p, 4, 6]),
        ({"flat": "first", "n_knots": 1}, [0, 0.5, -1, 1, 5], lambda p: [*p[:3], 0, *p[3:]]),
        ({"flat": "last", "n_knots": 1}, [-5, 0.5, -1, 1, 5], lambda p: [*p[:4], -p[3], p[4]]),
        (
            {"flat": "both", "n_knots": 2},
            [0, 0.5, -1, 1, 4, 6],
            lambda p: [*p[:3], 0, p[3], -p[3], *p[4:]],
        ),
        ({"flat": "first", "knots": 5}, [0, 0.5, -1, 1], lambda p: [*p[:3], 0, p[3], 5]),
    ],
)
def test_constraints_match_nonlinear_least_squares(data, options, start, expand):
    data["x1"] += 5
    data["y"] = curve(expand(start), data) + np.random.default_rng(0).normal(0, 0.3, 500)
    model = LSIR.from_formula(FORMULA, data)
    res = model.fit(bandwidth=0.2, **options)
    assert res.converged
    best = optimize.least_squares(
        lambda p: curve(expand(p), data, 0.2) - data.y, start, "3-point", xtol=1e-14, ftol=1e-14
    )
    lift = jacobian(lambda p: np.array(expand(p)), best.x)
    assert_allclose(res.params, expand(best.x), atol=1e-5)
    assert_allclose(
        res.cov_params(),
        res.scale * lift @ np.linalg.inv(best.jac.T @ best.jac) @ lift.T,
        rtol=1e-3,
        atol=1e-9,
    )
    assert res.df_resid == 500 - len(start)
    assert "fixed" in str(res.summary())
    if "n_knots" in options:
        assert model.fit(flat=options["flat"]).n_knots == options["n_knots"]


def test_simulated_cases_follow_the_paper():
    data = simulate(5, 200_000, "chi2", slope_change=0.2)
    noise = data.y - curve([0, *true_params(5, slope_change=0.2)], data)
    assert_allclose([noise.mean(), noise.std(), stats.skew(noise)], [0, 1, 2], atol=0.05)
    latent = stats.norm.ppf(data.x2 / 7 + 0.5)
    assert_allclose(np.cov([data.x1, latent, data.z1]), 0.5 + 0.5 * np.eye(3), atol=0.02)
    heavy = simulate(4, 50_000, "t")
    assert stats.kstest(heavy.y - curve([0, *true_params(4)], heavy), stats.t(4).cdf).pvalue > 0.001
