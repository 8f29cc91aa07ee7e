"""Toxicity of chemicals to fish (Cassotti et al., 2015): the paper's second example.

Usage: python fish_toxicity.py fish_toxicity.csv
"""

import sys

import pandas as pd
import statsmodels.formula.api as smf
from statsmodels.iolib.summary2 import summary_col

from lsir import LSIR

data = pd.read_csv(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))

index = "standardize(CIC0) + standardize(SM1_Dz) + standardize(MLOGP)"
linear = "standardize(GATS1i) + NdsCH + NdssC"
model = LSIR.from_formula(f"LC50 ~ index({index}) + {linear}", data)
res = model.fit()
print(res.knot_test(), end="\n\n")
print(res.selection, end="\n\n")
print(res.summary(), end="\n\n")

# The first slope is close to zero, which suggests a threshold below which the index has no effect.
fits = {
    "OLS": smf.ols(f"LC50 ~ {index} + {linear}", data).fit(),
    "two knots": res,
    "flat first": model.fit(n_knots=2, flat="first"),
}
print(summary_col(list(fits.values()), model_names=list(fits)))
