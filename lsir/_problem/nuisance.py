"""Parameters that are estimated beside the curve, such as the variances of random effects.

A loss or a coupling has them. The search holds them, and they are then fitted with the predictor
held. They are nearly orthogonal to the curve, so a few such turns reach the joint maximum.
"""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple

from .._types import Array


class NuisanceTerms(NamedTuple):
    """Each row's derivatives of the log-likelihood, before any weights, for one such parameter.

    They are its `score`, and minus the second derivatives: in it, and in it and the predictor.
    """

    score: Array
    information: Array
    cross: Array


class Nuisance(ABC):
    @abstractmethod
    def refitted(self, y: Array, eta: Array, weights: Array | None) -> Any:
        """Return the same with the maximum likelihood estimates at this predictor."""

    @abstractmethod
    def misfit_at(self, y: Array, eta: Array, weights: Array | None) -> float:
        """Return minus twice the log-likelihood at the present values, up to a constant."""

    def terms(self, y: Array, eta: Array) -> NuisanceTerms | None:
        """Return those of a parameter that shares a covariance with the curve's, if one does."""
        return None
