"""The estimator for scikit-learn."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import FORMULA, quiet
from numpy.testing import assert_allclose
from sklearn.compose import make_column_transformer
from sklearn.model_selection import GridSearchCV, KFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from lsir import LSIR
from lsir.sklearn import LSIRRegressor

COLUMNS = ["x1", "x2", "z1"]
pytestmark = quiet


@pytest.mark.filterwarnings("ignore:Skipping check")
def test_the_estimator_checks():
    """Weights are precisions and not counts, and that check has more columns than rows too."""
    checks = check_estimator(LSIRRegressor(), on_fail=None)
    failed = [check["check_name"] for check in checks if check["status"] == "failed"]
    assert failed == ["check_sample_weight_equivalence_on_dense_data"]


@pytest.mark.parametrize("left", ["", "y ~ "])
def test_a_formula_gives_the_fit_of_lsir(data, left):
    data, right = data.assign(odd=data.firm % 2 == 1), "index(x1 + x2) + np.exp(z1) + g + I(~odd)"
    X = data.drop(columns="y")
    estimator = LSIRRegressor(left + right, max_knots=1).fit(X, data.y, sample_weight=data.w)
    res = LSIR.from_formula(f"y ~ {right}", data, weights="w").fit(max_knots=1)
    assert_allclose(estimator.results_.params, res.params)
    assert_allclose(pickle.loads(pickle.dumps(estimator)).predict(X[:9]), res.predict(data[:9]))


def test_by_default_it_finds_the_formula_whatever_the_names(data):
    X = data[[*COLUMNS, "g"]].set_axis(["y", "a~b", "class", "g"], axis=1).assign(same=1)
    res = LSIR.from_formula("y ~ index(x1 + x2 + z1 + g)", data).fit_structure()
    assert_allclose(LSIRRegressor().fit(X, data.y).predict(X), res.fittedvalues, atol=1e-5)


def test_in_a_pipeline_with_every_dummy(data):
    columns = make_column_transformer((StandardScaler(), COLUMNS), (OneHotEncoder(), ["g"]))
    y = data.y + 2 * (data.g == "b")
    pipeline = make_pipeline(columns, LSIRRegressor()).fit(data, y)
    truth = LSIR.from_formula(f"{FORMULA} + g", data.assign(y=y)).fit().fittedvalues
    assert pipeline[-1].results_.n_knots == 2
    assert np.std(pipeline.predict(data) - truth) < 0.1


def test_cross_validation_and_a_grid_search(data):
    folds, expected = KFold(3), []
    for train, test in folds.split(data):
        errors = data.y[test] - LSIR.from_formula(FORMULA, data.loc[train]).fit().predict(
            data.loc[test]
        )
        expected.append(1 - np.mean(errors**2) / np.var(data.y[test]))
    assert_allclose(
        cross_val_score(LSIRRegressor(FORMULA), data[COLUMNS], data.y, cv=folds), expected
    )
    search = GridSearchCV(LSIRRegressor(FORMULA), {"max_knots": [0, 1, 2]}, cv=folds)
    assert search.fit(data[COLUMNS], data.y).best_params_ == {"max_knots": 2}


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("np.log(y) ~ index(x1)", "new name for y"),
        ("z1 ~ index(x1)", "new name"),
        (3, "must be text"),
    ],
)
def test_bad_formulas(data, formula, message):
    with pytest.raises((ValueError, TypeError), match=message):
        LSIRRegressor(formula).fit(data[COLUMNS], data.y)


def test_missing_values_are_an_error(data):
    X = data[["x1", "g"]].assign(x1=data.x1.where(data.index > 0))
    with pytest.raises(ValueError, match="x1"):
        LSIRRegressor().fit(X, data.y)


def test_lsir_does_without_it():
    code = (
        "import sys; sys.modules['sklearn'] = None; import lsir; print('ok'); import lsir.sklearn"
    )
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert done.stdout == "ok\n" and "lsir's 'sklearn' extra" in done.stderr


def test_the_kind_of_frame_changes_nothing(data):
    X = pd.DataFrame({"t": pd.date_range("2020", periods=500), "Intercept": data.x1, "g": data.g})
    other = pl.DataFrame({"t": X.t.to_numpy(), "Intercept": data.x1.to_numpy(), "g": [*X.g]})
    first, second = (LSIRRegressor("index(t) + g").fit(own, data.y) for own in (X, other))
    assert_allclose(first.results_.params, second.results_.params)
    assert_allclose(first.predict(X), second.predict(other))
    with pytest.raises(ValueError, match=r"missing values in \['g'\]"):
        first.predict(X.assign(g=X.g.mask(X.index == 3)))
    assert "Q('Intercept')" in LSIRRegressor().fit(X[["Intercept"]], data.y).results_.formula
