"""How the format 10 files were made. They stand for users' old files: never remake them."""

import copy
import pickle
from pathlib import Path

import pandas as pd

from lsir import LSIR, GeneralizedLSIR, MixedLSIR

here = Path(__file__).parent
data = pd.read_csv(here / "simulated.csv")[:120]
data = data.assign(id=data.index // 5, w=1 + data.index % 3, u=data.z + data.index % 2)
data = data.assign(stratum=data.id // 2, y=data.poisson * (1 + data.id % 3), r=data.x + data.w)
design = {"strata": "stratum", "psu": "id", "fpc": 0.1}
fits = [
    LSIR.from_formula("y ~ index(x) + z", data, weights="w").fit(
        n_knots=1, cov_type="survey", cov_kwds=design
    ),
    MixedLSIR.from_formula("y ~ index(x) + z", data, groups="id", re_formula="~x").fit(n_knots=1),
    GeneralizedLSIR.from_formula("y ~ index(x) + z", data, family="negbin").fit(n_knots=1),
    LSIR.from_formula("y ~ index(x, switch=z)", data, instruments="z ~ u").fit(n_knots=1),
    LSIR.from_formula("y ~ index(x) + z", data, instruments="x ~ r").fit(n_knots=1),
]
saved = []
for whole in fits:
    report = {
        "params": whole.params.to_dict(),
        "bse": whole.bse.tolist(),
        "slopes": whole.slopes().std_err.tolist(),
        "predicted": whole.predict(data[:3]).tolist(),
        "fitted": whole.fittedvalues.tolist(),
        "summary": str(whole.summary()),
    }
    bare = copy.copy(whole)
    bare.remove_data()
    saved.append((whole, bare, report))
with (here / "format10.pickle").open("xb") as file:
    pickle.dump(saved, file, protocol=4)
