"""Cox models. Prints a table of docs/inference.md."""

from typing import Any

import numpy as np
import pandas as pd
from _runner import Study, covered, percent, show

from lsir import CoxLSIR

FORMULA = "time ~ index(x1 + x2) + z"
KNOTS, SLOPES = [-0.7, 0.7], [1, -0.5, 1]


def cohort(rng: np.random.Generator, n: int, bends: bool = True) -> pd.DataFrame:
    """Return Weibull times, of which 30% are censored."""
    data = pd.DataFrame(rng.standard_normal((n, 3)), columns=["x1", "x2", "z"])
    index = (data.x1 + 0.5 * data.x2).to_numpy()
    eta = index + 0.5 * data.z + bends * np.maximum(index[:, None] - KNOTS, 0) @ np.diff(SLOPES)
    times, ends = (rng.exponential(size=n) / np.exp(eta)) ** (2 / 3), rng.exponential(size=n)
    ends *= np.quantile(times / ends, 0.7)
    return data.assign(time=np.minimum(times, ends), died=times <= ends)


def model_for(data: pd.DataFrame) -> CoxLSIR:
    return CoxLSIR.from_formula(FORMULA, data, status="died", ties="efron")


def _fit(rng: np.random.Generator) -> dict[str, Any]:
    res = model_for(cohort(rng, 2000)).fit()
    if res.n_knots != len(KNOTS):
        return {"right": False}
    return {
        "right": True,
        "knots": covered(res.knot_conf_int(), KNOTS),
        "beta": covered(res.conf_int().loc[["beta[x2]"]], 0.5),
        "slopes": covered(res.slopes()[["lower", "upper"]], SLOPES),
        "z": covered(res.conf_int().loc[["z"]], 0.5),
    }


def _test(rng: np.random.Generator) -> dict[str, Any]:
    model = model_for(cohort(rng, 2000, bends=False))
    return {
        kind: model.knot_test(rng=rng, cov_type=kind).pvalue < 0.05 for kind in ("nonrobust", "HC0")
    }


def coverage(study: Study) -> None:
    """Two knots at n = 2,000, with 30% censored; and the knot test at 5% with none"""
    fits, tests = study.run(_fit, [()], 300)[()], study.run(_test, [()], 1000)[()]
    row = [percent(fits[name].dropna()) for name in ("right", "knots", "beta", "slopes", "z")]
    header = ["Right count", "Knots", "β", "Slopes", "z", "Test's size", "The same, HC0"]
    show(header, [[*row, percent(tests.nonrobust), percent(tests.HC0)]])


if __name__ == "__main__":
    Study(__doc__, [coverage]).main()
