"""Generalised linear and quantile models."""

import pickle
import re

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import (
    FORMULA,
    KINDS,
    REFERENCE,
    hinge,
    two_knot_model,
)
from numpy.testing import assert_allclose
from statsmodels.genmod import families
from statsmodels.genmod.families import links

from lsir import LSIR, CoxLSIR, GeneralizedLSIR, QuantileLSIR

SIMULATED = pd.read_csv(REFERENCE / "simulated.csv").assign(
    trials=lambda d: 5 + d.index % 4,
    share=lambda d: np.minimum(d.poisson, d.trials) / d.trials,
    bend=lambda d: hinge(d.x - 6),
)
R_FITS = pd.read_csv(REFERENCE / "r_fits.csv", comment="#", index_col="model")

pytestmark = pytest.mark.filterwarnings("ignore::statsmodels.tools.sm_exceptions.DomainWarning")


@pytest.mark.parametrize(
    ("response", "family", "options"),
    [
        ("binomial", families.Binomial(), {}),
        ("binomial", families.Binomial(links.Probit()), {"offset": SIMULATED.trials / 9}),
        ("share", families.Binomial(links.CLogLog()), {"weights": SIMULATED.trials}),
        (
            "poisson",
            families.Poisson(),
            {"exposure": SIMULATED.trials, "offset": SIMULATED.gaussian / 9},
        ),
        ("poisson", families.NegativeBinomial(alpha=0.3), {}),
        ("I(Gamma + 2)", families.Gamma(), {"weights": SIMULATED.trials}),
        ("Gamma", families.Gamma(links.Log()), {}),
        ("Gamma", families.Gaussian(links.Log()), {}),
    ],
)
@pytest.mark.parametrize("knots", [[], [6]])
@pytest.mark.filterwarnings("ignore:The response is overdispersed")
def test_matches_glm(response, family, options, knots):
    res = GeneralizedLSIR.from_formula(
        f"{response} ~ index(x) + z", SIMULATED, family=family, **options
    ).fit(knots=knots, use_t=True)
    theirs = {
        "var_weights" if name == "weights" else name: value for name, value in options.items()
    }
    glm = smf.glm(
        f"{response} ~ z + x" + " + bend" * len(knots), SIMULATED, family=family, **theirs
    ).fit(tol=1e-14)
    k = len(glm.params)
    assert_allclose(res.params[:k], glm.params, rtol=1e-6, atol=1e-7)
    assert_allclose(res.bse[:k], glm.bse, rtol=1e-5)
    assert_allclose(res.fittedvalues, glm.fittedvalues, rtol=1e-6)
    assert (res.deviance, res.pearson_chi2) == pytest.approx((glm.deviance, glm.pearson_chi2))
    if response != "share" and not isinstance(family, families.Gaussian):
        assert res.llf == pytest.approx(glm.llf)
    new = {name: value.to_numpy()[:5] for name, value in options.items() if name != "weights"}
    ours = res.get_robustcov_results("nonrobust", use_t=False).get_prediction(SIMULATED[:5], **new)
    assert_allclose(ours.predicted_mean, glm.predict(SIMULATED[:5], **new), rtol=1e-6)
    assert_allclose(
        res.predict(SIMULATED[:5], which="linear", **new), family.link(ours.predicted_mean)
    )
    assert_allclose(pickle.loads(pickle.dumps(res)).predict(), res.fittedvalues)


def test_counts_robust_errors_and_intervals_match_glm():
    data = SIMULATED.assign(
        wins=lambda d: (d.share * d.trials).round(), losses=lambda d: d.trials - d.wins
    )
    options = {"cov_type": "cluster", "cov_kwds": {"groups": data.index // 8}}
    model = GeneralizedLSIR.from_formula(
        "wins + losses ~ index(x) + z", data, family=families.Binomial()
    )
    res = model.fit(n_knots=0, **options)
    glm = smf.glm("wins + losses ~ z + x", data, family=families.Binomial()).fit(**options)
    assert_allclose(res.conf_int(), glm.conf_int(), rtol=1e-6)
    assert res.llf == pytest.approx(glm.llf)
    assert_allclose(
        res.get_prediction(data[:5]).summary_frame(),
        glm.get_prediction(data[:5]).summary_frame(),
        rtol=1e-5,
    )


def test_marginal_effect_matches_logit():
    res = GeneralizedLSIR.from_formula(
        "binomial ~ index(x + z)", SIMULATED, family=families.Binomial()
    ).fit(n_knots=0)
    expected = smf.logit("binomial ~ x + z", SIMULATED).fit(disp=0).get_margeff()
    found = res.get_margeff().summary_frame().loc["average"]
    assert_allclose(
        [found.effect, found.std_err], [expected.margeff, expected.margeff_se], rtol=1e-5
    )


def test_exposure_is_read_from_new_data_by_name():
    res = GeneralizedLSIR.from_formula(
        "poisson ~ index(x) + z", SIMULATED, family=families.Poisson(), exposure="trials"
    ).fit(n_knots=1)
    assert_allclose(res.predict(SIMULATED), res.fittedvalues)
    with pytest.warns(UserWarning, match="Pass exposure="):
        assert_allclose(res.predict(SIMULATED[["x", "z"]]), res.fittedvalues / SIMULATED.trials)


def test_gaussian_family_is_least_squares(data):
    glm, ls = (
        cls.from_formula(FORMULA, data, weights="w").fit() for cls in (GeneralizedLSIR, LSIR)
    )
    assert_allclose(glm.conf_int(), ls.conf_int())
    assert (glm.deviance, glm.llf, glm.scale) == pytest.approx((ls.ssr, ls.llf, ls.scale))


@pytest.mark.parametrize("q", [0.1, 0.5, 0.9])
@pytest.mark.parametrize("knots", [[], [6]])
def test_matches_quantreg(q, knots):
    res = QuantileLSIR.from_formula("heavy ~ index(x) + z", SIMULATED).fit(q, knots=knots)
    theirs = smf.quantreg("heavy ~ z + x" + " + bend" * len(knots), SIMULATED).fit(q)
    assert res.check_loss == pytest.approx((res.resid * (q - (res.resid < 0))).sum())
    assert res.check_loss == pytest.approx(
        (theirs.resid * (q - (theirs.resid < 0))).sum(), rel=1e-3
    )
    assert res.prsquared == pytest.approx(theirs.prsquared, abs=1e-3)


def test_quantile_errors_match_theory():
    x = np.random.default_rng(0).normal(size=(2, 40_000))
    res = QuantileLSIR(x[0] + x[1], x[0], np.ones(40_000)).fit(0.75, n_knots=0)
    assert_allclose(
        res.bse, np.sqrt(0.75 * 0.25 / 40_000) / 0.31778, rtol=0.06
    )  # the normal density at its upper quartile


@pytest.mark.parametrize("name", R_FITS.index)
def test_matches_r_on_simulated_data(name):
    r = R_FITS.loc[name]
    if name.startswith("q"):
        res = QuantileLSIR.from_formula("heavy ~ index(x) + z", SIMULATED).fit(float(name[1:]))
        loss = res.check_loss
    else:
        family = (
            families.Gamma(links.Log()) if name == "Gamma" else getattr(families, name.title())()
        )
        res = GeneralizedLSIR.from_formula(f"{name} ~ index(x) + z", SIMULATED, family=family).fit(
            use_t=True
        )
        loss = res.deviance
        assert res.bse["knot[1]"] == pytest.approx(r.knot_se, rel=0.03)
    assert loss == pytest.approx(r.loss, rel=1e-3)
    assert (np.abs(res.params[2:] - [r.slope, r.slope_change, r.knot]) < 0.3 * res.bse[2:]).all()


def test_down_syndrome(r_data):
    model = GeneralizedLSIR.from_formula(
        "I(cases / births) ~ index(age)",
        r_data("segmented", "down"),
        family=families.Binomial(),
        weights="births",
    )
    res = model.fit(n_knots=1)
    assert_allclose(
        [*res.knots, res.bse["knot[1]"], res.deviance], [31.081, 0.724, 43.9387], atol=1e-3
    )
    assert_allclose(res.slopes().slope, [-0.01341, 0.26081], atol=1e-5)


@pytest.mark.parametrize(("q", "knot", "loss"), [(0.5, 3.525, 18.8491), (0.8, 3.61, 11.0162)])
def test_mammals(r_data, q, knot, loss):
    res = QuantileLSIR.from_formula(
        "np.log(speed) ~ index(np.log(weight)) + hoppers", r_data("quantreg", "Mammals")
    ).fit(q, n_knots=1)
    assert res.check_loss <= 1.001 * loss
    assert res.knots[0] == pytest.approx(knot, abs=0.1)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS[1:])
def test_everything_works(kind):
    model, data = two_knot_model(kind, n=1500)
    res = model.fit(cov_type="cluster", cov_kwds={"groups": data.index // 5})
    assert (np.abs(res.knots - [-1, 1]) < 3.5 * res.bse[-2:]).all()
    assert res.wald_test_beta().pvalue < 1e-6
    assert res.knot_test("search").pvalue < 0.01
    assert list(np.sign(res.slopes().slope)) == [1, -1, 1]
    for method in ("score", "profile"):
        lower, upper = res.knot_conf_int(0.01, method).to_numpy().T
        assert lower[0] < -1 < upper[0] < 0.5 and -0.5 < lower[1] < 1 < upper[1]
    for cov_type in ("nonrobust", "HC3"):
        assert_allclose(res.get_robustcov_results(cov_type).bse, res.bse, rtol=0.3)
    assert len(res.bootstrap(3).params) == 3
    assert model.fit(lam=res.lam).n_knots == 2
    loaded = pickle.loads(pickle.dumps(res))
    assert str(loaded.summary()) == str(res.summary())
    assert_allclose(loaded.knot_conf_int(0.2), res.knot_conf_int(0.2), atol=1e-4)
    with pytest.raises(ValueError, match=r"least.squares"):
        res.bootstrap(method="wild")
    with pytest.raises(ValueError, match=r"least.squares"):
        res.get_prediction().conf_int(obs=True)
    with pytest.raises(ValueError, match="least squares"):
        model.fit(solver="admm")


def test_median_ignores_outliers(data):
    clean = QuantileLSIR.from_formula(FORMULA, data).fit()
    data.loc[data.index[clean.resid > 0.5][::4], "y"] += 1e6
    res = QuantileLSIR.from_formula(FORMULA, data).fit()
    assert (np.abs(res.params - clean.params) < clean.bse).all()


def test_noise_free_quantile():
    x = np.linspace(0, 10, 200)
    assert_allclose(
        QuantileLSIR(x - 2 * hinge(x - 4), x, np.ones(200)).fit(0.8).params,
        [0, 1, -2, 4],
        atol=1e-5,
    )


def test_clear_messages(data):
    with pytest.raises(ValueError, match="Perfect separation"):
        GeneralizedLSIR.from_formula(
            "I(x1 > x2) ~ index(x1 + x2)", data, family=families.Binomial()
        ).fit()
    data["won"], data["lucky"] = (data.y > 0) | (data.firm < 3), data.firm < 3
    with pytest.warns(UserWarning, match=r"Quasi-complete separation: 'lucky\[T.True\]'"):
        GeneralizedLSIR.from_formula(
            "won ~ index(x1 + x2) + z1 + lucky", data, family=families.Binomial()
        ).fit()
    for family in (families.Binomial(), families.Poisson(), families.Gamma()):
        with pytest.raises(
            ValueError, match=f"'y' are outside the range of the {type(family).__name__}"
        ):
            GeneralizedLSIR.from_formula(FORMULA, data, family=family)
    with pytest.raises(ValueError, match="family must be an instance"):
        GeneralizedLSIR.from_formula(FORMULA, data, family="poisson")
    with pytest.raises(ValueError, match="log link"):
        GeneralizedLSIR.from_formula(FORMULA, data, exposure="w")
    with pytest.raises(ValueError, match=r"Too few rows for the quantile q=0\.995.*1000 rows"):
        QuantileLSIR.from_formula(FORMULA, data).fit(0.995)
    with pytest.warns(UserWarning, match="heavy ties"):
        QuantileLSIR.from_formula("I(np.maximum(y, 0.5)) ~ index(z1)", data).fit(0.25, n_knots=0)


@pytest.mark.parametrize("scale", ["X2", "dev", 2.5])
@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("poisson", families.Poisson()),
        ("share", families.Binomial()),
        ("Gamma", families.Gamma(links.Log())),
        ("gaussian", families.Gaussian()),
    ],
)
def test_scale_matches_glm(response, family, scale):
    model = GeneralizedLSIR.from_formula(
        f"{response} ~ index(x) + z", SIMULATED, family=family, weights="trials"
    )
    res = pickle.loads(pickle.dumps(model.fit(knots=[6], scale=scale)))
    glm = smf.glm(
        f"{response} ~ z + x + bend", SIMULATED, family=family, var_weights=SIMULATED.trials
    ).fit(scale=scale, tol=1e-13)
    assert res.scale == pytest.approx(glm.scale)
    assert_allclose(res.bse[:4], glm.bse, rtol=1e-6)
    assert_allclose(res.get_robustcov_results("nonrobust").bse, res.bse)
    if response in ("poisson", "Gamma"):
        assert res.llf == pytest.approx(glm.llf)


def test_overdispersion_advises_only_what_is_missing(data, recwarn):
    data["y"] = np.random.default_rng(0).negative_binomial(1, 1 / (1 + np.exp(2 - abs(data.x1))))
    model = GeneralizedLSIR.from_formula("y ~ index(x1)", data, family=families.Poisson())

    def advice(**options):
        lines = model.fit(max_knots=2, **options).summary().extra_txt.splitlines()
        return "".join(line.split(". Use ")[1] for line in lines if "overdispersed" in line)

    assert advice() == "scale='X2', or cov_type='HC1'."
    assert advice(criterion="bic", cov_type="HC1") == "scale='X2', or criterion='robust'."
    assert (
        advice(cov_type="HC1") == advice(scale="X2") == advice(scale="dev", criterion="bic") == ""
    )
    assert "overdispersed" not in str(model.fit().get_robustcov_results().summary())
    with pytest.raises(ValueError, match="scale must be"):
        model.fit(scale="pearson")


@pytest.mark.filterwarnings("ignore")
def test_a_mean_on_the_edge_of_its_range_is_named():
    rng = np.random.default_rng(15)
    x, z = rng.normal(size=(2, 300))
    data = {"x": x, "z": z, "y": rng.poisson(np.exp(0.3 * x + 0.2 * z + 1))}
    family = families.Poisson(families.links.Identity())
    with pytest.raises(ValueError, match="edge of the family's range"):
        GeneralizedLSIR.from_formula("y ~ index(x) + z", data, family=family).fit(n_knots=0)


@pytest.mark.parametrize(
    ("kind", "level", "outcome", "culprit"),
    [
        ("poisson", "b", 0, r"'g\[T.b\]' pre"),
        ("poisson", "a", 0, r"'g\[T.b\]' with 'g\[T.c\]' pre"),
        ("logit", "c", 1, r"'g\[T.c\]' pre"),
        ("cox", "b", 0, r"'g\[T.b\]', as for"),
        ("poisson", None, 0, None),
    ],
)
@pytest.mark.filterwarnings("ignore:The fit did not converge")
def test_separation_inside_an_index(data, recwarn, kind, level, outcome, culprit):
    rng = np.random.default_rng(0)
    data["y"] = rng.poisson(np.exp(0.3 * data.x1 + 0.5 * hinge(data.x1)))
    data["y"] = (data.y if kind == "poisson" else data.y.clip(0, 1)).mask(data.g == level, outcome)
    if kind == "cox":
        model = CoxLSIR.from_formula("w ~ index(x1 + g)", data, status="y")
    else:
        family = families.Poisson() if kind == "poisson" else families.Binomial()
        model = GeneralizedLSIR.from_formula("y ~ index(x1 + g)", data, family=family)
    model.fit(n_knots=1)
    said = " ".join(str(warning.message) for warning in recwarn)
    assert re.search(culprit, said) if culprit else "separation" not in said


@pytest.mark.parametrize("seed", range(6))
def test_a_line_converges_where_large_counts_blur_the_deviance(seed):
    rng, family = np.random.default_rng(seed), families.NegativeBinomial(alpha=1)
    d = pd.DataFrame({"t": np.arange(46.0)})
    d["y"] = rng.poisson(6e5 * np.exp(-((d.t / 25) ** 3) + rng.normal(0, 0.2, 46)))
    res = GeneralizedLSIR.from_formula("y ~ index(t)", d, family=family).fit(n_knots=0)
    assert res.converged
    assert res.deviance == pytest.approx(smf.glm("y ~ t", d, family=family).fit().deviance)
