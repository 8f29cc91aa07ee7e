"""Mixed and negative binomial models. For docs/simulations.md."""

import tracemalloc
import warnings
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from _runner import Study, covered, percent, show
from speed import seconds

from lsir import GeneralizedLSIR, MixedLSIR

FORMULA, BETA, SLOPE, CHANGE, ALPHA, LEVEL = "y ~ index(t + v) + z", 0.5, 0.5, -1.5, 0.3, 0.05
DESIGNS = [("balanced", 100), ("unbalanced", 100), ("negbin", 100), ("negbin", 1000)]


def sample(rng: np.random.Generator, kind: str, size: int, change: float) -> pd.DataFrame:
    """Return `size` subjects with 6 rows on average, or as many counts. The knot is at 0."""
    rows = {"balanced": np.full(size, 6), "unbalanced": rng.integers(1, 12, size)}
    who = np.repeat(np.arange(size), rows.get(kind, 1))
    data = pd.DataFrame(rng.standard_normal((len(who), 3)), columns=["t", "v", "z"])
    index = data.t + BETA * data.v
    eta = SLOPE * index + change * np.maximum(index, 0) + data.z / 3
    if kind == "negbin":
        return data.assign(y=rng.poisson(np.exp(2.5 + eta) * rng.gamma(1 / ALPHA, ALPHA, size)))
    level, slope = rng.multivariate_normal([0, 0], [[1, 0.15], [0.15, 0.25]], size)[who].T
    return data.assign(id=who, y=eta + level + slope * data.t + rng.normal(0, 0.7, len(who)))


def model(data: pd.DataFrame, formula: str = FORMULA) -> Any:
    if "id" in data:
        return MixedLSIR.from_formula(formula, data, groups="id", re_formula="~t")
    return GeneralizedLSIR.from_formula(formula, data, family="negbin")


def _outcomes(rng: np.random.Generator, kind: str, size: int) -> dict[str, Any]:
    line, res = (
        model(sample(rng, kind, size, 0)),
        model(sample(rng, kind, size, CHANGE)).fit(n_knots=1),
    )
    return {
        "False knot": line.fit().n_knots > 0,
        "Test's size": line.knot_test().pvalue < LEVEL,
        "Knot": covered(res.knot_conf_int(), 0),
        "β": covered(res.beta_conf_int(), BETA),
        "Slopes": covered(res.slopes()[["lower", "upper"]], [SLOPE, SLOPE + CHANGE]),
    }


def levels(study: Study) -> None:
    """False knots, the knot test's size at 5%, and the coverage of 95% intervals (%)"""
    found = study.run(_outcomes, DESIGNS, 500)
    rows = [[*cell, *(percent(own[name]) for name in own)] for cell, own in found.items()]
    show(["Design", "Subjects or rows", *next(iter(found.values()))], rows)


def speed(study: Study) -> None:
    """A fit with the count chosen: over MixedLM's line, by the subjects, and over Poisson's"""
    warnings.simplefilter("ignore")
    rng, costs = np.random.default_rng(study.options.seed), []
    data = sample(rng, "balanced", 100, CHANGE)
    line = smf.mixedlm("y ~ t + v + z", data, groups="id", re_formula="~t")
    ratios = [seconds(model(data).fit, 5) / seconds(lambda: line.fit(reml=False), 5)]
    for size in 10_000, 100_000:
        built = model(sample(rng, "balanced", size, CHANGE))
        tracemalloc.start()
        built.fit()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        costs.append([seconds(built.fit, 1), peak])
    ratios += list(np.divide(*costs[::-1]))
    for size in 1_000, 100_000:
        data = sample(rng, "negbin", size, CHANGE)
        poisson = GeneralizedLSIR.from_formula(FORMULA, data, family=sm.families.Poisson())
        ratios.append(seconds(model(data).fit, 5) / seconds(poisson.fit, 5))
    header = ["Mixed / MixedLM", "Time, 100,000 / 10,000 subjects", "Memory, the same"]
    show([*header, "Negbin / Poisson, 1,000 rows", "100,000"], [[f"{own:.1f}" for own in ratios]])


if __name__ == "__main__":
    Study(__doc__, [levels, speed]).main()
