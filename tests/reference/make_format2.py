"""How the format 2 files were made. They stand for users' old files: never remake them."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from lsir import LSIR, GeneralizedLSIR, QuantileLSIR

here = Path(__file__).parent
data = pd.read_csv(here / "simulated.csv")[:100]
counts = GeneralizedLSIR.from_formula(
    "poisson ~ index(x) + z", data, family=sm.families.Poisson(), freq_weights=1 + data.index % 2
)
fits = [
    LSIR.from_formula("gaussian ~ index(x + z)", data).fit(),
    LSIR.from_formula("gaussian ~ index(x) + z", data).fit(flat="first", cov_type="HC3"),
    counts.fit(knots=[data.x.median()], flat="last", scale="X2"),
    QuantileLSIR.from_formula("heavy ~ index(x) + z", data).fit(
        cov_type="cluster", cov_kwds={"groups": np.arange(100) // 4}
    ),
    LSIR.from_formula("gaussian ~ index(x + z)", data).fit(),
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
with (here / "format2.pickle").open("xb") as file:
    pickle.dump(saved, file, protocol=4)
