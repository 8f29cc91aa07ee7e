"""`fit_structure`: what it finds, and how that predicts. For docs/simulations.md."""

import subprocess
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf
from _runner import Study, covered, percent, show
from real_data import read
from sklearn.ensemble import BaggingRegressor
from sklearn.model_selection import PredefinedSplit, cross_val_predict
from speed import seconds

from lsir import LSIR, CoxLSIR, GeneralizedLSIR
from lsir.sklearn import LSIRRegressor

ROWS, IDLE, CORRELATION, FOLDS = 2_000, 6, 0.4, 5


def _hinge(values: Any) -> Any:
    return np.maximum(values, 0)


def _case_2(x: pd.DataFrame) -> pd.Series:
    index = x.a - x.b
    return index - 2 * _hinge(index + 1) + 2 * _hinge(index - 1) + x.c / 2


def _two_indices(x: pd.DataFrame) -> pd.Series:
    first, second = x.a + x.b, x.c - x.d
    return first / 2 - 1.5 * _hinge(first - 0.5) + 2 * _hinge(second) - second + x.e / 2


# For each truth: its predictor, its indices with their counts, and its straight terms.
TRUTHS: dict[str, tuple[Callable[[pd.DataFrame], pd.Series], dict[str, int], str]] = {
    "Case 2": (_case_2, {"ab": 2}, "c"),
    "two indices": (_two_indices, {"ab": 1, "cd": 1}, "e"),
    "linear": (lambda x: x.a - x.b + x.c / 2, {}, "abc"),
}
DESIGNS = [
    ("Case 2", "normal"),
    ("two indices", "normal"),
    ("two indices", "logit"),
    ("two indices", "Cox"),
    ("linear", "normal"),
    ("linear", "unequal"),
    ("linear", "logit"),
    ("linear", "Cox"),
]


def sample(rng: np.random.Generator, truth: str, outcome: str, n: int, idle: int = IDLE) -> Any:
    """Return the data, and the formula with all candidates."""
    predictor, indices, straight = TRUTHS[truth]
    names = sorted({*"".join(indices), *straight}) + [f"v{j}" for j in range(idle)]
    common, own = rng.standard_normal((n, 1)), rng.standard_normal((n, len(names)))
    data = pd.DataFrame(CORRELATION**0.5 * common + (1 - CORRELATION) ** 0.5 * own, columns=names)
    eta = predictor(data)
    if outcome == "logit":
        data["y"] = rng.binomial(1, 1 / (1 + np.exp(-2 * eta)))
    elif outcome == "Cox":
        times, censored = rng.exponential(np.exp(-eta)), rng.exponential(2, n)
        data["y"], data["status"] = np.minimum(times, censored), times <= censored
    else:
        spread = np.exp(data.a / 2) if outcome == "unequal" else 1
        data["y"] = eta + spread * rng.standard_normal(n)
    return data, f"y ~ index({' + '.join(names)})"


def model(formula: str, data: pd.DataFrame, outcome: str = "normal") -> Any:
    if outcome == "logit":
        return GeneralizedLSIR.from_formula(formula, data, family=sm.families.Binomial())
    if outcome == "Cox":
        return CoxLSIR.from_formula(formula, data, status="status")
    return LSIR.from_formula(formula, data)


def is_exact(res: Any, truth: str) -> bool:
    _, indices, straight = TRUTHS[truth]
    bent = [own for own in res.indices.values() if own.n_knots]
    found = sorted(("".join(sorted(own.beta.index)), own.n_knots) for own in bent)
    linear = {name for name in res.params.index if "[" not in name} - {"Intercept"}
    linear |= {name for name, own in res.indices.items() if not own.n_knots}
    return found == sorted(indices.items()) and linear == set(straight)


def _found(rng: np.random.Generator, truth: str, outcome: str) -> dict[str, Any]:
    data, formula = sample(rng, truth, outcome, ROWS)
    res = model(formula, data, outcome).fit_structure()
    return {"exact": is_exact(res, truth), "count": res.n_knots == sum(TRUTHS[truth][1].values())}


def recovery(study: Study) -> None:
    """The structure at n = 2,000, with six idle candidates (%)"""
    found = study.run(_found, DESIGNS, 200)
    rows = [[*cell, percent(own["exact"]), percent(own["count"])] for cell, own in found.items()]
    show(["Truth", "Outcome", "Exact structure", "Right number of knots"], rows)


def _confirmed(rng: np.random.Generator, truth: str) -> dict[str, Any]:
    data, formula = sample(rng, truth, "normal", 2 * ROWS)
    chosen = model(formula, data[:ROWS]).fit_structure()
    if not is_exact(chosen, truth):
        return {}
    res, knots, slopes = model(chosen.formula, data[ROWS:]).fit(), [], []
    # The true knots and slopes along each index, by the variable that comes first.
    true = {
        "a": ([0.5], [0.5, -1]),
        "b": ([0.5], [0.5, -1]),
        "c": ([0], [-1, 1]),
        "d": ([0], [-1, 1]),
    }
    if truth == "Case 2":
        true = {"a": ([-1, 1], [1, -1, 1]), "b": ([-1, 1], [-1, 1, -1])}
    for name in res.indices:
        knots, slopes = knots + true[name][0], slopes + true[name][1]
    return {
        "knots": covered(res.knot_conf_int(), knots),
        "slopes": covered(res.slopes()[["lower", "upper"]], slopes),
    }


def split(study: Study) -> None:
    """Coverage on 2,000 new rows, where the structure chosen on 2,000 others is right (%)"""
    found = study.run(_confirmed, [("Case 2",), ("two indices",)], 300)
    rows = [[*cell, *(percent(own[name].dropna()) for name in own)] for cell, own in found.items()]
    show(["Truth", "Knots", "Slopes"], rows)


# Each data set's source, response, and the columns that are no candidates.
SETS = {
    "airfoil": ("airfoil.csv", "sound_db", ""),
    "aquatic toxicity": ("aquatic_toxicity.csv", "LC50", ""),
    "cars": ("auto_mpg.csv", "mpg", ""),
    "concrete": ("concrete.csv", "strength", ""),
    "fish toxicity": ("fish_toxicity.csv", "LC50", ""),
    "power plant": ("power_plant.csv", "PE", ""),
    "real estate": ("real_estate.csv", "price", ""),
}
OTHER_SETS = {
    "Boston": ("MASS::Boston", "medv", ""),
    "baseball": ("ISLR::Hitters", "Salary", ""),
    "colleges": ("ISLR::College", "Outstate", ""),
    "credit": ("ISLR::Credit", "Balance", "ID"),
    "computers": ("Ecdat::Computers", "price", ""),
    "crime": ("MASS::UScrime", "y", ""),
    "ozone": ("datasets::airquality", "Ozone", ""),
    "processors": ("MASS::cpus", "perf", "estperf"),
    "schools": ("AER::CASchools", "math", "read district"),
    "earthquakes": ("datasets::quakes", "stations", ""),
    "houses": ("AER::HousePrices", "price", ""),
    "Saratoga": ("mosaicData::SaratogaHouses", "price", ""),
}
_PEERS = """
suppressMessages({{library(mgcv); library(earth)}}); d <- read.csv("{path}"); x <- names(d)[-1]
fold <- seq_len(nrow(d)) %% {folds}; errors <- matrix(NA, nrow(d), 3)
additive <- function(rows) {{
  k <- pmin(sapply(rows[x], function(v) length(unique(v))) - 1, 10, nrow(rows) %/% length(x) - 1)
  gam(reformulate(ifelse(k < 3, x, sprintf("s(%s, k=%d)", x, k)), "y"), data=rows, method="REML")
}}
if ({timed}) cat(median(replicate(3, system.time(additive(d))[[3]]))) else {{
  for (j in 1:{folds} - 1) {{
    rows <- d[fold != j, ]; new <- d[fold == j, ]
    fits <- list(additive(rows), earth(y ~ ., rows, degree=2), ppr(y ~ ., data=rows, nterms=3))
    errors[fold == j, ] <- sapply(fits, function(fit) new$y - predict(fit, new))
  }}
  cat(sqrt(colMeans(errors^2)))
}}
"""


def columns_of(source: str, response: str, unused: str) -> tuple[pd.DataFrame, str]:
    """Return the complete numeric columns, with the response as y, and the formula of all."""
    data = read(source).select_dtypes("number")
    data = data.drop(columns=["rownames", *unused.split()], errors="ignore").dropna()
    data = data[[response, *data.columns.drop(response)]].reset_index(drop=True)
    data.columns = ["y", *(f"x{j}" for j in range(1, data.shape[1]))]
    return data, f"y ~ index({' + '.join(data.columns[1:])})"


def in_r(data: pd.DataFrame, timed: bool) -> list[float]:
    with tempfile.TemporaryDirectory() as folder:
        data.to_csv(path := Path(folder) / "data.csv", index=False)
        code = _PEERS.format(path=path, folds=FOLDS, timed=str(timed).upper())
        done = subprocess.run(["Rscript", "-e", code], capture_output=True, text=True, check=True)
    return list(map(float, done.stdout.split()))


def cross_validated(data: pd.DataFrame, formula: str, **options: Any) -> float:
    fold, errors = np.arange(1, len(data) + 1) % FOLDS, []
    for k in range(FOLDS):
        res = LSIR.from_formula(formula, data[fold != k]).fit_structure(**options)
        errors.extend(data.y[fold == k] - res.predict(data[fold == k]))
    return float(np.sqrt(np.mean(np.square(errors))))


def prediction(study: Study) -> None:
    """Five-fold RMSE, over that of the best of three R packages"""
    for sets in SETS, OTHER_SETS:
        rows, ratios = [], []
        for name, case in sets.items():
            data, formula = columns_of(*case)
            peers = in_r(data, timed=False)
            ours = [cross_validated(data, formula), cross_validated(data, formula, bic_constant=1)]
            ratios.append(np.array([*ours, *peers]) / min(peers))
            rows.append(
                [name, f"{len(data):,}", data.shape[1] - 1, *(f"{r:.2f}" for r in ratios[-1])]
            )
        rows.append(
            ["Geometric mean", "", "", *(f"{r:.3f}" for r in np.exp(np.log(ratios).mean(0)))]
        )
        show(
            ["Data", "Rows", "Candidates", "lsir", "`bic_constant=1`", "mgcv", "earth", "ppr"], rows
        )


def bagging(study: Study) -> None:
    """The same for eight fits to 60% of the rows, averaged: geometric means of the twelve sets"""
    ratios, each = [], LSIRRegressor(bic_constant=1)
    bag = BaggingRegressor(each, n_estimators=8, max_samples=0.6, bootstrap=False, random_state=0)
    for case in OTHER_SETS.values():
        data = columns_of(*case)[0]
        folds = PredefinedSplit(np.arange(1, len(data) + 1) % FOLDS)
        errors = data.y - cross_val_predict(bag, data.drop(columns="y"), data.y, cv=folds)
        ratios.append(np.sqrt(np.mean(errors**2)) / min(in_r(data, timed=False)))
    show(["Bagged", "Worst set"], [[f"{np.exp(np.log(ratios).mean()):.3f}", f"{max(ratios):.2f}"]])


def speed(study: Study) -> None:
    """Time over that of mgcv on the seven sets, of OLS with fifty candidates, and by the rows"""
    ours = theirs = 0.0
    for case in SETS.values():
        data, formula = columns_of(*case)
        ours += seconds(lambda f=formula, d=data: model(f, d).fit_structure(), 3)
        theirs += in_r(data, timed=True)[0]
    rng = np.random.default_rng(study.options.seed)
    data, formula = sample(rng, "two indices", "normal", 10_000, idle=45)
    linear = formula.replace("index(", "").replace(")", "")
    wide = seconds(lambda: model(formula, data).fit_structure(), 3)
    wide /= seconds(lambda: smf.ols(linear, data).fit(), 3)
    times = []
    for n in 10_000, 100_000, 1_000_000:
        data, formula = sample(rng, "two indices", "normal", n)
        start = time.perf_counter()
        model(formula, data).fit_structure()
        times.append(f"{time.perf_counter() - start:.1f} s")
    header = ["Seven sets / mgcv", "Fifty / OLS", "10,000 rows", "100,000", "1,000,000"]
    show(header, [[f"{ours / theirs:.2f}", f"{wide:.0f}", *times]])


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    Study(__doc__, [recovery, split, prediction, bagging, speed]).main()
