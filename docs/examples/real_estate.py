"""House prices in Taipei (Yeh and Hsu, 2018): the paper's first example.

Usage: python real_estate.py real_estate.csv
"""

import sys

import pandas as pd

from lsir import LSIR

data = pd.read_csv(sys.argv[1] if len(sys.argv) == 2 else sys.exit(__doc__))

# Standardised variables give the paper's table. The fit itself does not depend on units.
index = "standardize(-distance) + standardize(age) + standardize(date)"
res = LSIR.from_formula(f"price ~ index({index}) + stores", data).fit()
print(res.knot_test(), end="\n\n")
print(res.summary(), end="\n\n")

# In raw units, marginal effects are in price per metre and per year.
raw = LSIR.from_formula("price ~ index(distance + age + date) + stores", data).fit(cov_type="HC3")
print(raw.get_margeff(), end="\n\n")
flats = pd.DataFrame({"distance": [200, 1000, 3000], "age": 15, "date": 2013.25, "stores": 4})
print(flats.join(raw.get_prediction(flats).summary_frame().filter(like="mean")).round(2))
