"""The paper's simulation study. As in the paper, models have no intercept unless stated.

An interrupted run resumes where it stopped.
"""

import time
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _runner import Study, percent, show
from scipy import stats

from lsir import LSIR
from lsir.datasets import simulate, true_params

ERRORS = ("normal", "chi2", "t")
SETTINGS = list(product((1, 2, 3), ERRORS))
OPTIONS: dict[str, dict[str, Any]] = {
    "default": {},
    "intercept": {},
    "nu = 0.6": {"nu": 0.6},
    "BIC": {"criterion": "bic"},
    "C_n = 1": {"criterion": "bic", "bic_constant": 1},
    "C_n = 1, ADMM": {"criterion": "bic", "bic_constant": 1, "solver": "admm"},
}
# The paper's Table 1, in the order of SETTINGS.
PAPER_COUNTS = {
    ("default", 1000): [99.9, 99.0, 98.5, 99.7, 99.0, 98.1, 99.9, 99.8, 99.5],
    ("default", 2000): [99.9, 99.8, 99.2, 99.9, 99.9, 99.4, 100, 100, 100],
    ("nu = 0.6", 1000): [99.8, 99.2, 98.5, 99.7, 99.0, 98.1, 99.9, 99.7, 99.5],
    ("C_n = 1", 1000): [96.1, 95.1, 94.7, 96.5, 95.1, 94.1, 97.0, 97.1, 97.4],
}
# Its Table 5 for nu = 0.8: rejections at each of SIZES, for n = 500 and then n = 1,000.
SIZES = (0, 0.05, 0.1, 0.15, 0.2, 0.25)
PAPER_POWER = {
    (4, "normal"): [4.6, 14.1, 42.1, 77.0, 94.3, 99.6, 4.8, 22.7, 73.9, 98.3, 100, 100],
    (4, "chi2"): [4.6, 10.5, 37.3, 75.8, 96.4, 99.9, 5.9, 16.5, 72.7, 97.9, 100, 100],
    (4, "t"): [4.9, 10.4, 23.7, 45.9, 73.4, 88.7, 4.8, 13.8, 41.1, 79.7, 95.5, 99.2],
    (5, "normal"): [4.6, 44.8, 97.0, 100, 100, 100, 4.6, 74.0, 100, 100, 100, 100],
    (5, "chi2"): [5.8, 42.0, 99.2, 100, 100, 100, 4.9, 75.8, 100, 100, 100, 100],
    (5, "t"): [5.3, 27.4, 75.3, 97.7, 99.9, 100, 4.4, 47.2, 97.2, 100, 100, 100],
}


def model_for(data: pd.DataFrame, intercept: bool = False) -> LSIR:
    linear = data.z1.to_numpy()[:, None]
    return LSIR(
        data.y.to_numpy(),
        data[["x1", "x2"]].to_numpy(),
        np.insert(linear, 0, 1, axis=1) if intercept else linear,
    )


def one_fit(
    rng: np.random.Generator, variant: str, n: int, case: int, error: str
) -> dict[str, Any]:
    count = len(true_params(case).filter(like="knot"))
    options = {"n_knots": count} if variant == "known" else OPTIONS[variant]
    res = model_for(simulate(case, n, error, rng), variant == "intercept").fit(**options)
    return {
        "extra": res.n_knots - count,
        "params": res.params,
        "bse": res.bse,
        "converged": res.converged,
    }


def count_table(study: Study, rows: list[tuple[str, int]], reps: int) -> None:
    runs = study.run(one_fit, [(*row, *setting) for row in rows for setting in SETTINGS], reps)
    table = []
    for row in rows:
        right = [runs[(*row, *setting)].extra == 0 for setting in SETTINGS]
        table.append(
            [*row, *(f"{100 * hits.mean():.1f}" for hits in right), percent(np.concatenate(right))]
        )
        if row in PAPER_COUNTS:
            table.append(
                [
                    "*paper*",
                    row[1],
                    *(
                        f"*{value:.1f}*"
                        for value in [*PAPER_COUNTS[row], np.mean(PAPER_COUNTS[row])]
                    ),
                ]
            )
    show(["Fit", "n", *(f"{case}, {error}" for case, error in SETTINGS), "Mean"], table)
    every = pd.concat(runs.values())
    print(
        f"Of {len(every):,} fits, {(every.extra < 0).sum()} had too few knots and "
        f"{(~every.converged).sum()} did not converge."
    )


def counts(study: Study) -> None:
    """Right number of knots (%)"""
    count_table(study, [("default", 1000)], 1000)


def line(study: Study) -> None:
    """No knots found in straight-line data (%), n = 1,000"""
    variants = ("default", "intercept")
    runs = study.run(one_fit, product(variants, [1000], [4], ERRORS), 300)
    show(
        ["Fit", *ERRORS],
        [
            [variant, *(percent(runs[variant, 1000, 4, error].extra == 0) for error in ERRORS)]
            for variant in variants
        ],
    )


def variants(study: Study) -> None:
    """Right number of knots under other options (%)"""
    others = [(variant, 1000) for variant in ("intercept", "BIC", "nu = 0.6", "C_n = 1")]
    count_table(study, [("default", 2000), *others], 100)


def admm_counts(study: Study) -> None:
    """Right number of knots under ADMM with C_n = 1 (%), n = 1,000, normal errors"""
    runs = study.run(one_fit, [("C_n = 1, ADMM", 1000, case, "normal") for case in (1, 2, 3)], 100)
    rows = [
        [
            cell[2],
            percent(r.extra == 0),
            percent(r.extra > 0),
            percent(r.extra < 0),
            percent(r.converged),
        ]
        for cell, r in runs.items()
    ]
    show(["Case", "Right", "Too many", "Too few", "Converged"], rows)


def describe(runs: pd.DataFrame, case: int) -> pd.DataFrame:
    """Return bias, SE, SD and coverage (x 100) of the right-count fits, with Monte Carlo errors."""
    runs, truth = runs[runs.extra == 0], true_params(case)
    errors, bse = np.vstack(runs.params) - truth.to_numpy(), np.vstack(runs.bse)
    sd = errors.std(axis=0, ddof=1)
    cover = (np.abs(errors) <= 1.96 * bse).mean(axis=0)
    root = np.sqrt(len(runs))
    columns = {
        "bias": errors.mean(axis=0),
        "se": bse.mean(axis=0),
        "sd": sd,
        "cover": cover,
        "bias_mc": sd / root,
    }
    columns["sd_mc"] = sd * np.sqrt(stats.kurtosis(errors) + 2) / (2 * root)
    columns["cover_mc"] = np.sqrt(np.maximum(cover * (1 - cover), 0.01)) / root
    return 100 * pd.DataFrame(columns, truth.index)


def estimates(study: Study) -> None:
    """Bias, mean standard error, standard deviation and coverage"""
    paper = pd.read_csv(
        Path(__file__).with_name("paper_estimates.csv"), comment="#", index_col=[0, 1, 2, 3]
    ).sort_index()
    fits = [("default", 1000), ("known", 1000)]
    runs = study.run(one_fit, [(*fit, *setting) for fit in fits for setting in SETTINGS], 1000)
    tables = {}
    for (fit, n, case, error), outcomes in runs.items():
        theirs = paper.loc[case, n, error].filter(like="known" if fit == "known" else "chosen")
        tables[fit, n, case, error] = describe(outcomes, case).join(
            theirs.rename(columns=lambda name: "paper_" + name.split("_")[1])
        )
    every, rows = pd.concat(tables), []
    for key, table in every.groupby(level=[0, 1]):
        # Both studies have Monte Carlo error, of about the same size.
        z = [
            (table[c] - table[f"paper_{c}"]).abs() / (np.sqrt(2) * table[f"{c}_mc"])
            for c in ("bias", "sd", "cover")
        ]
        ratio = table.se / table.paper_se
        means = (
            f"{(table.sd / table.paper_sd).mean():.3f}",
            f"{table.cover.mean():.1f} *{table.paper_cover.mean():.1f}*",
        )
        rows.append(
            [
                *key,
                f"{ratio.min():.3f} to {ratio.max():.3f}",
                *(f"{(gap <= 2).sum()} ({gap.max():.1f})" for gap in z),
                *means,
            ]
        )
    print(
        f"Each row covers {len(table)} parameters. Counts are those within 2 errors of the "
        "paper's (largest gap, in errors).\n"
    )
    show(
        [
            "Fit",
            "n",
            "SE / paper's",
            "Bias",
            "SD",
            "Coverage",
            "Mean SD / paper's",
            "Mean coverage",
        ],
        rows,
    )
    for case in (1, 2, 3):
        table = tables["default", 1000, case, "normal"]
        rows = [
            [
                name,
                f"{r.bias:.2f} ({r.bias_mc:.2f}) *{r.paper_bias:.2f}*",
                f"{r.se:.2f} *{r.paper_se:.2f}*",
                f"{r.sd:.2f} ({r.sd_mc:.2f}) *{r.paper_sd:.2f}*",
                f"{r.cover:.1f} ({r.cover_mc:.1f}) *{r.paper_cover:.1f}*",
            ]
            for name, r in table.iterrows()
        ]
        show([f"Case {case}, default, normal, n = 1,000", "Bias", "SE", "SD", "Coverage"], rows)


def one_test(
    rng: np.random.Generator, case: int, error: str, n: int, size: float
) -> dict[str, Any]:
    model = model_for(simulate(case, n, error, rng, slope_change=size))
    return {"rejected": model.knot_test(grid=np.linspace(-2.5, 2.5, 100), rng=rng).pvalue <= 0.05}


def test(study: Study) -> None:
    """Rejections by the knot test at 5% (%), by slope change"""
    runs = study.run(
        one_test,
        [(*key, n, size) for key in PAPER_POWER for n in (500, 1000) for size in SIZES],
        200,
    )
    ours = np.array([outcomes.rejected.mean() for outcomes in runs.values()])
    theirs = np.ravel(list(PAPER_POWER.values())) / 100
    cells = np.reshape(
        [f"{100 * a:.1f} *{100 * b:.1f}*" for a, b in zip(ours, theirs, strict=True)],
        (-1, len(SIZES)),
    )
    show(
        ["Case", "Errors", "n", *SIZES],
        [[*key[:3], *row] for key, row in zip(list(runs)[:: len(SIZES)], cells, strict=True)],
    )
    pooled, reps = (ours + theirs) / 2, len(next(iter(runs.values())))
    gaps = np.abs(ours - theirs) / np.sqrt(
        np.maximum(pooled * (1 - pooled), 1e-9) * (1 / reps + 1 / 1000)
    )
    print(
        f"{(gaps <= 2).sum()} of {len(gaps)} are within 2 Monte Carlo errors of the paper's; the "
        f"largest gap is {gaps.max():.1f}."
    )


def one_comparison(rng: np.random.Generator, case: int) -> dict[str, Any]:
    data = simulate(case, 1000, rng=rng)
    model = model_for(data)
    chosen = model.fit()
    options = {"lam": chosen.lam, "bandwidth": chosen.bandwidth}

    def objective(res: Any) -> float:
        """Equation (4) under SCAD, in units of half the residual variance."""
        ssr = 1000 / (2 * np.pi) * np.exp(-2 * res.model.loglike(res.params) / 1000 - 1)
        variance, lam = data.y.var(ddof=0), chosen.lam
        size = np.minimum(
            np.abs(res.params[3 : 3 + res.n_knots]) * res.index_values.std() / (4 * variance**0.5),
            3.7 * lam,
        )
        return float(
            (ssr + 2000 * variance * (lam * size - np.maximum(size - lam, 0) ** 2 / 5.4).sum())
            / chosen.scale
        )

    out, fits = {}, {}
    for solver in ("newton", "admm"):
        for name, start in (("own", None), ("same", true_params(case).to_numpy())):
            began = time.perf_counter()
            fits[solver, name] = model.fit(start, solver=solver, **options)
            out[f"{solver}_{name}"] = time.perf_counter() - began
    newton, admm = fits["newton", "same"], fits["admm", "same"]
    out["gap"] = (
        np.abs((newton.params - admm.params) / newton.bse).max()
        if newton.n_knots == admm.n_knots
        else np.inf
    )
    return out | {"excess": objective(fits["newton", "own"]) - objective(fits["admm", "own"])}


def solvers(study: Study) -> None:
    """The two solvers at the same lambda and bandwidth, n = 1,000"""
    rows = []
    for (case,), r in study.run(one_comparison, [(1,), (2,), (3,)], 50).items():
        ratios = (
            f"{(r[f'admm_{start}'] / r[f'newton_{start}']).median():.1f}"
            for start in ("own", "same")
        )
        rows.append(
            [
                case,
                percent(r.excess <= 1e-6),
                f"{r.excess.max():.3f}",
                f"{r.gap.median():.3f}",
                percent(r.gap < 0.25),
                *ratios,
            ]
        )
    header = [
        "Case",
        "Default no worse (%)",
        "Largest excess (χ²)",
        "Same start: median gap (SE)",
        "Gap under 0.25 SE (%)",
    ]
    show([*header, "ADMM time / default", "From the same start"], rows)


if __name__ == "__main__":
    Study(__doc__, [counts, line, variants, admm_counts, estimates, test, solvers]).main()
