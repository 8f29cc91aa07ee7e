"""An estimator for scikit-learn's pipelines and cross-validation. Needs the extra ``sklearn``."""

import keyword
from typing import Any

import numpy as np
import pandas as pd
from scipy import linalg

from ._data.user_frame import from_polars, is_polars
from ._models.least_squares import LSIR
from ._types import Array

try:
    from sklearn.base import BaseEstimator, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data
except ImportError as error:
    raise ImportError(
        "lsir.sklearn needs scikit-learn 1.6 or later. Install it, or lsir's 'sklearn' extra."
    ) from error

__all__ = ["LSIRRegressor"]

_REDUNDANT = 1e-6  # of a column's spread, that the other columns leave


class LSIRRegressor(RegressorMixin, BaseEstimator):
    """Linear spline index regression by least squares, as a scikit-learn estimator.

    Parameters
    ----------
    formula : str, optional
        Such as ``"index(a + b) + z"``, with or without a name and ``~`` before it. The columns of
        an array are ``x0``, ``x1`` and so on. By default `LSIR.fit_structure` chooses from all
        columns, except numeric ones that are constant or a combination of the others.
    max_knots, criterion, bic_constant
        As in `LSIR.fit`.

    Attributes
    ----------
    results_ : LSIRResults
        The fit, with its ``summary()``, ``formula`` and plots.
    n_features_in_ : int
    feature_names_in_ : ndarray of str
        Only if ``X`` had names.
    """

    def __init__(
        self,
        formula: str | None = None,
        *,
        max_knots: int = 5,
        criterion: str = "robust",
        bic_constant: float | None = None,
    ) -> None:
        self.formula = formula
        self.max_knots = max_knots
        self.criterion = criterion
        self.bic_constant = bic_constant

    def fit(self, X: Any, y: Any, sample_weight: Any = None) -> "LSIRRegressor":
        """Fit the formula, or choose one.

        Parameters
        ----------
        X : array_like or DataFrame
            A pandas or polars frame may have categories and dates. Missing values are an error.
        y : array_like
        sample_weight : array_like, optional
            The `weights` of `LSIR`: precisions, and not counts of rows.

        Returns
        -------
        LSIRRegressor
        """
        mixed = _is_mixed(X := _as_pandas(X))
        X, y = validate_data(
            self, X, y, skip_check_array=mixed, dtype=float, y_numeric=True, ensure_min_samples=2
        )
        frame = self._frame(X)
        response, right = self._sides(frame)
        data = frame.assign(**{response: column_or_1d(y, warn=True)})
        weights = None if sample_weight is None else np.asarray(sample_weight)
        model = LSIR.from_formula(
            f"{response} ~ {right}", data, weights=weights, missing="raise", eval_env={"np": np}
        )
        options = {name: value for name, value in self.get_params().items() if name != "formula"}
        if self.formula is not None:
            self.results_ = model.fit(**options)
        elif (frame.select_dtypes("number").nunique() > 2).any():
            self.results_ = model.fit_structure(**options)
        else:  # nothing could bend
            self.results_ = model.fit(n_knots=0)
        return self

    def predict(self, X: Any) -> Array:
        """Return the predicted mean for each row.

        Parameters
        ----------
        X : array_like or pandas.DataFrame

        Returns
        -------
        numpy.ndarray
        """
        check_is_fitted(self)
        mixed = _is_mixed(X := _as_pandas(X))
        X = validate_data(self, X, reset=False, skip_check_array=mixed, dtype=float)
        predictions = np.array(self.results_.predict(frame := self._frame(X)))
        if (gaps := frame[np.isnan(predictions)].isna().any()).any():
            raise ValueError(f"X has missing values in {[*gaps.index[gaps]]}. Impute or drop them.")
        return predictions

    def _frame(self, X: Any) -> pd.DataFrame:
        numbered = [f"x{j}" for j in range(self.n_features_in_)]
        return pd.DataFrame(X).set_axis(getattr(self, "feature_names_in_", numbered), axis=1)

    def _sides(self, frame: pd.DataFrame) -> tuple[str, str]:
        """Return a name for y that no column has, and the right side of the formula."""
        if not isinstance(self.formula, str | None):
            raise TypeError(f"formula must be text or None, not {self.formula!r}.")
        text = _all_columns(frame) if self.formula is None else self.formula
        left, tilde, right = text.partition("~")
        if not tilde or left.count("(") > left.count(")"):  # inside a call, ~ negates
            left, right = "", text
        response = left.strip() or "y"
        if not response.isidentifier() or (left and response in frame):
            raise ValueError(
                f"The left side of formula, {response!r}, can only be a new name for y. Leave it "
                "out, keep y out of X, and transform y with TransformedTargetRegressor."
            )
        while response in frame:
            response += "_"
        return response, right


def _as_pandas(X: Any) -> Any:
    """Convert a polars frame, whose dates and categories scikit-learn would take for numbers."""
    return pd.DataFrame({name: from_polars(X[name]) for name in X.columns}) if is_polars(X) else X


def _is_mixed(X: Any) -> bool:
    """Whether X is a frame with columns that are not numbers, which the formula then checks."""
    return isinstance(X, pd.DataFrame) and not all(map(pd.api.types.is_numeric_dtype, X.dtypes))


def _all_columns(frame: pd.DataFrame) -> str:
    """Return an index of all columns, without the numeric ones that add nothing."""
    varying = frame.loc[:, frame.nunique(dropna=False) > 1]
    numbers = varying.select_dtypes(["number", "bool"]).astype(float)
    if numbers.empty:
        raise ValueError("X needs a numeric column that is not constant.")
    centred = (numbers - numbers.mean()).fillna(0).to_numpy()
    triangle, order = linalg.qr(centred / linalg.norm(centred, axis=0), mode="r", pivoting=True)
    rank = (np.abs(triangle.diagonal()) > _REDUNDANT).sum()
    names = [*numbers.columns[np.sort(order[:rank])], *varying.columns.drop(numbers.columns)]
    usable = {name for name in names if name.isidentifier() and not keyword.iskeyword(name)}
    usable -= {"Intercept"}
    return f"index({' + '.join(name if name in usable else f'Q({name!r})' for name in names)})"
