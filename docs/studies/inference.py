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


def intervals(res: Any, knots: Any, methods: dict[str, str | None]) -> dict[str, Any]:
    """Return each method's coverage of the true knots, and its widths."""
    out = {}
    for name, method in methods.items():
        limits = res.knot_conf_int(method=method).to_numpy()
        out |= {name: covered(limits, knots), f"{name}_widths": np.diff(limits)[:, 0]}
    return out


def median_width(runs: pd.DataFrame, name: str) -> float:
    return float(np.median(np.concatenate(runs[f"{name}_widths"])))


def unbounded(runs: pd.DataFrame, name: str) -> str:
    return f"{100 * np.isinf(np.concatenate(runs[f'{name}_widths'])).mean():.1f}"


def known_count(rng: np.random.Generator, case: int, n: int, error: str) -> dict[str, Any]:
    knots = true_params(case).filter(like="knot")
    res = LSIR.from_formula(FORMULA, simulate(case, n, error, rng)).fit(n_knots=len(knots))
    return intervals(res, knots, {"default": None, "score": "score", "wald": "wald"})


def few_rows(rng: np.random.Generator, n: int, noise: float) -> dict[str, Any]:
    x = rng.uniform(0, 10, n)
    res = LSIR(np.maximum(x - 5, 0) + rng.normal(0, noise, n), x, np.ones(n)).fit(n_knots=1)
    return intervals(res, [5], {"default": None, "profile": "profile", "score": "score"})


def chosen_count(rng: np.random.Generator, case: int, n: int) -> dict[str, Any]:
    knots = true_params(case).filter(like="knot")
    res = LSIR.from_formula(FORMULA, simulate(case, n, rng=rng)).fit()
    return intervals(res, knots, {"default": None}) if res.n_knots == len(knots) else {}


def knots(study: Study) -> None:
    """95% knot intervals with the count known"""
    runs = study.run(known_count, product((1, 2, 3), (300, 1000), ("normal", "t")), 400)
    rows = [
        [
            *cell,
            *(percent(r[name]) for name in ("default", "score", "wald")),
            f"{median_width(r, 'default') / median_width(r, 'wald'):.2f}",
            unbounded(r, "default"),
        ]
        for cell, r in runs.items()
    ]
    show(
        ["Case", "n", "Errors", "Default", "Score", "Wald", "Median width / Wald's", "Unbounded"],
        rows,
    )


def small(study: Study) -> None:
    """95% intervals for one knot in one variable: coverage, median width, % unbounded"""
    names = "default", "profile", "score"
    rows = [
        [*cell, *(f"{percent(r[m])}, {median_width(r, m):.2f}, {unbounded(r, m)}" for m in names)]
        for cell, r in study.run(few_rows, [(12, 0.4), (20, 0.6), (50, 1.0)], 1000).items()
    ]
    show(["n", "Noise sd", "Default", "Profile", "Score"], rows)


def selection(study: Study) -> None:
    """95% knot intervals where the right count was chosen, normal errors"""
    runs = study.run(chosen_count, product((1, 2, 3), [1000]), 400)
    show(
        ["Case", "n", "Default"], [[*cell, percent(r.default.dropna())] for cell, r in runs.items()]
    )


def one_slope(rng: np.random.Generator, case: int, n: int, error: str) -> dict[str, Any]:
    truth = true_params(case)
    beta, slopes = truth["beta[x2]"], truth.filter(like="slope").cumsum()
    res = LSIR.from_formula(FORMULA, simulate(case, n, error, rng)).fit(n_knots=len(slopes) - 1)
    sums = np.tri(len(slopes)) @ np.eye(len(res.params))[res.params.index.str.startswith("slope")]
    papers, table = res.t_test(sums), res.slopes()
    return {
        "β": covered(res.beta_conf_int(), beta),
        "Slopes": covered(table[["lower", "upper"]], slopes),
        "β, the paper's": covered(res.conf_int().loc["beta[x2]"], beta),
        "Slopes, the paper's": covered(papers.conf_int(), slopes),
        "growth": np.mean(table.std_err / papers.sd),
    }


def slopes(study: Study) -> None:
    """95% intervals for β and the slopes with the count known"""
    runs = study.run(one_slope, product((1, 2, 3), (300, 1000), ("normal", "t")), 1000)
    names = "β", "Slopes", "β, the paper's", "Slopes, the paper's"
    rows = [
        [*cell, *(percent(r[name]) for name in names), f"{r.growth.median():.2f}"]
        for cell, r in runs.items()
    ]
    show(["Case", "n", "Errors", *names, "Slopes' errors / the paper's"], rows)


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
    out, fits = {"knots": covered(res.knot_conf_int(), knots)}, {"": res}
    if kind == "cluster":
        with_t = {"use_t": True, **options["cov_kwds"]}
        fits["crv3_"] = res.get_robustcov_results("cluster-crv3", **with_t)
    for name, fit in fits.items():
        out[name + "beta"] = covered(fit.beta_conf_int(), truth["beta[x2]"])
        out[name + "slopes"] = covered(fit.slopes()[["lower", "upper"]], slopes)
    return out | one_resample(res, truth, rng)


def one_resample(res: Any, truth: pd.Series, rng: np.random.Generator) -> dict[str, Any]:
    """Return how many standard errors the truth, and one resample, lie from the estimate."""

    def quantities(params: pd.Series) -> np.ndarray:
        parts = params.filter(like="beta"), params.filter(like="slope").cumsum()
        return np.concatenate([*parts, params.filter(like="knot")])

    parts = res.bse.filter(like="beta"), res.slopes().std_err, res.bse.filter(like="knot")
    draw = res.bootstrap(2, rng=rng, progress=False).params.iloc[0]
    return {
        name: (quantities(params) - quantities(res.params)) / np.concatenate(parts)
        for name, params in (("truth", truth), ("draw", draw))
    }


def bootstrap_coverage(runs: pd.DataFrame) -> list[str]:
    """Return the coverage of percentile intervals for beta, the slopes and the knots.

    Each replication gives one resample. Pooled over replications, in units of each one's
    standard errors, these stand in for the bootstrap distribution.
    """
    truth, (low, high) = np.vstack(runs.truth), np.quantile(np.vstack(runs.draw), [0.025, 0.975], 0)
    parts = np.split((low <= truth) & (truth <= high), [1, 1 + truth.shape[1] // 2], axis=1)
    return [f"{100 * part.mean():.1f}" for part in parts]


def robust(study: Study) -> None:
    """Coverage with unequal variances (HC3) and with 50 clusters, n = 1,000"""
    runs = study.run(robust_fit, product((1, 2), ("HC3", "cluster"), (0.2, 0.5)), 600)
    columns = {
        "knots": "Knots",
        "beta": "β",
        "slopes": "Slopes",
        "crv3_beta": "β, CRV3",
        "crv3_slopes": "Slopes, CRV3",
    }
    rows = [
        [
            *cell,
            *(f"{100 * r[c].mean():.1f}" if c in r else "" for c in columns),
            *bootstrap_coverage(r),
        ]
        for cell, r in runs.items()
    ]
    resampled = [f"{name}, bootstrap" for name in ("β", "Slopes", "Knots")]
    show(["Case", "cov_type", "Share", *columns.values(), *resampled], rows)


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
        for cell, r in study.run(one_test, cells, 600).items()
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


def one_comparison(rng: np.random.Generator, case: int, count: int, error: str) -> dict[str, Any]:
    model = LSIR.from_formula(FORMULA, simulate(case, 1000, error, rng))
    smaller = model.fit(n_knots=count)
    # The p-value needs only the smaller fit, so a local descent will do for the larger.
    params = smaller.params.to_numpy()
    place = np.quantile(smaller.index_values, 0.9)
    start = [*params[: len(params) - count], 0, *smaller.knots, place]
    larger = model.fit(start, n_knots=count + 1, maxiter=1)
    return {"rejected": larger.compare_lr_test(smaller)[1] <= 0.05}


def comparison(study: Study) -> None:
    """Rejections at 5% by the test of k against k + 1 knots, n = 1,000"""
    pairs = (1, 1), (2, 2), (2, 1)
    runs = study.run(one_comparison, [(*pair, e) for pair in pairs for e in ("normal", "t")], 500)
    rows = [
        [*pair, *(percent(runs[(*pair, e)].rejected) for e in ("normal", "t"))] for pair in pairs
    ]
    show(["Case", "k", "Normal errors", "t(4) errors"], rows)


def one_prediction(rng: np.random.Generator) -> dict[str, Any]:
    new = simulate(2, 200, rng=rng)
    prediction = LSIR.from_formula(FORMULA, simulate(2, 1000, rng=rng)).fit().get_prediction(new)
    return {
        "mean": covered(prediction.conf_int(), true_mean(new, 2)),
        "obs": covered(prediction.conf_int(obs=True), new.y),
    }


def prediction(study: Study) -> None:
    """95% prediction intervals at new rows, Case 2, n = 1,000"""
    runs = study.run(one_prediction, [()], 400)[()]
    show(["Mean", "New observation"], [[percent(runs["mean"]), percent(runs.obs)]])


if __name__ == "__main__":
    Study(
        __doc__, [knots, small, selection, slopes, robust, test, small_test, comparison, prediction]
    ).main()
