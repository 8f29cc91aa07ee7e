"""A curve for each group: counts, intervals and tests. For docs/simulations.md."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from _runner import Study, covered, percent, show

from lsir import LSIR

ERRORS, TESTS = ("equal", "unequal, HC3", "clusters"), ("same knots", "parallel", "same curve")
ROWS, CLUSTER_ROWS, BETA, BEND = 400, 8, 0.5, 1.5
OWN, SHARED = "y ~ index(x1 + x2, by=g) + z", "y ~ index(x1 + x2, by=g, share='knots') + z"
RANGES = {
    "one below the knot": [(0, 10), (0, 10), (0, 4)],
    "one just past it": [(0, 10), (0, 10), (0, 5.5)],
    "one below, one above": [(0, 10), (0, 4), (6, 10)],
    "all past it": [(0, 10), (0, 7), (3, 10)],
}


def sample(
    rng: np.random.Generator, knots: Any, slopes: Any, levels: Any, errors: str = "equal"
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return groups that each bend once, with the covariance that suits the errors.

    Unequal variances differ between the groups and along x1. A cluster lies within a group,
    and shares half the variance of x1 and of the errors.
    """
    g = np.repeat(np.arange(len(knots)), ROWS)
    data = pd.DataFrame(rng.standard_normal((len(g), 4)), columns=["x1", "x2", "z", "y"])
    options: dict[str, Any] = {}
    if errors == "unequal, HC3":
        data["y"] *= np.exp(data.x1 / 3) * np.linspace(0.6, 1.2, len(knots))[g]
        options = {"cov_type": "HC3"}
    elif errors == "clusters":
        clusters = np.arange(len(g)) // CLUSTER_ROWS
        for name in "x1", "y":
            data[name] = (data[name] + rng.standard_normal(clusters[-1] + 1)[clusters]) / np.sqrt(2)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": clusters}}
    index = data.x1 + BETA * data.x2
    curves = levels[g] + slopes[g] * index + BEND * np.maximum(index - knots[g], 0)
    return data.assign(g=g, y=curves + data.z + data.y), options


def _own_knots(rng: np.random.Generator, groups: int, errors: str) -> dict[str, Any]:
    knots, slopes = np.linspace(-0.5, 0.5, groups), np.linspace(-1, 0.5, groups)
    data, options = sample(rng, knots, slopes, np.arange(groups), errors)
    res = LSIR.from_formula(OWN, data).fit(**options)
    if not (right := all(own.n_knots == 1 for own in res.indices.values())):
        return {"Every count right": right}
    differences = res.knot_differences()
    first, second = (differences.index.get_level_values(side) for side in ("first", "second"))
    truth = np.column_stack([slopes, slopes + BEND]).ravel()
    return {
        "Every count right": right,
        "Knots": covered(res.knot_conf_int(), knots),
        "Differences": covered(differences[["lower", "upper"]], knots[first] - knots[second]),
        "β": covered(res.beta_conf_int(), BETA),
        "Slopes": covered(res.slopes()[["lower", "upper"]], truth),
    }


def _shared_knots(rng: np.random.Generator, groups: int, errors: str) -> dict[str, Any]:
    slopes = np.linspace(-1, 0.5, groups)
    data, options = sample(rng, np.zeros(groups), slopes, np.arange(groups), errors)
    res = LSIR.from_formula(SHARED, data).fit(**options)
    if res.n_knots != 1:
        return {"Count right": False}
    return {
        "Count right": True,
        "Knot": covered(res.knot_conf_int(), 0),
        "β": covered(res.beta_conf_int(), BETA),
    }


def _table(study: Study, task: Any, reps: int) -> None:
    found = study.run(task, product((2, 5), ERRORS), reps)
    rows = [[*cell, *(percent(own[name].dropna()) for name in own)] for cell, own in found.items()]
    show(["Groups", "Errors", *next(iter(found.values()))], rows)


def own_knots(study: Study) -> None:
    """Knots of their own: counts and coverage (%)"""
    _table(study, _own_knots, 400)


def shared_knots(study: Study) -> None:
    """Shared knots: counts and coverage (%)"""
    _table(study, _shared_knots, 200)


def _pvalues(rng: np.random.Generator, groups: int, errors: str, **gaps: float) -> pd.Series:
    """Test groups that are alike, but for these gaps between the lowest and the highest."""
    parts = (np.linspace(0, gaps.get(name, 0), groups) for name in ("knots", "slopes", "levels"))
    data, options = sample(rng, *parts, errors)
    return LSIR.from_formula(OWN, data).fit(**options).compare_groups()["pvalue"]


def _size(rng: np.random.Generator, groups: int, errors: str) -> dict[str, Any]:
    return (_pvalues(rng, groups, errors).dropna() < 0.05).to_dict()


def _power(rng: np.random.Generator, groups: int, errors: str) -> dict[str, Any]:
    gaps = zip(TESTS, [{"knots": 0.6}, {"slopes": 0.25}, {"levels": 0.3}], strict=True)
    return {test: _pvalues(rng, groups, errors, **gap)[test] < 0.05 for test, gap in gaps}


def size(study: Study) -> None:
    """Rejections of one curve for all groups (%)"""
    _table(study, _size, 800)


def power(study: Study) -> None:
    """Rejections where the knots span 0.6, the slopes 0.25, or the levels 0.3 (%)"""
    _table(study, _power, 100)


def _ranges(rng: np.random.Generator, ranges: str, options: str) -> dict[str, Any]:
    """Test three groups on one curve that bends at 5, of which some are seen over a part only."""
    low, high = np.repeat(RANGES[ranges], 150, axis=0).T
    data = pd.DataFrame({"x": rng.uniform(low, high), "g": np.repeat(list("abc"), 150)})
    data["y"] = np.maximum(data.x - 5, 0) + rng.normal(0, 0.5, len(data))
    res = LSIR.from_formula(f"y ~ index(x, by=g, {options})", data).fit()
    pvalues = res.compare_groups()["pvalue"]
    return (pvalues < 0.05).where(pvalues.notna()).astype(float).to_dict()


def ranges(study: Study) -> None:
    """Rejections of one curve, where the groups' ranges differ (%)"""
    found = study.run(_ranges, product(RANGES, ["max_knots=5", "n_knots=1", "share='knots'"]), 300)
    rows = [
        [*cell, *(percent(own[test].dropna()) if own[test].count() > 100 else "" for test in TESTS)]
        for cell, own in found.items()
    ]
    show(["Ranges", "Option", *TESTS], rows)


def _jumps(rng: np.random.Generator, size: float, gap: float) -> dict[str, Any]:
    data = pd.DataFrame({"x": rng.uniform(0, 10, 300), "g": np.arange(300) % 2})
    data["y"] = size * (data.x > 5 - gap * data.g) + rng.normal(size=300)
    found = LSIR.from_formula("y ~ index(x, by=g, degree=0)", data).fit(n_knots=1)
    return {"Covered": covered(found.knot_differences()[["lower", "upper"]], gap)}


def jumps(study: Study) -> None:
    """Coverage of the difference between two jumps' places (%)"""
    found = study.run(_jumps, product((1, 2, 6), (0, 1)), 500)
    rows = [[*cell, percent(own["Covered"])] for cell, own in found.items()]
    show(["Jump (sd)", "Difference", "Covered"], rows)


if __name__ == "__main__":
    Study(__doc__, [own_knots, shared_knots, size, power, ranges, jumps]).main()
