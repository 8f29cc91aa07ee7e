"""The default bootstrap's errors beside the true ones, with effects and with matched sets."""

from typing import Any

import numpy as np
import pandas as pd
from _runner import Study, show

from lsir import LSIR, CoxLSIR

# Each design's levels, and rows in a level.
DESIGNS = {
    "2 absorbed levels": (2, 1000),
    "20 absorbed levels": (20, 100),
    "500 absorbed levels": (500, 4),
    "Two rows a unit": (1000, 2),
    "Matched sets of four": (500, 4),
    "Matched pairs": (2000, 2),
}
NAMES = ["z", "slope[0]", "slope_change[1]", "knot[1]"]
RESAMPLES = 12  # errors vary more between samples than this leaves uncertain


def fit(rng: np.random.Generator, design: str) -> Any:
    levels, size = DESIGNS[design]
    data = pd.DataFrame(rng.standard_normal((levels * size, 3)), columns=["x", "z", "y"])
    data["g"] = data.index // size
    effects = rng.standard_normal(levels)[data.g]
    data["z"] += effects
    eta = data.x - 2 * np.maximum(data.x, 0) + data.z / 2 + effects
    if "Matched" in design:
        data["y"] = rng.exponential(np.exp(-eta))
        model = CoxLSIR.from_formula("y ~ index(x) + z", data, strata="g", ties="efron")
    else:
        model = LSIR.from_formula("y ~ index(x) + z", data.assign(y=eta + data.y), absorb="g")
    return model.fit(n_knots=1)


def estimates(rng: np.random.Generator, design: str) -> dict[str, Any]:
    return fit(rng, design).params.to_dict()


def errors(rng: np.random.Generator, design: str) -> dict[str, Any]:
    return fit(rng, design).bootstrap(RESAMPLES, rng=rng, progress=False).bse.to_dict()


def default(study: Study) -> None:
    """The root mean square of the bootstrap's errors, over the estimates' standard deviation"""
    cells = [(design,) for design in DESIGNS]
    truth, found = study.run(estimates, cells, 600), study.run(errors, cells, 75)
    ratios = {cell: np.sqrt((found[cell] ** 2).mean()) / truth[cell].std() for cell in cells}
    rows = [[*cell, *(f"{ratio:.2f}" for ratio in ratios[cell][NAMES])] for cell in cells]
    show(["Design", *NAMES], rows)


if __name__ == "__main__":
    Study(__doc__, [default]).main()
