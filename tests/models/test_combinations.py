"""With fixed knots, any mix of options is an ordinary regression on hinges and dummies."""

import pickle
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import hinge, quiet, seeds
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from statsmodels.duration.hazard_regression import PHReg

from lsir import LSIR, CoxLSIR, GeneralizedLSIR, MixedLSIR

ROWS = 240
FAMILIES = {
    "normal": sm.families.Gaussian(),
    "poisson": sm.families.Poisson(),
    "logit": sm.families.Binomial(),
}
# Each shape of the curve in x: its options, and the columns that span it, by their names in lsir.
SHAPES = {
    "free": ("", lambda x: {"slope[0]": x, "slope_change[1]": hinge(x - 0.2)}),
    "convex": (", shape='convex'", lambda x: {"slope[0]": x, "slope_change[1]": hinge(x - 0.2)}),
    "flat first": (", flat='first'", lambda x: {"slope_change[1]": hinge(x - 0.2)}),
    "flat last": (", flat='last'", lambda x: {"slope[0]": np.minimum(x, 0.2)}),
    "smooth": (
        ", degree=2, smooth=True",
        lambda x: {"slope[0]": x, "quadratic[0]": x**2, "quadratic_change[1]": hinge(x - 0.2) ** 2},
    ),
}


def draw(seed, outcome):
    rng = np.random.default_rng(seed)
    d = pd.DataFrame(rng.standard_normal((ROWS, 3)), columns=["x", "v", "z"])
    d = d.assign(g=rng.permutation(ROWS) % 6, firm=d.index // 8, w=rng.integers(1, 4, ROWS))
    d["z"] += d.g / 2
    eta = 0.8 * hinge(d.x - 0.2) - 0.3 * d.x + 0.3 * d.v + 0.2 * d.z - d.g / 5
    d["y"] = {
        "normal": eta + rng.standard_normal(ROWS) * (1 + d.w / 4),
        "poisson": rng.poisson(np.exp(eta)),
        "logit": 1.0 * (eta + rng.logistic(size=ROWS) > 0),
        "cox": np.ceil(4 * rng.exponential(np.exp(-eta))),
    }[outcome]
    return d.assign(died=rng.random(ROWS) < 0.8)


def cox_peer(data, design, weighted, strata, cov_type):
    """PHReg has no weights, but under Breslow's rule whole weights are repeated rows."""
    rows = data.index.repeat(data.w if weighted else 1)
    d, design = data.loc[rows], design.loc[rows]
    model = PHReg(d.y, design, status=d.died, strata=d.g if strata else None)
    fit = model.fit()
    cov = fit.cov_params()
    if cov_type != "nonrobust":  # Lin and Wei's score residuals, event by event
        x, times, died = design.to_numpy(), d.y.to_numpy(), d.died.to_numpy()
        sets = d.g.to_numpy() * strata
        at_risk = (times >= times[died, None]) & (sets == sets[died, None])
        shares = at_risk * np.exp(x @ fit.params)
        shares /= shares.sum(axis=1, keepdims=True)
        surprises = np.eye(len(d))[died] - shares
        scores = x * surprises.sum(axis=0)[:, None] - surprises.T @ (shares @ x)
        sums = pd.DataFrame(scores).groupby((d.firm if cov_type == "cluster" else rows).to_numpy())
        cov = cov @ sums.sum().T.dot(sums.sum()).to_numpy() @ cov
    return SimpleNamespace(params=pd.Series(fit.params, design.columns), cov=cov, llf=fit.llf)


def regression_peer(data, design, outcome, weighted, options):
    weights = data.w if weighted else np.ones(ROWS)
    if outcome == "normal":
        fit = sm.WLS(data.y, design, weights).fit(**options)
        return SimpleNamespace(params=fit.params, cov=fit.cov_params().to_numpy(), llf=fit.llf)
    glm = sm.GLM(data.y, design, FAMILIES[outcome], var_weights=weights).fit(tol=1e-13)
    cov = glm.cov_params()
    if options["cov_type"] != "nonrobust":  # GLM gives HC0 for HC1 to HC3, but its last step is WLS
        mean = glm.fittedvalues
        variance = FAMILIES[outcome].variance(mean)
        working = design @ glm.params + (data.y - mean) / variance
        cov = sm.WLS(working, design, weights * variance).fit(**options).cov_params()
    llf = glm.llf if outcome == "poisson" or not weighted else None
    return SimpleNamespace(params=glm.params, cov=cov.to_numpy(), llf=llf)


@quiet
@pytest.mark.parametrize("outcome", [*FAMILIES, "cox"])
@settings(max_examples=30)
@given(
    seed=seeds,
    weighted=st.booleans(),
    levels=st.sampled_from([None, "shared", "dummies"]),
    cov_type=st.sampled_from(["nonrobust", "HC0", "HC1", "HC2", "HC3", "cluster", "HAC"]),
    several=st.booleans(),
    shape=st.sampled_from(list(SHAPES)),
)
def test_fixed_knots_are_a_regression(outcome, seed, weighted, levels, cov_type, several, shape):
    cox, data, (written, spanning) = outcome == "cox", draw(seed, outcome), SHAPES[shape]
    if cox and cov_type not in ("nonrobust", "cluster"):
        cov_type = "HC0"
    shared = levels == "shared" and outcome != "logit"  # absorbed effects, or strata
    keywords = {"cluster": {"groups": data.firm}, "HAC": {"maxlags": 3}}.get(cov_type)
    options = {"cov_type": cov_type, "cov_kwds": keywords, "use_t": outcome == "normal"}

    columns = {"x." * several + name: column for name, column in spanning(data.x).items()}
    columns |= {"v.slope[0]": data.v, "v.slope_change[1]": hinge(data.v)} if several else {}
    columns |= {"z": data.z}
    design = pd.DataFrame(columns | ({} if cox else {"Intercept": 1.0}))
    if levels and not (cox and shared):
        design = design.join(pd.get_dummies(data.g, prefix="g", drop_first=True, dtype=float))
    if cox:
        peer = cox_peer(data, design, weighted, shared, cov_type)
    else:
        peer = regression_peer(data, design, outcome, weighted, options)
    assume(shape != "convex" or peer.params.iloc[1] > 0)

    formula = f"y ~ index(x, knots=0.2{written}) + z" + " + index(v, knots=0)" * several
    formula += " + C(g)" * bool(levels and not shared)
    arguments = {"weights": "w" if weighted else None}
    arguments |= {"strata" if cox else "absorb": "g"} if shared else {}
    if cox:
        model = CoxLSIR.from_formula(formula, data, status="died", **arguments)
    elif outcome == "normal":
        model = LSIR.from_formula(formula, data, **arguments)
    else:
        model = GeneralizedLSIR.from_formula(formula, data, family=FAMILIES[outcome], **arguments)
    fresh = model.fit(**options)
    loaded = pickle.loads(pickle.dumps(model.fit()))
    refitted = loaded.get_robustcov_results(cov_type, options["use_t"], **keywords or {})

    names, x = list(columns), design.to_numpy()
    close = {"rtol": 1e-5, "atol": 1e-6}
    for res in fresh, pickle.loads(pickle.dumps(fresh)), refitted:
        assert_allclose(res.params[names], peer.params[names], **close)
        assert_allclose(
            res.cov_params().loc[names, names], peer.cov[: len(names), : len(names)], **close
        )
        assert peer.llf is None or res.llf == pytest.approx(peer.llf)
        linear = {"which": "linear"} if outcome in ("poisson", "logit") else {}
        prediction = res.get_prediction(data, **linear)
        assert_allclose(prediction.predicted_mean, x @ peer.params, **close)
        if cox or not shared or cov_type == "nonrobust":  # effects' own errors are nonrobust
            assert_allclose(prediction.se_mean**2, ((x @ peer.cov) * x).sum(axis=1), **close)
        if shape in ("free", "convex"):
            slopes = res.indices["x"].slopes()
            assert_allclose(slopes.slope, peer.params.iloc[:2].cumsum(), **close)
            assert slopes.std_err[1] ** 2 == pytest.approx(peer.cov[:2, :2].sum(), rel=1e-5)


def nuisance_peer(data, design, outcome, res):
    """Maximise the likelihood in statsmodels, and take a mixed model's errors from its own V."""
    if outcome == "negbin":
        model = sm.NegativeBinomial(data.y.to_numpy(), design.to_numpy())
        fit = model.fit(model.fit(disp=0).params, method="newton", disp=0)
        return fit.params, fit.cov_params(), fit.llf
    random = sm.add_constant(data.x).to_numpy()
    fit = sm.MixedLM(data.y, design, data.firm, random).fit(reml=False, gtol=1e-8)
    same = data.firm.to_numpy() == data.firm.to_numpy()[:, None]
    cov = same * (random @ res.cov_re.to_numpy() @ random.T) + res.scale * np.eye(ROWS)
    information = design.to_numpy().T @ np.linalg.solve(cov, design)
    return fit.fe_params.to_numpy(), np.linalg.inv(information), fit.llf


@quiet
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("outcome", ["mixed", "negbin"])
@settings(max_examples=15)
@given(
    seed=seeds,
    dummies=st.booleans(),
    second=st.sampled_from(["", ", jump=True", ", switch=z", ", by=h"]),
    shape=st.sampled_from(list(SHAPES)),
)
def test_so_are_they_with_parameters_beside_the_curve(outcome, seed, dummies, second, shape):
    data, (written, spanning), rng = (
        draw(seed, "normal"),
        SHAPES[shape],
        np.random.default_rng(seed),
    )
    if outcome == "mixed":
        effects = rng.standard_normal((2, ROWS))[:, data.firm]
        data["y"] += 2 * effects[0] + 1.5 * effects[1] * data.x
    else:
        data["y"] = rng.poisson(np.exp(1 + data.y / 2))
    data["h"], above = data.index % 2, 1.0 * (data.v > 0)
    columns = {f"x.{name}": column for name, column in spanning(data.x).items()} | {"z": data.z}
    others = [data.v**0, data.v, hinge(data.v)]
    others += {
        ", jump=True": [above],
        ", switch=z": [above * data.z],
        ", by=h": [data.h * column for column in others],
    }.get(second, [])
    others += [1.0 * (data.g == level) for level in range(1, 6 * dummies)]
    design = pd.DataFrame(np.column_stack([*columns.values(), *others]))
    formula = (
        f"y ~ index(x, knots=0.2{written}) + index(v, knots=0{second}) + z" + " + C(g)" * dummies
    )
    if outcome == "mixed":
        fresh = MixedLSIR.from_formula(formula, data, groups="firm", re_formula="~x").fit()
    else:
        fresh = GeneralizedLSIR.from_formula(formula, data, family="negbin").fit()
    params, cov, llf = nuisance_peer(data, design, outcome, fresh)
    assume(shape != "convex" or params[1] > 0)
    names, size = list(columns), len(columns)
    for res in fresh, pickle.loads(pickle.dumps(fresh)):
        assert_allclose([*res.params[names], res.llf], [*params[:size], llf], atol=2e-4)
        assert_allclose(res.cov_params().loc[names, names], cov[:size, :size], rtol=1e-3, atol=1e-7)
