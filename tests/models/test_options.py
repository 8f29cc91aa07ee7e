"""Bad options and size limits."""

import inspect

import numpy as np
import pandas as pd
import pytest
from helpers import FORMULA

from lsir import LSIR
from lsir._models.base import FitOptions
from lsir._options import OPTIONS


@pytest.mark.parametrize(
    "options",
    [
        {"n_knots": -1},
        {"n_knots": 1.5},
        {"n_knots": 51},
        {"max_knots": 10**9},
        {"penalty": "lasso"},
        {"concavity": 2},
        {"lam": -1},
        {"lam": []},
        {"lam": range(10**9)},
        {"lam": 0.1, "n_knots": 1},
        {"bic_constant": 0},
        {"kernel": "box"},
        {"bandwidth": np.nan},
        {"nu": 0.6, "bandwidth": 1},
        {"min_segment": 0},
        {"min_segment": 400, "n_knots": 1},
        {"solver": "sgd"},
        {"knots": [1, 1]},
        {"knots": [0], "n_knots": 2},
        {"flat": "middle"},
        {"flat": "both", "n_knots": 1},
        {"cov_type": "HC9"},
        {"cov_type": "cluster"},
        {"cov_type": "hac-groupsum"},
        {"use_t": "yes"},
        {"maxiter": 0},
        {"tol": -1},
        {"start_params": [1, 2, 3]},
        {"nknots": 1},
    ],
    ids=str,
)
def test_bad_options_are_named(data, options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        LSIR.from_formula(FORMULA, data).fit(**options)


def test_limits_and_unknown_keywords(data, res):
    rows = np.arange(6000)
    wide = pd.DataFrame({"y": rows % 7, "x": rows, "a": rows % 1500, "b": rows % 1499})
    for call, message in [
        (lambda: LSIR.from_formula("y ~ index(x) + C(a):C(b)", wide), "limit is 2,000"),
        (lambda: LSIR.from_formula("y ~ index(x + C(a))", wide), "limit is 200"),
        (lambda: LSIR(rows, rows, np.broadcast_to(0.0, (6000, 10**6))), "limit is 2,000"),
        (lambda: res.knot_test(n_boot=10**9), "n_boot.*limit"),
        (lambda: res.knot_test(grid=10**9), "grid.*limit"),
        (lambda: res.knot_test(grid=range(10**9)), "grid.*limit"),
        (lambda: res.knot_test(grid=[1e6]), "inside its range"),
        (lambda: res.bootstrap(10**9), "n_boot.*limit"),
        (lambda: res.knot_conf_int(n_boot=10), "n_boot"),
        (lambda: res.knot_conf_int(95), "alpha"),
        (lambda: res.get_robustcov_results("HC1", maxlags=2), "no option 'maxlags'"),
        (lambda: LSIR.from_formula(FORMULA, data, wieghts="w"), "wieghts"),
        (lambda: LSIR.from_formula("y ~ index(x1)", data).fit(knots=[99]), "inside the range"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            call()
    with pytest.warns(UserWarning, match="penalty has no effect"):
        LSIR.from_formula(FORMULA, data).fit(n_knots=2, penalty="mcp")


def test_the_signatures_have_every_declared_option_with_its_default():
    parameters = inspect.signature(LSIR.fit).parameters
    keywords = {
        name: own.default for name, own in parameters.items() if own.kind is own.KEYWORD_ONLY
    }
    assert set(FitOptions.__annotations__) == set(keywords)
    declared = {
        name: option.default for name, option in OPTIONS.items() if name not in ("switch", "share")
    }
    assert keywords == declared | {"cov_type": "nonrobust", "cov_kwds": None, "use_t": None}
