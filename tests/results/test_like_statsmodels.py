"""Where the model is a linear one, results equal statsmodels', and its tools give right answers."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import FORMULA, KINDS, REFERENCE, curve, hinge, jacobian, quiet, two_knot_model
from matplotlib import pyplot
from numpy.testing import assert_allclose
from statsmodels.stats import outliers_influence, sandwich_covariance

from lsir import LSIR, CoxLSIR, GeneralizedLSIR
from lsir.datasets import simulate

DATA = pd.read_csv(REFERENCE / "simulated.csv")[:150].assign(
    bend=lambda d: hinge(d.x - 6),
    treated=lambda d: d.index % 2,
    w=lambda d: 1 + d.index % 3,
    firm=lambda d: d.index // 5,
)
# Each as lsir's right-hand side and knots, and statsmodels' right-hand side.
SHAPES = {
    "no knots": ("index(x + z) + treated", [], "treated + x + z"),
    "fixed knot": ("index(x) + treated + z", [6], "treated + z + x + bend"),
}
FAMILIES = {
    "binomial": sm.families.Binomial(),
    "poisson": sm.families.Poisson(),
    "Gamma": sm.families.Gamma(sm.families.links.Log()),
}
shapes = pytest.mark.parametrize("shape", SHAPES)


def pair(shape, response, fit=None, **options):
    (ours, knots, theirs), fit = SHAPES[shape], fit or {}
    if response in FAMILIES:
        options["family"] = FAMILIES[response]
        model = GeneralizedLSIR.from_formula(f"{response} ~ {ours}", DATA, **options)
        reference = smf.glm(f"{response} ~ {theirs}", DATA, **options).fit(tol=1e-13, **fit)
    else:
        model = LSIR.from_formula(f"{response} ~ {ours}", DATA, **options)
        reference = (smf.wls if options else smf.ols)(
            f"{response} ~ {theirs}", DATA, **options
        ).fit(**fit)
    return model.fit(knots=knots, **fit), reference


def assert_same(ours, theirs, names):
    """Equal to 1e-6 of the typical size, since residuals come close to zero."""
    for name in names.split():
        expected = np.asarray(getattr(theirs, name), dtype=float)
        slack = max(1e-6 * np.abs(expected).mean(), 1e-8)
        assert_allclose(getattr(ours, name), expected, 1e-6, slack, err_msg=name)


@shapes
@pytest.mark.parametrize("options", [{}, {"weights": DATA.w}], ids=len)
@pytest.mark.parametrize(
    "fit",
    [{}, {"cov_type": "HC3"}, {"cov_type": "cluster", "cov_kwds": {"groups": DATA.firm}}],
    ids=len,
)
def test_least_squares_attributes(shape, options, fit):
    res, ols = pair(shape, "gaussian", fit, **options)
    assert_same(res, ols, "resid_pearson")
    res.remove_data()
    assert_same(pickle.loads(pickle.dumps(res)), ols, "fvalue f_pvalue ess mse_resid mse_model")


@shapes
@pytest.mark.parametrize(
    ("response", "options"),
    [
        *((response, {}) for response in FAMILIES),
        ("poisson", {"exposure": DATA.w}),
        ("Gamma", {"var_weights": DATA.w}),
        ("poisson", {"freq_weights": DATA.w, "var_weights": 1 + DATA.treated}),
        ("binomial", {"freq_weights": DATA.w}),
    ],
)
@quiet
def test_generalised_attributes(shape, response, options):
    res, glm = pair(shape, response, **options)
    res = pickle.loads(pickle.dumps(res))
    assert_same(res, glm, "mu resid_response resid_pearson resid_deviance llf deviance df_resid")
    assert_same(res.model, glm.model, "freq_weights var_weights")
    assert res.resid_deviance.index.equals(DATA.index)
    assert res.bse["treated"] == pytest.approx(glm.bse["treated"], rel=1e-6)
    res.remove_data()
    assert_same(res, glm, "null_deviance llnull")
    for kind in ["mcf"] + ["cs"] * ("freq_weights" not in options):
        assert res.pseudo_rsquared(kind) == pytest.approx(glm.pseudo_rsquared(kind), rel=1e-6)


def test_frequency_weights_are_repeated_rows():
    counts, options = DATA.index % 4, {"cov_type": "cluster", "cov_kwds": {"groups": "firm"}}
    weighted, repeated = (
        GeneralizedLSIR.from_formula(
            "poisson ~ index(x) + z", data, family=FAMILIES["poisson"], freq_weights=f
        ).fit(**options)
        for data, f in ((DATA, counts), (DATA.loc[DATA.index.repeat(counts)], None))
    )
    assert_allclose(weighted.conf_int(), repeated.conf_int())
    assert_allclose(weighted.knot_conf_int(), repeated.knot_conf_int())
    for values in (
        weighted.resid,
        weighted.predict(),
        weighted.index_values,
        weighted.get_influence().summary_frame(),
    ):
        assert values.index.equals(DATA.index[counts > 0])
    for options, message in (
        ({"freq_weights": DATA.w / 2}, "whole"),
        ({"weights": "w", "var_weights": "w"}, "only one"),
    ):
        with pytest.raises(ValueError, match=message):
            GeneralizedLSIR.from_formula("poisson ~ index(x)", DATA, **options)


@shapes
@pytest.mark.parametrize("response", ["gaussian", *FAMILIES])
@quiet
def test_influence(shape, response):
    ours, theirs = (fit.get_influence() for fit in pair(shape, response))
    assert_same(ours, theirs, "hat_matrix_diag resid_studentized cooks_distance")
    shared = 2 if shape == "no knots" else 5  # the other columns are ratios in lsir
    moves = theirs.d_params if response in FAMILIES else theirs.dfbeta
    assert_allclose(ours.dfbeta[:, :shared], moves[:, :shared], 1e-6, 1e-8)
    frame, expected = ours.summary_frame(), theirs.summary_frame()
    columns = [name for name in expected if name in frame and name != "dfb_z"]
    assert len(columns) >= 6
    assert_allclose(frame[columns], expected[columns], 1e-6, 1e-7)
    if response not in FAMILIES:
        assert_same(ours, theirs, "cov_ratio resid_studentized_external")


@pytest.mark.parametrize("kind", KINDS[:3])
def test_pull_on_a_knot_is_the_change_without_the_row(kind):
    model, data = two_knot_model(kind)
    res = model.fit(n_knots=2, bandwidth=0.4)
    pull = res.get_influence().knot_pull["knot[1]"]
    row = pull.abs().idxmax()
    refit = two_knot_model(kind, subset=data.index != row)[0].fit(
        res.params, n_knots=2, bandwidth=0.4
    )
    change = res.params - refit.params
    ratio = pull[row] / (change["knot[1]"] - change["beta[x2]"] * data.x2.mean())
    # One step is a rougher guide where the loss is not quadratic.
    assert abs(np.log(ratio)) < np.log(1.4 if kind == KINDS[0] else 2)


@shapes
@pytest.mark.parametrize(
    ("at", "dummy"),  # statsmodels takes dummy=True at these two places only
    [(at, dummy) for at in ("overall", "mean") for dummy in (False, True)]
    + [("median", False), ("zero", False)],
)
@pytest.mark.parametrize("response", ["binomial", "poisson"])
@quiet
def test_marginal_effects(shape, at, dummy, response):
    res, glm = pair(shape, response)
    if shape == "fixed knot" and at == "mean":  # statsmodels takes the mean of the hinge
        return assert_allclose(
            res.get_margeff(at).margeff[2],
            res.params["z"] * glm.family.variance(res.predict(DATA.mean()))[0],
        )
    ours, theirs = (fit.get_margeff(at=at, dummy=dummy).summary_frame() for fit in (res, glm))
    names = ["treated", "z", "x"][: 3 if shape == "no knots" else 2]
    pd.testing.assert_frame_equal(
        ours.loc[names], theirs.loc[names], rtol=1e-5, check_index_type=False
    )


def test_a_dummy_in_the_index_changes_the_prediction(data):
    data["d"] = 1 * (data.g == "a")
    res = LSIR.from_formula("y ~ index(x1 + x2 + d) + z1", data.assign(x1=data.x1 - data.d)).fit()
    frame, moved = res.get_margeff(dummy=True).summary_frame(), data.assign(x1=data.x1 - data.d)
    change = res.predict(moved.assign(d=1)) - res.predict(moved.assign(d=0))
    assert frame["dy/dx"].to_dict() == pytest.approx(
        {
            **res.get_margeff().summary_frame().effect["average"],
            "d": change.mean(),
            "z1": res.params["z1"],
        }
    )
    assert "at: overall" in str(res.get_margeff(dummy=True))


def test_nested_linear_fits_compare_as_in_statsmodels():
    res, ols = pair("fixed knot", "gaussian")
    small = smf.ols("gaussian ~ x", DATA).fit()
    for restricted in small, LSIR.from_formula("gaussian ~ index(x)", DATA).fit(n_knots=0):
        assert_allclose(res.compare_f_test(restricted), ols.compare_f_test(small))
        assert_allclose(res.compare_lr_test(restricted), ols.compare_lr_test(small))
    res, glm = pair("fixed knot", "poisson")
    small = smf.glm("poisson ~ x", DATA, family=FAMILIES["poisson"]).fit()
    assert res.compare_lr_test(small)[0] == pytest.approx(2 * (glm.llf - small.llf))
    with pytest.raises(ValueError, match="same rows"):
        res.compare_lr_test(ols)


@quiet
@pytest.mark.parametrize("kind", KINDS)
def test_counts_are_compared_by_a_score_test(kind):
    model, data = two_knot_model(kind, 1500)
    fits = [model.fit(n_knots=k) for k in range(4)]
    pvalues = [fits[k + 1].compare_lr_test(fits[k])[1] for k in range(3)]
    assert max(pvalues[:2]) < 0.001 < pvalues[2] == fits[3].compare_f_test(fits[2])[1]
    with pytest.raises(ValueError, match="fewer parameters"):
        fits[1].compare_lr_test(fits[2])
    if kind == "least squares":
        with pytest.raises(ValueError, match="two steps"):
            fits[2].compare_f_test(LSIR.from_formula("y ~ index(x1 + x2)", data).fit(n_knots=1))


def test_exog_is_the_linearised_regression(data, res):
    exog = res.model.exog
    assert res.model.exog_names == list(res.params.index)
    assert_allclose(exog, jacobian(lambda p: curve(p, data, res.bandwidth), res.params), atol=0.01)
    assert outliers_influence.reset_ramsey(res).pvalue > 0.01
    for plot in sm.graphics.plot_ccpr, sm.graphics.plot_fit, sm.graphics.plot_regress_exog:
        assert_allclose(plot(res, "z1").axes[0].lines[0].get_xdata().max(), data.z1.max())
    pyplot.close("all")
    for fit in res, res.model.fit(n_knots=0):
        assert_allclose(fit.predict(fit.model.exog[:5], transform=False), fit.fittedvalues[:5])
        assert_allclose(fit.model.predict(fit.params, fit.model.exog), fit.fittedvalues)


@pytest.mark.parametrize(
    "options", [{}, {"knots": [-1, 1]}, {"flat": "last", "n_knots": 2}], ids=len
)
@quiet
def test_sandwich_functions_give_the_fits_own_covariance(options):
    res, groups = LSIR.from_formula(FORMULA, simulate(2, 300)).fit(**options), np.arange(300) // 15
    own = res.get_robustcov_results("cluster", groups=groups, use_correction=False)
    assert_allclose(
        sandwich_covariance.cov_cluster(res, groups, False), own.cov_params(), 1e-6, 1e-12
    )
    assert np.linalg.matrix_rank(res.model.exog) == res.df_model + 1


def test_reading_exog_changes_no_prediction():
    rng = np.random.default_rng(0)
    x, z = rng.integers(0, 6, (2, 300)).astype(float)
    res = LSIR(2 * x - z + rng.normal(size=300), x, z).fit(n_knots=0)
    new, exog = np.array([[1.0, 4], [5, 0]]), res.model.exog
    assert_allclose(res.predict(new), new @ res.params[::-1])
    assert_allclose(res.predict(exog), res.fittedvalues)


@pytest.mark.parametrize("response", ["gaussian", "poisson"])
@quiet
def test_influence_with_absorbed_effects(response):
    ours, theirs = f"{response} ~ index(x) + z", f"{response} ~ z + x + bend + C(firm)"
    names = "hat_matrix_diag resid_studentized cooks_distance"
    if response == "gaussian":
        res, peer = LSIR.from_formula(ours, DATA, absorb="firm"), smf.ols(theirs, DATA).fit()
        names += " cov_ratio resid_studentized_external"
    else:
        res = GeneralizedLSIR.from_formula(ours, DATA, family=FAMILIES[response], absorb="firm")
        peer = smf.glm(theirs, DATA, family=FAMILIES[response]).fit(tol=1e-13)
    found, expected = res.fit(knots=6).get_influence(), peer.get_influence()
    assert_same(found, expected, names)
    columns = ["dfb_z", "dffits_internal", "dffits"][: 2 + (response == "gaussian")]
    assert_allclose(found.summary_frame()[columns], expected.summary_frame()[columns], 1e-5, 1e-7)


@pytest.mark.parametrize("at", ["overall", "mean", "median"])
@quiet
def test_marginal_effects_take_weights_as_repeats(at):
    weights = np.where(DATA.z > DATA.z.quantile(0.8), 30, 1)
    weighted, repeated = (
        GeneralizedLSIR.from_formula("poisson ~ index(x) + z", data, family=family, weights=w)
        .fit(knots=6)
        .get_margeff(at)
        for family in [FAMILIES["poisson"]]
        for data, w in ((DATA, weights), (DATA.loc[DATA.index.repeat(weights)], None))
    )
    assert_allclose(weighted.margeff, repeated.margeff)


@pytest.mark.parametrize(
    ("kind", "response", "options", "difference"),
    [
        (LSIR, "gaussian", {"weights": "w"}, "weights"),
        (GeneralizedLSIR, "poisson", {"family": FAMILIES["poisson"]}, "family and link"),
        (CoxLSIR, "Gamma", {"strata": "w"}, "strata"),
        (CoxLSIR, "Gamma", {"status": "treated"}, "status"),
        (CoxLSIR, "Gamma", {"entry": DATA.Gamma / 2}, "entry"),
        (CoxLSIR, "Gamma", {"ties": "efron"}, "ties"),
    ],
)
@quiet
def test_unlike_fits_are_not_compared(kind, response, options, difference):
    def fit(terms, **given):
        return kind.from_formula(f"{response} ~ {terms}", DATA, **given).fit(n_knots=0)

    larger = fit("index(x) + z", **options)
    assert larger.compare_lr_test(fit("index(x)", **options))[2] == 1
    others = [fit("index(x)")] + [smf.ols("gaussian ~ x", DATA).fit()] * (kind is LSIR)
    for other in others:
        with pytest.raises(ValueError, match=f"differs in its {difference},"):
            larger.compare_lr_test(other)


@quiet
def test_a_better_restricted_fit_is_not_nested():
    larger = LSIR.from_formula("gaussian ~ index(w) + treated", DATA).fit(n_knots=0)
    with pytest.warns(UserWarning, match="not nested"):
        larger.compare_f_test(smf.ols("gaussian ~ z", DATA).fit())
