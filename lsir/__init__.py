"""Linear spline index regression: unknown knots along an estimated index."""

from . import _storage, datasets  # noqa: F401 (_storage registers the saved format)
from ._checks import LSIRWarning
from ._models.generalized import GeneralizedLSIR, GeneralizedLSIRResults
from ._models.least_squares import LSIR, LSIRResults
from ._models.quantile import QuantileLSIR, QuantileLSIRResults

load = LSIRResults.load

__version__ = "0.1.0"

__all__ = [
    "LSIR",
    "GeneralizedLSIR",
    "GeneralizedLSIRResults",
    "LSIRResults",
    "LSIRWarning",
    "QuantileLSIR",
    "QuantileLSIRResults",
    "datasets",
    "load",
]
