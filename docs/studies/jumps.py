"""Jumps: their count, places and tests. For docs/simulations.md."""

import warnings
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from _runner import Study, covered, percent, show
from scipy import signal

from lsir import LSIR, CoxLSIR, GeneralizedLSIR, QuantileLSIR
from lsir.datasets import simulate

ERRORS = "equal", "unequal", "clusters", "AR(0.5)"
PLACE, BETA = 0.3, np.array([0.5, -0.7])
STEPS, THREE = "y ~ index(x, degree=0)", "y ~ index(x + b + c, {})"


def sample(rng: np.random.Generator, errors: str, n: int) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return variables and noise of unit variance as y, with the matching covariance.

    Under AR(0.5), x is in the order of time. Half the variance of clustered errors is shared, as
    is half that of x.
    """
    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=list("xbczy"))
    if errors == "unequal":
        data["y"] *= np.exp(data.x / 2 - 0.25)
        return data, {"cov_type": "HC3"}
    if errors == "clusters":
        groups = np.arange(n) // 10
        for name in "xy":
            data[name] = (data[name] + rng.standard_normal(n // 10)[groups]) / np.sqrt(2)
        return data, {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    if errors == "AR(0.5)":
        data["x"], data["y"] = np.sort(data.x), signal.lfilter([0.75**0.5], [1, -0.5], data.y)
        return data, {"cov_type": "HAC", "cov_kwds": {"maxlags": 6}}
    return data, {}


def _one_variable(rng: np.random.Generator, errors: str) -> dict[str, Any]:
    data, options = sample(rng, errors, 500)
    level = LSIR.from_formula(STEPS, data).fit(**options)
    switching = LSIR.from_formula("y ~ index(x, degree=0, switch=z)", data)
    model = LSIR.from_formula(STEPS, data.assign(y=data.y + (data.x > PLACE)))
    res = model.fit(n_knots=1, **options)
    further = model.fit(n_knots=2, **options).compare_lr_test(res)[1]
    return {
        "None, and none found": level.n_knots == 0,
        "One, and one found": model.fit(**options).n_knots == 1,
        "Covers the last value below": covered(res.knot_conf_int(), data.x[data.x <= PLACE].max()),
        "Covers the place itself": covered(res.knot_conf_int(), PLACE),
        "Covers the jump": covered(res.conf_int().loc[["jump[1]"]], 1),
        "Size of knot_test": level.knot_test(rng=rng).pvalue < 0.05,
        "Size with a switch": switching.knot_test(rng=rng, **options).pvalue < 0.05,
        "Size for one more": further < 0.05,
    }


def _columns(found: dict[Any, pd.DataFrame], header: list[str]) -> None:
    tables = list(found.values())
    show(["", *header], [[name, *(percent(own[name]) for own in tables)] for name in tables[0]])


def one_variable(study: Study) -> None:
    """Steps of 0 or 1 sd along one variable, at n = 500 (%)"""
    _columns(study.run(_one_variable, [(errors,) for errors in ERRORS], 500), list(ERRORS))


def _three(rng: np.random.Generator, form: str, size: float, errors: str) -> dict[str, Any]:
    data, options = sample(rng, errors, 1000)
    index = data.x + data[["b", "c"]] @ BETA
    data["y"] += 0.5 * index * (form == "jump=True")
    straight = LSIR.from_formula(THREE.format(form), data).fit(**options)
    model = LSIR.from_formula(THREE.format(form), data.assign(y=data.y + size * (index > PLACE)))
    res = model.fit(n_knots=1, **options)
    return {
        "None, and none found": straight.n_knots == 0,
        "One, and one found": model.fit(**options).n_knots == 1,
        "Covers β": covered(res.beta_conf_int(), BETA),
        "Covers the knot": covered(res.knot_conf_int(), PLACE),
        "Covers the jump": covered(res.conf_int().loc[["jump[1]"]], size),
        "Rows on the wrong side": np.mean((res.index_values > res.knots[0]) != (index > PLACE)),
        "Size of knot_test": straight.knot_test(rng=rng).pvalue < 0.05,
    }


def three_variables(study: Study) -> None:
    """Steps along an index of three variables, at n = 1,000 (%)"""
    cells = [*product(("degree=0", "jump=True"), (1, 2), ["equal"]), ("degree=0", 2, "unequal")]
    header = [f"`{form}`, {size} sd" + ", HC3" * (own != "equal") for form, size, own in cells]
    _columns(study.run(_three, cells, 400), header)


def _outcome(rng: np.random.Generator, kind: str) -> dict[str, Any]:
    data, n = sample(rng, "equal", 1000)[0], 1000

    def fit(eta: Any) -> Any:
        if kind == "median":
            return QuantileLSIR.from_formula(STEPS + " + z", data.assign(y=data.y + eta)).fit()
        if kind == "Cox":
            drawn = data.assign(y=rng.exponential(np.exp(-eta)), died=rng.random(n) < 0.7)
            return CoxLSIR.from_formula(STEPS + " + z", drawn, status="died").fit()
        family = getattr(sm.families, kind)()
        mean = family.link.inverse(eta)
        y = rng.poisson(mean) if kind == "Poisson" else 1.0 * (rng.random(n) < mean)
        return GeneralizedLSIR.from_formula(STEPS + " + z", data.assign(y=y), family=family).fit()

    level, res = fit(0.3 * data.z), fit(0.3 * data.z + (data.x > PLACE))
    below = data.x[data.x <= PLACE].max()
    return {
        "None, and none found": level.n_knots == 0,
        "One, and one found": res.n_knots == 1,
        "Covers the last value below": res.n_knots == 1 and covered(res.knot_conf_int(), below),
        "Size of knot_test": level.knot_test(rng=rng).pvalue < 0.05,
    }


def outcomes(study: Study) -> None:
    """A step of 0 or 1 in other outcomes, at n = 1,000 (%)"""
    kinds = ["Binomial", "Poisson", "median", "Cox"]
    _columns(study.run(_outcome, [(kind,) for kind in kinds], 300), kinds)


def _auto(rng: np.random.Generator, spread: str) -> dict[str, Any]:
    x = rng.standard_normal(500) if spread == "normal" else rng.uniform(-1, 1, 500) * 3**0.5
    line = 0.5 * x + rng.standard_normal(500)

    def called(y: Any) -> tuple[int, int]:
        res = LSIR.from_formula("y ~ index(x, jump='auto')", {"x": x, "y": y}).fit()
        return res.n_knots, len(res.params.filter(like="jump"))

    return {
        "A jump of 1 sd is one jump": called(line + (x > PLACE)) == (1, 1),
        "A bend of 1.5 is one bend": called(line + 1.5 * np.maximum(x - PLACE, 0)) == (1, 0),
        "A line is a line": called(line) == (0, 0),
    }


def auto(study: Study) -> None:
    """jump="auto" at n = 500 (%)"""
    _columns(study.run(_auto, [("normal",), ("uniform",)], 500), ["Normal x", "Uniform x"])


def _warns(rng: np.random.Generator, case: int, error: str) -> dict[str, Any]:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        LSIR.from_formula("y ~ index(x1 + x2) + z1", simulate(case, 1000, error, rng)).fit()
    return {"Warns of a jump": any("jump" in str(own.message) for own in caught)}


def false_warnings(study: Study) -> None:
    """The default fit in the paper's cases, at n = 1,000 (%)"""
    cells = list(product((1, 2, 3), ("normal", "chi2", "t")))
    _columns(study.run(_warns, cells, 200), [f"{case}, {error}" for case, error in cells])


if __name__ == "__main__":
    Study(__doc__, [one_variable, three_variables, outcomes, auto, false_warnings]).main()
