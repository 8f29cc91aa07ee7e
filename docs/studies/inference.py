"""Coverage of intervals, and size and power of the knot test. Every model has an intercept."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from _runner import Study, percent, show

from lsir import LSIR, GeneralizedLSIR
from lsir.datasets import simulate, true_params

FORMULA = "y ~ index(x1 + x2) + z1"


def true_mean(data: pd.DataFrame, case: int) -> pd.Series:
    truth = true_params(case)
    index = data.x1 + truth["beta[x2]"] * data.x2
    pairs = zip(truth.filter(like="slope_change"), truth.filter(like="knot"), strict=True)
    return (
        truth["z1"] * data.z1
        + truth["slope[0]"] * index
        + sum(a * np.maximum(index - t, 0) for a, t in pairs)
    )


def covered(limits: Any, truth: Any) -> float:
    limits, truth = np.asarray(limits).reshape(-1, 2), np.asarray(truth)
    return float(np.mean((limits[:, 0] <= truth) & (truth <= limits[:, 1])))


def known_count(rng: np.random.Generator, case: int, n: int, error: str) -> dict[str, Any]:
    knots = true_params(case).filter(like="knot")
    res = LSIR.from_formula(FORMULA, simulate(case, n, error, rng)).fit(n_knots=len(knots))
    score, wald = (res.knot_conf_int(method=method).to_numpy() for method in ("score", "wald"))
    return {
        "score": covered(score, knots),
        "wald": covered(wald, knots),
        "widths": np.diff(score)[:, 0],
        "wald_widths": np.diff(wald)[:, 0],
    }


def chosen_count(rng: np.random.Generator, case: int, n: int) -> dict[str, Any]:
    knots = true_params(case).filter(like="knot")
    res = LSIR.from_formula(FORMULA, simulate(case, n, rng=rng)).fit()
    right = res.n_knots == len(knots)
    return {"right": right} | {
        method: covered(res.knot_conf_int(method=method), knots) if right else np.nan
        for method in ("score", "profile")
    }


def knots(study: Study) -> None:
    """95% knot intervals with the count known"""
    rows = []
    for cell, runs in study.run(
        known_count, product((1, 2, 3), (300, 1000), ("normal", "t")), 1000
    ).items():
        widths, wald = np.concatenate(runs.widths), np.concatenate(runs.wald_widths)
        rows.append(
            [
                *cell,
                percent(runs.score),
                percent(runs.wald),
                f"{np.median(widths) / np.median(wald):.2f}",
                f"{np.isinf(widths).mean():.1%}",
            ]
        )
    show(["Case", "n", "Errors", "Score", "Wald", "Median width, score / Wald", "Unbounded"], rows)


def selection(study: Study) -> None:
    """95% knot intervals where BIC chose the right count, normal errors"""
    runs = study.run(chosen_count, product((1, 2, 3), [1000]), 1000)
    rows = [
        [*cell, percent(r.right), percent(r.score.dropna()), percent(r.profile.dropna())]
        for cell, r in runs.items()
    ]
    show(["Case", "n", "Right count", "Score", "Profile"], rows)


def dependent_sample(
    rng: np.random.Generator, case: int, kind: str, share: float
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Draw 1,000 rows with unequal variances, or in 50 clusters.

    Under "HC3", `share` of the error's variance is proportional to x1 squared. Under
    "cluster", `share` of the variance of x1, x2 and the error is common to a cluster.
    """
    data, options = simulate(case, 1000, rng=rng), {"cov_type": kind}
    data["y"] = rng.standard_normal(1000)
    if kind == "HC3":
        data["y"] *= np.sqrt(1 - share + share * data.x1**2)
    else:
        groups = np.repeat(np.arange(50), 20)
        common = rng.standard_normal((50, 3))[groups] * [1, 2, 1]
        data[["x1", "x2", "y"]] = (
            np.sqrt(1 - share) * data[["x1", "x2", "y"]] + np.sqrt(share) * common
        )
        options["cov_kwds"] = {"groups": groups}
    return data.assign(y=true_mean(data, case) + data.y), options


def robust_fit(rng: np.random.Generator, case: int, kind: str, share: float) -> dict[str, Any]:
    truth, (data, options) = true_params(case), dependent_sample(rng, case, kind, share)
    knots, slopes = truth.filter(like="knot"), truth.filter(like="slope").cumsum()
    res = LSIR.from_formula(FORMULA, data).fit(n_knots=len(knots), **options)
    out, fits = (
        {"knots": covered(res.knot_conf_int(), knots)},
        {"": res, "plain_": res.get_robustcov_results("nonrobust")},
    )
    if kind == "cluster":
        fits["crv3_"] = res.get_robustcov_results("cluster-crv3", use_t=True, **options["cov_kwds"])
    for name, fit in fits.items():
        out[name + "beta"] = covered(fit.conf_int().loc["beta[x2]"], truth["beta[x2]"])
        out[name + "slopes"] = covered(fit.slopes()[["lower", "upper"]], slopes)
    return out


def robust(study: Study) -> None:
    """Coverage with unequal variances (HC3) and with 50 clusters, n = 1,000"""
    runs = study.run(robust_fit, product((1, 2), ("HC3", "cluster"), (0.2, 0.5)), 1000)
    columns = ["knots", "beta", "slopes", "crv3_beta", "crv3_slopes", "plain_beta", "plain_slopes"]
    header = [
        "Knots",
        "β",
        "Slopes",
        "β, CRV3",
        "Slopes, CRV3",
        "β, nonrobust",
        "Slopes, nonrobust",
    ]
    rows = [
        [*cell, *(percent(r[c]) if c in r else "" for c in columns)] for cell, r in runs.items()
    ]
    show(["Case", "cov_type", "Share", *header], rows)


def one_test(rng: np.random.Generator, design: str, n: int) -> dict[str, Any]:
    options: dict[str, Any] = {}
    if "six" in design:
        x = rng.standard_normal((n, 6))
        beta = rng.standard_normal(6)
        index = x @ beta / np.linalg.norm(beta)
        model = LSIR(
            (0.5 * np.abs(index) if "V" in design else 0) + rng.standard_normal(n), x, np.ones(n)
        )
    else:
        data = simulate(2 if design == "Case 2" else 4, n, rng=rng)
        if design == "No signal":
            data["y"] = rng.standard_normal(n)
        elif design.startswith("Line,"):
            data, options = dependent_sample(
                rng, 4, "cluster" if "cluster" in design else "HC3", 0.5
            )
        model = LSIR.from_formula(FORMULA, data)
    return {
        direction: model.knot_test(direction, rng=rng, **options).pvalue <= 0.05
        for direction in ("linear", "search")
    }


def test(study: Study) -> None:
    """Rejections by the knot test at 5%"""
    cells = [
        ("Line", 1000),
        ("Line, unequal variances", 1000),
        ("Line, 50 clusters", 1000),
        ("No signal", 1000),
    ]
    cells += [("No signal, six variables", 500), ("Case 2", 1000), ("V in six variables", 500)]
    rows = [
        [*cell, percent(r.linear), percent(r.search)]
        for cell, r in study.run(one_test, cells, 1000).items()
    ]
    show(["Design", "n", '"linear"', '"search"'], rows)


def one_small_test(rng: np.random.Generator, doses: int, replicates: int) -> dict[str, Any]:
    x = np.repeat(np.linspace(0, 1, doses), replicates)
    ones, counts = np.ones(len(x)), rng.poisson(np.exp(1 + x))
    normal = LSIR(x + rng.standard_normal(len(x)), x, ones)
    tests = {"normal": normal.knot_test(rng=rng), "HC3": normal.knot_test(rng=rng, cov_type="HC3")}
    if np.ptp(counts):
        poisson = GeneralizedLSIR(counts, x, ones, family=sm.families.Poisson())
        tests["Poisson"] = poisson.knot_test(rng=rng)
    return {name: test.pvalue <= 0.05 for name, test in tests.items()}


def small_test(study: Study) -> None:
    """Rejections of a straight line at 5% with few distinct values: lowest, mean and highest"""
    groups = {
        "5 to 12 values, one row each": [(n, 1) for n in range(5, 13)],
        "3 to 7 doses, 3 to 10 rows each": list(product((3, 4, 5, 7), (3, 4, 7, 10))),
    }
    rows = []
    for name, cells in groups.items():
        runs = study.run(one_small_test, cells, 1000).values()
        sizes = 100 * pd.DataFrame([outcomes.astype(float).mean() for outcomes in runs])
        rows.append(
            [name, *(f"{s.min():.1f}, {s.mean():.1f}, {s.max():.1f}" for _, s in sizes.items())]
        )
    show(["Design", "Normal", "Normal, HC3", "Poisson"], rows)


def one_prediction(rng: np.random.Generator) -> dict[str, Any]:
    new = simulate(2, 200, rng=rng)
    prediction = LSIR.from_formula(FORMULA, simulate(2, 1000, rng=rng)).fit().get_prediction(new)
    return {
        "mean": covered(prediction.conf_int(), true_mean(new, 2)),
        "obs": covered(prediction.conf_int(obs=True), new.y),
    }


def prediction(study: Study) -> None:
    """95% prediction intervals at new rows, Case 2, n = 1,000"""
    runs = study.run(one_prediction, [()], 1000)[()]
    show(["Mean", "New observation"], [[percent(runs["mean"]), percent(runs.obs)]])


if __name__ == "__main__":
    Study(__doc__, [knots, selection, robust, test, small_test, prediction]).main()
