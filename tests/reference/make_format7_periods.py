"""How release 41ba0e9 saved periods under pandas 2.0, whose aliases are gone. Never remake it."""

import pickle
from pathlib import Path

import pandas as pd

from lsir import LSIR

here = Path(__file__).parent
data, fits = pd.read_csv(here / "simulated.csv")[:60], []
for alias in "A", "A-JUN", "2H", "T", "S", "Q-MAR", "W-TUE":
    periods = pd.period_range("1970-01-08", periods=60, freq=alias)
    frame = pd.DataFrame({"t": periods, "y": data.z.to_numpy() + 6 * (data.index > 29)}, periods)
    res = LSIR.from_formula("y ~ index(t, degree=0)", frame).fit(n_knots=1)
    texts = map(str, [periods[0], periods[-1], periods[29]])
    fits.append((res, (*texts, float(res.fittedvalues.iloc[50]))))
with (here / "format7_periods.pickle").open("xb") as file:
    pickle.dump(fits, file, protocol=4)
