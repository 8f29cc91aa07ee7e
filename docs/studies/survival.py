"""Cox models. For docs/simulations.md."""

from typing import Any

import numpy as np
import pandas as pd
from _runner import Study, covered, percent, show
from inference import bootstrap_coverage, one_resample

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
    truth = pd.Series([0.5, 0.5, SLOPES[0], *np.diff(SLOPES), *KNOTS], res.params.index)
    return one_resample(res, truth, rng) | {
        "right": True,
        "knots": covered(res.knot_conf_int(), KNOTS),
        "beta": covered(res.beta_conf_int(), 0.5),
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
    fits, tests = study.run(_fit, [()], 1000)[()], study.run(_test, [()], 1000)[()]
    right = fits.dropna()
    row = {
        "Right count": percent(fits.right),
        "Knots": percent(right.knots),
        "β": percent(right.beta),
        "Slopes": percent(right.slopes),
        "Slopes, bootstrap": bootstrap_coverage(right)[1],
        "z": percent(right.z),
        "Test's size": percent(tests.nonrobust),
        "The same, HC0": percent(tests.HC0),
    }
    show(list(row), [list(row.values())])


if __name__ == "__main__":
    Study(__doc__, [coverage]).main()
