"""Saved results: a pickle that calls `restore` on a dict of built-in values.

The name `lsir._storage.restore` is permanent.
"""

import copyreg
import sys
from types import ModuleType
from typing import Any

from .._formula.formula import Formula
from .._models.generalized import GeneralizedLSIR
from .._models.least_squares import LSIR
from .._models.quantile import QuantileLSIR
from .._results.knot_test import KnotTestResults
from .._results.margins import MarginalEffects
from .._results.prediction import PredictionResults
from .._results.wrapper import ResultsWrapper
from .migrations import migrated
from .schema import State, read, read_formula, write, write_formula

_MODELS: dict[str, Any] = {
    "least_squares": LSIR,
    "generalized": GeneralizedLSIR,
    "quantile": QuantileLSIR,
}


def restore(state: State) -> Any:
    """Rebuild results from their saved state."""
    state = migrated(state)
    fit = read(state)
    return _MODELS[state["outcome"]["kind"]]._of(fit.analysis)._results_of(fit)


def _reduce(wrapper: ResultsWrapper) -> tuple[Any, ...]:
    return restore, (write(wrapper._results._fit),)


copyreg.pickle(ResultsWrapper, _reduce)
# A model is pickled on its way to a worker, and its formula may refer to modules.
copyreg.pickle(Formula, lambda formula: (read_formula, (write_formula(formula),)))


# Pickles of these small results from format 1's time name the module that then held them.
_former = sys.modules["lsir._results.derived"] = ModuleType("lsir._results.derived")
vars(_former).update(
    {kind.__name__: kind for kind in (KnotTestResults, MarginalEffects, PredictionResults)}
)
