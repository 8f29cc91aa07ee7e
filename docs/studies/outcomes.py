"""Binary, count and quantile outcomes: knot counts, coverage and the size of the knot test."""

from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from _runner import Study, percent, show
from inference import FORMULA, covered
from scipy.special import expit

from lsir import GeneralizedLSIR, QuantileLSIR
from lsir.datasets import simulate

# The factor on Case 2's curve in each model's linear predictor.
SIGNAL = {"logit": 1.5, "Poisson": 0.5, "quantile 0.5": 1.0, "quantile 0.9": 1.0}


def draw(rng: np.random.Generator, kind: str, n: int, bent: bool = True) -> pd.DataFrame:
    """Draw Case 2's covariates, and an outcome that follows its curve or a line of slope 0.5."""
    data = simulate(2, n, rng=rng)
    index = data.x1 - data.x2
    curve = index - 2 * np.clip(index, -1, 1) if bent else 0.5 * index
    eta = SIGNAL[kind] * (curve + 0.5 * data.z1)
    if kind == "logit":
        return data.assign(y=rng.binomial(1, expit(eta)))
    return data.assign(
        y=rng.poisson(np.exp(1 + eta)) if kind == "Poisson" else eta + rng.standard_normal(n)
    )


def model_for(kind: str, data: pd.DataFrame) -> tuple[Any, dict[str, float]]:
    """Return the model, and the keywords for its `fit` and `knot_test`."""
    if kind.startswith("quantile"):
        return QuantileLSIR.from_formula(FORMULA, data), {"q": float(kind.split()[1])}
    family = sm.families.Binomial() if kind == "logit" else sm.families.Poisson()
    return GeneralizedLSIR.from_formula(FORMULA, data, family=family), {}


def one_fit(rng: np.random.Generator, kind: str) -> dict[str, Any]:
    model, options = model_for(kind, draw(rng, kind, 2000))
    res = model.fit(**options)
    out = {"right": res.n_knots == 2, "converged": res.converged}
    if res.n_knots == 2:
        out["knots"] = covered(res.knot_conf_int(), [-1, 1])
        out["beta"] = covered(res.beta_conf_int(), -1)
        out["slopes"] = covered(
            res.slopes()[["lower", "upper"]], SIGNAL[kind] * np.array([1, -1, 1])
        )
        out["gamma"] = covered(res.conf_int().loc["z1"], SIGNAL[kind] / 2)
    return out


def one_test(rng: np.random.Generator, kind: str) -> dict[str, Any]:
    model, options = model_for(kind, draw(rng, kind, 2000, bent=False))
    return {
        direction: model.knot_test(direction, rng=rng, **options).pvalue <= 0.05
        for direction in ("linear", "search")
    }


def outcomes(study: Study) -> None:
    """Two-knot designs, n = 2,000"""
    cells = [(kind,) for kind in SIGNAL]
    fits, tests = study.run(one_fit, cells, 300), study.run(one_test, cells, 600)
    columns = ["right", "knots", "beta", "slopes", "gamma"]
    rows = [
        [
            *cell,
            *(percent(fits[cell][c].dropna()) for c in columns),
            *map(percent, tests[cell].T.to_numpy()),
        ]
        for cell in cells
    ]
    show(
        ["Model", "Right count", "Knots", "β", "Slopes", "z1", 'Size, "linear"', 'Size, "search"'],
        rows,
    )
    print(f"Not converged: {sum((~runs.converged).sum() for runs in fits.values())}")


if __name__ == "__main__":
    Study(__doc__, [outcomes]).main()
