"""Absorbed fixed effects. For docs/simulations.md."""

from typing import Any

import numpy as np
import pandas as pd
from _runner import Study, covered, percent, show

from lsir import LSIR

FORMULA = "y ~ index(x1 + x2) + z"
BENDS = {0: ([], []), 1: ([0.3], [-1.5]), 2: ([-1, 1], [-2, 2])}  # knots and slope changes


def panel(rng: np.random.Generator, units: int, periods: int, n_knots: int) -> pd.DataFrame:
    """Return a panel whose unit effects are part of the index, with AR(0.5) errors."""
    shape, effects = (units, periods), rng.standard_normal((units, 1))
    x1, x2, z = (0.6 * effects + rng.standard_normal(shape) for _ in range(3))
    errors = rng.standard_normal(shape)
    for period in range(1, periods):
        errors[:, period] = 0.5 * errors[:, period - 1] + 0.75**0.5 * errors[:, period]
    index, (knots, changes) = x1 + 0.5 * x2, BENDS[n_knots]
    y = index + np.maximum(index[..., None] - knots, 0) @ changes + 0.5 * z + errors
    y += 2 * effects + rng.standard_normal(periods)
    unit, year = np.indices(shape)
    columns = {"y": y, "x1": x1, "x2": x2, "z": z, "unit": unit, "year": year}
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()})


def fit_panel(data: pd.DataFrame) -> Any:
    model = LSIR.from_formula(FORMULA, data, absorb=["unit", "year"])
    return model.fit(cov_type="cluster", cov_kwds={"groups": "unit"})


def _fit(rng: np.random.Generator, n_knots: int) -> dict[str, Any]:
    res = fit_panel(panel(rng, 500, 5, n_knots))
    found = {"right": res.n_knots == n_knots, "rejects": res.knot_test(rng=rng).pvalue < 0.05}
    if n_knots and found["right"]:
        found["knots"] = covered(res.knot_conf_int(), BENDS[n_knots][0])
    return found


def coverage(study: Study) -> None:
    """500 units in 5 periods, clustered by unit"""
    rows = [
        [
            count,
            percent(runs.right),
            percent(runs.knots.dropna()) if count else "",
            percent(runs.rejects),
        ]
        for (count,), runs in study.run(_fit, [(count,) for count in BENDS], 300).items()
    ]
    show(["Knots", "Right count", "Knot coverage", "Knot test rejects"], rows)


if __name__ == "__main__":
    Study(__doc__, [coverage]).main()
