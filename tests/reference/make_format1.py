"""How the format 1 files were made. They stand for users' old files: never remake them."""

import pickle
from pathlib import Path

import dateutil.tz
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

wide = LSIR.from_formula("gaussian ~ index(x + z)", data).fit()
with (here / "format1_without_data.pickle").open("xb") as file:
    wide.save(file, remove_data=True)
days = pd.date_range("2020-01-01", periods=100, tz=dateutil.tz.tzutc())
res = LSIR.from_formula("gaussian ~ index(x)", data.set_axis(days)).fit()
with (here / "format1_others.pickle").open("xb") as file:
    pickle.dump((res, res.knot_test(), res.get_margeff()), file, protocol=4)
