"""How the format 8 files were made. They stand for users' old files: never remake them."""

import copy
import pickle
import re
from pathlib import Path

import pandas as pd

from lsir import LSIR

here = Path(__file__).parent
data = pd.read_csv(here / "simulated.csv")[:240]
model = LSIR.from_formula("gaussian ~ index(x) + z", data)
whole = model.fit(criterion="test", alpha=0.01, min_segment=0.1, cov_type="HAC")
report = {
    "params": whole.params.to_dict(),
    "maxlags": whole.cov_kwds["maxlags"],
    "evidence": re.search(r"Any knot.*?\)\.", " ".join(str(whole.summary()).split()))[0],
}
bare = copy.copy(whole)
bare.remove_data()
with (here / "format8.pickle").open("xb") as file:
    pickle.dump([(whole, report), (bare, report)], file, protocol=4)
