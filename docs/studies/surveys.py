"""Survey designs, and the check of proportional hazards. For docs/simulations.md."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from _runner import Study, covered, percent, show
from speed import seconds

from lsir import LSIR, CoxLSIR, GeneralizedLSIR

STRATA, PSUS, ROWS = 15, 2, 60  # the last is the mean of a PSU
DESIGN: dict[str, Any] = {"cov_type": "survey", "cov_kwds": {"strata": "stratum", "psu": "psu"}}
OUTCOMES, LEVEL, SLOPE = ("continuous", "binary"), 0.05, 0.5
CLEAR = {"continuous": -1.0, "binary": -2.0}
BORDERLINE = {"continuous": -0.36, "binary": -0.77}  # bends that the test finds in about 80%


def survey(rng: np.random.Generator, outcome: str, change: float) -> Any:
    """Return a model whose x, errors and weights vary by stratum and by PSU. Its knot is 0."""
    psu = np.repeat(np.arange(STRATA * PSUS), rng.integers(ROWS // 2, ROWS * 3 // 2, STRATA * PSUS))
    n, stratum = len(psu), psu // PSUS

    def clustered(by_stratum: float, by_psu: float) -> Any:
        shared = by_stratum**0.5 * rng.standard_normal(STRATA)[stratum]
        shared += by_psu**0.5 * rng.standard_normal(STRATA * PSUS)[psu]
        return shared + (1 - by_stratum - by_psu) ** 0.5 * rng.standard_normal(n)

    data = pd.DataFrame({"stratum": stratum, "psu": psu % PSUS, "x": clustered(0.1, 0.1)})
    data["z"], data["weight"] = clustered(0, 0.1), 1000 * np.exp(0.6 * clustered(0.2, 0.1))
    eta = SLOPE * data.x + change * np.maximum(data.x, 0) + data.z / 2
    # The errors keep their distribution over PSUs, so the coefficients are the population's.
    error = clustered(0, 0.1)
    if outcome == "continuous":
        return LSIR.from_formula("y ~ index(x) + z", data.assign(y=eta + error), weights="weight")
    logistic = sm.families.links.Logit()(sm.families.links.Probit().inverse(error))
    data["y"], family = 1 * (eta + logistic > 0), sm.families.Binomial()
    return GeneralizedLSIR.from_formula("y ~ index(x) + z", data, weights="weight", family=family)


def _counts(rng: np.random.Generator, outcome: str, change: float) -> dict[str, Any]:
    model = survey(rng, outcome, change)
    return {
        "test": model.knot_test(**DESIGN).pvalue < LEVEL,
        "default": model.fit(**DESIGN).n_knots > 0,
        "by tests": model.fit(criterion="test", **DESIGN).n_knots > 0,
    }


def counts(study: Study) -> None:
    """How often a knot is found, in 15 strata of 2 PSUs (%)"""
    cells = [(own, change) for own in OUTCOMES for change in (0.0, BORDERLINE[own])]
    found = study.run(_counts, cells, 600)
    rows = [[*cell, *(percent(own[name]) for name in own)] for cell, own in found.items()]
    show(["Response", "Change of slope", "Knot test", "Default count", '`criterion="test"`'], rows)


def _covered(rng: np.random.Generator, outcome: str) -> dict[str, Any]:
    res = survey(rng, outcome, CLEAR[outcome]).fit(n_knots=1, **DESIGN)
    return {
        "knot": covered(res.knot_conf_int(), 0),
        "slopes": covered(res.slopes()[["lower", "upper"]], [SLOPE, SLOPE + CLEAR[outcome]]),
    }


def coverage(study: Study) -> None:
    """Coverage of 95% intervals in that design (%)"""
    found = study.run(_covered, [(own,) for own in OUTCOMES], 2000)
    rows = [[*cell, *(percent(own[name]) for name in own)] for cell, own in found.items()]
    show(["Response", "Knot", "Slopes"], rows)


def _rejected(rng: np.random.Generator, n: int, fading: bool, cov_type: str) -> dict[str, Any]:
    data = pd.DataFrame(rng.standard_normal((n, 2)), columns=["x", "z"])
    rate = np.exp(SLOPE * data.x - 1.5 * np.maximum(data.x, 0))
    early, spent = rate * np.exp(data.z / 2), rng.exponential(size=n)
    # A fading effect of z ends at time 1.
    times = np.where(fading & (spent > early), 1 + (spent - early) / rate, spent / early)
    censored = rng.exponential(5, n)
    data = data.assign(time=np.minimum(times, censored), status=times <= censored)
    model = CoxLSIR.from_formula("time ~ index(x) + z", data, status="status")
    return (model.fit(n_knots=1, cov_type=cov_type).ph_test().pvalue < LEVEL).to_dict()


def hazards(study: Study) -> None:
    """Rejections by `ph_test` at 5%, with an estimated knot (%)"""
    cells = [(n, False, kind) for n in (300, 1000) for kind in ("nonrobust", "HC0")]
    found = study.run(_rejected, [*cells, (300, True, "nonrobust")], 1000)
    rows = [[*cell, *(percent(own[name]) for name in own)] for cell, own in found.items()]
    show(["Rows", "z fades", "Covariance", *next(iter(found.values()))], rows)


def speed(study: Study) -> None:
    """A survey fit of NHANES, over the same fit with clusters"""
    data = pd.read_csv(Path(os.environ["LSIR_DATA"]) / "nhanes.csv").eval("id = 10 * stratum + psu")
    ratios, rows = [], {"subset": data.age >= 20, "weights": "weight"}
    for model in (
        GeneralizedLSIR.from_formula(
            "diabetes ~ index(bmi) + age + gender + race",
            data,
            family=sm.families.Binomial(),
            **rows,
        ),
        LSIR.from_formula("systolic ~ index(age + bmi) + gender + race", data, **rows),
    ):
        clusters = seconds(lambda m=model: m.fit(cov_type="cluster", cov_kwds={"groups": "id"}), 7)
        ratios.append(f"{seconds(lambda m=model: m.fit(**DESIGN), 7) / clusters:.2f}")
    show(["Logit of one variable", "Least squares of two"], [ratios])


if __name__ == "__main__":
    Study(__doc__, [counts, coverage, hazards, speed]).main()
