"""Finding estimates that run to infinity, because some outcomes are predicted without error."""

import numpy as np
from scipy import linalg

from .._data.sample import Sample
from .._inference.fitted import AnyFitted
from .._solvers.linear import RIDGE

_NO_INFORMATION = 1e-7  # beside that of a row with the mean curvature
_MAIN_PART = 0.1  # a linear term is to blame if it has this share of the runaway direction


def separation(sample: Sample, fitted: AnyFitted) -> list[str]:
    """Look for a direction in which only rows with a mean at the edge of its range vary."""
    lay, curvature = fitted.layout, fitted.terms[1]
    assert curvature is not None
    if curvature.min() > _NO_INFORMATION * curvature.mean():
        return []
    basis = fitted.basis
    information = basis.T @ fitted.information @ basis
    plain = basis.T @ fitted.gram(None) @ basis * curvature.mean()
    values, vectors = linalg.eigh(information, plain + RIDGE * np.diag(plain.diagonal() + 1))
    if values[0] > _NO_INFORMATION:
        return []
    runaway = basis @ vectors[:, 0]
    move = np.abs(fitted.scaling.to_user(fitted.theta, lay)[1] @ runaway)
    sizes = move[lay.linear] * sample.linear.std(axis=1) / fitted.scaling.scale
    culprit = "an end segment of the index"
    if sizes.max(initial=0) > _MAIN_PART * np.abs(runaway).max():
        culprit = repr(sample.linear_names[int(sizes.argmax())])
    return [
        f"Quasi-complete separation: {culprit} predicts some outcomes without error, so its "
        "estimate runs to infinity and its standard error is meaningless. Merge or drop "
        "those rows, or raise min_segment."
    ]
