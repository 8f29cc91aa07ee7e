"""Public debt and growth in the United States (Hansen, 2017; data of Reinhart and Rogoff, 2010).

Usage: python debt_growth.py hansen_debt_growth.csv
"""

import sys

import pandas as pd

from lsir import LSIR

data = pd.read_csv(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))

# An index of one variable is ordinary segmented regression.
model = LSIR.from_formula("gdp ~ index(debt_lag) + gdp_lag", data)
res = model.fit(n_knots=1, cov_type="HC0")
print(res.summary(), end="\n\n")

# The warning is right: the evidence for this knot is weak.
print(res.knot_test(), end="\n\n")
print(f"Knots chosen by default: {model.fit().n_knots}", end="\n\n")

# A threshold given in advance, at debt of 90% of GDP.
print(model.fit(knots=90, cov_type="HAC", cov_kwds={"maxlags": 3}).slopes().round(3))
