"""Linear spline index regression: unknown knots along an estimated index."""

from . import _storage, datasets  # noqa: F401 (_storage registers the saved format)
from ._checks import LSIRWarning
from ._models.generalized import GeneralizedLSIR
from ._models.least_squares import LSIR
from ._models.mixed import MixedLSIR
from ._models.quantile import QuantileLSIR
from ._models.survival import CoxLSIR
from ._results.bootstrap import BootstrapResults
from ._results.files import load
from ._results.generalized import GeneralizedLSIRResults
from ._results.indices import IndexResults
from ._results.influence import Influence
from ._results.knot_test import KnotTestResults
from ._results.least_squares import LSIRResults
from ._results.margins import MarginalEffects
from ._results.mixed import MixedLSIRResults
from ._results.prediction import PredictionResults
from ._results.quantile import QuantileLSIRResults
from ._results.smooth import SmoothComparisonResults
from ._results.specification import SpecificationTestResults
from ._results.survival import CoxLSIRResults
from ._version import __version__ as __version__

__all__ = [
    "LSIR",
    "BootstrapResults",
    "CoxLSIR",
    "CoxLSIRResults",
    "GeneralizedLSIR",
    "GeneralizedLSIRResults",
    "IndexResults",
    "Influence",
    "KnotTestResults",
    "LSIRResults",
    "LSIRWarning",
    "MarginalEffects",
    "MixedLSIR",
    "MixedLSIRResults",
    "PredictionResults",
    "QuantileLSIR",
    "QuantileLSIRResults",
    "SmoothComparisonResults",
    "SpecificationTestResults",
    "datasets",
    "load",
]
