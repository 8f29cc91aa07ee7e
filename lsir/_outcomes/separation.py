"""Finding estimates that run to infinity, because some outcomes are predicted without error."""

import numpy as np
from scipy import linalg

from .._data.sample import Sample
from .._inference.fitted import AnyFitted
from .._solvers.linear import RIDGE
from .._types import Array

_NO_INFORMATION = 1e-7  # beside that of a row with the mean curvature
_MAIN_PART = 0.1  # a linear term is to blame if it has this share of the runaway direction


def runaway_term(sample: Sample, fitted: AnyFitted, plain: Array) -> str | None:
    """Name what is to blame for a direction in which the loss has lost its curvature.

    `plain` is what the information would be if every row had the mean curvature.
    """
    lay, basis = fitted.layout, fitted.basis
    information, plain = basis.T @ fitted.information @ basis, basis.T @ plain @ basis
    # A direction that moves no predictor is another fault, and gets curvature in both.
    ridge = RIDGE * np.diag(plain.diagonal() + 1)
    values, vectors = linalg.eigh(information + ridge, plain + ridge)
    if values.min(initial=np.inf) > _NO_INFORMATION:
        return None
    runaway = basis @ vectors[:, 0]
    move = np.abs(fitted.scaling.to_user(fitted.theta, lay)[1] @ runaway)
    sizes = move[lay.linear] * sample.linear.std(axis=1) / fitted.scaling.scale
    if sizes.max(initial=0) > _MAIN_PART * np.abs(runaway).max():
        return repr(sample.linear_names[int(sizes.argmax())])
    return "an end segment of the index"


def separation(sample: Sample, fitted: AnyFitted) -> list[str]:
    """Look for a direction in which only rows with a mean at the edge of its range vary."""
    curvature = fitted.terms[1]
    assert curvature is not None
    if curvature.min() > _NO_INFORMATION * curvature.mean():
        return []
    if (culprit := runaway_term(sample, fitted, fitted.gram(None) * curvature.mean())) is None:
        return []
    return [
        f"Quasi-complete separation: {culprit} predicts some outcomes without error, so its "
        "estimate runs to infinity and its standard error is meaningless. Merge or drop "
        "those rows, or raise min_segment."
    ]
