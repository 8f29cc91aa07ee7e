"""Several indices, and the test that asks for them. For docs/simulations.md."""

from typing import Any

import numpy as np
import pandas as pd
from _runner import Study, covered, percent, show

from lsir import LSIR
from lsir.datasets import simulate

# For each index: its variables, beta, slopes and knots.
CURVES = {
    "a": (["a", "b"], [1, 0.5], [1, -1], [0.3]),
    "c": (["c", "d"], [1, -0.7], [0.8], []),
    "e": (["e"], [1], [-1, 1, -0.5], [-0.7, 0.6]),
}


def several(rng: np.random.Generator, names: str, n: int) -> tuple[str, pd.DataFrame]:
    """Return a formula and data, in which any two variables have a correlation of 0.4."""
    values = 0.6**0.5 * rng.standard_normal((n, 6)) + 0.4**0.5 * rng.standard_normal((n, 1))
    data = pd.DataFrame(values, columns=list("abcdez"))
    data["y"] = 0.5 * data.z + rng.standard_normal(n)
    for variables, beta, slopes, knots in map(CURVES.get, names):
        index = data[variables].to_numpy() @ beta
        data["y"] += slopes[0] * index + np.maximum(index[:, None] - knots, 0) @ np.diff(slopes)
    terms = [f"index({' + '.join(CURVES[name][0])})" for name in names]
    return f"y ~ {' + '.join(terms)} + z", data


def _fit(rng: np.random.Generator, names: str) -> dict[str, Any]:
    res = LSIR.from_formula(*several(rng, names, 2000)).fit()
    if any(res.indices[name].n_knots != len(CURVES[name][3]) for name in names):
        return {"right": False}
    betas, slopes, knots = (
        np.concatenate([CURVES[name][part][part == 1 :] for name in names]) for part in (1, 2, 3)
    )
    return {
        "right": True,
        "knots": covered(res.knot_conf_int(), knots),
        "beta": covered(res.beta_conf_int(), betas),
        "slopes": covered(res.slopes()[["lower", "upper"]], slopes),
    }


def coverage(study: Study) -> None:
    """Every count right, and coverage of 95% intervals then, at n = 2,000"""
    found = study.run(_fit, [("ac",), ("ace",)], 300)
    rows = [
        [" + ".join(str(len(CURVES[name][3])) for name in names)]
        + [percent(runs[column].dropna()) for column in ("right", "knots", "beta", "slopes")]
        for (names,), runs in found.items()
    ]
    show(["Knots", "Every count right", "Knots", "β", "Slopes"], rows)


TWINS = 'y ~ index(a + b, name="sum") + index(a + b, name="gap")'


def _overlapping(rng: np.random.Generator, design: str, n: int) -> dict[str, Any]:
    noise = rng.standard_normal(n)
    if design == "age":
        person, year = np.divmod(np.arange(n), 10)
        age = rng.uniform(20, 60, n // 10)[person] + year
        y = rng.normal(size=n // 10)[person] + rng.normal(size=10)[year] + noise
        y += 0.1 * age - 0.3 * np.maximum(age - 45, 0)
        data = pd.DataFrame({"y": y, "age": age, "person": person, "year": year})
        res = LSIR.from_formula("y ~ index(age)", data, absorb=["person", "year"]).fit()
        counts, knots, slopes = [1], [45], [np.nan, -0.3]
    else:
        a, b = 0.6**0.5 * rng.standard_normal((2, n)) + 0.4**0.5 * rng.standard_normal(n)
        y = 0.5 * (a + b) + 1.5 * np.maximum(a + b - 0.3, 0) + noise
        if design == "two bends":
            y += -0.3 * (a - b) - 1.5 * np.maximum(a - b + 0.4, 0)
        res = LSIR.from_formula(TWINS, {"y": y, "a": a, "b": b}).fit()
        counts, knots, slopes = [1, 1], [0.3, -0.4], [0.5, 2, -0.3, -1.8]
    found = [own.n_knots for own in res.indices.values()]
    if design == "one bend" or found != counts:
        return {"right": design == "one bend" and found == [1, 0]}
    free = ~np.isnan(slopes)
    return {
        "right": True,
        "knots": covered(res.knot_conf_int(), np.array(knots)),
        "beta": np.nan if design == "age" else covered(res.beta_conf_int(), np.array([1, -1])),
        "slopes": covered(res.slopes()[["lower", "upper"]][free], np.array(slopes)[free]),
    }


def overlap(study: Study) -> None:
    """Variables in several terms: every count right, and coverage of 95% intervals then"""
    cells = [(design, n) for design in ("two bends", "one bend", "age") for n in (500, 2000)]
    rows = []
    for (design, n), runs in study.run(_overlapping, cells, 400).items():
        columns = runs.reindex(columns=["right", "knots", "beta", "slopes"])
        columns = [own.dropna() for _, own in columns.items()]
        rows.append([design, f"{n:,}", *(percent(own) if len(own) else "" for own in columns)])
    show(["Design", "Rows", "Every count right", "Knots", "β", "Slopes"], rows)


def _test(rng: np.random.Generator, case: int, errors: str) -> dict[str, Any]:
    data = simulate(case, 1000, "t" if errors == "t(4)" else "normal", rng=rng)
    if errors == "unequal":
        data["y"] += data.x1 * rng.standard_normal(len(data))
    res = LSIR.from_formula("y ~ index(x1 + x2) + z1", data).fit(
        cov_type="HC3" if errors == "unequal" else "nonrobust"
    )
    return {"rejects": res.specification_test(rng=rng).pvalue < 0.05}


def specification(study: Study) -> None:
    """Rejections of a true model by specification_test at 5%, at n = 1,000"""
    kinds = "normal", "t(4)", "unequal"
    found = study.run(_test, [(case, kind) for case in (1, 2, 3) for kind in kinds], 1000)
    rows = [[case, *(percent(found[case, kind].rejects) for kind in kinds)] for case in (1, 2, 3)]
    show(["Case", "Normal errors", "t(4) errors", "Variance 1 + x1², HC3"], rows)


if __name__ == "__main__":
    Study(__doc__, [coverage, overlap, specification]).main()
