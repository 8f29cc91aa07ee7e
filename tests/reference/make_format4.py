"""How the format 4 files were made. They stand for users' old files: never remake them."""

import copy
import pickle
from pathlib import Path

import pandas as pd
import statsmodels.api as sm

from lsir import LSIR, CoxLSIR, GeneralizedLSIR

here = Path(__file__).parent
data = pd.read_csv(here / "simulated.csv")[:120]
data = data.assign(unit=data.index // 6, year=data.index % 6, died=data.index % 4 > 0)
plain = LSIR.from_formula("gaussian ~ index(x) + z", data)
counts = GeneralizedLSIR.from_formula(
    "poisson ~ index(x) + z", data, family=sm.families.Poisson(), absorb="unit"
)
fits = [
    LSIR.from_formula("gaussian ~ index(x + z)", data).fit(cov_type="HC3"),
    LSIR.from_formula("gaussian ~ index(x) + z", data, absorb="unit").fit(),
    LSIR.from_formula("gaussian ~ index(I(x + 1e5)) + z", data).fit(n_knots=1, degree=3),
    plain.fit(knots=[(1, 3)], shape="increasing"),
    counts.fit(cov_type="cluster", cov_kwds={"groups": "unit"}),
    CoxLSIR.from_formula("Gamma ~ index(x) + z", data, status="died").fit(n_knots=1),
]
fits += [copy.copy(res) for res in fits if not res.fixed_effects]
# Beside each fit, what the release that saved it reported.
reports = [
    {
        "params": res.params.to_dict(),
        "bse": res.bse.to_dict(),
        "limits": res.knot_conf_int(at="means").to_numpy().tolist(),
        "slopes": res.slopes().to_dict("list"),
        "prediction": res.get_prediction(data[:3]).summary_frame().to_dict("list"),
    }
    for res in fits
]
for res in fits[-4:]:
    res.remove_data()
with (here / "format4.pickle").open("xb") as file:
    pickle.dump(list(zip(fits, reports, strict=True)), file, protocol=4)
