"""Survey designs, against R's survey package and the formulas."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import hinge, quiet
from numpy.testing import assert_allclose
from scipy import stats

from lsir import LSIR, CoxLSIR, GeneralizedLSIR, LSIRWarning, QuantileLSIR

pytestmark = quiet
DESIGN = {"cov_type": "survey", "cov_kwds": {"strata": "stratum", "psu": "psu"}}
SLOPES = ["slope[0]", "slope_change[1]"]
KINDS = "normal", "logit", "Poisson", "Cox"


def survey(seed, strata=15, most_psus=2, rows=25, change=-1.5):
    rng = np.random.default_rng(seed)
    sizes = rng.integers(2, most_psus + 1, strata)
    psus = pd.DataFrame({"stratum": np.repeat(np.arange(strata), sizes)})
    psus = psus.assign(psu=psus.groupby("stratum").cumcount(), u=rng.normal(0, 0.3, len(psus)))
    psus["population"] = (sizes * rng.integers(2, 6, strata))[psus.stratum]
    data = psus.loc[psus.index.repeat(rng.integers(rows // 2, 2 * rows, len(psus)))]
    n = len(data)
    data = data.sample(frac=1, random_state=seed).reset_index(drop=True)
    data = data.assign(x=rng.normal(size=n), z=rng.normal(size=n), w=rng.uniform(200, 900, n))
    eta = data.x / 2 + change * hinge(data.x) + data.z / 2 + data.u
    return data.assign(
        normal=eta + rng.normal(size=n),
        logit=rng.binomial(1, 1 / (1 + np.exp(-eta))),
        Poisson=rng.poisson(np.exp(eta)),
        Cox=rng.exponential(np.exp(-eta)).round(1) + 0.1,
        died=rng.binomial(1, 0.8, n),
        g=rng.choice(list("ab"), n),
    )


def model(kind, data, terms="index(x) + z", **options):
    options = {"weights": "w"} | options
    if kind == "Cox":
        return CoxLSIR.from_formula(f"Cox ~ {terms}", data, status="died", ties="efron", **options)
    if kind in ("normal", "quantile"):
        build = LSIR if kind == "normal" else QuantileLSIR
        return build.from_formula(f"normal ~ {terms}", data, **options)
    family = sm.families.Binomial() if kind == "logit" else sm.families.Poisson()
    return GeneralizedLSIR.from_formula(f"{kind} ~ {terms}", data, family=family, **options)


def test_the_references(public):
    data, rows = public("nhanes"), {"weights": "weight"}
    formula, family = "diabetes ~ index(bmi) + age + gender + race", sm.families.Binomial()
    adults = GeneralizedLSIR.from_formula(formula, data, data.age >= 20, family=family, **rows)
    res = adults.fit(knots=40.76, **DESIGN)
    assert (res.nobs, res.df_design) == (11_224, 33)
    assert_allclose(res.params[[*SLOPES, "age"]], [0.125092, -0.117852, 0.061867], atol=1e-6)
    assert_allclose(res.bse[[*SLOPES, "age"]], [0.010571, 0.017368, 0.003628], atol=1e-6)

    few = (data.age >= 70) & (data.race == "Mexican")
    res = LSIR.from_formula("systolic ~ index(bmi) + gender", data, few, **rows)
    res = res.fit(knots=28, **DESIGN)
    assert (res.nobs, res.df_design) == (122, 9)
    assert_allclose(res.params[SLOPES], [-1.537555, 0.891789], atol=1e-6)
    assert_allclose(res.bse[SLOPES], [1.301564, 1.614103], atol=1e-6)

    schools = public("small/schools_sample")
    res = LSIR.from_formula("api00 ~ index(meals) + ell", schools, weights="pw")
    res = res.fit(knots=50, cov_type="survey", cov_kwds={"strata": "stype", "fpc": "fpc"})
    assert_allclose(res.params[SLOPES], [-3.602779, 1.083988], atol=1e-6)
    assert_allclose(res.bse[SLOPES], [0.372790, 0.707028], atol=1e-6)


_IN_R = """
out <- do.call(rbind, lapply(split(d, d$case), function(d) {
  j <- d$case[1]
  design <- svydesign(if (j %% 5 == 0) ~1 else ~psu, strata=if (j %% 7 > 0) ~stratum, weights=~w,
                      fpc=if (j %% 3 == 0 & j %% 5 > 0 & j %% 7 > 0) ~population, nest=TRUE, data=d)
  design <- subset(design, inside == 1)
  terms <- "~ x + pmax(x, 0) + z"
  fit <- switch(j %% 4 + 1,
    svyglm(paste("normal", terms), design),
    svyglm(paste("logit", terms), design, family=quasibinomial(), epsilon=1e-12),
    svyglm(paste("Poisson", terms), design, family=quasipoisson(), epsilon=1e-12),
    svycoxph(as.formula(paste("Surv(Cox, died)", terms)), design))
  data.frame(case=j, b=tail(coef(fit), 3), se=tail(sqrt(diag(vcov(fit))), 3), df=degf(design))
}))"""


def test_random_designs_and_domains_agree_with_r(r_frame):
    frames = [survey(j, 4 + j % 9, 2 + j % 4).assign(case=j) for j in range(32)]
    for j, data in enumerate(frames):
        lacking = (data.stratum == 0) | ((data.stratum == 1) & (data.psu == 0))
        data["inside"] = 1 * ((j % 8 < 4) | ~(lacking | (data.z > 1)))
        if j % 7 == 0:
            data["psu"] += 10 * data.stratum
    expected = r_frame("survey", _IN_R, pd.concat(frames))
    for j, data in enumerate(frames):
        given = {"psu": "psu" if j % 5 else None, "strata": "stratum" if j % 7 else None}
        given["fpc"] = "population" if j % 3 == 0 and j % 5 and j % 7 else None
        res = model(KINDS[j % 4], data, subset=data.inside == 1)
        res = res.fit(knots=0, cov_type="survey", cov_kwds=given)
        own = expected[expected.case == j]
        assert_allclose(res.params[[*SLOPES, "z"]], own.b, atol=1e-5)
        assert_allclose(res.bse[[*SLOPES, "z"]], own.se, rtol=1e-4)
        assert res.df_design == own.df.iloc[0]


def numbers(res):
    found = res.params, res.bse, res.knot_conf_int(), res.slopes(), res.count_tests(n_boot=200)
    return np.concatenate([np.ravel(own) for own in (*found, res.curve(at=[-1, 1]))])


@pytest.mark.parametrize("kind", [*KINDS, "quantile"])
def test_units_and_labels_change_nothing_and_the_design_is_saved(kind):
    data = survey(1, change=-2.5)
    res = model(kind, data).fit(**DESIGN)
    other = data.assign(w=data.w / 1e5, stratum=(-data.stratum).astype(str), psu=-data.psu)
    other = model(kind, other).fit(**DESIGN)
    assert res.n_knots == 1
    assert_allclose(numbers(other), numbers(res), rtol=1e-4)
    assert str(other.summary()) == (text := str(res.summary()))
    assert "30 PSUs in 15 strata" in text
    assert "Log-Likelihood" not in text
    assert_allclose(numbers(pickle.loads(pickle.dumps(res))), numbers(res), rtol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_plain_fit_can_be_given_the_design(kind):
    built = model(kind, survey(2))
    res = built.fit(n_knots=1, **DESIGN)
    later = built.fit(n_knots=1).get_robustcov_results("survey", **DESIGN["cov_kwds"])
    assert_allclose(numbers(later), numbers(res), rtol=1e-4)
    assert (later.use_t, later.llf) == (True, pytest.approx(res.llf))


def test_dropped_rows_keep_the_design_as_a_subset_does():
    data = survey(3)
    out = (data.stratum < 3) & (data.psu == 0)
    errors = model("normal", data, subset=~out).fit(knots=0, **DESIGN).bse
    for other in data.assign(z=data.z.mask(out)), data.assign(w=data.w.mask(out, 0)):
        assert_allclose(model("normal", other).fit(knots=0, **DESIGN).bse, errors)
    # Strata in which a variable was never measured give no degrees of freedom.
    unmeasured = data.assign(z=data.z.mask(data.stratum < 3))
    assert model("normal", unmeasured).fit(knots=0, **DESIGN).df_design == 12
    sparse = data.assign(z=data.z.mask((data.stratum > 3) & (data.psu == 0)))
    with pytest.warns(LSIRWarning, match="15 degrees of freedom, but its complete rows only 4"):
        model("normal", sparse).fit(knots=0, **DESIGN)


def test_tests_use_the_designs_degrees_of_freedom():
    res = model("normal", survey(4)).fit(knots=0, **DESIGN)
    assert_allclose(res.pvalues["z"], 2 * stats.t.sf(res.tvalues["z"], 15))
    assert_allclose(np.diff(res.conf_int().loc["z"]), 2 * stats.t.isf(0.025, 15) * res.bse["z"])
    tested = ["z", *SLOPES]
    wald = res.params[tested] @ np.linalg.solve(
        res.cov_params().loc[tested, tested], res.params[tested]
    )
    test = res.f_test(np.eye(5)[1:4])
    assert_allclose([test.fvalue, res.fvalue], wald * 13 / 15 / 3)
    assert_allclose([test.pvalue, res.f_pvalue], stats.f.sf(test.fvalue, 3, 13))
    with pytest.warns(LSIRWarning, match="no likelihood"):
        assert np.isfinite(res.aic)
    new = res.get_prediction()
    assert_allclose(new.se_obs**2 - new.se_mean**2, res.scale)


@pytest.mark.parametrize("fpc", [None, 0.75])
def test_the_bootstrap_has_the_designs_variance(fpc):
    data = survey(5)
    data["normal"] += data.stratum % 3 * 2  # which drawing PSUs across the strata would add
    given = DESIGN["cov_kwds"] | {"fpc": fpc}
    res = model("normal", data).fit(n_knots=0, cov_type="survey", cov_kwds=given)
    assert_allclose(res.bootstrap(300).bse, res.bse, rtol=0.13)


def test_the_knot_test_has_long_tails_with_few_psus_and_finds_a_bend():
    def pvalue(seed, change):
        built = model("normal", survey(seed, strata=5, change=change))
        return built.knot_test(n_boot=199, **DESIGN).pvalue

    assert 0.04 <= np.mean([pvalue(seed, 0) <= 0.1 for seed in range(150)]) <= 0.16
    assert np.mean([pvalue(seed, -1.5) <= 0.1 for seed in range(20)]) > 0.8


def test_groups_jumps_effects_and_the_structure_follow_the_design():
    data = survey(6, most_psus=4, change=-2.5).eval("id = 10 * stratum + psu")
    res = model("normal", data, "index(x, by=g) + z").fit(**DESIGN)
    assert res.n_knots == 2
    assert (res.compare_groups().pvalue > 0.01).all()
    res = model("normal", data.eval("normal = normal + 2 * (x > 0)")).fit(jump=True, **DESIGN)
    assert (res.n_knots, res.knot_test().pvalue < 0.01) == (1, True)
    absorbed = model("normal", data, absorb="id").fit(knots=0, **DESIGN)
    dummies = model("normal", data, "index(x) + z + C(id)").fit(knots=0, **DESIGN)
    assert_allclose(absorbed.bse, dummies.bse[absorbed.bse.index], atol=1e-9)
    with pytest.warns(LSIRWarning, match="do not follow the survey's design"):
        absorbed.get_prediction(data[:2])
    chosen = model("normal", data, "index(x + z)").fit_structure(**DESIGN)
    assert (chosen.formula, chosen.df_design) == ("normal ~ index(x, n_knots=1) + z", res.df_design)


@pytest.mark.parametrize(
    ("change", "given", "message"),
    [
        (lambda d: d[(d.stratum != 2) | (d.psu == 0)], {}, "one PSU in the stratum 2.*subset="),
        (lambda d: d.assign(psu=d.psu.mask(d.index == 3)), {}, "psu is missing in 1 row"),
        (lambda d: d.assign(stratum=d.stratum.mask(d.index < 2)), {}, "strata is missing in 2"),
        (lambda d: d, {"fpc": "w"}, "fpc varies within the stratum"),
        (lambda d: d, {"fpc": 1.5}, "fpc is 1.5 in a stratum with 2"),
        (lambda d: d, {"fpc": 1}, "every PSU was sampled"),
        (lambda d: d, {"psu": ["psu", "g"]}, "first stage"),
        (lambda d: d, {"psu": np.arange(20)}, "rows outside the fit"),
        (lambda d: d.assign(z=d.z.mask(d.psu == 0)), {}, "no degrees of freedom"),
    ],
)
def test_a_faulty_design_is_refused(change, given, message):
    with pytest.raises(ValueError, match=message):
        model("normal", change(survey(7))).fit(
            cov_type="survey", cov_kwds=DESIGN["cov_kwds"] | given
        )


def test_other_refusals():
    data = survey(8, strata=3).assign(k=lambda d: d.index % 6, one=1)
    res = model("normal", data, "index(x) + C(k)").fit(knots=0, **DESIGN)
    assert np.isnan(res.fvalue)
    for call, message in [
        (res.wald_test_terms, "5 parameters, but the design has only 3"),
        (lambda: res.bootstrap(method="wild"), "does not follow a survey"),
        (
            lambda: res.compare_lr_test(model("normal", data, "index(x)").fit(knots=0, **DESIGN)),
            "wald",
        ),
        (lambda: model("logit", data, freq_weights="one").fit(**DESIGN), "as weights="),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


@pytest.mark.parametrize("kind", [*KINDS, "quantile"])
def test_sampling_weights_under_a_plain_covariance_point_here(kind):
    built = model(kind, survey(9))
    text = " ".join(str(built.fit(knots=0).summary()).split())
    assert "look like sampling weights" in text
    assert "X2" not in text
    assert "look like" not in str(built.fit(knots=0, cov_type="HC1").summary())


def test_inverse_variances_and_trials_are_not_taken_for_sampling_weights():
    data, rng = survey(10), np.random.default_rng(0)
    data["w"] = data.w.round()
    data["normal"] = data.x + rng.normal(size=len(data)) / np.sqrt(data.w)
    data["logit"] = rng.binomial(data.w.astype(int), 0.3) / data.w
    for kind in "normal", "logit":
        assert "sampling" not in str(model(kind, data).fit(knots=0).summary())
