import io
import os
import shutil
import subprocess
from pathlib import Path

import matplotlib
import pandas as pd
import pytest
from helpers import FORMULA
from hypothesis import Phase, settings
from threadpoolctl import threadpool_limits

from lsir import LSIR
from lsir.datasets import simulate

matplotlib.use("Agg")
threadpool_limits(1)  # the cores go to the workers of pytest -n
# Shrinking a failure would take hundreds of fits.
settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    phases=[Phase.explicit, Phase.generate],
)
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
def r_frame():
    """Run R code that leaves a data frame in `out`, on a frame `d` if one is given."""

    def run(package, code, data=None):
        read = "" if data is None else "d <- read.csv('stdin');"
        code = (
            f"suppressMessages(library({package})); {read} {code}; write.csv(out, row.names=FALSE)"
        )
        if not shutil.which("Rscript"):
            unavailable("needs R")
        given = None if data is None else data.to_csv(index=False)
        done = subprocess.run(["Rscript", "-e", code], input=given, capture_output=True, text=True)
        if "there is no package" in done.stderr:
            unavailable(f"needs the R package {package}")
        assert not done.returncode, done.stderr
        return pd.read_csv(io.StringIO(done.stdout))

    return run


@pytest.fixture
def pdflatex(tmp_path):
    """Compile the body of a document that loads no package."""
    if not shutil.which("pdflatex"):
        unavailable("needs pdflatex")

    def run(body):
        text = rf"\documentclass{{article}}\begin{{document}}{body}\end{{document}}"
        (tmp_path / "paper.tex").write_text(text, encoding="utf-8")
        command = ["pdflatex", "-draftmode", "-interaction=nonstopmode", "paper.tex"]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, errors="replace")

    return run


@pytest.fixture(scope="session")
def r_data(r_frame):
    return lambda package, name: r_frame(package, f"data({name}); out <- {name}")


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
