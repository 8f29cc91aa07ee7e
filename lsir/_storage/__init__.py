"""Saved results: a pickle that calls `restore` on a dict of built-in values.

The names `lsir._storage.restore` and `restore_index` are permanent.
"""

import copyreg
import sys
from types import ModuleType
from typing import Any

from .._formula.formula import Formula
from .._results.indices import IndexResults
from .._results.knot_test import KnotTestResults
from .._results.margins import MarginalEffects
from .._results.prediction import PredictionResults
from .._results.wrapper import ResultsWrapper
from .migrations import migrated
from .schema import State, model_class, read, read_formula, write, write_formula


def restore(state: State) -> Any:
    """Rebuild results from their saved state."""
    state = migrated(state)
    fit = read(state)
    return model_class(state["outcome"]["kind"])._of(fit.analysis)._results_of(fit)


def _reduce(wrapper: ResultsWrapper) -> tuple[Any, ...]:
    return restore, (write(wrapper._results._fit),)


def restore_index(state: State, name: str) -> IndexResults:
    """Rebuild one of a fit's `indices`."""
    return restore(state).indices[name]


copyreg.pickle(ResultsWrapper, _reduce)
copyreg.pickle(IndexResults, lambda index: (restore_index, (write(index._curve.fit), index.name)))
# A model is pickled on its way to a worker, and its formula may refer to modules.
copyreg.pickle(Formula, lambda formula: (read_formula, (write_formula(formula),)))


# Pickles of these small results from format 1's time name the module that then held them.
_former = sys.modules["lsir._results.derived"] = ModuleType("lsir._results.derived")
vars(_former).update(
    {kind.__name__: kind for kind in (KnotTestResults, MarginalEffects, PredictionResults)}
)
