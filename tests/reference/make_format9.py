"""How the format 9 files were made. They stand for users' old files: never remake them."""

import copy
import pickle
from pathlib import Path

import pandas as pd
import statsmodels.api as sm

from lsir import GeneralizedLSIR

here = Path(__file__).parent
data = pd.read_csv(here / "simulated.csv")[:120].assign(g=["a", "b"] * 60)
formula = "poisson ~ index(x, by=g, jump=True, closed='left') + g * z + x:z"
model = GeneralizedLSIR.from_formula(formula, data, family=sm.families.Poisson())
whole = model.fit(knots=float(data.x.median()))
tables = {"curve": whole.curve([0.0, 1.0]), "along": whole.curve(1, 0, along="z")}
report = {name: own.to_numpy().tolist() for name, own in tables.items()}
report["ratios"] = whole.ratios(per=2).to_numpy().tolist()
bare = copy.copy(whole)
bare.remove_data()
with (here / "format9.pickle").open("xb") as file:
    pickle.dump([(whole, report), (bare, report)], file, protocol=4)
