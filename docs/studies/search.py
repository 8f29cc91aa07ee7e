"""Whether the search finds the best fit: hard directions, and real data against many starts.

The second part reads the public data sets from the folder named by LSIR_DATA.
"""

import os
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from _runner import Study, percent, show
from scipy import optimize, stats

from lsir import LSIR

QUARTILE = stats.norm.ppf(0.75)  # knots here leave a zigzag with no linear trend
REAL = {
    "airfoil": (
        "airfoil",
        "sound_db ~ index(np.log(frequency) + angle + chord + velocity + thickness)",
    ),
    "aquatic toxicity": (
        "aquatic_toxicity",
        "LC50 ~ index(MLOGP + TPSA + SAacc + RDCHI) + GATS1p + nN",
    ),
    "power plant": ("power_plant", "PE ~ index(AT + V + AP + RH)"),
    "cars, correlated": (
        "auto_mpg",
        "mpg ~ index(weight + displacement + horsepower + cylinders) + model_year",
    ),
    "fish, discrete": ("fish_toxicity", "LC50 ~ index(MLOGP + NdsCH + NdssC) + CIC0 + SM1_Dz"),
    "debt, trending": ("hansen_debt_growth", "gdp ~ index(debt_lag + year + inflation) + gdp_lag"),
}


def one_direction(rng: np.random.Generator, link: str, d: int, first: str) -> dict[str, Any]:
    x, beta = rng.standard_normal((1000, d)), rng.standard_normal(d)
    if first == "almost none":
        beta[0] = 0.01 * np.linalg.norm(beta[1:])
    index = x @ beta / np.linalg.norm(beta)
    mean = np.abs(index) if link == "V" else index - 2 * np.clip(index, -QUARTILE, QUARTILE)
    res = LSIR(mean + 0.5 * rng.standard_normal(1000), x, np.ones(1000)).fit()
    aligned = abs(np.corrcoef(res.index_values, index)[0, 1]) > 0.95
    return {"right": aligned and res.n_knots == (1 if link == "V" else 2)}


def directions(study: Study) -> None:
    """Right count, and an index correlated above 0.95 with the true one (%)"""
    widths, firsts = (2, 6, 12), ("random", "almost none")
    runs = study.run(one_direction, product(("V", "zigzag"), widths, firsts), 200)
    rows = [
        [link, first, *(percent(runs[link, d, first].right) for d in widths)]
        for link, first in product(("V", "zigzag"), firsts)
    ]
    show(["Link", "Weight of x1", *(f"{d} variables" for d in widths)], rows)


def real_model(name: str) -> LSIR:
    file, formula = REAL[name]
    return LSIR.from_formula(formula, pd.read_csv(Path(os.environ["LSIR_DATA"]) / f"{file}.csv"))


def floor_for(n: float) -> int:
    return round(0.75 * np.sqrt(n))


def one_start(rng: np.random.Generator, name: str, k: int) -> dict[str, Any]:
    """Minimise the exact sum of squares from one random start, with SciPy alone."""
    model = real_model(name)
    n, d = len(model.endog), model.exog_names.index("Intercept")
    x = np.linalg.qr(model.exog[:, :d] - model.exog[:, :d].mean(axis=0))[0]
    z = np.linalg.qr(model.exog[:, d:])[0]
    y, floor = model.endog - z @ (z.T @ model.endog), floor_for(n)

    def resid(point: np.ndarray) -> np.ndarray:
        # The rows to spare are shared out among the segments, so every point is allowed.
        index, shares = x @ point[:d], np.append(point[d:], 1) ** 2
        ranks = np.cumsum(floor + (n - (k + 1) * floor) * shares / shares.sum())[:k]
        knots = np.interp(ranks, np.arange(1, n + 1), np.sort(index))
        basis = np.column_stack([index, np.maximum(index[:, None] - knots, 0)])
        basis -= z @ (z.T @ basis)
        return y - basis @ np.linalg.lstsq(basis.T @ basis, basis.T @ y, rcond=None)[0]

    linear = np.linalg.lstsq(x - z @ (z.T @ x), y, rcond=None)[0]
    direction = linear / np.linalg.norm(linear) + rng.choice([0.2, 1, 5]) * rng.standard_normal(
        d
    ) / np.sqrt(d)
    shares = np.sqrt(rng.dirichlet(np.ones(k + 1)))
    start = np.append(direction / np.linalg.norm(direction), shares[:-1] / shares[-1])
    return {
        "ssr": 2 * optimize.least_squares(resid, start, diff_step=1e-3, max_nfev=40, ftol=1e-6).cost
    }


def minima(study: Study) -> None:
    """Sum of squares of the default search, in % above the best of 200 random starts"""
    runs = study.run(one_start, product(REAL, (1, 2, 3)), 200)
    rows = []
    for name in REAL:
        model = real_model(name)
        found = [
            model.fit(n_knots=k, min_segment=floor_for(model.nobs)).ssr / runs[name, k].ssr.min()
            for k in (1, 2, 3)
        ]
        rows.append([name, int(model.nobs), *(f"{100 * (ratio - 1):+.2f}" for ratio in found)])
    show(["Data", "Rows", "1 knot", "2 knots", "3 knots"], rows)


if __name__ == "__main__":
    Study(__doc__, [directions, minima]).main()
