"""A warning for sampling weights under a covariance that takes them for something else."""

import re

import numpy as np

from .._solvers.solution import Solution
from .._types import TINY, Array
from .analysis import Analysis

_STANDS_FOR_MANY = 10  # the mean of weights that expand a sample to its population is above this
_UNEQUAL = 1.5  # Kish's design effect, from which weights of any size change the errors much
# Equal variances must beat inverse variances by this likelihood ratio: large weights, and others.
_DOUBTFUL, _REFUTED = 4.0, 20.0
_USUAL_NAMES = re.compile("^pw|wt|wgt", re.IGNORECASE)  # as in Stata, NHANES, IPUMS and BRFSS
_NOTE = (
    "The weights look like sampling weights, but cov_type='nonrobust' takes them for {}, so the "
    "standard errors and tests would be wrong. For a survey, use cov_type='survey' with "
    "cov_kwds={{'strata': ..., 'psu': ...}}. For other such weights, use cov_type='HC1'."
)


def _evidence_of_equal_variances(fitted: Solution, weights: Array) -> float:
    """Return twice the normal log-likelihood ratio against variances of 1 / weights."""
    problem = fitted.problem
    if not problem.loss.is_smoothed:
        squares = (fitted.local.resid / problem.root_weights(fitted.local)) ** 2 / weights
    else:
        squares = (problem.y - fitted.eta) ** 2
    ratio = (weights @ squares + TINY) / (squares.sum() + TINY)
    return float(problem.n * np.log(ratio) - np.log(weights).sum())


def sampling_weight_notes(analysis: Analysis, fitted: Solution) -> list[str]:
    """Warn of weights that are large or very unequal, and that are not inverse variances."""
    sample, weights = analysis.sample, fitted.problem.weights
    if sample.weights is None or weights is None or fitted.is_perfect:
        return []
    large = sample.weights.min() >= 1 and sample.mean_weight >= _STANDS_FOR_MANY
    if not (large or np.mean(weights**2) >= _UNEQUAL):
        return []
    response = analysis.outcome.response(sample)
    if analysis.outcome.discrete or sample.status is not None:
        whole = not (sample.weights % 1).any()
        if (response % 1).any() or (whole and not large):  # rates with their sizes, or counts
            return []
        return [_NOTE.format("numbers of identical rows")]
    refuted = _evidence_of_equal_variances(fitted, weights) > (_DOUBTFUL if large else _REFUTED)
    named = large and _USUAL_NAMES.search(sample.sources.get("weights") or "")
    return [_NOTE.format("inverse variances")] * bool(refuted or named)
