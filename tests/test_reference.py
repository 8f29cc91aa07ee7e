"""The tables of docs/api.md say what the code does."""

import ast
import inspect
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import hinge, quiet

import lsir
from lsir import _limits

TEXT = (Path(__file__).parent.parent / "docs/api.md").read_text(encoding="utf-8")
RESULTS = [getattr(lsir, name) for name in lsir.__all__ if name.endswith("LSIRResults")]


def table(first_header):
    """Return the rows of the table whose header starts so, with that header first."""
    block = re.search(rf"^\| {re.escape(first_header)}.*?\n(?=\n|\Z)", TEXT, re.M | re.S)[0]
    header, _, *rows = (
        [cell.strip() for cell in line.split("|")[1:-1]] for line in block.splitlines()
    )
    return [header, *rows]


def quoted(cell):
    return re.findall(r"`(.*?)`", cell)


def keywords(function):
    parameters = inspect.signature(function).parameters.values()
    return [own.name for own in parameters if own.kind == own.KEYWORD_ONLY]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    d = pd.DataFrame(rng.standard_normal((200, 3)), columns=["x", "v", "y"])
    eta = d.x + 2 * hinge(d.x) + d.v / 2
    d = d.assign(y=eta + d.y / 2, g=d.index // 10, n=rng.poisson(np.exp(1 + eta / 3)))
    d["z"] = d.v + np.sin(d.index)
    return d.assign(high=eta + rng.logistic(size=200) > 1, time=rng.exponential(np.exp(-eta / 2)))


def test_the_models():
    for name, given, own, results in table("Class")[1:]:
        model = getattr(lsir, *quoted(name))
        assert quoted(given) == keywords(model.from_formula)[:-1]
        of_arrays = given.replace("re_formula", "exog_re").replace("`instruments`", "")
        assert quoted(of_arrays) == keywords(model)
        shared = {*inspect.signature(lsir.LSIR.fit).parameters, "options"}
        assert set(quoted(own)) == set(inspect.signature(model.fit).parameters) - shared
        assert [model._results_class.__name__] == quoted(results)


@quiet
def test_the_keywords_of_fit(frame):
    rows = {quoted(name)[0]: rest for name, *rest in table("Keyword")[1:]}
    defaults = {name: ast.literal_eval(*quoted(default)) for name, (default, *_) in rows.items()}
    _, *parameters = inspect.signature(lsir.LSIR.fit).parameters.values()
    assert defaults == {own.name: own.default for own in parameters}
    for name, (_, inside, _) in rows.items():
        formula = f"y ~ index(x, {name}={defaults[name]!r})"
        if inside:
            lsir.LSIR.from_formula(formula, frame)
        else:
            with pytest.raises(ValueError, match="has no option"):
                lsir.LSIR.from_formula(formula, frame)


def test_the_methods():
    for cell, _ in table("Method")[1:]:
        for call in (ast.parse(code, mode="eval").body for code in quoted(cell)):
            owner = next(kind for kind in RESULTS[::-1] if hasattr(kind, call.func.id))
            parameters = inspect.signature(getattr(owner, call.func.id)).parameters
            assert all(name.id in parameters for name in call.args)
            for keyword in call.keywords:
                assert parameters[keyword.arg].default == ast.literal_eval(keyword.value)


@quiet
def test_the_attributes(frame):
    fits = [
        lsir.LSIR.from_formula("y ~ index(x)", frame, absorb="g").fit(),
        lsir.GeneralizedLSIR.from_formula("y ~ index(x)", frame).fit(),
        lsir.QuantileLSIR.from_formula("y ~ index(x)", frame).fit(),
        lsir.CoxLSIR.from_formula("time ~ index(x)", frame).fit(),
        lsir.MixedLSIR.from_formula("y ~ index(x)", frame, groups="g").fit(),
    ]
    for owner, names in table("Of")[1:]:
        kind = getattr(lsir, *quoted(owner)) if quoted(owner) else object
        owners = [res for res in [*fits, fits[0].indices["x"]] if isinstance(res, kind)]
        for res in fits if kind is object else owners:
            assert [name for name in quoted(names) if not hasattr(res, name)] == []
        assert owners


def test_everything_public_is_named_and_has_a_docstring():
    members = {
        name: getattr(kind, name)
        for kind in [*RESULTS, lsir.IndexResults]
        for name in dir(kind)
        if not name.startswith("_") and name != "initialize"
    }
    assert [name for name in [*lsir.__all__, *members] if not re.search(rf"\b{name}\b", TEXT)] == []
    assert [name for name, member in members.items() if not inspect.getdoc(member)] == []


def test_the_size_limits():
    limits = [value for name, value in vars(_limits).items() if name.startswith("MAX_")]
    assert [int(limit.replace(",", "")) for _, limit in table("What")[1:]] == limits


# What each row and column of the table changes in a call.
CHANGES = {
    "Poisson": {"kind": lsir.GeneralizedLSIR, "y": "n", "family": sm.families.Poisson()},
    "Logit": {"kind": lsir.GeneralizedLSIR, "y": "high", "family": sm.families.Binomial()},
    "Quantile": {"kind": lsir.QuantileLSIR},
    "Cox": {"kind": lsir.CoxLSIR, "y": "time"},
    "Negbin": {"kind": lsir.GeneralizedLSIR, "y": "n", "family": "negbin"},
    "Mixed": {"kind": lsir.MixedLSIR, "groups": "g"},
    "Several indices": {"v": "index(v, n_knots=0)"},
    "`absorb`": {"absorb": "g"},
    "`instruments`": {"instruments": "v ~ z"},
    "`flat`": {"flat": [1]},
    "`knots`": {"knots": [(-1, 1)]},
    "`shape`": {"shape": "convex"},
    "`degree`": {"degree": 2},
    "`jump`": {"jump": True},
    "`by`": {"by": ", by=g % 2"},
    "No intercept": {"intercept": "0"},
    "`lam`": {"lam": 0.05, "n_knots": None, "max_knots": 2},
    "ADMM": {"solver": "admm", "tol": 1e-3},
    "HC3": {"cov_type": "HC3"},
    "Wild bootstrap": {"then": lambda res: res.bootstrap(2, method="wild")},
    "Calibrated intervals": {"then": lambda res: res.knot_conf_int(method="calibrated")},
    "`get_influence`": {"then": lambda res: res.get_influence()},
}


# The reasons for a "no". Any other error is a fault.
REFUSALS = "|".join(
    [
        "absorb= needs least squares",
        "absorb= is not for a Cox model",
        "degree=2 needs an intercept",
        "belong to the paper's method for one curve",
        "lam is the paper's penalty",
        "solver='admm' is the paper's algorithm",
        "not defined for a partial likelihood",
        "method='wild' needs a least-squares fit",
        "intervals are for straight segments",
        "A Cox fit has no leverages",
        "shape= is for continuous curves",
        "which has no jumps or switches",
        "bootstrap is not valid",
        "does not hold",
        "[Aa] mixed (model|fit)",
        "beside the curve",
        "instruments= is for least squares",
    ]
)


def works(frame, kind=lsir.LSIR, y="y", v="v", by="", intercept="1", then=repr, **options):
    given = {
        name: options.pop(name)
        for name in ("family", "absorb", "groups", "instruments")
        if name in options
    }
    try:
        model = kind.from_formula(f"{y} ~ index(x{by}) + {v} + {intercept}", frame, **given)
        res = model.fit(**{"n_knots": 1} | options)
        then(res)
    except (ValueError, NotImplementedError) as error:
        assert re.search(REFUSALS, str(error)), error
        return "no"
    return "yes"


@quiet
@pytest.mark.parametrize("row", table("| Poisson")[1:], ids=lambda row: row[0])
def test_what_goes_with_what(frame, row):
    columns = table("| Poisson")[0][1:]
    assert [works(frame, **CHANGES[row[0]] | CHANGES[name]) for name in columns] == row[1:]
