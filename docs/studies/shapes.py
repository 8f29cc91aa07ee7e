"""Constrained and polynomial curves. For docs/simulations.md."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from _runner import Study, covered, percent, show

from lsir import LSIR

FORMULA = "y ~ index(x1 + x2) + z"


class Shape(NamedTuple):
    curve: Callable[[Any], Any]
    knots: list[float]
    options: dict[str, Any]


SHAPES = {
    "quadratic plateau": Shape(
        lambda w: -(np.minimum(w - 0.5, 0) ** 2),
        [0.5],
        {"degree": 2, "smooth": True, "flat": "last"},
    ),
    "kinked quadratic": Shape(
        lambda w: 0.5 * w**2 - 3 * np.maximum(w - 0.3, 0), [0.3], {"degree": 2}
    ),
    "monotone": Shape(lambda w: 2 * np.clip(w, -0.8, 0.8), [-0.8, 0.8], {"shape": "increasing"}),
    "flat middle": Shape(lambda w: 2 * np.maximum(np.abs(w) - 0.7, 0), [-0.7, 0.7], {"flat": [1]}),
    "bounded knot": Shape(
        lambda w: 2 * np.clip(w, -0.8, 0.8), [-0.8, 0.8], {"knots": [None, (0, 2)]}
    ),
    "parabola": Shape(lambda w: w + 0.5 * w**2, [], {"degree": 2}),
}


def shaped(rng: np.random.Generator, name: str, n: int = 1000) -> pd.DataFrame:
    data = pd.DataFrame(rng.standard_normal((n, 4)), columns=["x1", "x2", "z", "y"])
    return data.assign(y=data.y + 0.5 * data.z + SHAPES[name].curve(data.x1 + 0.5 * data.x2))


def _fit(rng: np.random.Generator, name: str) -> dict[str, Any]:
    _, knots, options = SHAPES[name]
    res = LSIR.from_formula(FORMULA, shaped(rng, name)).fit(**options)
    right = res.n_knots == len(knots)
    inside = covered(res.knot_conf_int(), knots) if right and knots else np.nan
    return {"right": right, "knots": inside, "converged": res.converged}


def coverage(study: Study) -> None:
    """An index of two variables, at n = 1,000"""
    rows = []
    for (name,), runs in study.run(_fit, [(name,) for name in SHAPES], 300).items():
        options = ", ".join(f"{key}={value!r}" for key, value in SHAPES[name].options.items())
        knots = percent(runs.knots.dropna()) if SHAPES[name].knots else ""
        rows.append([name, f"`{options}`", percent(runs.right), knots, percent(runs.converged)])
    show(["Curve", "Options", "Right count", "Knot coverage", "Converged"], rows)


if __name__ == "__main__":
    Study(__doc__, [coverage]).main()
