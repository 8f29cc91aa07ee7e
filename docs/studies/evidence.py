"""The knot test and the count where rows are few or dependent, and corners told from curves."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from _runner import Study, percent, show
from scipy import signal, special, stats

from lsir import LSIR, CoxLSIR, GeneralizedLSIR, QuantileLSIR
from lsir.datasets import simulate

LEVEL, DRAWS, POWER_REPS = 0.05, 199, 100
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


def along_time(rng: np.random.Generator, form: str, errors: str, n: int, size: float = 0) -> Any:
    x = np.arange(n)
    data = pd.DataFrame({"x": x, "y": size * change(x, form) + noise(rng, errors, n)})
    return LSIR.from_formula(f"y ~ {FORMS[form]}", data)


def one_series(rng: np.random.Generator, form: str, errors: str, size: float) -> dict[str, Any]:
    model = along_time(rng, form, errors, 100, size)
    test = model.knot_test(n_boot=DRAWS, cov_type="HAC", cov_kwds={"maxlags": 8})
    return {"rejects": test.pvalue <= LEVEL}


def size_and_power(
    study: Study, task: Any, designs: list[Any], sizes: list[int], reps: int
) -> list[list[str]]:
    null = study.run(task, [(*own, 0) for own in designs], reps)
    some = study.run(task, [(*own, size) for own in designs for size in sizes], POWER_REPS)
    return [
        [
            *own,
            percent(null[(*own, 0)].rejects),
            *(f"{100 * some[(*own, size)].rejects.mean():.0f}" for size in sizes),
        ]
        for own in designs
    ]


def series(study: Study) -> None:
    """Rejections along 100 rows of time, under HAC with 8 lags (%)"""
    rows = size_and_power(study, one_series, list(product(FORMS, FILTERS)), [1, 2, 10], 600)
    show(["Knot", "Errors", "None", "1 sd", "2 sd", "10 sd"], rows)


def one_count(rng: np.random.Generator, form: str, errors: str, n: int) -> dict[str, Any]:
    return {"knot": along_time(rng, form, errors, n).fit(cov_type="HAC").n_knots > 0}


def false_knots(study: Study) -> None:
    """False knots along time, under HAC with the lags chosen from the data (%)"""
    cells = [("AR(0.5)", 100), ("AR(0.5)", 300), ("AR(0.8)", 100)]
    runs = study.run(one_count, [(form, *own) for own in cells for form in FORMS], 400)
    rows = [[*own, *(percent(runs[(form, *own)].knot) for form in FORMS)] for own in cells]
    show(["Errors", "n", "Steps", "Bends"], rows)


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
    return {"rejects": model.knot_test(n_boot=DRAWS, **options).pvalue <= LEVEL}


DESIGNS = [
    *product(["14 rows", "14 rows, HC1", "40 rows", "96 rows, HC1"], FORMS),
    *product(["96 rows", "96 rows, HC1", "15 clusters"], ["switch"]),
    *product(["15 clusters", "two ways, 20 and 15", "Driscoll-Kraay, 30 periods", "HAC"], FORMS),
    *product(["15 clusters, logit", "15 clusters, median", "15 clusters, Cox"], ["bend"]),
    *product(["HAC, logit", "HAC, median"], ["step"]),
]


def designs(study: Study) -> None:
    """Rejections with few rows, few clusters and other outcomes (%)"""
    show(
        ["Design", "Knot", "None", "1 sd", "3 sd"],
        size_and_power(study, one_design, DESIGNS, [1, 3], 600),
    )


def one_line(rng: np.random.Generator, design: str, variables: int) -> dict[str, Any]:
    data, errors, options = sample(rng, design)
    formula = f"y ~ index({' + '.join(data.columns[:variables])})"
    model = LSIR.from_formula(formula, data.assign(y=data.x + errors))
    return {"knot": model.fit(criterion="test", max_knots=2, **options).n_knots > 0}


def by_tests(study: Study) -> None:
    """Straight lines to which criterion="test" gives a knot (%)"""
    cells = [("300 rows", 1), ("300 rows", 3), ("96 rows, HC1", 1), ("15 clusters", 1), ("HAC", 1)]
    rows = [[*cell, percent(run.knot)] for cell, run in study.run(one_line, cells, 500).items()]
    show(["Design", "Variables", "False knots"], rows)


# Along an index from 0 to 10. Each is scaled to a standard deviation of 1.
SMOOTH = {
    "parabola": lambda w: (w - 2) ** 2,
    "logarithm": lambda w: np.log(w + 0.5),
    "exponential": lambda w: np.exp(w / 3),
    "root": np.sqrt,
    "saturating": lambda w: w / (w + 2),
    "logistic": lambda w: special.expit(w - 5),
    "sine": lambda w: np.sin(w / 2),
}
BENT = {
    "one bend": lambda w: np.maximum(w - 5, 0),
    "a V": lambda w: np.abs(w - 4),
    "two bends": lambda w: np.clip(w, 3, 7),
}
SETTINGS = "one variable", "three variables", "logit", "30 clusters"
NOISE, LOGIT_ROWS, LOGIT_SD = 0.25, 16_000, 2  # which give a logit about as much information


def one_shape(rng: np.random.Generator, setting: str, truth: str) -> dict[str, Any]:
    n, options = LOGIT_ROWS if setting == "logit" else 600, {}
    index, errors, others = rng.uniform(0, 10, n), rng.standard_normal(n), rng.normal(size=(2, n))
    data, formula = pd.DataFrame({"x": index, "z1": others[0], "z2": others[1]}), "y ~ index(x)"
    if setting == "three variables":
        data["x"], formula = index - data.z1 + data.z2 / 2, "y ~ index(x + z1 + z2)"
    elif "clusters" in setting:  # each lies along a fifth of the index
        groups = np.arange(n) // 20
        data["x"] = index = 0.8 * 10 * groups / 29 + index / 5
        errors = np.sqrt(0.9) * errors + np.sqrt(0.1) * rng.standard_normal(30)[groups]
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    mean = stats.zscore((SMOOTH | BENT)[truth](index))
    if setting == "logit":
        data["y"] = rng.binomial(1, special.expit(LOGIT_SD * mean))
        model = GeneralizedLSIR.from_formula(formula, data, family=sm.families.Binomial())
    else:
        model = LSIR.from_formula(formula, data.assign(y=mean + NOISE * errors))
    return {"verdict": model.fit(**options).compare_smooth().verdict}


def corners(study: Study) -> None:
    """The verdicts "corner" and "smooth" (%)"""
    runs = study.run(one_shape, product(SETTINGS, SMOOTH | BENT), POWER_REPS)

    def shares(cell: tuple[str, str]) -> str:
        return " / ".join(
            f"{100 * (runs[cell].verdict == own).mean():.0f}" for own in ("corner", "smooth")
        )

    rows = [[truth, *(shares((own, truth)) for own in SETTINGS)] for truth in SMOOTH | BENT]
    show(["Truth", *SETTINGS], rows)


def one_case(rng: np.random.Generator, case: int, n: int) -> dict[str, Any]:
    res = LSIR.from_formula("y ~ index(x1 + x2) + z1", simulate(case, n, rng=rng)).fit()
    return {"warned": res.compare_smooth().verdict == "smooth"}


def papers_cases(study: Study) -> None:
    """The paper's cases that are called smooth (%)"""
    runs = study.run(one_case, product((1, 2, 3), (500, 1000)), 200)
    show(["Case", "n", "Smooth"], [[*cell, percent(run.warned)] for cell, run in runs.items()])


if __name__ == "__main__":
    Study(__doc__, [series, designs, false_knots, by_tests, corners, papers_cases]).main()
