"""Fit a bent line along an index, on school data that ships with statsmodels."""

import statsmodels.api as sm

from lsir import LSIR

data = sm.datasets.star98.load_pandas().data
data["above"] = 100 * data.NABOVE / (data.NABOVE + data.NBELOW)  # % of pupils above the median

formula = "above ~ index(LOWINC + PERHISP + PERBLACK + PERASIAN) + AVYRSEXP + PTRATIO"
res = LSIR.from_formula(formula, data).fit()

print(res.summary(), end="\n\n")
print(res.knot_test(), end="\n\n")
print(f"Test that LOWINC alone makes the index: p = {res.wald_test_beta().pvalue:.2g}")
