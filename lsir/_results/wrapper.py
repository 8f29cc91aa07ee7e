"""The wrapper that `fit` returns, which puts pandas labels on the results' arrays."""

import copy
from typing import Any, TypeVar, cast

from statsmodels.base import wrapper
from statsmodels.base.model import LikelihoodResultsWrapper

from .base import BaseResults
from .files import load
from .tables.packages import prefer_maketables_plugins, register_with_stargazer

Results = TypeVar("Results", bound=BaseResults)


class ResultsWrapper(LikelihoodResultsWrapper):
    """Labels arrays with pandas indexes, as statsmodels does for its own results."""

    _wrap_attrs = LikelihoodResultsWrapper._wrap_attrs | {
        **dict.fromkeys(
            ["martingale_residuals", "resid_response", "resid_pearson", "resid_deviance"], "rows"
        ),
        "beta": ("generic_columns", "index_names"),
    }
    _wrap_methods = LikelihoodResultsWrapper._wrap_methods

    def save(self, fname: Any, remove_data: bool = False) -> None:
        """Save the results. See `LSIRResults.save`."""
        self._results.save(fname, remove_data)

    @classmethod
    def load(cls, fname: Any) -> Any:
        """Load saved results. See `lsir.load`."""
        return load(fname)

    # A copy must not go through the saved format, which drops functions and the frame.
    def __copy__(self) -> "ResultsWrapper":
        return ResultsWrapper(copy.copy(self._results))

    def __deepcopy__(self, memo: dict[int, Any]) -> "ResultsWrapper":
        return ResultsWrapper(copy.deepcopy(self._results, memo))

    def __repr__(self) -> str:
        results = self._results
        return (
            f"<{type(results).__name__}: {results.n_knots} knot(s), {results.nobs:.0f} rows; see "
            "summary()>"
        )

    def _repr_html_(self) -> str:
        return str(self._results.summary().as_html())


wrapper.populate_wrapper(ResultsWrapper, BaseResults)
register_with_stargazer(ResultsWrapper)


def wrap(results: Results) -> Results:
    """Return the results in their wrapper, which has all their attributes."""
    prefer_maketables_plugins()
    return cast(Results, ResultsWrapper(results))
