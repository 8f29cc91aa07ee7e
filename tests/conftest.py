import io
import os
import shutil
import subprocess
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from helpers import FORMULA
from hypothesis import settings

from lsir import LSIR
from lsir.datasets import simulate

matplotlib.use("Agg")
settings.register_profile("quick", max_examples=12, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


def unavailable(reason):
    (pytest.fail if os.environ.get("LSIR_NO_SKIPS") else pytest.skip)(reason)


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("LSIR_DATA"):
        unavailable("set LSIR_DATA to the folder of public data sets (see docs/development.md)")
    return Path(os.environ["LSIR_DATA"]).resolve()


@pytest.fixture(scope="session")
def public(data_folder):
    return lambda name: pd.read_csv(data_folder / f"{name}.csv")


@pytest.fixture(scope="session")
def r_data():
    def read(package, name):
        code = f"data({name}, package='{package}'); write.csv({name}, row.names=FALSE)"
        run = shutil.which("Rscript") and subprocess.run(
            ["Rscript", "-e", code], capture_output=True, text=True
        )
        if not run or run.returncode:
            unavailable(f"needs R and its package {package}, which ships the data set {name}")
        return pd.read_csv(io.StringIO(run.stdout))

    return read


@pytest.fixture
def data():
    """Case 2, with a factor, weights and clusters."""
    frame = simulate(2, 500, rng=1)
    rows = frame.index.to_numpy()
    return frame.assign(
        g=pd.Series(rows % 3).map(dict(enumerate("abc"))),
        w=0.5 + rows % 7 / 4.1,
        firm=rows // 10,
        year=rows % 13,
    )


@pytest.fixture(scope="session")
def res():
    return LSIR.from_formula(FORMULA, simulate(2, 500, rng=1)).fit()
