"""Every example in the README and the docs runs, and the layout is as they say."""

import os
import re
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
from matplotlib import pyplot

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page, tmp_path, monkeypatch, capsys, request):
    text, namespace = page.read_text(encoding="utf-8"), {}
    for name in re.findall(r'read_csv\("(.*?)"\)', text):
        if os.environ.get("LSIR_DATA") or os.environ.get("LSIR_NO_SKIPS"):
            shutil.copy(request.getfixturevalue("data_folder") / name, tmp_path)
        else:  # the other sections need no outside data
            text = "\n## ".join(own for own in text.split("\n## ") if name not in own)
    monkeypatch.chdir(tmp_path)
    for code in re.findall(r"```python\n(.*?)```", text, re.DOTALL):
        exec(code, namespace)
    pyplot.close("all")
    printed = capsys.readouterr().out
    for shown in re.findall(r"```text\n(.*?)```", text, re.DOTALL):
        assert set(shown.splitlines()) <= {line.rstrip() for line in printed.splitlines()}
    for link, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]+))?\)", text):
        target = page.parent / link if link else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_quickstart(capsys):
    assert runpy.run_path(str(ROOT / "docs/examples/quickstart.py"))["res"].n_knots == 1
    assert "Sup-score test" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("example", "file", "n_knots"),
    [
        ("real_estate", "real_estate", 1),
        ("fish_toxicity", "fish_toxicity", 2),
        ("debt_growth", "hansen_debt_growth", 1),
    ],
)
@pytest.mark.filterwarnings("ignore:The data cannot locate")
def test_worked_example(data_folder, monkeypatch, example, file, n_knots):
    monkeypatch.setattr(sys, "argv", [example, str(data_folder / f"{file}.csv")])
    assert runpy.run_path(str(ROOT / f"docs/examples/{example}.py"))["res"].n_knots == n_knots


def test_a_study_resumes(tmp_path):
    command = [
        sys.executable,
        ROOT / "docs/studies/replicate.py",
        "line",
        "--quick",
        "--jobs=1",
        f"--cache={tmp_path}",
    ]
    first = subprocess.run(command, capture_output=True, check=True).stdout
    lost, *kept = sorted(tmp_path.iterdir())
    lost.unlink()
    times = [path.stat().st_mtime_ns for path in kept]
    assert subprocess.run(command, capture_output=True, check=True).stdout == first
    assert lost.exists()
    assert [path.stat().st_mtime_ns for path in kept] == times


def test_imports_point_one_way():
    """A folder imports only from those above it in the table of docs/development.md."""
    rows = re.findall(r"^\| (`_.*?) \|", (ROOT / "docs/development.md").read_text("utf-8"), re.M)
    rank = {name: i for i, row in enumerate(rows) for name in re.findall(r"`(\w+)", row)}
    for path in ROOT.glob("lsir/**/*.py"):
        part, text = path.relative_to(ROOT / "lsir").parts[0], path.read_text("utf-8")
        if part in ("__init__.py", "datasets.py", "sklearn.py"):
            continue
        own = rank[part.removesuffix(".py")]
        dots = r"\." if part.endswith(".py") else r"\.\."
        assert all(rank[name] <= own for name in re.findall(rf"from {dots}(_\w+)", text)), path
        libraries = set(re.findall(r"^\s*(?:from|import) (\w+)", text, re.M))
        assert "patsy" not in libraries or part == "_formula", path
        numerical = rank["_problem"] <= own <= rank["_search"]
        assert not (numerical and libraries & {"pandas", "statsmodels"}), path
