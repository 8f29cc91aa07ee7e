"""How the format 3 files were made. They stand for users' old files: never remake them."""

import pickle
from pathlib import Path

import pandas as pd
import statsmodels.api as sm

from lsir import LSIR, CoxLSIR, GeneralizedLSIR

here = Path(__file__).parent
data = pd.read_csv(here / "simulated.csv")[:120]
data = data.assign(unit=data.index // 6, year=data.index % 6, died=data.index % 4 > 0)
several = "gaussian ~ index(x, n_knots=1, name='dose') + index(z, degree=2)"
counts = GeneralizedLSIR.from_formula(
    "poisson ~ index(x) + z", data, family=sm.families.Poisson(), absorb="unit"
)
times = CoxLSIR.from_formula(
    "Gamma ~ index(x) + z", data, status="died", strata=data.year // 3, ties="efron"
)
fits = [
    LSIR.from_formula(several, data).fit(),
    LSIR.from_formula("gaussian ~ index(x) + z", data, absorb=["unit", "year"]).fit(
        cov_type="hac-groupsum", cov_kwds={"time": "year", "maxlags": 1}, n_knots=1
    ),
    counts.fit(n_knots=1, cov_type="cluster", cov_kwds={"groups": "unit"}),
    LSIR.from_formula("gaussian ~ index(x) + z", data).fit(
        knots=[2, (3, 8)], shape=("increasing", "convex")
    ),
    times.fit(n_knots=1),
    times.fit(n_knots=1, degree=2, smooth=True, flat="last"),
]
fits[-1].remove_data()
# Beside each fit, what the release that saved it reported.
saved = [
    (
        res,
        {
            "params": res.params.to_dict(),
            "bse": res.bse.to_dict(),
            "limits": res.knot_conf_int(at="means").to_numpy().tolist(),
            "slopes": res.slopes().to_dict("list"),
            "prediction": res.get_prediction(data[:3]).summary_frame().to_dict("list"),
        },
    )
    for res in fits
]
with (here / "format3.pickle").open("xb") as file:
    pickle.dump(saved, file, protocol=4)
