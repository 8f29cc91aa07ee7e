"""The size and power of the knot test, and false knots, where rows are few or dependent."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from _runner import Study, percent, show
from scipy import signal, special

from lsir import LSIR, CoxLSIR, GeneralizedLSIR, QuantileLSIR

LEVEL = 0.05
FORMS = {"step": "index(x, degree=0)", "bend": "index(x)"}
# The numerator and the denominator of each filter of white noise.
FILTERS = {
    "independent": ([1], [1]),
    "AR(0.5)": ([1], [1, -0.5]),
    "AR(0.8)": ([1], [1, -0.8]),
    "MA(0.8)": ([1, 0.8], [1]),
    "AR(0.5), sd triples": ([1], [1, -0.5]),
    "ARMA(0.8, −0.4)": ([1, -0.4], [1, -0.8]),
}
BURN_IN = 100
SWITCH = "index(x, degree=0, switch=z1 + z2 + z3 + z4)"


def noise(rng: np.random.Generator, errors: str, n: int) -> np.ndarray:
    """Return a series whose variance is 1, until that of "sd triples" rises at 70% of the rows."""
    response = signal.lfilter(*FILTERS[errors], signal.unit_impulse(BURN_IN))
    series = signal.lfilter(*FILTERS[errors], rng.standard_normal(n + BURN_IN))[BURN_IN:]
    tripled = "triples" in errors and np.arange(n) >= 0.7 * n
    return series / np.linalg.norm(response) * np.where(tripled, 3, 1)


def change(x: np.ndarray, form: str) -> np.ndarray:
    """Return a step or a bend at 70% of the rows, which lifts the rows beyond by 1 on average."""
    gaps = np.maximum(x - np.quantile(x, 0.7), 0)
    return (gaps > 0) * 1.0 if form == "step" else gaps / gaps[gaps > 0].mean()


def verdicts(model: Any, options: dict[str, Any]) -> dict[str, Any]:
    res = model.fit(**options)
    return {"rejects": res.knot_test().pvalue <= LEVEL, "knot": res.n_knots > 0}


def one_series(
    rng: np.random.Generator, form: str, errors: str, n: int, lags: int | None, size: float
) -> dict[str, Any]:
    x = np.arange(n)
    data = pd.DataFrame({"x": x, "y": size * change(x, form) + noise(rng, errors, n)})
    options = {"cov_type": "HAC", "cov_kwds": {} if lags is None else {"maxlags": lags}}
    return verdicts(LSIR.from_formula(f"y ~ {FORMS[form]}", data), options)


def series(study: Study) -> None:
    """Along 100 rows of time, under HAC with 8 lags (%)"""
    designs, sizes = list(product(FORMS, FILTERS, [100], [8])), (1, 2, 10)
    null = study.run(one_series, [(*own, 0) for own in designs], 1000)
    some = study.run(one_series, [(*own, size) for own in designs for size in sizes], 100)
    rows = [
        [
            *own[:2],
            *map(percent, (null[(*own, 0)].rejects, null[(*own, 0)].knot)),
            *(f"{100 * some[(*own, size)].rejects.mean():.0f}" for size in sizes),
        ]
        for own in designs
    ]
    show(["Knot", "Errors", "Size", "False knots", *(f"Power, {size} sd" for size in sizes)], rows)


def lengths(study: Study) -> None:
    """AR(0.5) errors along time, with the lags chosen from the data (%)"""
    cells = list(product(FORMS, ["AR(0.5)"], (100, 300, 3000), [None], [0]))
    runs = study.run(one_series, cells, 500)
    rows = [
        [cell[0], cell[2], percent(run.rejects), percent(run.knot)] for cell, run in runs.items()
    ]
    show(["Knot", "n", "Size", "False knots"], rows)


def sample(
    rng: np.random.Generator, design: str
) -> tuple[pd.DataFrame, np.ndarray, dict[str, Any]]:
    """Return the covariates and the errors of a design, and the keywords for its fit."""
    n = int(design.split()[0]) if "rows" in design else 300
    data = pd.DataFrame(rng.standard_normal((n, 5)), columns=["x", "z1", "z2", "z3", "z4"])
    errors, options = rng.standard_normal(n), {}
    if "HC" in design:
        errors, options = errors * np.exp(data.x / 4), {"cov_type": "HC1"}
    elif "clusters" in design:
        groups = np.arange(n) // 20
        shared = rng.standard_normal((2, 15))[:, groups]
        data["x"], errors = data.x + shared[0], (errors + shared[1]) / np.sqrt(2)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    elif "two ways" in design:
        ways = np.indices((20, 15)).reshape(2, n)
        shared = sum(rng.standard_normal((2, 20))[:, codes] for codes in ways)
        data["x"], errors = data.x + shared[0], (errors + shared[1]) / np.sqrt(3)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": ways.T}}
    elif "Driscoll" in design:
        time = np.arange(n) // 10
        data["x"] += noise(rng, "AR(0.5)", 30)[time]
        errors = (errors + noise(rng, "AR(0.5)", 30)[time]) / np.sqrt(2)
        options = {"cov_type": "hac-groupsum", "cov_kwds": {"time": time, "maxlags": 3}}
    elif "HAC" in design:
        data["x"], errors = noise(rng, "AR(0.8)", n), noise(rng, "AR(0.5)", n)
        options = {"cov_type": "HAC"}
    return data, errors, options


def one_design(rng: np.random.Generator, design: str, form: str, size: float) -> dict[str, Any]:
    data, errors, options = sample(rng, design)
    signal = size * change(data.x.to_numpy(), form) if form in FORMS else 0
    signal += size * change(data.x.to_numpy(), "step") * data.z1 * (form == "switch")
    formula, uniform = f"y ~ {FORMS.get(form, SWITCH)}", special.ndtr(errors / errors.std())
    if "logit" in design:
        data["y"] = 1 * (uniform < special.expit(signal))
        model = GeneralizedLSIR.from_formula(formula, data, family=sm.families.Binomial())
    elif "Cox" in design:
        model = CoxLSIR.from_formula(formula, data.assign(y=-np.log(uniform) / np.exp(signal)))
    else:
        kind = QuantileLSIR if "median" in design else LSIR
        model = kind.from_formula(formula, data.assign(y=signal + errors))
    return verdicts(model, options)


DESIGNS = [
    *product(["14 rows", "14 rows, HC1", "40 rows", "96 rows, HC1"], FORMS),
    *product(["96 rows", "96 rows, HC1", "15 clusters"], ["switch"]),
    *product(["15 clusters", "two ways, 20 and 15", "Driscoll-Kraay, 30 periods", "HAC"], FORMS),
    *product(["15 clusters, logit", "15 clusters, median", "15 clusters, Cox"], ["bend"]),
    *product(["HAC, logit", "HAC, median"], ["step"]),
]


def designs(study: Study) -> None:
    """Few rows, few clusters and other outcomes (%)"""
    sizes = 1, 10
    null = study.run(one_design, [(*own, 0) for own in DESIGNS], 600)
    bounded = [own for own in DESIGNS if "logit" not in own[0] and "Cox" not in own[0]]
    cells = [(*own, 1) for own in DESIGNS] + [(*own, 10) for own in bounded]
    some = study.run(one_design, cells, 100)
    rows = [
        [
            *own,
            *map(percent, (null[(*own, 0)].rejects, null[(*own, 0)].knot)),
            *(
                f"{100 * some[(*own, size)].rejects.mean():.0f}" if (*own, size) in some else ""
                for size in sizes
            ),
        ]
        for own in DESIGNS
    ]
    show(["Design", "Knot", "Size", "False knots", *(f"Power, {size} sd" for size in sizes)], rows)


if __name__ == "__main__":
    Study(__doc__, [series, lengths, designs]).main()
