"""The number of knots when the errors are not independent with equal variance."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import statsmodels.api as sm
from _runner import Study, show
from scipy import signal, special

from lsir import LSIR, GeneralizedLSIR, QuantileLSIR

FORMULA = "y ~ index(x1 + x2) + z"
ROWS = 1000
DESIGNS = (
    "sd exp(w/2)",
    "x1 lognormal, sd (1 + x1)/2",
    "50 clusters",
    "15 clusters",
    "AR(0.8) errors",
    "Poisson, overdispersed",
    "logit, sampling weights",
    "median, 50 clusters",
)


def autoregressive(rng: np.random.Generator, rho: float) -> np.ndarray:
    shocks = rng.standard_normal(ROWS)
    shocks[1:] *= np.sqrt(1 - rho**2)
    return signal.lfilter([1], [1, -rho], shocks)


def draw(rng: np.random.Generator, design: str, knots: int) -> tuple[Any, dict[str, Any]]:
    """Return a model on data from one design, and the keywords for its fit."""
    x1, x2, z, noise = rng.standard_normal((4, ROWS))
    options: dict[str, Any] = {"cov_type": "HC3"}
    if "lognormal" in design:
        x1 = np.exp(x1)
        noise *= (1 + x1) / 2
    elif "clusters" in design:
        count = 15 if "15" in design else 50
        groups = np.arange(ROWS) * count // ROWS
        shared = rng.standard_normal((3, count))[:, groups]
        x1, x2, noise = shared[0] + 0.3 * x1, shared[1] + 0.3 * x2, (shared[2] + noise) / np.sqrt(2)
        options = {"cov_type": "cluster", "cov_kwds": {"groups": groups}}
    elif design.startswith("AR"):
        x1, x2, noise = (autoregressive(rng, rho) for rho in (0.95, 0.95, 0.8))
        options = {"cov_type": "HAC", "cov_kwds": {"maxlags": 12}}
    w = x1 + x2 / 2
    mean = w + z + 2 * knots * np.maximum(w - np.median(w), 0)
    data = pd.DataFrame({"x1": x1, "x2": x2, "z": z})
    if design.startswith("Poisson"):
        # The slope falls at the knot, from 1.5 to -0.5, so that the counts stay of a usual size.
        eta = 1 + 1.5 * w + z / 2 - 2 * np.maximum(w - np.median(w), 0) if knots else 1 + mean / 2
        data["y"] = rng.poisson(np.exp(eta) * rng.exponential(size=ROWS))
        return GeneralizedLSIR.from_formula(FORMULA, data, family=sm.families.Poisson()), options
    if design.startswith("logit"):
        data["y"] = rng.binomial(1, special.expit(mean - 2 * w * knots + knots * np.abs(w) - 1))
        weights, family = 1000 * rng.lognormal(0, 0.7, ROWS), sm.families.Binomial()
        return GeneralizedLSIR.from_formula(FORMULA, data, family=family, weights=weights), options
    data["y"] = mean + noise * (np.exp(w / 2) if "exp" in design else 1)
    kind = QuantileLSIR if design.startswith("median") else LSIR
    return kind.from_formula(FORMULA, data), options


def one_count(rng: np.random.Generator, design: str, knots: int, criterion: str) -> dict[str, Any]:
    model, options = draw(rng, design, knots)
    return {"extra": model.fit(criterion=criterion, **options).n_knots - knots}


def table(study: Study, criterion: str, reps: int) -> None:
    runs = study.run(one_count, product(DESIGNS, (0, 1), [criterion]), reps)
    rows = []
    for design in DESIGNS:
        line, bent = (runs[design, knots, criterion].extra for knots in (0, 1))
        shares = line == 0, bent == 0, bent > 0
        rows.append([design, *(f"{100 * share.mean():.1f}" for share in shares)])
    show(["Design", "No knot: right", "One knot: right", "One knot: too many"], rows)


def robust(study: Study) -> None:
    """The default criterion, n = 1,000 (%)"""
    table(study, "robust", 300)


def bic(study: Study) -> None:
    """The paper's criterion on the same designs (%)"""
    table(study, "bic", 50)


if __name__ == "__main__":
    Study(__doc__, [robust, bic]).main()
