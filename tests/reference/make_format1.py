"""How the format 1 files were made. They stand for users' old files: never remake them."""

from pathlib import Path

import numpy as np
import pandas as pd
import statsmodels.api as sm

from lsir import LSIR, GeneralizedLSIR, QuantileLSIR

here = Path(__file__).parent
data = pd.read_csv(here / "simulated.csv")[:100]
terms = " ~ index(standardize(x)) + I(z > 0)"
models = {
    "least_squares": LSIR.from_formula("gaussian" + terms, data, weights="Gamma"),
    "generalized": GeneralizedLSIR.from_formula(
        "poisson" + terms, data, family=sm.families.Poisson()
    ),
    "quantile": QuantileLSIR.from_formula("heavy" + terms, data),
}
for name, model in models.items():
    res = model.fit(cov_type="cluster", cov_kwds={"groups": np.arange(100) // 4})
    res.summary()
    with (here / f"format1_{name}.pickle").open("xb") as file:
        res.save(file)
