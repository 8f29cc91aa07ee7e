"""Fits with instruments. For docs/simulations.md."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from _runner import Study, covered, percent, show
from speed import seconds

from lsir import LSIR

ROWS, BETA, KNOT, LEVEL, ENDOGENEITY = 1000, 0.5, 0.25, 0.05, 0.6
FORMULAS = {
    "index variable": "y ~ index(d + x) + c",
    "switching term": "y ~ index(x, degree=0, switch=d) + x + c",
}
INSTRUMENTS = "d ~ z1 + z2"


def sample(
    rng: np.random.Generator, kind: str, f: float, bends: bool, n: int = ROWS
) -> pd.DataFrame:
    """Return data whose first-stage F is about f."""
    data = pd.DataFrame(rng.standard_normal((n, 6)), columns=["x", "c", "z1", "z2", "v", "e"])
    data["d"] = np.sqrt((f - 1) / n) * (data.z1 + data.z2) + data.x / 3 + data.v
    y = data.c / 2 + ENDOGENEITY * data.v + np.sqrt(1 - ENDOGENEITY**2) * data.e
    if kind == "switching term":
        return data.assign(y=y + data.x + data.d * (1 + bends * (data.x > KNOT)))
    index = data.d + BETA * data.x
    return data.assign(y=y + index - 1.5 * bends * np.maximum(index - KNOT, 0))


def _outcomes(rng: np.random.Generator, kind: str, f: float) -> dict[str, Any]:
    line, data = sample(rng, kind, f, False), sample(rng, kind, f, True)
    line = LSIR.from_formula(FORMULAS[kind], line, instruments=INSTRUMENTS)
    res = LSIR.from_formula(FORMULAS[kind], data, instruments=INSTRUMENTS).fit(n_knots=1)
    found = {"False knot": line.fit().n_knots > 0, "Test's size": line.knot_test().pvalue < LEVEL}
    if kind == "switching term":  # a step is reported at the last value below it
        regimes = res.regimes().xs("d", level="term")[["lower", "upper"]]
        knot = covered(res.knot_conf_int(), data.x[data.x <= KNOT].max())
        return found | {"Knot": knot, "Slopes or regimes": covered(regimes, [1, 2]), "β": np.nan}
    return found | {
        "Knot": covered(res.knot_conf_int(), KNOT),
        "Slopes or regimes": covered(res.slopes()[["lower", "upper"]], [1, -0.5]),
        "β": covered(res.beta_conf_int(), BETA),
    }


def levels(study: Study) -> None:
    """False knots, the knot test's size at 5%, and the coverage of 95% intervals (%)"""
    found = study.run(_outcomes, [(kind, f) for kind in FORMULAS for f in (200, 10)], 500)
    rows = [
        [*cell, *("" if own[name].isna().all() else percent(own[name]) for name in own)]
        for cell, own in found.items()
    ]
    show(["Endogenous", "First-stage F", *next(iter(found.values()))], rows)


def speed(study: Study) -> None:
    """Building and fitting a model, over the same without instruments"""
    warnings.simplefilter("ignore")
    rng, rows = np.random.default_rng(study.options.seed), []
    for kind, formula in FORMULAS.items():
        rows.append([kind])
        for n in 1_000, 100_000:
            data = sample(rng, kind, n / 5, True, n)
            ours, plain = (
                seconds(
                    lambda f=formula, d=data, z=own: LSIR.from_formula(f, d, instruments=z).fit(), 7
                )
                for own in (INSTRUMENTS, None)
            )
            rows[-1].append(f"{ours / plain:.2f}")
    show(["Endogenous", "1,000 rows", "100,000"], rows)


if __name__ == "__main__":
    Study(__doc__, [levels, speed]).main()
